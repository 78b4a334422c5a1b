use tokio::task::{AbortHandle, JoinHandle};

/// A spawned task that ends when its owner is dropped.
#[derive(Debug)]
pub(crate) struct OwnedTask(AbortHandle);

impl OwnedTask {
    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl From<JoinHandle<()>> for OwnedTask {
    fn from(task: JoinHandle<()>) -> Self {
        Self(task.abort_handle())
    }
}

impl Drop for OwnedTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl From<AbortHandle> for OwnedTask {
    fn from(task: AbortHandle) -> Self {
        Self(task)
    }
}
