//! The connection. The driver's futures should not be dropped, so a call goes on for a while
//! without its caller, and keeps its slot meanwhile.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mongodb::bson::{Document, doc};
use mongodb::error::ErrorKind as Driver;
use mongodb::options::{
    Acknowledgment, ClientOptions, CollectionOptions, ConnectionString, IndexOptions, ReadConcern,
    ReadPreference, ServerMonitoringMode, Tls,
};
use mongodb::{Client, Collection, Database, IndexModel};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::store::net::RoleCheck;
use crate::store::net::outlast::Outlasting;
use crate::store::net::redial::{Line, Redial};
use crate::store::url::Url;
use crate::{Error, ErrorKind, task};

const POOL_SIZE: u32 = 32;
const UNAUTHORIZED: i32 = 13;

pub(super) type Called<T> = mongodb::error::Result<T>;
pub(super) type Connected = Arc<Line<Server>>;

pub(super) struct Link {
    server: Redial<Server>,
    /// Calls queue here, where one whose caller has gone is forgotten.
    pub(super) pool_size: usize,
    slots: Arc<Semaphore>,
    pub(super) skips_certificate_check: bool,
}

pub(super) struct Server {
    pub(super) database: Database,
    pub(super) records: Collection<Document>,
    /// `None` on a server without change streams.
    pub(super) messages: Option<Collection<Document>>,
    /// With `directConnection`, the driver reads from its one server whatever that has become.
    role: Option<RoleCheck>,
    _client: OwnedClient,
}

/// The driver keeps its connections until the server has answered a farewell to its idle sessions,
/// which a silent one never does. So they are taken out first, and left to expire at the server.
struct OwnedClient {
    client: Client,
    pool_size: u32,
}

impl Drop for OwnedClient {
    fn drop(&mut self) {
        let Ok(runtime) = Handle::try_current() else { return };
        let (client, pool_size) = (self.client.clone(), self.pool_size);
        runtime.spawn(async move {
            // Each call has at most two: its own, and one to check the role.
            let _sessions =
                join_all((0..2 * pool_size).map(|_| client.start_session().into_future())).await;
            client.shutdown().immediate(true).await;
        });
    }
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
        let skips_certificate_check = matches!(parsed.tls, Some(Tls::Enabled(tls)) if tls.allow_invalid_certificates == Some(true));
        let pool_size = parsed.max_pool_size.filter(|&size| size > 0).unwrap_or(POOL_SIZE);

        let url = url.rest();
        let server = Redial::new(move || set_up(url.clone(), database.clone(), collection.clone()));
        Ok(Self {
            server,
            pool_size: pool_size as usize,
            slots: Arc::new(Semaphore::new(pool_size as usize)),
            skips_certificate_check,
        })
    }

    pub(super) async fn reconnect(&self) -> Result<(), Error> {
        // Each client has a whole pool, so two should not overlap.
        self.server.hang_up();
        self.server.reconnect().await
    }

    pub(super) async fn call<T: Send + 'static, F>(
        &self,
        call: impl FnOnce(Connected) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let server = self.server.get().await?;
        let asking = self.server.asking(&server);
        let slot = self.slots.clone().acquire_owned().await.map_err(Error::unavailable)?;
        let (call, checked) = (Box::pin(call(server.clone())), server.clone());
        let answer = Outlasting::new(async move {
            let _slot = slot;
            let (role, answer) = task::join(checked.check_role(), call).await;
            role.and(answer)
        })
        .await;
        asking.answered();
        answer
    }
}

impl Server {
    async fn check_role(&self) -> Result<(), Error> {
        match &self.role {
            Some(role) if role.is_due() => {
                role.renew(Box::pin(async { greet(&self.database).await.map(drop) })).await
            }
            _ => Ok(()),
        }
    }

    /// Of a replica set or a sharded cluster. Its default is a majority, unless it has an arbiter or has been
    /// given another.
    pub(super) async fn is_journaled_by_default(&self) -> bool {
        let admin = self.database.client().database("admin");
        match admin.run_command(doc! { "getDefaultRWConcern": 1 }).await {
            Ok(defaults) => defaults.get_document("defaultWriteConcern").is_ok_and(|concern| {
                concern.get_bool("j").unwrap_or(concern.get_str("w") == Ok("majority"))
            }),
            // Few roles may ask that.
            Err(_) => {
                !greet(&self.database).await.is_ok_and(|hello| hello.contains_key("arbiters"))
            }
        }
    }

