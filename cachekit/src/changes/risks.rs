//! What is dangerous about an installation, although it evicts as it should.
//!
//! `install` mends each of these where its role may. None stops a node from starting.

use super::database::{Database, Failure};
use super::script::{EXECUTORS, PUBLISHED};

/// A sentence for each role that could use a trigger's function to run code as its owner.
pub(super) async fn open_functions(database: &mut Database) -> Result<Vec<String>, Failure> {
    let query = format!(
        "SELECT format('%s may execute %s, and so run any code as %3$s; run `install` as %3$s', \
         role, function, owner) FROM ({EXECUTORS}) AS executors WHERE may AND NOT needs ORDER BY 1"
    );
    sentences(database, &query).await
}

/// A sentence for each of the log's tables that would stop a subscriber.
pub(super) async fn published_tables(database: &mut Database) -> Result<Vec<String>, Failure> {
    let query = format!(
        "SELECT format('the publication %s takes in %s, so a subscriber without that table stops; \
         run ALTER TABLE %2$s SET UNLOGGED, and create the table on any subscriber that has stopped', \
         publication, relation) FROM ({PUBLISHED}) AS published"
    );
    sentences(database, &query).await
}

async fn sentences(database: &mut Database, query: &str) -> Result<Vec<String>, Failure> {
    Ok(database.rows(query).await?.iter().filter_map(|row| row.parse(0)).collect())
}

pub(super) async fn warn(database: &mut Database) {
    // If the database has gone, whatever uses it next reports that.
    let found = [open_functions(database).await, published_tables(database).await];
    for risk in found.into_iter().flatten().flatten() {
        tracing::warn!(target: "cachekit", ?risk, "the followed database needs attention");
    }
}
