//! How far a follower has got.

use serde_json::{Value, json};

use super::catalog::Fingerprints;
use super::derived::Prefix;
use super::log::Snapshot;
use super::rule::Rule;
use crate::feed;
use crate::key::{Hex, sha256};

#[derive(Clone, PartialEq)]
pub(super) struct Position {
    pub(super) snapshot: Snapshot,
    pub(super) fingerprints: Fingerprints,
    /// Their digest, if the feed follows the tables that log their keys.
    pub(super) definitions: Option<String>,
}

/// Under which the store keeps the position of one set of rules.
pub(super) fn bookmark_name(database: &str, rules: &[Rule], derived: Option<&Prefix>) -> String {
    let names = rules.iter().map(Rule::name).chain(derived.map(|prefix| prefix.0.clone()));
    let names = Vec::from_iter(names).join(",");
    format!("changes:{}", Hex(&sha256(&format!("{database}:{names}"))[..16]))
}

impl feed::Position for Position {
    fn precedes(&self, other: &Self) -> bool {
        self.snapshot.precedes(&other.snapshot)
    }

    fn agrees_with(&self, other: &Self) -> bool {
        self.fingerprints == other.fingerprints && self.definitions == other.definitions
    }

    fn completed_by(mut self, own: &Self) -> Self {
        self.fingerprints.extend(own.fingerprints.iter().skip(self.fingerprints.len()).cloned());
        self
    }

    fn encode(&self) -> Vec<u8> {
        let mut parts = vec![json!(self.snapshot.to_string()), json!(self.fingerprints)];
        parts.extend(self.definitions.as_ref().map(|digest| json!(digest)));
        Value::Array(parts).to_string().into_bytes()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut parts: Vec<Value> = serde_json::from_slice(bytes).ok()?;
        parts.resize(3, Value::Null);
        let (snapshot, fingerprints, definitions): (String, _, _) =
            serde_json::from_value(parts.into()).ok()?;
        Some(Self { snapshot: snapshot.parse().ok()?, fingerprints, definitions })
    }
}

#[cfg(test)]
mod tests {
    use super::Position;
    use crate::feed::Position as _;

    #[test]
    fn a_released_nodes_position_agrees_unless_only_the_table_has_changed() {
        let at =
            |prints: &str| Position::decode(format!(r#"["1:1:",[{prints}]]"#).as_bytes()).unwrap();
        let own = at(r#""a","x""#);
        let saved = at(r#""b""#).completed_by(&own);
        assert!(saved.agrees_with(&at(r#""b","x""#)) && !saved.agrees_with(&at(r#""b","y""#)));
    }
}
