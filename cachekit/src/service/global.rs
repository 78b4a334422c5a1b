//! Which service an attribute uses: the scope's, else the installed one, else a default.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use arc_swap::{ArcSwap, ArcSwapOption};

use super::CacheService;
use crate::Error;
use crate::context::Context;
use crate::engine::{Core, Settings};

static GLOBAL: ArcSwapOption<Core> = ArcSwapOption::const_empty();
static NAMED: LazyLock<ArcSwap<BTreeMap<String, Arc<Core>>>> = LazyLock::new(ArcSwap::default);

#[derive(Clone, Copy)]
#[allow(missing_docs, reason = "public only for expansions")]
pub enum Target<'a> {
    Global,
    Named(&'a str),
    Service(&'a CacheService),
}

impl Target<'_> {
    #[inline]
    pub(crate) fn with<R>(self, use_core: impl FnOnce(&Arc<Core>) -> R) -> R {
        let scoped = match self {
            Self::Service(_) => None,
            Self::Global | Self::Named(_) => {
                Context::with(|context| context.service.clone()).flatten()
            }
        };
        let (global, named, created);
        let installed = match (self, &scoped) {
            (Self::Service(service), _) => Some(&service.core),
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
        use_core(match installed {
            Some(core) => core,
            None => {
                created = self.install_default();
                &created
            }
        })
    }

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

impl CacheService {
    /// Makes this the service that the attributes use. It may be called again.
    pub fn install(&self) {
        self.warn_if_late("the global service", GLOBAL.swap(Some(self.core.clone())).as_ref());
    }

    /// Makes this the service that attributes with `cache = "name"` use. Until then they use a
    /// default service of that name, in process.
    pub fn install_as(&self, name: impl Into<String>) {
        let name = name.into();
        let before = NAMED.rcu(|named| {
            let mut named = BTreeMap::clone(named);
            named.insert(name.clone(), self.core.clone());
            named
        });
        self.warn_if_late(&name, before.get(&name));
    }

    fn warn_if_late(&self, service: &str, replaced: Option<&Arc<Core>>) {
        let replaced =
            replaced.filter(|core| core.settings.implicit && !Arc::ptr_eq(core, &self.core));
        if replaced.is_some_and(|core| !core.recorder.by_template().is_empty()) {
            tracing::warn!(
                target: "cachekit",
                service,
                "replaced a default service that was already in use: its entries are lost and its \
                 evictions reached no store; install before the first cached call"
            );
        }
    }

    /// The enclosing [`scope`](Self::scope)'s service, else the installed one, else a default.
    pub fn global() -> Self {
        Self { core: Target::Global.core() }
    }

    /// The named services, by name.
    pub fn named() -> BTreeMap<String, Self> {
        NAMED
            .load()
            .iter()
            .map(|(name, core)| (name.clone(), Self { core: core.clone() }))
            .collect()
    }

    /// Clears every named service.
    ///
    /// # Errors
    /// The first failure, after all have been tried.
    pub async fn clear_named() -> Result<(), Error> {
        let mut outcome = Ok(());
        for service in Self::named().into_values() {
            outcome = outcome.and(service.clear().await);
        }
        outcome
    }

    /// Runs `future` with this service in place of the global and the named ones, so that tests
    /// running in parallel do not share entries. Tasks that it spawns are outside the scope.
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        let service = Some(self.core.clone());
        async move { Context { service, ..Context::current() }.enter(future).await }
    }
}
