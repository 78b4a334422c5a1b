//! A reader's own connection to the followed database.

use std::collections::BTreeSet;
use std::fmt;
use std::future::poll_fn;

use tokio::sync::mpsc;
use tokio_postgres::types::{IsNull, Kind, ToSql, Type, to_sql_checked};
use tokio_postgres::{AsyncMessage, Client, SimpleQueryMessage};

use super::{Prefix, Shape, Table, names, script};
use crate::changes::database::{Database, PATIENCE};
use crate::changes::script::literal;
use crate::store::postgres::failure;
use crate::task::OwnedTask;
use crate::{BoxError, Error, ErrorKind, clock};

/// A write evicts a name or two for each shape that it touches, so their number is its cost.
const MOST_SHAPES_OF_A_TABLE: usize = 128;

/// A connection with the feed's URL and login, from [`Feed::connect`](crate::changes::Feed::connect).
///
/// It prepares and sets nothing for its session, so PgBouncer can carry it. It does not reconnect: drop it
/// after an error of the kind [`Unavailable`](ErrorKind::Unavailable), or a call that was cancelled.
pub struct Connection {
    client: Client,
    notices: mpsc::UnboundedReceiver<String>,
    prefix: Prefix,
    _driver: OwnedTask,
}

/// Shapes that followers now know of.
#[derive(Clone, Debug)]
pub struct Registration {
    shapes: Vec<Registered>,
    check: String,
}

/// One of them.
#[derive(Clone, Debug)]
pub struct Registered {
    stem: String,
}

impl Connection {
    pub(in crate::changes) async fn open(database: &Database) -> Result<Self, Error> {
        let (client, mut driver) = database.open().await?;
        let (sender, notices) = mpsc::unbounded_channel();
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| driver.poll_message(context)).await {
                if let AsyncMessage::Notice(notice) = message {
                    notice.detail().map(|detail| sender.send(detail.to_owned()));
                }
            }
        });
        let prefix = Prefix::of_any_database();
        let mut connection = Self { client, notices, prefix, _driver: driver.into() };
        connection.prefix =
            Prefix::of(&connection.query("SELECT current_database()").await?.concat());
        Ok(connection)
    }

    /// Whether it is known to be broken.
    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Runs statements, and gives the first column of their rows. A transaction that they begin stays open.
    ///
    /// # Errors
    /// Of the kind [`Config`](ErrorKind::Config) if the database refuses the SQL itself, and would again.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<String>, Error> {
        let messages = answer(self.client.simple_query(sql)).await;
        self.take_notices();
        let text = |message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(str::to_owned),
            _ => None,
        };
        Ok(messages?.into_iter().filter_map(text).collect())
    }

    /// Runs one statement, with NULL for a parameter of each of these `types`, and gives the details of the notices that it caused.
    ///
    /// # Errors
    /// As for [`query`](Self::query). If the text holds several statements, none of them runs.
    pub async fn notices_of(
        &mut self,
        statement: &str,
        types: &[u32],
    ) -> Result<Vec<String>, Error> {
        let null = |&oid| (&Null as _, Type::new(String::new(), oid, Kind::Simple, String::new()));
        let nulls = Vec::from_iter(types.iter().map(null));
        let outcome = answer(self.client.execute_typed(statement, &nulls)).await;
        let notices = self.take_notices();
        outcome.map(|_| notices)
    }

    fn take_notices(&mut self) -> Vec<String> {
        std::iter::from_fn(|| self.notices.try_recv().ok()).collect()
    }

    /// Those among these relations that are tables, and not temporary. The log must be on the search path.
    ///
    /// # Errors
    /// If the database cannot be reached.
    pub async fn tables(&mut self, oids: &[u32]) -> Result<Vec<Table>, Error> {
        let rows =
            self.query(&script::tables(&format!("target.oid = ANY ({})", array_of(oids)))).await?;
        let tables = rows.iter().map(|row| Table::from_json(row, &self.prefix));
        tables.collect::<Option<_>>().ok_or_else(|| malformed("table"))
    }

    /// The name for a query that reads no table. It is evicted when a view or a function changes.
    pub fn dependency(&self) -> &str {
        &self.prefix.0
    }

    /// Commits these shapes. Call it outside a transaction, and before the query that they describe.
    ///
    /// Once a table has 128 shapes, each further one stands for all of the table's columns.
    ///
    /// # Errors
    /// If the database cannot be reached, or the role may not read and insert into `cachekit_shapes`.
    pub async fn register(&mut self, shapes: &[Shape]) -> Result<Registration, Error> {
        let mut wanted = Vec::new();
        for shape in shapes {
            let row = |shape: &Shape| {
                format!("{}, {}", shape.id(), literal(&shape.to_json().to_string()))
            };
            wanted.push(format!(
                "({}, {}, {})",
                shape.rule,
                row(shape),
                row(&shape.with_all_columns())
            ));
        }
        if wanted.is_empty() {
            return Ok(Registration { shapes: Vec::new(), check: "true".to_owned() });
        }
        let (wanted, most) = (wanted.join(", "), MOST_SHAPES_OF_A_TABLE);
        let sql = format!(include_str!("sql/register.sql"), wanted = wanted, most = most);
        let rows = self.query(&sql).await?;
        let (table, ids) = rows.split_last().ok_or_else(|| malformed("shape"))?;

        let (mut registered, mut stored) = (Vec::new(), BTreeSet::new());
        for shape in shapes {
            let is_exact = ids.contains(&shape.id().to_string());
            let shape = if is_exact { shape } else { &shape.with_all_columns() };
            stored.insert((shape.rule, shape.id()));
            registered.push(Registered { stem: self.prefix.stem(shape) });
        }
        let check = format!(
            "(SELECT pg_catalog.count(*) = {} FROM {table} WHERE rule = ANY ({}) AND id = ANY ({}))",
            stored.len(),
            array_of(BTreeSet::from_iter(stored.iter().map(|&(rule, _)| rule))),
            array_of(stored.iter().map(|&(_, id)| id)),
        );
        Ok(Registration { shapes: registered, check })
    }
}

