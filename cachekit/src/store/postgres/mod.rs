mod address;
mod cancel;
mod connection;
mod identifier;
mod libpq;
mod notify;
mod publication;
mod schema;
mod table;

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) use self::address::{Address, Driver};
use self::connection::{Connections, Source};
pub(crate) use self::identifier::{check_column, quote, quote_table};
use self::notify::Notifications;
pub(crate) use self::publication::IS_PUBLISHED;
use self::table::Table;
use super::credentials::CredentialSource;
use super::net::pool::Pool;
use super::url::Url;
use super::{Backplane, Credentials, Page, Store, StoreFuture, Write};
use crate::sync::lock_registry;
use crate::task::OwnedTask;
use crate::{BoxError, Error, ErrorKind, parse};

const OWN_OPTIONS: [&str; 5] = ["table", "unlogged", "pool_size", "sweep_interval", "backplane"];

const UNCHECKED: &str =
    "the server's certificate is not checked; use sslmode=verify-full, with sslrootcert if need be";

/// A table in PostgreSQL, created on first connection.
///
/// Needs the feature `postgres`.
///
/// Besides the options of libpq and sqlx, `sslmode`, `sslrootcert`, `sslcert` and `sslkey` among them, the
/// URL takes `table`, `unlogged`, `pool_size`, `sweep_interval` and `backplane`.
#[derive(Clone)]
pub struct PostgresStore {
    pool: Connections,
    table: Table,
    has_backplane: bool,
    sweep_interval: Duration,
    sweeper: Arc<Mutex<Option<OwnedTask>>>,
}

impl PostgresStore {
    /// The store at `url`. It connects when first used.
    ///
    /// # Errors
    /// If the URL is wrong.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        let mut url = Url::parse(url.as_ref())?;
        url.keep_last(&OWN_OPTIONS);
        let (table, unlogged) = (url.take("table")?, url.take_as("unlogged", parse::flag)?);
        let (pool_size, sweep_interval) = (
            url.take_as("pool_size", parse::count)?,
            url.take_as("sweep_interval", parse::timeout)?,
        );
        let has_backplane = url.take_as("backplane", parse::flag)?.unwrap_or(true);
        let pool_size = pool_size.unwrap_or(16).min(1024) as usize;

        let mut store = Self::on(Source::Own(Address::of(url, &OWN_OPTIONS)?), pool_size)
            .unlogged(unlogged.unwrap_or(false));
        store.has_backplane = has_backplane;
        store.sweep_interval = sweep_interval.unwrap_or(store.sweep_interval);
        match table {
            Some(table) => store.table(table),
            None => Ok(store),
        }
    }

    /// A store on the application's own pool, of which it takes at most half. It has no backplane,
    /// since listening takes a connection of its own;
    /// [`Builder::backplane_url`](crate::Builder::backplane_url) adds one.
    pub fn from_pool(pool: deadpool_postgres::Pool) -> Self {
        let share = (pool.status().max_size / 2).max(1);
        Self::on(Source::Application { pool, is_pooled: Default::default() }, share)
    }

    fn on(source: Source, pool_size: usize) -> Self {
        Self {
            pool: Pool::new(source, pool_size),
            table: Table::default(),
            has_backplane: false,
            sweep_interval: Duration::from_secs(30),
            sweeper: Arc::default(),
        }
    }

    /// Asks `callback` for the login of each new connection, so that passwords can be rotated and
    /// short-lived tokens work. A pool of your own logs in by itself, and does not use it.
    ///
    /// ```
    /// use cachekit::store::{Credentials, PostgresStore};
    ///
    /// # fn main() -> Result<(), cachekit::Error> {
    /// let store = PostgresStore::new("postgres://app@127.0.0.1/shop")?.credentials(|| async {
    ///     let token = std::fs::read_to_string("/run/secrets/database-token")?;
    ///     Ok(Credentials::password(token.trim()))
    /// });
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn credentials<F>(mut self, callback: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, BoxError>> + Send + 'static,
    {
        if let Source::Own(address) = &self.pool.dialer {
            let mut address = address.clone();
            address.credentials = CredentialSource::new(callback);
            self.pool = Pool::new(Source::Own(address), self.pool.size);
            self.sweeper = Arc::default();
        }
        self
    }

    /// The table, as `name` or `schema.name`, taken literally. Default: `cachekit`.
    ///
    /// # Errors
    /// If a part is empty or longer than 63 bytes.
    pub fn table(mut self, name: impl AsRef<str>) -> Result<Self, Error> {
        self.table.rename(name.as_ref())?;
        self.sweeper = Arc::default();
        Ok(self)
    }

    /// Whether to create the table unlogged: faster writes, and empty after a crash. Default: `false`.
    /// It is created so in any case where a publication of all tables would take it in.
    #[must_use]
    pub fn unlogged(mut self, unlogged: bool) -> Self {
        self.table.unlogged = unlogged;
        self
    }

    async fn read_parts(
        &self,
        keys: &[String],
        most_bytes: Option<u32>,
    ) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let checkout = self.pool.get().await?;
        let records = self.table.read(checkout.client(), keys, most_bytes).await;
        checkout.finish(records)
    }

    async fn set_up(&self) -> Result<(), Error> {
        let checkout = self.pool.insist().await?;
        let prepared = schema::prepare(&self.table, checkout.client()).await;
        if !checkout.finish(prepared)? {
            return Err(Error::unavailable(
                "this server is a standby, and could hold evicted values",
            ));
        }
        let mut sweeper = lock_registry(&self.sweeper);
        if sweeper.as_ref().is_none_or(OwnedTask::is_finished) {
            *sweeper = Some(
                tokio::spawn(sweep(self.pool.clone(), self.table.clone(), self.sweep_interval))
                    .into(),
            );
        }
        Ok(())
    }
}

