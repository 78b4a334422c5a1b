//! Which service an attribute uses: the scope's, else the installed one, else a default.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::call::{Context, Core, Scope, Settings};

static GLOBAL: ArcSwapOption<Core> = ArcSwapOption::const_empty();
static NAMED: LazyLock<ArcSwap<BTreeMap<String, Arc<Core>>>> = LazyLock::new(ArcSwap::default);

/// Counts the changes of `GLOBAL`, once they are made.
static INSTALLS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// The global service as of that many installs, which spares a hit two atomic operations. One with
    /// a store is never kept here, since an idle thread would then hold that open.
    static KEPT: Cell<Option<(u64, Arc<Core>)>> = const { Cell::new(None) };
}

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
        let mut kept = None;
        let installed = match (self, &scoped) {
            (Self::Service(service), _) => Some(service.0),
            (_, Some(scoped)) => Some(scoped),
            (Self::Global, None) => {
                let installs = INSTALLS.load(SeqCst);
                kept = KEPT.try_with(Cell::take).ok().flatten().filter(|it| it.0 == installs);
                if let Some((_, core)) = &kept {
                    Some(core)
                } else {
                    global = GLOBAL.load();
                    let in_process = global.as_ref().filter(|core| core.remote.is_none());
                    kept = in_process.map(|core| (installs, core.clone()));
                    global.as_ref()
                }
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
        let used = use_core(core, scope);
        if kept.is_some() {
            let _ = KEPT.try_with(|slot| slot.set(kept));
        }
        used
    }

    #[inline]
    pub(crate) fn core(self) -> Arc<Core> {
        self.with(Arc::clone)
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
    let before = GLOBAL.swap(Some(core.clone()));
    INSTALLS.fetch_add(1, SeqCst);
    let _ = KEPT.try_with(Cell::take);
    before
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
