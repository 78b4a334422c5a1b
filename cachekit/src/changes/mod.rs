//! Evicting from PostgreSQL's own writes, whoever makes them and whatever the store.
//!
//! Needs the feature `postgres`, and PostgreSQL 13 or later.
//!
//! ```no_run
//! use cachekit::changes::PostgresChanges;
//!
//! # async fn start(cache: cachekit::CacheService) -> Result<(), cachekit::Error> {
//! let changes = PostgresChanges::new("postgres://app@localhost/blog")
//!     .table("users", ["user:{id}", "username:{username:lower}"])
//!     .columns("articles", ["author_id", "tags"], ["articles:by:{author_id}", "articles"]);
//! changes.install().await?;
//!
//! let feed = changes.follow(&cache).await?;
//! // After a write whose caller will read it back:
//! feed.catch_up().await?;
//! # Ok(()) }
//! ```
//!
//! Triggers add a row to a log table in the writer's own transaction, so a commit is never missed
//! and a rollback evicts nothing. Each node reads the log, and evicts the key and the tag of every
//! name that a template gives for the row, as it was and as it is.
//!
//! With [`all_tables`](PostgresChanges::all_tables) there are no templates: the names are [derived] from
//! the readers' queries.

mod batch;
mod catalog;
mod database;
pub mod derived;
mod feed;
mod log;
mod position;
mod reader;
pub(crate) mod report;
mod risks;
mod rule;
mod script;
mod slips;
mod tables;
mod template;
mod upkeep;

use std::fmt;
use std::panic::Location;
use std::time::Duration;

use self::database::Database;
use self::derived::script::Scope;
use self::derived::{Choice, Connection, steps};
pub use self::feed::Feed;
use self::rule::{Declaration, Rule};
use self::tables::Tables;
use crate::feed::Pace;
use crate::store::Credentials;
use crate::store::credentials::CredentialSource;
use crate::{BoxError, CacheService, Error};

/// Which tables' changes evict which names.
///
/// A template's placeholders name columns: `{id}`, or `{email:lower}` for the value in lower case.
/// A column is rendered as [`key!`](crate::key) renders its Rust value, and NULL as `None`. That
/// can be promised for integers, `text`, `varchar`, `citext`, `uuid`, `boolean`, `date`, enums (by
/// their labels) and domains over these, so other types are refused. An array of them gives a name
/// for each item, and one for the whole list.
///
/// Tables are named as `name` or `schema.name`. Neither they nor columns are folded to lower case,
/// and they take no quotes.
#[derive(Clone)]
#[must_use]
pub struct PostgresChanges {
    url: String,
    credentials: CredentialSource,
    /// Each with the place of its call.
    declarations: Vec<(Declaration, &'static Location<'static>)>,
    choice: Choice,
    as_written: Vec<String>,
    pace: Pace,
}

