//! Mistakes in setting a service up that leave entries stale with no other sign. Each is logged
//! once.

use std::sync::Once;

use super::Core;
use crate::stats::Site;
use crate::store;

pub(super) struct Warnings {
    not_installed: Once,
    another_service: Once,
}

impl Warnings {
    pub(super) fn new() -> Self {
        Self { not_installed: Once::new(), another_service: Once::new() }
    }
}

impl Core {
    /// A process that only writes has nothing else to show that it never reached the store.
    pub(super) fn warn_if_not_installed(&self) {
        if !self.settings.implicit {
            return;
        }
        self.warnings.not_installed.call_once(|| {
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
    pub(super) fn warn_of_another_service(&self, site: &Site) {
        self.warnings.another_service.call_once(|| {
            tracing::warn!(
                target: "cachekit", template = site.template(),
                "a value was built from a call on another service, whose evictions will not reach \
                 it; use one service for both, or evict on both"
            );
        });
    }
}
