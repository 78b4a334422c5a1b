//! Asking the server what a statement means, without running it.
//!
//! With `debug_print_rewritten`, the server sends the tree of what it parses as a notice, with views expanded.
//! That needs no privilege. EXPLAIN would hide columns and functions, and `pg_depend` leaves out the built-in
//! ones, such as `now()`.
//!
//! Before version 15, `PREPARE` prints no tree, and the client has no bare Parse that a pooler would carry. So
//! the statement goes inside a WITH query that nothing reads. The server parses that, but neither plans nor
//! runs it, and refuses a write there. `PREPARE` comes first, to show that the text is one whole statement.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use cachekit::changes::derived::Connection;

use crate::allowance::Allowance;
use crate::catalog::Catalog;
use crate::refusal::Refusal;
use crate::rules::{self, Dependency, Subject, allowed};
use crate::session::Session;
use crate::tree::{self, Mentions, Tree};
use crate::{Oid, stamp, text};

/// The snapshot is taken before the statement is parsed, as the [`stamp`] needs. Parsing waits behind a
/// migration's lock, and gives way soon.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '200ms'; \
    SET LOCAL statement_timeout = '2s'; SET LOCAL idle_in_transaction_session_timeout = '10s'; SET LOCAL jit = off; \
    SET LOCAL debug_pretty_print = off; SET LOCAL debug_print_parse = off; SET LOCAL debug_print_plan = off";

const PRINT: &str = "SET LOCAL client_min_messages = log; SET LOCAL debug_print_rewritten = on";

/// The log of changes is on the connection's own search path.
const STOP_PRINTING: &str =
    "SET LOCAL debug_print_rewritten = off; SET LOCAL search_path TO DEFAULT";

/// Charged beforehand, for the lines around a tree, and so that no failure or cancellation is free.
const LEAST_BYTES: usize = 4000;

/// A parameter of this type has its type inferred.
const UNKNOWN: Oid = 705;

pub(crate) struct Analysis {
    pub(crate) tree: Tree,
    pub(crate) mentions: Mentions,
    pub(crate) catalog: Catalog,
    pub(crate) session: Session,
    pub(crate) stamp: String,
    /// The text that the server parsed.
    parsed: String,
}

impl Analysis {
    /// `types` are those of the first parameters, with 0 for one that the server is to infer. Drop the
    /// connection if this is cancelled, or has [failed](Refusal::Failed).
    pub(crate) async fn of(
        connection: &mut Connection,
        sql: &str,
        types: &[Oid],
        session: &Session,
        allowance: &Allowance,
    ) -> Result<Self, Refusal> {
        let analysis = Self::in_transaction(connection, sql, types, session, allowance).await;
        if !matches!(analysis, Err(Refusal::Failed(_))) {
            connection.query("ROLLBACK").await?;
        }
        analysis
    }

    async fn in_transaction(
        connection: &mut Connection,
        sql: &str,
        types: &[Oid],
        session: &Session,
        allowance: &Allowance,
    ) -> Result<Self, Refusal> {
        let imitated = connection
            .query(&format!("{BEGIN}; {}; {}", session.imitation(), Session::query()))
            .await?;
        if !Session::parse(&imitated.concat())
            .is_some_and(|imitated| imitated.reads_sql_as(session))
        {
            return Err(Refusal::OtherSession);
        }

        allowance.spend(LEAST_BYTES + sql.len());
        let sql = text::statements(sql).first().map_or("", |&(_, sql)| sql);
        let types = prepare(connection, sql, types).await?;
        let parsed = format!("WITH cachekit_1 AS (WITH cachekit_2 AS ({sql}\n) SELECT) SELECT");
        connection.query(PRINT).await?;
        let notices =
            connection.notices_of(&parsed, &types).await.map_err(|error| match error.into() {
                Refusal::Invalid(_) if text::has_a_word_for_writing(sql) => Refusal::NotARead,
                refusal => refusal,
            })?;
        allowance.spend(notices.iter().map(String::len).sum());
        connection.query(STOP_PRINTING).await?;

        let printed =
            notices.iter().find(|notice| notice.starts_with("({QUERY")).ok_or(Refusal::NoTree)?;
        let (tree, mentions) = tree::read(printed)?;
        let catalog = Catalog::read(connection, &mentions, session).await?;
        let stamp = connection
            .query(&format!("SELECT {}", stamp::expression(&catalog, session)))
            .await?
            .concat();
        Ok(Self { tree, mentions, catalog, session: session.clone(), stamp, parsed })
    }

    /// The text in which the tree's offsets find literals. They count bytes in the database's encoding.
    fn literals(&self) -> &str {
        if self.catalog.is_utf8 || self.parsed.is_ascii() { &self.parsed } else { "" }
    }

    /// Whether its answers may be stored.
    pub(crate) fn check(&self) -> Result<(), Refusal> {
        allowed::check(self.literals(), &self.mentions, &self.catalog)?;
        if self.catalog.are_shapes_hidden { Err(Refusal::ShapesHidden) } else { Ok(()) }
    }

    /// While the parameters with these numbers are not NULL.
    pub(crate) fn dependencies(&self, given: &BTreeSet<usize>) -> Vec<Dependency> {
        rules::dependencies(
            Subject { tree: &self.tree, catalog: &self.catalog, sql: self.literals() },
            given,
        )
    }
}

/// Gives the types of all its parameters.
async fn prepare(
    connection: &mut Connection,
    sql: &str,
    types: &[Oid],
) -> Result<Vec<Oid>, Refusal> {
    // This is on the session's search path, so that a type is written as it must be there. Nothing on that
    // path may stand in for a built-in function.
    let names = types.iter().map(|&ty| if ty == 0 { UNKNOWN } else { ty });
    let names = names.map(|ty| format!("SELECT pg_catalog.format_type('{ty}', -1);"));
    let names = connection.query(&names.collect::<String>()).await?;
    let declaration =
        if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };

    // Behind a pooler, other clients prepare on the same server connection.
    let name = format!("cachekit_{:x}", RandomState::new().hash_one(()));
    connection.notices_of(&format!("PREPARE {name} {declaration} AS {sql}"), &[]).await?;
    let inferred =
        connection.query(&format!(include_str!("sql/parameters.sql"), name = name)).await?;
    let inferred = inferred.iter().filter_map(|oid| oid.parse().ok());
    let given =
        types.iter().map(|&ty| Some(ty).filter(|&ty| ty != 0)).chain(std::iter::repeat(None));
    Ok(inferred.zip(given).map(|(inferred, given)| given.unwrap_or(inferred)).collect())
}
