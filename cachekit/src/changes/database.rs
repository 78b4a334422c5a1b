//! A connection to the followed database.
//!
//! Every call is one message of the simple protocol. Nothing is prepared or set
//! for the session, so PgBouncer may send each to another server.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::Instant;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::clock::{self, Backoff};
use crate::store::credentials::CredentialSource;
use crate::store::postgres::{Address, Driver, failure};
use crate::task::OwnedTask;
use crate::{Error, ErrorKind};

/// How long the server may be silent. It gives up by itself a little sooner.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// A serializable reader could make the application's own transactions fail. Without row security, a
/// query that a policy would cut short fails, and so is not taken for an empty log.
const QUERY_SETTINGS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off; \
    SET LOCAL statement_timeout = '8s'; SET LOCAL lock_timeout = '2s'; SET LOCAL row_security = off;";

/// The application's writes queue behind a migration that waits for a lock, and after a second one
/// of them may be cancelled as a deadlock. So the migration gives way early, and tries again.
const MIGRATION_SETTINGS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off; SET LOCAL lock_timeout = '200ms';";
const MIGRATION_RETRIED: Duration = Duration::from_secs(15);
const MIGRATION_PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Database {
    address: Arc<Address>,
    connection: Option<(Client, OwnedTask)>,
}

/// Why a query gave no whole answer.
pub(super) enum Failure {
    /// The connection broke, or could not be made.
    Broken(Error),
    /// The rows are too many to read in time or to hold, or are not text.
    Unreadable(Error),
    Locked(Error),
    Other(Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (Failure::Broken(error)
        | Failure::Unreadable(error)
        | Failure::Locked(error)
        | Failure::Other(error)) = failure;
        error.of_database()
    }
}

impl Database {
    /// It connects when first used.
    pub(super) fn at(url: &str, credentials: CredentialSource) -> Result<Self, Error> {
        let mut address = Address::of_application(url)?;
        address.credentials = credentials;
        Ok(Self { address: Arc::new(address), connection: None })
    }

    pub(super) fn another_connection(&self) -> Self {
        Self { address: self.address.clone(), connection: None }
    }

    pub(super) fn name(&self) -> &str {
        self.address.database()
    }

    pub(super) async fn migrate(&mut self, sql: &str) -> Result<(), Error> {
        let (sql, began, mut backoff) =
            (format!("{MIGRATION_SETTINGS} {sql}"), Instant::now(), Backoff::default());
        loop {
            match self.run(&sql, MIGRATION_PATIENCE, &mut drop).await {
                Err(Failure::Locked(_)) if began.elapsed() < MIGRATION_RETRIED => {
                    backoff.pause().await
                }
                outcome => return Ok(outcome?),
            }
        }
    }

    pub(super) async fn rows(&mut self, sql: &str) -> Result<Vec<Row>, Failure> {
        let mut rows = Vec::new();
        self.run(&format!("{QUERY_SETTINGS} {sql}"), PATIENCE, &mut |row| rows.push(row)).await?;
        Ok(rows)
    }

    /// For a query whose time grows with the number of tables.
    pub(super) async fn slow_rows(&mut self, sql: &str) -> Result<Vec<Row>, Failure> {
        let (sql, mut rows) =
            (format!("{QUERY_SETTINGS} SET LOCAL statement_timeout = '100s'; {sql}"), Vec::new());
        self.run(&sql, MIGRATION_PATIENCE, &mut |row| rows.push(row)).await?;
        Ok(rows)
    }

    /// Streams the rows of one `query`, so that memory does not grow with their number.
    ///
    /// No timeout ends a statement whose client has stopped reading, and its snapshot would hold vacuum back.
    /// So the rows are sent after the commit, from a cursor. No timeout covers the filling of that either,
    /// so the query first runs without one, and skips all its rows.
    pub(super) async fn for_each_row(
        &mut self,
        settings: &str,
        query: &str,
        mut each: impl FnMut(Row) + Send,
    ) -> Result<(), Failure> {
        let sql = format!(
            "BEGIN; {QUERY_SETTINGS} {settings} CLOSE ALL; {query} OFFSET {all}; \
             DECLARE cachekit NO SCROLL CURSOR WITH HOLD FOR {query}; COMMIT; \
             FETCH ALL FROM cachekit; CLOSE cachekit",
            all = i64::MAX
        );
        self.run(&sql, 2 * PATIENCE, &mut each).await
    }