impl Registration {
    /// In the order in which they were given.
    pub fn shapes(&self) -> &[Registered] {
        &self.shapes
    }

    /// An SQL condition that holds while the database has these shapes, which a crash or an `install` can
    /// take away. It needs the right to select from `cachekit_shapes`.
    pub fn check(&self) -> &str {
        &self.check
    }
}

impl Registered {
    /// The name for the rows whose key has this hash. A shape without a key takes `None`.
    pub fn dependency(&self, hash: Option<i64>) -> String {
        hash.map_or_else(|| self.stem.clone(), |hash| names::with_hash(&self.stem, hash))
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

#[derive(Debug)]
struct Null;

impl ToSql for Null {
    fn to_sql(&self, _: &Type, _: &mut bytes::BytesMut) -> Result<IsNull, BoxError> {
        Ok(IsNull::Yes)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// A constant, whose type its place decides.
pub(super) fn array_of(numbers: impl IntoIterator<Item: fmt::Display>) -> String {
    format!("'{{{}}}'", crate::changes::log::list(numbers))
}

fn malformed(what: &str) -> Error {
    Error::new(ErrorKind::Store, format!("a malformed {what}")).of_database()
}

async fn answer<T>(
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, Error> {
    let Some(answer) = clock::within(PATIENCE, std::pin::pin!(call)).await else {
        return Err(Error::unavailable(format!("no answer within {PATIENCE:?}")).of_database());
    };
    answer.map_err(|error| match error.as_db_error() {
        // Unsupported SQL, a bad value, a missing schema, a wrong statement or grant, and one past a limit.
        Some(it)
            if ["0A", "22", "23", "3F", "42", "54"]
                .iter()
                .any(|class| it.code().code().starts_with(class)) =>
        {
            Error::config(it.message())
        }
        _ => Error::unavailable(crate::error::chain(&failure(error))).of_database(),
    })
}
