//! Installing and removing the triggers one table at a time.
//!
//! A transaction that locked one table after another would deadlock with the application's, or never find all
//! of them free. Nothing needs them to change together, since a table without its trigger is merely not stored.

use super::Selection;
use super::script::{self, SWEEP, Scope};
use crate::Error;
use crate::changes::database::Database;
use crate::changes::script::step;

/// The log must be there. Says whether any table needed something.
pub(in crate::changes) async fn install(
    database: &mut Database,
    selection: &Selection,
) -> Result<bool, Error> {
    let pending = database.slow_rows(&script::pending(selection)).await?;
    for (oid, table) in pending.iter().filter_map(|row| row.parse(0).zip(row.text(1))) {
        let step = step(&script::mend(selection, Scope::One(oid)));
        database.migrate(&step).await.map_err(|error| error.at(table))?;
    }
    Ok(!pending.is_empty())
}

pub(in crate::changes) async fn uninstall(
    database: &mut Database,
    selection: &Selection,
) -> Result<(), Error> {
    let removals = database.slow_rows(&script::removals(selection)).await?;
    for (removal, table) in removals.iter().filter_map(|row| row.text(0).zip(row.text(1))) {
        let step = step(&format!("{removal};{SWEEP}"));
        database.migrate(&step).await.map_err(|error| error.at(table))?;
    }
    Ok(())
}
