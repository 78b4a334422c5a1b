//! Which service an attribute uses: the scope's, else the installed one, else a default.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::call::{Context, Core, Scope, Settings};

static GLOBAL: ArcSwapOption<Core> = ArcSwapOption::const_empty();
static NAMED: LazyLock<ArcSwap<BTreeMap<String, Arc<Core>>>> = LazyLock::new(ArcSwap::default);

#[derive(Clone, Copy)]
pub enum Target<'a> {
    Global,
    Named(&'a str),
    Service(Given<'a>),
}

/// A service that the caller supplied.
#[derive(Clone, Copy)]
pub struct Given<'a>(pub(crate) &'a Arc<Core>);

impl Target<'_> {
    #[inline]
    pub(crate) fn with<R>(self, use_core: impl FnOnce(&Arc<Core>) -> R) -> R {
        self.in_scope(|core, _| use_core(core))
    }

    /// Also gives the caller's scope, so that a hit looks at its context only once.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn in_scope<R>(self, use_core: impl FnOnce(&Arc<Core>, Scope) -> R) -> R {
        let (scoped, scope) = Context::with(|context| match self {
            Self::Service(_) => (None, Scope::of(context)),
            Self::Global | Self::Named(_) => (context.service.clone(), Scope::of(context)),
        })
        .unwrap_or_default();
        let (global, named, created);
        let installed = match (self, &scoped) {
            (Self::Service(service), _) => Some(service.0),
            (_, Some(scoped)) => Some(scoped),
            (Self::Global, None) => {
                global = GLOBAL.load();
                global.as_ref()
            }
            (Self::Named(name), None) => {
                named = NAMED.load();
                named.get(name)
            }
        };
        let core = match installed {
            Some(core) => core,
            None => {
                created = self.install_default();
                &created
            }
        };
        use_core(core, scope)
    }

    #[inline]
    pub(crate) fn core(self) -> Arc<Core> {
        self.with(Arc::clone)
    }

    /// [`core`](Self::core), but it installs no default.
    pub(crate) fn installed(self) -> Option<Arc<Core>> {
        let scoped = Context::with(|context| context.service.clone()).flatten();
        match self {
            Self::Service(service) => Some(service.0.clone()),
            Self::Global => scoped.or_else(|| GLOBAL.load_full()),
            Self::Named(name) => scoped.or_else(|| NAMED.load().get(name).cloned()),
        }
    }

    #[cold]
    fn install_default(self) -> Arc<Core> {
        let default = Core::new(Settings { implicit: true, ..Settings::default() }, None);
        let earlier = match self {
            Self::Named(name) => {
                let add = |named: &Arc<BTreeMap<_, _>>| {
                    let mut named = BTreeMap::clone(named);
                    named.entry(name.to_owned()).or_insert_with(|| default.clone());
                    named
                };
                NAMED.rcu(add).get(name).cloned()
            }
            _ => GLOBAL.rcu(|global| global.clone().or_else(|| Some(default.clone()))),
        };
        earlier.unwrap_or(default)
    }
}

/// Makes `core` the global service, and returns the one before.
pub(crate) fn install(core: &Arc<Core>) -> Option<Arc<Core>> {
    GLOBAL.swap(Some(core.clone()))
}

/// Makes `core` the service of that name, and returns the one before.
pub(crate) fn install_as(name: &str, core: &Arc<Core>) -> Option<Arc<Core>> {
    let before = NAMED.rcu(|named| {
        let mut named = BTreeMap::clone(named);
        named.insert(name.to_owned(), core.clone());
        named
    });
    before.get(name).cloned()
}

pub(crate) fn named() -> Arc<BTreeMap<String, Arc<Core>>> {
    NAMED.load_full()
}
