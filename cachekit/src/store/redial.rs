use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::Error;

/// A connection that all callers share, dialled on first use and again once it is discarded.
pub(super) struct Redial<C> {
    current: ArcSwapOption<C>,
    dialling: tokio::sync::Mutex<()>,
}

impl<C> Redial<C> {
    pub(super) fn new() -> Self {
        Self { current: ArcSwapOption::empty(), dialling: tokio::sync::Mutex::new(()) }
    }

    pub(super) async fn get<F>(&self, dial: impl FnOnce() -> F) -> Result<Arc<C>, Error>
    where
        F: Future<Output = Result<C, Error>>,
    {
        if let Some(connection) = self.current.load_full() {
            return Ok(connection);
        }
        let _one_at_a_time = self.dialling.lock().await;
        match self.current.load_full() {
            Some(connection) => Ok(connection),
            None => Ok(self.replace(Box::pin(dial()).await?)),
        }
    }

    pub(super) fn replace(&self, connection: C) -> Arc<C> {
        let connection = Arc::new(connection);
        self.current.store(Some(connection.clone()));
        connection
    }

    /// Leaves a newer connection in place.
    #[cfg(any(feature = "etcd", feature = "redis"))]
    pub(super) fn discard(&self, broken: &Arc<C>) {
        self.current.compare_and_swap(broken, None);
    }
}
