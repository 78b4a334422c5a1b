//! Small records that say how far some work on the namespace has got.

use std::time::Duration;

use super::Session;
use crate::Error;
use crate::store::versions::fresh_stamp;
use crate::store::{Stamp, Write};

/// Stands where other records have their flags.
const KIND: u8 = 32;

impl Session<'_> {
    pub(crate) async fn read_bookmark(self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let record = self.skipping_copies().read_one(&self.keyspace().bookkeeping(name)).await?;
        let content =
            |record: Vec<u8>| Some(record.get(Stamp::LEN..)?.strip_prefix(&[KIND])?.to_vec());
        Ok(record.and_then(content))
    }

    pub(crate) async fn write_bookmark(
        self,
        name: &str,
        content: &[u8],
        kept: Duration,
    ) -> Result<(), Error> {
        let record = [fresh_stamp().as_bytes(), &[KIND], content].concat();
        self.write_one(Write::put(self.keyspace().bookkeeping(name), record, Some(kept)))
            .await
            .map(drop)
    }
}
