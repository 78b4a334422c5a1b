//! The connection that commands go over. redis-rs's own manager neither follows Sentinel nor
//! reconnects after READONLY.

use std::sync::Arc;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, FromRedisValue, RedisResult,
    ServerErrorKind, Value,
};

use super::address::Address;
use super::failure;
use crate::Error;
use crate::store::redial::Redial;
use crate::task::OwnedTask;

pub(super) struct Link {
    pub(super) address: Address,
    connection: Redial<Connection>,
}

enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
    /// With a task that ends once the sentinels name another primary.
    Primary(MultiplexedConnection, OwnedTask),
}

impl Link {
    pub(super) fn new(address: Address) -> Self {
        Self { address, connection: Redial::new() }
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.address, Address::Cluster { .. })
    }

    pub(super) async fn reconnect(&self) -> Result<(), Error> {
        self.connection.replace(self.dial().await?);
        Ok(())
    }

    async fn dial(&self) -> Result<Connection, Error> {
        match &self.address {
            Address::Single(client) => {
                let mut connection = open(client).await?;
                refuse_cluster_node(&mut connection).await?;
                Ok(Connection::Single(connection))
            }
            Address::Cluster { client, seeds, .. } => {
                seeds.iter().for_each(choose_tls_provider);
                client.get_async_connection().await.map(Connection::Cluster).map_err(failure)
            }
            Address::Sentinel(sentinels) => {
                let primary = sentinels.primary().await?;
                let connection = open(&primary).await?;
                Ok(Connection::Primary(
                    connection,
                    tokio::spawn(sentinels.clone().until_deposed(primary)).into(),
                ))
            }
        }
    }

    async fn connection(&self) -> Result<Arc<Connection>, Error> {
        let connection = self.connection.get(|| self.dial()).await?;
        if !matches!(&*connection, Connection::Primary(_, watch) if watch.is_finished()) {
            return Ok(connection);
        }
        self.connection.discard(&connection);
        self.connection.get(|| self.dial()).await
    }

    /// The outer error is the connection's, the inner the command's. A connection that has broken
    /// while idle is replaced and the command sent again, so commands must be safe to repeat.
    pub(super) async fn send(
        &self,
        command: &Cmd,
        routing: Option<RoutingInfo>,
    ) -> Result<RedisResult<Value>, Error> {
        let mut is_repeat = false;
        loop {
            let connection = self.connection().await?;
            let reply =
                connection.send(command, routing.clone()).await.and_then(Value::extract_error);
            let is_broken = reply.as_ref().is_err_and(|error| {
                error.is_io_error()
                    || error.is_unrecoverable_error()
                    || error.kind() == redis::ErrorKind::Server(ServerErrorKind::ReadOnly)
            });
            // A cluster's connection repairs itself, node by node.
            if !is_broken || self.is_cluster() {
                return Ok(reply);
            }
            self.connection.discard(&connection);
            if std::mem::replace(&mut is_repeat, true) {
                return Ok(reply);
            }
        }
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        parse(self.send(command, None).await?)
    }

    /// The text that one server answers with.
    pub(super) async fn describe(&self, command: &Cmd) -> Result<String, Error> {
        parse(
            self.send(command, Some(RoutingInfo::SingleNode(SingleNodeRoutingInfo::RandomPrimary)))
                .await?,
        )
    }
}

impl Connection {
    async fn send(&self, command: &Cmd, routing: Option<RoutingInfo>) -> RedisResult<Value> {
        match (self, routing) {
            (Self::Single(connection) | Self::Primary(connection, _), _) => {
                connection.clone().send_packed_command(command).await
            }
            (Self::Cluster(connection), None) => {
                connection.clone().req_packed_command(command).await
            }
            (Self::Cluster(connection), Some(routing)) => {
                Box::pin(connection.clone().route_command(command.clone(), routing)).await
            }
        }
    }
}

pub(super) fn parse<T: FromRedisValue>(reply: RedisResult<Value>) -> Result<T, Error> {
    // The parser's own message would quote the reply, which may hold values.
    let unexpected = |_| Error::new(crate::ErrorKind::Store, "its reply has an unexpected form");
    T::from_redis_value(reply.map_err(failure)?).map_err(unexpected)
}

/// Without timeouts of its own: the service sets the deadlines.
pub(super) async fn open(client: &Client) -> Result<MultiplexedConnection, Error> {
    choose_tls_provider(client);
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    client.get_multiplexed_async_connection_with_config(&config).await.map_err(failure)
}

/// redis-rs takes the process's provider, and rustls panics if two are compiled in and none chosen.
pub(super) fn choose_tls_provider(client: &Client) {
    if matches!(client.get_connection_info().addr(), ConnectionAddr::TcpTls { .. }) {
        // It fails where the application has chosen already.
        let _ = crate::store::tls_provider().install_default();
    }
}

/// Also the first command, which shows a missing password.
async fn refuse_cluster_node(connection: &mut MultiplexedConnection) -> Result<(), Error> {
    match parse::<String>(redis::cmd("INFO").arg("cluster").query_async(connection).await) {
        Ok(info) if info.contains("cluster_enabled:1") => {
            Err(Error::config("this server is part of a cluster; use redis+cluster://"))
        }
        // An ACL or a proxy may refuse INFO.
        Err(error) if error.kind() != crate::ErrorKind::Store => Err(error),
        _ => Ok(()),
    }
}
