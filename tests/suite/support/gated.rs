use std::sync::Arc;

use cachekit::store::{Backplane, MokaStore, Page, Store, StoreFuture, Write};

use cachekit::{Error, ErrorKind};

use super::Source;

/// A store whose reads pass through `gate` after they have read, so that a test can hold a reply.
/// Its writes pass through `write_gate` first, which can hold or fail them.
#[derive(Clone)]
pub(crate) struct GatedStore {
    pub(crate) store: MokaStore,
    pub(crate) gate: Source,
    pub(crate) write_gate: Source,
}

impl GatedStore {
    pub(crate) fn new(store: &MokaStore) -> Self {
        Self { store: store.clone(), gate: Source::default(), write_gate: Source::default() }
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
        Box::pin(async {
            self.write_gate.load().await.map_err(|_| Error::new(ErrorKind::Unavailable, "down"))?;
            self.store.write(writes).await
        })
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