impl Store for PostgresStore {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        Box::pin(self.read_parts(keys, None))
    }

    fn read_starts<'a>(
        &'a self,
        keys: &'a [String],
        bytes: u32,
        _: super::Sealed,
    ) -> Option<StoreFuture<'a, Vec<Option<Vec<u8>>>>> {
        Some(Box::pin(self.read_parts(keys, Some(bytes))))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        Box::pin(async {
            let checkout = self.pool.get().await?;
            let applied = self.table.write(checkout.client(), writes).await;
            checkout.finish(applied)
        })
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        Box::pin(async move {
            let checkout = self.pool.get().await?;
            let page = self.table.list(checkout.client(), prefix, cursor).await;
            checkout.finish(page)
        })
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        match &self.pool.dialer {
            Source::Own(address) if self.has_backplane => {
                Some(Arc::new(Notifications { pool: self.pool.clone(), address: address.clone() }))
            }
            _ => None,
        }
    }

    fn max_calls(&self) -> usize {
        self.pool.size.saturating_mul(2)
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.set_up())
    }

    fn has_access_rules(&self, _: super::Sealed) -> bool {
        true
    }

    fn warnings(&self) -> StoreFuture<'_, Vec<String>> {
        Box::pin(async {
            let checkout = self.pool.get().await?;
            let warnings = schema::warnings(&self.table, checkout.client()).await;
            let mut warnings = checkout.finish(warnings)?;
            warnings.extend(self.pool.dialer.warning().map(str::to_owned));
            Ok(warnings)
        })
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresStore").field("table", &self.table).finish_non_exhaustive()
    }
}

async fn sweep(pool: Connections, table: Table, interval: Duration) {
    let batch = async || {
        let checkout = pool.get().await?;
        let has_more = table.sweep_batch(checkout.client()).await;
        checkout.finish(has_more)
    };
    loop {
        match tokio::time::timeout(Duration::from_secs(60), batch()).await {
            Ok(Ok(true)) => continue,
            Ok(Err(error)) => {
                tracing::debug!(target: "cachekit", %error, "cannot sweep expired rows")
            }
            _ => {}
        }
        tokio::time::sleep(interval).await;
    }
}

pub(crate) fn failure(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let text = crate::error::chain(&error);
        if text.contains("database does not allow writes") {
            return Error::unavailable("this server is a standby or read-only; name the primary");
        }
        let lacks_password = text.contains("password missing");
        return Error::new(
            if lacks_password { ErrorKind::Auth } else { ErrorKind::Unavailable },
            error,
        );
    };
    let kind = match refusal.code().code() {
        code if code.starts_with("28") => ErrorKind::Auth,
        // PgBouncer gives every refusal the code of a protocol violation.
        "08P01" if refusal.message().contains("authentication failed") => ErrorKind::Auth,
        // No such database or schema, or a table of another shape.
        "3D000" | "3F000" | "42703" => ErrorKind::Config,
        // Also a standby, a full house and a dropped table, all of which connecting afresh can mend.
        code if code.starts_with("08")
            || code.starts_with("57")
            || ["25006", "53300", "42P01"].contains(&code) =>
        {
            ErrorKind::Unavailable
        }
        _ => ErrorKind::Store,
    };
    // Without the detail, which may quote a row.
    Error::new(kind, format!("{} (SQLSTATE {})", refusal.message(), refusal.code().code()))
}
