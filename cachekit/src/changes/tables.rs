//! All that one `PostgresChanges` follows.

use serde_json::{Value, json};

use super::derived::{Selection, report::FOLLOWED};
use super::rule::Rule;

pub(super) struct Tables {
    /// The triggers for hand-written names.
    pub(super) rules: Vec<Rule>,
    /// The tables that log their keys.
    pub(super) selection: Option<Selection>,
}

impl Tables {
    /// For a follower's report.
    pub(super) fn to_json(&self) -> Value {
        let declarations = self.rules.iter().map(|rule| rule.declaration.to_json());
        declarations.chain(self.selection.as_ref().map(|_| json!(FOLLOWED))).collect()
    }
}
