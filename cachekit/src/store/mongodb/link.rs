//! The connection. The driver's futures must not be dropped, so each call runs in a task.

use std::sync::Arc;
use std::time::Duration;

use mongodb::bson::{Document, doc};
use mongodb::error::ErrorKind as Driver;
use mongodb::options::{ClientOptions, ConnectionString, IndexOptions, ReadPreference};
use mongodb::{Client, Collection, IndexModel};

use crate::store::redial::Redial;
use crate::store::url::Url;
use crate::{Error, ErrorKind};

/// Ends a task whose server has gone silent. Its client has long been replaced by then.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

pub(super) type Called<T> = mongodb::error::Result<T>;

pub(super) struct Link {
    url: String,
    database: String,
    collection: String,
    server: Redial<Server>,
}

pub(super) struct Server {
    pub(super) records: Collection<Document>,
    /// `None` on a server without change streams.
    pub(super) messages: Option<Collection<Document>>,
}

impl Link {
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        let mut url = Url::parse(text)?;
        let collection = url.take("collection")?.unwrap_or_else(|| "cachekit".to_owned());
        if collection.is_empty()
            || collection.len() > 120
            || collection.contains(['$', '\0'])
            || collection.starts_with("system.")
        {
            return Err(url
                .wrong("`collection` takes 1 to 120 bytes, without `$`, and not under `system.`"));
        }
        // The driver would quote a bad port, which may be a password whose host was forgotten.
        url.hosts(27017)?;
        let parsed = ConnectionString::parse(url.rest()).map_err(|error| url.wrong(error.kind))?;
        let database = parsed
            .default_database
            .ok_or_else(|| url.wrong("name the database in the path, as in /cache"))?;
        Ok(Self { url: url.rest(), database, collection, server: Redial::new() })
    }

    pub(super) async fn reconnect(&self) -> Result<(), Error> {
        self.server.replace(self.dial().await?);
        Ok(())
    }

    async fn dial(&self) -> Result<Server, Error> {
        detach(set_up(self.url.clone(), self.database.clone(), self.collection.clone())).await
    }

    pub(super) async fn call<T: Send + 'static, F>(
        &self,
        call: impl FnOnce(Arc<Server>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Called<T>> + Send + 'static,
    {
        detach(call(self.server.get(|| self.dial()).await?)).await
    }
}

async fn set_up(url: String, database: String, collection: String) -> Called<Server> {
    let mut options = ClientOptions::parse(url).await?;
    // A secondary could still hold an evicted record.
    options.selection_criteria = Some(ReadPreference::Primary.into());
    options.server_selection_timeout.get_or_insert(Duration::from_secs(2));
    options.max_pool_size.get_or_insert(32);
    let database = Client::with_options(options)?.database(&database);
    let hello = database.run_command(doc! { "hello": 1 }).await?;
    let has_change_streams =
        hello.contains_key("setName") || hello.get_str("msg") == Ok("isdbgrid");
    let messages =
        has_change_streams.then(|| database.collection(&format!("{collection}.messages")));
    let server = Server { records: database.collection(&collection), messages };
    for collection in server.messages.iter().chain([&server.records]) {
        let expiry = IndexOptions::builder().expire_after(Duration::ZERO).build();
        collection
            .create_index(IndexModel::builder().keys(doc! { "expires": 1 }).options(expiry).build())
            .await?;
    }
    Ok(server)
}

async fn detach<T: Send + 'static>(
    call: impl Future<Output = Called<T>> + Send + 'static,
) -> Result<T, Error> {
    let task = tokio::spawn(tokio::time::timeout(ABANDONED_AFTER, Box::pin(call)));
    task.await.map_err(Error::unavailable)?.map_err(Error::unavailable)?.map_err(failure)
}

fn failure(error: mongodb::error::Error) -> Error {
    const UNAUTHORIZED: i32 = 13;
    /// Shutting down, or no longer the primary.
    const STEPPING_DOWN: [i32; 6] = [91, 189, 10107, 11600, 11602, 13435];

    let kind = match &*error.kind {
        Driver::Authentication { .. } => ErrorKind::Auth,
        Driver::Command(refusal) if refusal.code == UNAUTHORIZED => ErrorKind::Auth,
        Driver::Command(refusal) if STEPPING_DOWN.contains(&refusal.code) => ErrorKind::Unavailable,
        Driver::InvalidArgument { .. } | Driver::InvalidTlsConfig { .. } => ErrorKind::Config,
        Driver::Io(_)
        | Driver::ServerSelection { .. }
        | Driver::ConnectionPoolCleared { .. }
        | Driver::DnsResolve { .. } => ErrorKind::Unavailable,
        _ => ErrorKind::Store,
    };
    Error::new(kind, error.kind.to_string())
}
