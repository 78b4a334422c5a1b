//! Choosing the service that the attributes use.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::CacheService;
use crate::Error;
use crate::call::{Core, scoped};
use crate::expansion::target::{self, Given, Target};

/// For `cache = EXPR`.
#[inline]
pub fn target(service: &CacheService) -> Target<'_> {
    Target::Service(Given(&service.core))
}

impl CacheService {
    /// Makes this the service that the attributes use. It may be called again, but what
    /// [`global`](Self::global) returned earlier stays the earlier service.
    pub fn install(&self) {
        self.warn_if_late("the global service", target::install(&self.core).as_ref());
    }

    /// Makes this the service that attributes with `cache = "name"` use. Until then they use a
    /// default service of that name, in process.
    pub fn install_as(&self, name: impl Into<String>) {
        let name = name.into();
        self.warn_if_late(&name, target::install_as(&name, &self.core).as_ref());
    }

    fn warn_if_late(&self, service: &str, replaced: Option<&Arc<Core>>) {
        let replaced =
            replaced.filter(|core| core.settings.implicit && !Arc::ptr_eq(core, &self.core));
        let is_in_use = |core: &Arc<Core>| {
            Arc::strong_count(core) > 1 || !core.recorder.by_template().is_empty()
        };
        if replaced.is_some_and(is_in_use) {
            tracing::warn!(
                target: "cachekit",
                service,
                "replaced a default service that was already in use: its entries are lost, and its \
                 evictions do not reach this one; install before the first cached call or `global()`"
            );
        }
    }

    /// The enclosing [`scope`](Self::scope)'s service, else the installed one, else a default.
    pub fn global() -> Self {
        Self { core: Target::Global.core() }
    }

    /// The named services, by name.
    pub fn named() -> BTreeMap<String, Self> {
        target::named()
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
    /// running in parallel do not share entries. Tasks that it spawns are outside the scope,
    /// unless they use [`propagate`](crate::propagate).
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        let service = self.core.clone();
        scoped(move |outer| outer.with_service(service), future)
    }
}
