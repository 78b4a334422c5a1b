//! The circuit breaker and the retries. One task does both, so no caller pays for a probe.
//!
//! A failed call only raises suspicion; the breaker opens when a probe fails too. That takes two
//! timeouts however little traffic there is, and one slow call never opens it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use super::Shared;
use super::backlog::Backlog;
use super::session::{WRITES_PER_CALL, within};
use crate::eviction::{Eviction, Order};
use crate::stats::UPKEEP;
use crate::store::{self, Write};
use crate::sync::lock_registry;
use crate::{Error, ErrorKind};

const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Health {
    pub(crate) backlog: Backlog,
    open: AtomicBool,
    suspected: AtomicBool,
    /// A message was not published, so the other nodes must be told to drop everything.
    pub(super) unannounced: AtomicBool,
    wake: Notify,
    idle: Notify,
    busy: AtomicBool,
}

impl Health {
    pub(crate) fn is_open(&self) -> bool {
        self.open.load(SeqCst)
    }

    /// Whether other nodes may still lack one of this node's evictions.
    pub(crate) fn is_behind(&self) -> bool {
        self.backlog.len() > 0 || self.unannounced.load(SeqCst)
    }
}

impl Shared {
    /// Connects at startup. A failure leaves the breaker open and the probes running.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<(), Error> {
        let timeout = self.connect_timeout().max(STARTUP_TIMEOUT);
        let silent = |_| {
            Err(Error::unavailable(format!(
                "no answer within {timeout:?}; check the port, and whether it takes TLS"
            )))
        };
        let connected = tokio::time::timeout(timeout, self.remote.store.connect()).await;
        connected.unwrap_or_else(silent).inspect_err(|_| {
            self.health.open.store(true, SeqCst);
            self.recover();
        })
    }

    pub(super) fn suspect(self: &Arc<Self>) {
        self.health.suspected.store(true, SeqCst);
        self.recover();
    }

    /// Wakes the recovery task, starting one if there is none or its runtime has ended.
    pub(super) fn recover(self: &Arc<Self>) {
        let mut task = lock_registry(&self.recovery);
        if task.as_ref().is_none_or(|task| task.is_finished()) {
            *task = Some(self.spawn(run(Arc::downgrade(self), self.health.clone())).into());
        }
        self.health.wake.notify_one();
    }

    /// Waits until every eviction has landed and been announced.
    pub(crate) async fn drained(self: &Arc<Self>) {
        loop {
            let idle = self.health.idle.notified();
            if !self.health.is_behind() && !self.health.busy.load(SeqCst) {
                return;
            }
            self.recover();
            idle.await;
        }
    }

    async fn repair(self: &Arc<Self>) -> Result<(), Error> {
        let (health, session) = (&self.health, self.session(&UPKEEP));
        if health.suspected.swap(false, SeqCst) && !health.is_open() {
            if let Err(error) = self.probe().await {
                health.open.store(true, SeqCst);
                tracing::warn!(target: "cachekit", %error, "the store is down; calls go on without it");
            }
        }
        if health.is_open() {
            within(self.connect_timeout(), self.remote.store.connect()).await?;
            self.probe().await?;
            health.open.store(false, SeqCst);
            tracing::info!(target: "cachekit", "the store is back");
        }
        let announced = session.catch_up().await;
        let mut refusal = Ok(());
        for batch in health.backlog.in_order().chunks(WRITES_PER_CALL) {
            match self.retry(batch).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                // What the store refuses for good must not hold up the rest.
                Err(_) => {
                    for eviction in batch.chunks(1) {
                        refusal = refusal.and(self.retry(eviction).await);
                    }
                }
                Ok(()) => {}
            }
        }
        announced.and(session.catch_up().await).and(refusal)
    }

    async fn retry(self: &Arc<Self>, batch: &[(Eviction, u64)]) -> Result<(), Error> {
        let evictions: Vec<_> = batch.iter().map(|(eviction, _)| eviction.clone()).collect();
        self.session(&UPKEEP).apply(&evictions, Order::AsWritten).await?;
        self.session(&UPKEEP).announce(&evictions).await;
        self.health.backlog.remove(batch);
        Ok(())
    }

    /// Reads and deletes: a full store does both, and a read-only replica does not.
    async fn probe(&self) -> Result<(), Error> {
        let (store, timeout) = (&self.remote.store, self.remote.timeout);
        let key = [self.remote.keyspace.bookkeeping("probe")];
        let probed = async {
            store::one_each(within(timeout, store.read(&key)).await?, 1)?;
            within(timeout, store.write(&key.clone().map(Write::delete))).await
        };
        match probed.await {
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Auth) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }
}

async fn run(shared: Weak<Shared>, health: Arc<Health>) {
    loop {
        let Some(shared) = shared.upgrade() else { return };
        health.busy.store(health.is_behind(), SeqCst);
        let repaired = shared.repair().await;
        health.busy.store(false, SeqCst);
        drop(shared);
        if repaired.is_ok() || !health.is_behind() {
            health.idle.notify_waiters();
        }
        match repaired {
            Ok(()) => health.wake.notified().await,
            Err(error) => {
                tracing::debug!(target: "cachekit", %error, "recovery failed; trying again");
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }
}
