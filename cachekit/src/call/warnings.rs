//! Mistakes in setting a service up that leave entries stale with no other sign. Each is logged
//! once, or seldom.

use std::collections::BTreeSet;
use std::sync::{Mutex, OnceLock};

use super::{Call, Core};
use crate::stats::{Site, Warning};
use crate::store;
use crate::sync::lock_registry;
use crate::value::Fingerprint;

/// For each mistake, whether it has been logged.
#[derive(Default)]
pub(super) struct Warnings {
    not_installed: OnceLock<()>,
    another_service: OnceLock<()>,
    plain_function: OnceLock<()>,
    shared_keys: Mutex<BTreeSet<&'static str>>,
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

    /// Nothing tells whether a store that the user has built is another's too.
    pub(crate) fn may_share_records_with(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.settings, &other.settings);
        let may_share_store = match (&own.store_url, &theirs.store_url) {
            (Some(own), Some(theirs)) => place(own) == place(theirs) && !own.starts_with("moka:"),
            _ => true,
        };
        self.remote.is_some()
            && other.remote.is_some()
            && may_share_store
            && own.namespace == theirs.namespace
    }

    pub(crate) fn warn_of_shared_keys(&self, template: &'static str, [first, second]: [String; 2]) {
        if lock_registry(&self.warnings.shared_keys).insert(template) {
            tracing::warn!(
                target: "cachekit", template, namespace = self.settings.namespace,
                "{first} and {second} have the same keys, and are in one scope, service or namespace, so \
                 on one store each gets the other's values; start each template with a word of its \
                 own, give each service its own namespace, or add `as_written` if you mean it"
            );
        }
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

impl Call {
    /// Whether it may take what `writer` stored. If two instantiations of one function may not, they keep
    /// replacing each other's entry.
    pub(super) fn may_read(&self, writer: &Fingerprint) -> bool {
        let may_read = self.instance.may_read(writer);
        if !may_read && self.instance.is_sibling_of(writer) && self.is_due(Warning::Instances) {
            tracing::warn!(
                target: "cachekit", template = self.site.template(),
                "a generic function is called with different types for one key, and each call replaces \
                 the other's entry; put what differs in the key, or add `ignore_generics` if the value \
                 does not depend on the type, and then run any database transaction in `in_transaction`"
            );
        }
        may_read
    }
}

/// What is left of a URL without the usual ways to spell one server differently.
fn place(url: &str) -> String {
    let url = url.to_lowercase().replace("localhost", "127.0.0.1");
    let rest = url.rsplit('@').next().and_then(|it| it.rsplit("://").next()).unwrap_or_default();
    let rest = rest.trim_end_matches('/').trim_end_matches("/0");
    [":6379", ":5432", ":11211", ":2379", ":27017"]
        .iter()
        .fold(rest.to_owned(), |it, port| it.replace(port, ""))
}
