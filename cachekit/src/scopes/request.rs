use std::sync::{Arc, Mutex};

use crate::context::Context;
use crate::local::{Tier, Tiers};
use crate::sync::lock_registry;

/// Gives `request` entries a place to live: they are shared inside `future` and freed with it.
///
/// ```
/// #[cachekit::cacheable("permissions:{user}", request)]
/// async fn permissions(user: u64) -> Vec<String> {
///     vec![format!("read:{user}")]
/// }
///
/// # #[tokio::main] async fn main() {
/// cachekit::request_scope(async {
///     permissions(7).await; // runs the body
///     permissions(7).await; // does not
/// })
/// .await;
/// # }
/// ```
pub async fn request_scope<F: Future>(future: F) -> F::Output {
    let context = Context::current();
    let scope = RequestScope { shared_depth: context.shared_depth(), tiers: Mutex::default() };
    Context { request: Some(Arc::new(scope)), ..context }.enter(future).await
}

pub(crate) struct RequestScope {
    pub(crate) shared_depth: u32,
    /// One for each service used, since each hears its own evictions.
    tiers: Mutex<Vec<(Arc<Tiers>, Arc<Tier>)>>,
}

impl RequestScope {
    pub(crate) fn tier(&self, service: &Arc<Tiers>) -> Arc<Tier> {
        let mut tiers = lock_registry(&self.tiers);
        if let Some((_, tier)) = tiers.iter().find(|(owner, _)| Arc::ptr_eq(owner, service)) {
            return tier.clone();
        }
        let tier = service.open_request_tier();
        tiers.push((service.clone(), tier.clone()));
        tier
    }
}
