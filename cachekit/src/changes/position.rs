//! How far a follower has got, and the record that keeps that in the store.
//!
//! A position is a fact about the store: all changes up to it have been evicted there. So it is kept
//! beside the entries, is lost with them, and may be written by any node.

use std::time::Duration;

use super::catalog::Fingerprints;
use super::log::Snapshot;
use super::rule::Rule;
use crate::Error;
use crate::call::Core;
use crate::key::{Hex, sha256};

const KEPT: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, PartialEq)]
pub(super) struct Position {
    pub(super) snapshot: Snapshot,
    pub(super) fingerprints: Fingerprints,
}

/// The place of one set of rules' position in the store.
pub(super) struct Bookmark(String);

impl Bookmark {
    pub(super) fn of(database: &str, rules: &[Rule]) -> Self {
        let names = Vec::from_iter(rules.iter().map(Rule::name)).join(",");
        Self(format!("changes:{}", Hex(&sha256(&format!("{database}:{names}"))[..16])))
    }

    pub(super) async fn load(&self, core: &Core) -> Result<Option<Position>, Error> {
        let decode = |bytes: Vec<u8>| {
            let (snapshot, fingerprints): (String, _) = serde_json::from_slice(&bytes).ok()?;
            Some(Position { snapshot: snapshot.parse().ok()?, fingerprints })
        };
        Ok(core.read_bookmark(&self.0).await?.and_then(decode))
    }

    /// A failure is counted. It costs the next follower some evictions that were already made.
    pub(super) async fn save(&self, core: &Core, position: &Position) {
        let json = serde_json::json!([position.snapshot.to_string(), position.fingerprints]);
        let _ = core.write_bookmark(&self.0, json.to_string().as_bytes(), KEPT).await;
    }
}