impl PostgresChanges {
    /// The changes of the database at `url`, which must be a primary. PgBouncer may be in between.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            credentials: CredentialSource::default(),
            declarations: Vec::new(),
            choice: Choice::default(),
            as_written: Vec::new(),
            pace: Pace { interval: Duration::from_millis(25), max_lag: None },
        }
    }

    /// Has each table log its keys, so that dependencies can be [derived] from queries.
    ///
    /// These are the tables in the schemas of the search path when [`install`](Self::install) runs, as far as
    /// its role owns them. Run that after each migration. Until then, what reads a new table is not stored, a
    /// new column counts as changed by every update, and a new index is no key.
    pub fn all_tables(mut self) -> Self {
        self.choice.is_all = true;
        self
    }

    /// As [`all_tables`](Self::all_tables), for these tables. The two add up, and mix with
    /// [`table`](Self::table) and [`columns`](Self::columns).
    pub fn tables(mut self, tables: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.choice.named.extend(owned(tables));
        self
    }

    /// Leaves these out of [`all_tables`](Self::all_tables) and [`tables`](Self::tables), and has
    /// [`install`](Self::install) remove any such trigger that they have. Writes to them then cost nothing
    /// more, and what reads them is not stored.
    pub fn except(mut self, tables: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.choice.excepted.extend(owned(tables));
        self
    }

    /// Evicts these names on any change to a row of `table`.
    #[track_caller]
    pub fn table(
        mut self,
        table: impl AsRef<str>,
        templates: impl IntoIterator<Item: AsRef<str>>,
    ) -> Self {
        let declaration = Declaration::new(table.as_ref(), None, owned(templates));
        self.declarations.push((declaration, Location::caller()));
        self
    }

    /// Evicts these names when a row is inserted or deleted, or when one of `columns` changes. The
    /// columns that the templates name count too.
    #[track_caller]
    pub fn columns(
        mut self,
        table: impl AsRef<str>,
        columns: impl IntoIterator<Item: AsRef<str>>,
        templates: impl IntoIterator<Item: AsRef<str>>,
    ) -> Self {
        let declaration = Declaration::new(table.as_ref(), Some(owned(columns)), owned(templates));
        self.declarations.push((declaration, Location::caller()));
        self
    }

    /// How often a follower asks for changes, from 1 ms to a minute. Default: 25 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.pace.interval = interval;
        self
    }

    /// Once a follower is this far behind, what depends on its tables counts as expired on its node, and
    /// `stale_if_error` may still serve it. It must be at least twice the poll interval. Default: 5 s for
    /// derived dependencies, and no limit for templates.
    ///
    /// Nothing is removed, so the entries that did not change are hits again when it has caught up.
    pub fn max_lag(mut self, lag: Duration) -> Self {
        self.pace.max_lag = Some(lag);
        self
    }

    /// These templates are meant as they stand. Otherwise [`install`](Self::install) and
    /// [`follow`](Self::follow) warn of one that looks like a slip, such as `"user:$id"`, or that names a
    /// column which ignores case.
    pub fn as_written(mut self, templates: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.as_written.extend(owned(templates));
        self
    }

    /// Asks `callback` for the login of each new connection, as
    /// [`PostgresStore::credentials`](crate::store::PostgresStore::credentials) does.
    pub fn credentials<F>(mut self, callback: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, BoxError>> + Send + 'static,
    {
        self.credentials = CredentialSource::new(callback);
        self
    }

    /// What [`install`](Self::install) runs, for your own migration tool. It is one statement.
    ///
    /// So it keeps each table whose trigger it changes locked against writes until your transaction ends. With
    /// [`all_tables`](Self::all_tables) on a busy database, call `install`, which locks one at a time.
    ///
    /// # Errors
    /// If a name or a template is malformed. The statement itself checks them against the database.
    pub fn sql(&self) -> Result<String, Error> {
        Ok(script::install(&self.followed()?, Scope::All))
    }

    /// Creates the log and the triggers, or mends them. Where they are as they should be, it changes
    /// and locks nothing, so every node may call it at startup.
    ///
    /// Triggers for other templates stay, since another service or an older deployment may need them.
    ///
    /// A trigger's function runs with the rights of the role that installed it, so install as the
    /// tables' owner and not as a superuser. No other role may execute it, apart from the owner of a
    /// partitioned table. Where this role cannot revoke that right, a warning names the one that can.
    ///
    /// # Errors
    /// If a table or a column is unknown, a type cannot be rendered, the role does not own the
    /// tables, or a table stays locked for 15 s. Nothing is installed then, except that tables are made to
    /// log their keys last, and one at a time. What came before such a failure stays, and works.
    pub async fn install(&self) -> Result<(), Error> {
        let (mut database, tables) = (self.database()?, self.followed()?);
        database.migrate(&script::install(&tables, Scope::None)).await?;
        if let Some(selection) = &tables.selection {
            steps::install(&mut database, selection).await?;
        }
        risks::warn(&mut database, &tables, &self.as_written).await;
        Ok(())
    }

    /// Removes these triggers, and the log too if no others use it. To retire one trigger, declare only
    /// its own call of `table` or `columns`.
    ///
    /// # Errors
    /// If the role does not own them, or a table stays locked for 15 s.
    pub async fn uninstall(&self) -> Result<(), Error> {
        let (mut database, Tables { rules, selection }) = (self.database()?, self.followed()?);
        if let Some(selection) = &selection {
            steps::uninstall(&mut database, selection).await?;
        }
        database.migrate(&script::uninstall(&rules)).await
    }

    /// Evicts from `cache` whatever changes, until the feed is dropped. It has caught up when this
    /// returns. Call it on every node, with the service that the readers use. Each call takes two
    /// connections.
    ///
    /// On a store it goes on from where the last follower stopped. Where that is not known, it first
    /// evicts all that the templates could name.
    ///
    /// # Errors
    /// If a template's trigger is missing, disabled or was made for other templates, if the role may not use
    /// the log, or if the database or the store cannot be reached.
    pub async fn follow(&self, cache: &CacheService) -> Result<Feed, Error> {
        let Pace { interval, max_lag } = self.pace;
        if !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&interval) {
            return Err(Error::config(format!(
                "the poll interval is {interval:?}; it takes 1 ms to a minute"
            )));
        }
        if let Some(max_lag) = max_lag.filter(|&max_lag| max_lag < 2 * interval) {
            return Err(Error::config(format!(
                "max_lag is {max_lag:?}, which a follower that polls every {interval:?} cannot keep to; \
                 make it at least twice that"
            )));
        }
        let (database, tables) = (self.database()?, self.followed()?);
        Feed::start(database, tables, cache.core.clone(), self.pace, &self.as_written).await
    }

    /// As [`Feed::connect`], where nothing need be installed.
    ///
    /// # Errors
    /// If the URL is wrong, or the database cannot be reached.
    pub async fn connect(&self) -> Result<Connection, Error> {
        Connection::open(&self.database()?).await
    }

    fn database(&self) -> Result<Database, Error> {
        Database::at(&self.url, self.credentials.clone())
    }

    fn followed(&self) -> Result<Tables, Error> {
        let selection = self.choice.selection()?;
        if self.declarations.is_empty() && selection.is_none() {
            return Err(Error::config(
                "no table is named; call `all_tables`, or add one with `tables`, `table` or `columns`",
            ));
        }
        let rules = self.declarations.iter().map(|(declaration, _)| Rule::of(declaration));
        Ok(Tables { rules: Rule::in_order(rules.collect::<Result<_, _>>()?), selection })
    }

    /// Each with where it was given, and its table.
    #[cfg(feature = "testing")]
    pub(crate) fn templates(
        &self,
    ) -> impl Iterator<Item = (&'static Location<'static>, &str, &str)> {
        self.declarations.iter().flat_map(|(Declaration { table, templates, .. }, place)| {
            templates.iter().map(move |template| (*place, table.as_str(), template.as_str()))
        })
    }
}

fn owned(texts: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    texts.into_iter().map(|text| text.as_ref().to_owned()).collect()
}

impl fmt::Debug for PostgresChanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresChanges")
            .field("url", &crate::store::redact(&self.url))
            .field("tables", &Vec::from_iter(self.declarations.iter().map(|it| &it.0)))
            .field("derived", &self.choice)
            .field("poll_interval", &self.pace.interval)
            .field("max_lag", &self.pace.max_lag)
            .finish()
    }
}
