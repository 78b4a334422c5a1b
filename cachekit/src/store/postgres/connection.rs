//! The store's connections: its own, or borrowed from the application's pool.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Object, PoolError};
use tokio::sync::OnceCell;
use tokio::time::Instant;
use tokio_postgres::Client;

use super::address::{Address, connector};
use super::cancel::Request;
use super::{UNCHECKED, failure};
use crate::store::net::pool::{Checkout, Dialer, Fate, Pool};
use crate::store::net::tls::{Check, Tls};
use crate::task::{Boxed, OwnedTask};
use crate::{Error, ErrorKind, clock};

/// How long an abandoned query may go on. Most are only a little late, and keep their connection.
const CANCELLED_AFTER: Duration = Duration::from_millis(300);

pub(super) type Connections = Arc<Pool<Source>>;

pub(super) enum Source {
    Own(Address),
    Application {
        pool: deadpool_postgres::Pool,
        /// Whether it goes through a pooler such as PgBouncer.
        is_pooled: OnceCell<bool>,
    },
}

pub(super) enum Connection {
    Own { client: Client, _driver: OwnedTask },
    Borrowed(Object),
}

impl Connection {
    pub(super) fn client(&self) -> &Client {
        match self {
            Self::Own { client, .. } => client,
            Self::Borrowed(object) => object,
        }
    }
}

impl Checkout<Source> {
    /// Ends a call that the server has answered in full.
    pub(super) fn finish<T>(self, result: Result<T, tokio_postgres::Error>) -> Result<T, Error> {
        let result = result.map_err(failure);
        let is_unfit = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable);
        self.done(if is_unfit { Fate::Close } else { Fate::Keep });
        result
    }
}

impl Source {
    /// What is risky about how it connects.
    pub(super) fn warning(&self) -> Option<&'static str> {
        match self {
            Self::Own(address) => address.security.tls.has_skipped_a_check().then_some(UNCHECKED),
            Self::Application { is_pooled, .. } => (is_pooled.get() == Some(&true)).then_some(
                "a pool of your own cannot cancel queries through a pooler, so a lock can use up the \
                 server's connections; use a URL, or give the role a statement_timeout",
            ),
        }
    }

    async fn cancel(&self, client: &Client) {
        match self {
            Self::Own(address) => {
                if let Some((request, host)) = Request::of(client).await.zip(address.last_primary())
                {
                    request.send(host.clone()).await;
                }
            }
            // Only the client knows the address, and its way of asking is not safe for a pooler.
            // The request holds no data and no login, so the certificate need not be checked.
            Self::Application { is_pooled, .. } => {
                if let (Some(false), Ok(tls)) = (is_pooled.get(), Tls::new(Check::Nothing, None)) {
                    let _ = client.cancel_token().cancel_query(connector(&tls)).await;
                }
            }
        }
    }
}

async fn goes_through_a_pooler(client: &Client) -> Result<bool, tokio_postgres::Error> {
    let backend = client.query_typed_one("SELECT pg_backend_pid()", &[]).await?.try_get(0)?;
    Ok(!Request::of(client).await.is_some_and(|request| request.is_for_backend(backend)))
}

impl Dialer for Source {
    type Connection = Connection;

    fn dial(&self) -> Boxed<'_, Result<Connection, Error>> {
        Box::pin(async move {
            match self {
                Self::Own(address) => {
                    let (client, driver) = address.connect().await?;
                    Ok(Connection::Own { client, _driver: driver })
                }
                Self::Application { pool, is_pooled } => match pool.get().await {
                    Ok(object) => {
                        let finding_out =
                            is_pooled.get_or_try_init(|| goes_through_a_pooler(&object));
                        finding_out.await.map_err(failure)?;
                        Ok(Connection::Borrowed(object))
                    }
                    Err(PoolError::Backend(error)) => Err(failure(error)),
                    Err(error) => Err(Error::unavailable(error)),
                },
            }
        })
    }

    /// Dropping a borrowed one gives it back.
    fn is_reusable(connection: &Connection) -> bool {
        matches!(connection, Connection::Own { client, .. } if !client.is_closed())
    }

    /// A backend that waits for a lock does not notice that its client has gone.
    fn settle<'a>(&'a self, connection: &'a mut Connection) -> Boxed<'a, Fate> {
        let client = connection.client();
        Box::pin(async move {
            // It is answered after everything that was sent before it.
            let mut quiet = pin!(client.batch_execute(""));
            if let Some(answer) = clock::within(CANCELLED_AFTER, &mut quiet).await {
                return if answer.is_ok() { Fate::Keep } else { Fate::Close };
            }
            // A request that arrives between two statements cancels neither.
            loop {
                self.cancel(client).await;
                if clock::within(CANCELLED_AFTER, &mut quiet).await.is_some() {
                    break;
                }
            }
            // One that is still on its way would hit the connection's next user.
            Fate::Close
        })
    }

    fn close(connection: Connection) {
        if let Connection::Borrowed(object) = connection {
            drop(Object::take(object));
        }
    }

    fn close_idle(&self, since: Instant) {
        if let Self::Application { pool, .. } = self {
            pool.retain(|_, metrics| metrics.last_used() < since.elapsed());
        }
    }
}