    async fn run(
        &mut self,
        sql: &str,
        patience: Duration,
        each: &mut (dyn FnMut(Row) + Send),
    ) -> Result<(), Failure> {
        // It is put back only once it has answered.
        let connection = match self.connection.take().filter(|(client, _)| !client.is_closed()) {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        {
            let mut messages = pin!(within(patience, connection.0.simple_query_raw(sql)).await?);
            while let Some(message) =
                within(patience, async { messages.next().await.transpose() }).await?
            {
                if let SimpleQueryMessage::Row(row) = message {
                    each(Row(row));
                }
            }
        }
        self.connection = Some(connection);
        Ok(())
    }

    async fn connect(&self) -> Result<(Client, OwnedTask), Failure> {
        let (client, driver) = self.open().await?;
        // Its error reaches the client as a closed connection.
        Ok((client, tokio::spawn(async { drop(driver.await) }).into()))
    }

    /// A further connection, for the caller to drive.
    pub(super) async fn open(&self) -> Result<(Client, Driver), Failure> {
        let silent = || Err(Error::unavailable(format!("no answer within {PATIENCE:?}")));
        let connected = clock::within(PATIENCE, self.address.open()).await.unwrap_or_else(silent);
        connected.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => Failure::Broken(error),
            _ => Failure::Other(error),
        })
    }
}

pub(super) struct Row(SimpleQueryRow);

impl Row {
    pub(super) fn text(&self, column: usize) -> Option<&str> {
        self.0.try_get(column).ok().flatten()
    }

    pub(super) fn parse<T: std::str::FromStr>(&self, column: usize) -> Option<T> {
        self.text(column)?.parse().ok()
    }
}

async fn within<T>(
    patience: Duration,
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, Failure> {
    match clock::within(patience, pin!(call)).await {
        Some(answer) => answer.map_err(classify),
        None => Err(Failure::Other(Error::unavailable(format!("no answer within {patience:?}")))),
    }
}

fn classify(error: tokio_postgres::Error) -> Failure {
    let Some(refusal) = error.as_db_error() else { return Failure::Broken(failure(error)) };
    let advise =
        |kind, fix| Failure::Other(Error::new(kind, format!("{}{fix}", refusal.message())));
    match *refusal.code() {
        SqlState::RAISE_EXCEPTION => advise(ErrorKind::Config, ""),
        // The code is that of a missing grant, and the message may be in any language.
        SqlState::INSUFFICIENT_PRIVILEGE if refusal.routine() == Some("check_enable_rls") => {
            advise(
                ErrorKind::Config,
                "; a follower must see all of the log, so run ALTER TABLE ... DISABLE ROW LEVEL SECURITY \
             on it",
            )
        }
        SqlState::INSUFFICIENT_PRIVILEGE => advise(
            ErrorKind::Config,
            "; grant this role USAGE on the tables' schemas, and SELECT, INSERT, UPDATE and DELETE on \
             cachekit_changes, cachekit_trimmed and cachekit_followers, and on cachekit_shapes if there is one",
        ),
        SqlState::UNDEFINED_TABLE => advise(ErrorKind::Config, "; run `install`"),
        SqlState::LOCK_NOT_AVAILABLE => Failure::Locked(Error::unavailable(
            "a table stays locked; try again once the transaction that holds it has ended",
        )),
        SqlState::QUERY_CANCELED
        | SqlState::CONFIGURATION_LIMIT_EXCEEDED
        | SqlState::DISK_FULL
        | SqlState::CHARACTER_NOT_IN_REPERTOIRE
        | SqlState::UNTRANSLATABLE_CHARACTER => Failure::Unreadable(failure(error)),
        _ => match failure(error) {
            error if error.kind() == ErrorKind::Unavailable => Failure::Broken(error),
            error => Failure::Other(error),
        },
    }
}
