use std::sync::Arc;

use cachekit::store::{Backplane, MokaStore, Page, Store, StoreFuture, Write};

use super::Source;

/// A store whose reads pass through `gate` after they have read, so that a test can hold a reply.
#[derive(Clone)]
pub(crate) struct GatedStore {
    pub(crate) store: MokaStore,
    pub(crate) gate: Source,
}

impl GatedStore {
    pub(crate) fn new(store: &MokaStore) -> Self {
        Self { store: store.clone(), gate: Source::default() }
    }

    pub(crate) fn reads(&self) -> u64 {
        self.gate.loads()
    }
}

impl Store for GatedStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(async {
            let records = self.store.read(keys).await;
            self.gate.load().await.unwrap();
            records
        })
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        self.store.write(writes)
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        self.store.list(prefix, cursor)
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        self.store.backplane()
    }
}
