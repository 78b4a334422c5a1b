use deadpool_postgres::{Object, Pool, PoolError};
use tokio_postgres::Client;

use super::failure;
use crate::{Error, ErrorKind};

/// A connection out of the pool. It goes back only once it has answered: a call that was
/// cancelled may have left it silent, or inside a transaction.
pub(super) struct Checkout(Option<Object>);

impl Checkout {
    pub(super) async fn from(pool: &Pool) -> Result<Self, Error> {
        match pool.get().await {
            Ok(object) => Ok(Self(Some(object))),
            Err(PoolError::Backend(error)) => Err(failure(error)),
            Err(error) => Err(Error::unavailable(error)),
        }
    }

    pub(super) fn client(&self) -> Result<&Client, Error> {
        self.0.as_deref().map(|client| &**client).ok_or_else(returned)
    }

    pub(super) fn client_mut(&mut self) -> Result<&mut Client, Error> {
        self.0.as_deref_mut().map(|client| &mut **client).ok_or_else(returned)
    }

    pub(super) fn done<T>(mut self, result: Result<T, tokio_postgres::Error>) -> Result<T, Error> {
        let result = result.map_err(failure);
        self.0.take_if(|_| {
            !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable)
        });
        result
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

fn returned() -> Error {
    Error::unavailable("the connection is back in its pool")
}
