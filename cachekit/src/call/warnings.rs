//! Mistakes in setting a service up that leave entries stale with no other sign. Each is logged
//! once.

use std::sync::OnceLock;

use super::Core;
use crate::stats::Site;
use crate::store;

/// For each mistake, whether it has been logged.
#[derive(Default)]
pub(super) struct Warnings {
    not_installed: OnceLock<()>,
    another_service: OnceLock<()>,
    plain_function: OnceLock<()>,
}

impl Core {
    /// A process that only writes has nothing else to show that it never reached the store.
    #[inline]
    pub(super) fn warn_if_not_installed(&self) {
        if !self.settings.implicit {
            return;
        }
        self.warnings.not_installed.get_or_init(|| {
            let names_a_store = |name: &&str| {
                std::env::var(name)
                    .is_ok_and(|url| !url.trim().is_empty() && !store::is_in_process(&url))
            };
            if let Some(variable) = ["CACHE_URL", "REDIS_URL"].into_iter().find(names_a_store) {
                tracing::warn!(
                    target: "cachekit",
                    "{variable} is set, but this eviction reaches only a default service in this \
                     process; call `CacheService::from_env().await?.install()` at startup"
                );
            }
        });
    }

    #[cold]
    pub(super) fn warn_of_plain_function(&self, site: &Site) {
        self.warnings.plain_function.get_or_init(|| {
            tracing::warn!(
                target: "cachekit", template = site.template(),
                "a function that is not async cannot wait for a store that was opened in your runtime, \
                 so its entries stay in this process and its evictions reach the store a little later; \
                 open the service with `cachekit::block_on`, or make the function async"
            );
        });
    }

    #[cold]
    pub(super) fn warn_of_another_service(&self, site: &Site) {
        self.warnings.another_service.get_or_init(|| {
            tracing::warn!(
                target: "cachekit", template = site.template(),
                "a value was built from a call on another service, whose evictions will not reach \
                 it; use one service for both, or evict on both"
            );
        });
    }
}