    /// A role may be allowed to use indexes that it may not create. The warnings tell of one that is missing.
    async fn create_indexes(&self) -> Called<()> {
        const OPTIONS_CONFLICT: i32 = 85;
        for collection in self.messages.iter().chain([&self.records]) {
            let expiry = IndexOptions::builder().expire_after(Duration::ZERO).build();
            let index = IndexModel::builder().keys(doc! { "expires": 1 }).options(expiry).build();
            match collection.create_index(index).await {
                Err(error) if matches!(&*error.kind, Driver::Command(refusal) if [UNAUTHORIZED, OPTIONS_CONFLICT].contains(&refusal.code)) =>
                {
                    // This fails if the cause was a missing login.
                    self.records.find_one(doc! { "_id": "" }).await?;
                }
                created => drop(created?),
            }
        }
        Ok(())
    }
}

async fn set_up(url: String, database: String, collection: String) -> Result<Server, Error> {
    let mut options = ClientOptions::parse(url).await.map_err(failure)?;
    // A secondary could still hold an evicted record, and so could the primary's majority snapshot.
    options.selection_criteria = Some(ReadPreference::Primary.into());
    options.read_concern = None;
    if let Some(concern) =
        options.write_concern.as_mut().filter(|concern| concern.w == Some(Acknowledgment::Nodes(0)))
    {
        concern.w = Some(Acknowledgment::Nodes(1));
    }
    // A connection that is still being made outlives a discarded client by this long.
    let selection_timeout = *options.server_selection_timeout.get_or_insert(Duration::from_secs(2));
    options.connect_timeout.get_or_insert(selection_timeout);
    let pool_size = options.max_pool_size.filter(|&size| size > 0).unwrap_or(POOL_SIZE);
    options.max_pool_size = Some(pool_size);
    // Streaming would take a second connection to each server.
    options.server_monitoring_mode.get_or_insert(ServerMonitoringMode::Poll);
    let is_direct = options.direct_connection == Some(true);

    let client = OwnedClient { client: Client::with_options(options).map_err(failure)?, pool_size };
    let database = client.client.database(&database);
    let local = CollectionOptions::builder().read_concern(ReadConcern::local()).build();
    let hello = greet(&database).await?;
    let has_change_streams =
        hello.contains_key("setName") || hello.get_str("msg") == Ok("isdbgrid");
    let server = Server {
        records: database.collection_with_options(&collection, local),
        messages: has_change_streams
            .then(|| database.collection(&format!("{collection}.messages"))),
        role: is_direct.then(RoleCheck::passed_just_now),
        database,
        _client: client,
    };
    server.create_indexes().await.map_err(failure)?;
    Ok(server)
}

async fn greet(database: &Database) -> Result<Document, Error> {
    let hello = database.run_command(doc! { "hello": 1 }).await.map_err(failure)?;
    if hello.get_bool("isWritablePrimary") == Ok(false) {
        return Err(Error::unavailable(
            "this server is not the primary, and could hold evicted values",
        ));
    }
    Ok(hello)
}

pub(super) fn failure(error: mongodb::error::Error) -> Error {
    let kind = match &*error.kind {
        Driver::Authentication { .. } => ErrorKind::Auth,
        Driver::Command(refusal) => kind_of(refusal.code),
        Driver::InvalidArgument { .. } | Driver::InvalidTlsConfig { .. } => ErrorKind::Config,
        Driver::Io(_)
        | Driver::ServerSelection { .. }
        | Driver::ConnectionPoolCleared { .. }
        | Driver::DnsResolve { .. } => ErrorKind::Unavailable,
        _ => ErrorKind::Store,
    };
    Error::new(kind, error.kind.to_string())
}

pub(super) fn kind_of(code: i32) -> ErrorKind {
    /// Out of time, shutting down, or no longer the primary.
    const NO_ANSWER: [i32; 7] = [50, 91, 189, 10107, 11600, 11602, 13435];

    match code {
        UNAUTHORIZED => ErrorKind::Auth,
        _ if NO_ANSWER.contains(&code) => ErrorKind::Unavailable,
        _ => ErrorKind::Store,
    }
}
