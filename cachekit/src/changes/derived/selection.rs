//! Which tables log their keys.

use crate::Error;
use crate::store::postgres::quote_table;

/// The calls of `all_tables`, `tables` and `except`, as the user wrote them.
#[derive(Clone, Debug, Default)]
pub(in crate::changes) struct Choice {
    pub(in crate::changes) is_all: bool,
    pub(in crate::changes) named: Vec<String>,
    pub(in crate::changes) excepted: Vec<String>,
}

/// The same with the names checked and quoted.
pub(in crate::changes) struct Selection {
    pub(super) is_all: bool,
    pub(in crate::changes) named: Vec<String>,
    pub(super) excepted: Vec<String>,
}

impl Choice {
    /// `None` if no table is chosen.
    pub(in crate::changes) fn selection(&self) -> Result<Option<Selection>, Error> {
        let quoted = |names: &[String]| names.iter().map(|it| quote_table(it)).collect();
        let (named, excepted): (Result<Vec<_>, _>, Result<Vec<_>, _>) =
            (quoted(&self.named), quoted(&self.excepted));
        let (mut named, excepted) = (named?, excepted?);
        if !self.is_all && named.is_empty() {
            let alone =
                "`except` leaves tables out of `all_tables` or `tables`, and neither is called";
            return if excepted.is_empty() { Ok(None) } else { Err(Error::config(alone)) };
        }
        named.retain(|name| !excepted.contains(name));
        Ok(Some(Selection { is_all: self.is_all, named, excepted }))
    }
}
