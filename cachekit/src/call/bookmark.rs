//! Small records that say how far a feed has got. A service without a store keeps none.

use std::time::Duration;

use super::Core;
use crate::Error;
use crate::remote::Lane;
use crate::stats::CHANGES;
use crate::store::versions::fresh_stamp;
use crate::store::{Stamp, Write};

/// Stands where other records have their flags.
const KIND: u8 = 32;

impl Core {
    pub(crate) async fn read_bookmark(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let Some(remote) = &self.remote else { return Ok(None) };
        let store = remote.session(&CHANGES, Lane::Change).skipping_copies();
        let record = store.read_one(&store.keyspace().bookkeeping(name)).await?;
        let content =
            |record: Vec<u8>| Some(record.get(Stamp::LEN..)?.strip_prefix(&[KIND])?.to_vec());
        Ok(record.and_then(content))
    }

    pub(crate) async fn write_bookmark(
        &self,
        name: &str,
        content: &[u8],
        kept: Duration,
    ) -> Result<(), Error> {
        let Some(remote) = &self.remote else { return Ok(()) };
        let store = remote.session(&CHANGES, Lane::Change);
        let record = [fresh_stamp().as_bytes(), &[KIND], content].concat();
        let write = Write::put(store.keyspace().bookkeeping(name), record, Some(kept));
        store.write_one(write).await.map(drop)
    }
}
