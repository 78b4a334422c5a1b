//! The circuit breaker. A task of its own decides, so no caller pays for a probe.
//!
//! A failed call only raises suspicion. The breaker opens if every one of several probes then
//! fails too. The probes have different keys, so one dead shard does not open it for the others.
//! Nor does it open if they merely time out while other calls are answered: that store is busy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::Remote;
use super::session::{no_answer, within};
use super::worker::Worker;
use crate::store::Write;
use crate::{Error, ErrorKind, clock, task};

const PROBES: usize = 8;
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Breaker {
    is_open: AtomicBool,
    is_suspected: AtomicBool,
    /// A call has been answered since the probes began.
    has_answered: AtomicBool,
    worker: Worker,
}

impl Breaker {
    pub(crate) fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    #[inline]
    pub(super) fn note_answer(&self) {
        // Reading first keeps the flag's cache line shared between cores.
        if !self.has_answered.load(SeqCst) {
            self.has_answered.store(true, SeqCst);
        }
    }
}

impl Remote {
    /// Connects at startup. A failure leaves the breaker open and the probes running.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<(), Error> {
        let timeout = self.connect_timeout().max(STARTUP_TIMEOUT);
        let connected = clock::within(timeout, self.link.store.connect()).await;
        let silent = || {
            let advice = "check the port, and whether it takes TLS";
            Err(Error::unavailable(format!("no answer within {timeout:?}; {advice}")))
        };
        connected.unwrap_or_else(silent).inspect_err(|_| {
            self.breaker.is_open.store(true, SeqCst);
            self.suspect();
        })?;
        self.vet().await
    }

    pub(super) fn suspect(self: &Arc<Self>) {
        self.breaker.is_suspected.store(true, SeqCst);
        self.breaker.worker.wake(self, |remote| Box::pin(remote.examine()));
    }

    /// Fails for as long as the breaker is open.
    async fn examine(self: &Arc<Self>) -> Result<(), Error> {
        let breaker = &self.breaker;
        if breaker.is_open() {
            // A store of several servers fails to connect while any is down. The probes tell more.
            match within(self.connect_timeout(), self.link.store.connect()).await {
                Err(error) if error.kind() != ErrorKind::Unavailable => return Err(error),
                _ => self.check_alive().await?,
            }
            breaker.is_suspected.store(false, SeqCst);
            breaker.is_open.store(false, SeqCst);
            tracing::info!(target: "cachekit", "the store is back");
            if let Err(error) = self.vet().await {
                tracing::warn!(target: "cachekit", %error, "the store cannot serve as a cache");
            }
        } else if breaker.is_suspected.swap(false, SeqCst) {
            self.check_alive().await.inspect_err(|error| {
                breaker.is_open.store(true, SeqCst);
                tracing::warn!(target: "cachekit", %error, "the store is down; calls go on without it");
            })?;
        }
        Ok(())
    }

    async fn check_alive(&self) -> Result<(), Error> {
        self.breaker.has_answered.store(false, SeqCst);
        let mut cause = no_answer(self.link.timeout);
        for probe in self.probe_all().await {
            match probe {
                Some(Ok(())) => return Ok(()),
                Some(Err(error)) => cause = error,
                None if self.breaker.has_answered.load(SeqCst) => return Ok(()),
                None => {}
            }
        }
        Err(cause)
    }

    /// Whether every probe is answered, which suggests that no shard is down.
    pub(super) async fn seems_whole(&self) -> bool {
        self.probe_all().await.iter().all(|probe| matches!(probe, Some(Ok(()))))
    }

    async fn probe_all(&self) -> Vec<Option<Result<(), Error>>> {
        task::join_all((0..PROBES).map(|index| self.probe(index)).collect()).await
    }

    /// Reads and deletes: a full store does both, and a read-only replica does not. `None` if it
    /// timed out.
    async fn probe(&self, index: usize) -> Option<Result<(), Error>> {
        let (store, timeout) = (&self.link.store, self.link.timeout);
        let keys = [self.link.keyspace.bookkeeping(&format!("probe:{index}"))];
        let deletes = keys.clone().map(Write::delete);
        let error = match clock::within(timeout, store.read(&keys)).await? {
            Ok(_) => clock::within(timeout, store.write(&deletes)).await?.err(),
            Err(error) => Some(error),
        };
        Some(error.filter(is_down).map_or(Ok(()), Err))
    }
}

pub(super) fn is_down(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Auth)
}
