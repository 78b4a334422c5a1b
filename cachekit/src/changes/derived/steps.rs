//! Installing and removing the triggers one table at a time.
//!
//! A transaction that locked one table after another would deadlock with the application's, or never find all
//! of them free. Nothing needs them to change together, since a table without its trigger is merely not stored.

use super::Selection;
use super::script::{self, SWEEP, Scope};
use crate::changes::database::Database;
use crate::changes::script::step;
use crate::{Error, ErrorKind};

/// A migration may rename or drop a table while its step waits, so the tables are listed again after each round.
const MOST_ROUNDS: usize = 4;

/// The log must be there.
pub(in crate::changes) async fn install(
    database: &mut Database,
    selection: &Selection,
) -> Result<(), Error> {
    let mend = |oid: &str| Some(script::mend(selection, Scope::One(oid.parse().ok()?)));
    until_none_is_left(database, &script::pending(selection), mend).await
}

pub(in crate::changes) async fn uninstall(
    database: &mut Database,
    selection: &Selection,
) -> Result<(), Error> {
    until_none_is_left(database, &script::removals(selection), |removal| {
        Some(format!("{removal};"))
    })
    .await
}

/// Each row of `listing` has what `statements` takes, and the name of a table.
async fn until_none_is_left(
    database: &mut Database,
    listing: &str,
    statements: impl Fn(&str) -> Option<String> + Send,
) -> Result<(), Error> {
    for round in 1..=MOST_ROUNDS {
        let rows = database.slow_rows(listing).await?;
        if rows.is_empty() {
            break;
        }
        for row in rows {
            let Some((statements, table)) = row.text(0).and_then(&statements).zip(row.text(1))
            else {
                continue;
            };
            match database.migrate(&step(&format!("{statements}{SWEEP}"))).await {
                Err(error) if error.kind() == ErrorKind::Unavailable || round == MOST_ROUNDS => {
                    return Err(error.at(table));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
