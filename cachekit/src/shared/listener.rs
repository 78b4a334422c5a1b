//! Hearing the other nodes. This node sends itself heartbeats through the backplane; when one
//! comes back, all that was published before it has been applied, and the local tier is trusted
//! for a little longer. Hits check that deadline themselves, so it holds even if this task stalls.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::watch;

use super::session::within;
use super::{Message, Shared};
use crate::clock::{self, Millis};
use crate::eviction::Eviction;
use crate::stats::UPKEEP;
use crate::store::Subscription;
use crate::sync::lock_registry;
use crate::task::OwnedTask;
use crate::{Error, ErrorKind};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// How long after sending a heartbeat that came back the tier is trusted.
const TRUST: Millis = 3_000;

const RECONNECT_INTERVAL: Duration = Duration::from_millis(250);

/// How the first attempt to listen went, once that is known.
type FirstAttempt = Option<Result<(), Arc<Error>>>;

pub(super) struct Listener {
    task: OwnedTask,
    first_attempt: watch::Receiver<FirstAttempt>,
}

impl Shared {
    /// Starts listening, unless this node does already, and waits for the first attempt.
    pub(crate) async fn listen(self: &Arc<Self>) -> Result<(), Error> {
        if self.remote.backplane.is_none() {
            return Ok(());
        }
        let mut first_attempt = {
            let mut listener = lock_registry(&self.listener);
            listener.take_if(|listener| listener.task.is_finished());
            let start = || {
                let (report, first_attempt) = watch::channel(None);
                Listener {
                    task: self.spawn(run(Arc::downgrade(self), report)).into(),
                    first_attempt,
                }
            };
            listener.get_or_insert_with(start).first_attempt.clone()
        };
        let attempt =
            first_attempt.wait_for(Option::is_some).await.ok().and_then(|attempt| attempt.clone());
        attempt.unwrap_or(Ok(())).map_err(|error| error.duplicate())
    }

    pub(crate) async fn subscribe(&self) -> Result<Box<dyn Subscription>, Error> {
        let none = || Error::new(ErrorKind::Unsupported, "it has no backplane");
        let backplane = self.remote.backplane.as_ref().ok_or_else(none)?;
        within(self.connect_timeout(), backplane.subscribe(&self.remote.keyspace.channel())).await
    }
}

async fn run(weak: Weak<Shared>, report: watch::Sender<FirstAttempt>) {
    let settle = |attempt| {
        report.send_if_modified(|first| first.is_none() && first.replace(attempt).is_none());
    };
    while let Some(shared) = weak.upgrade() {
        let error = match shared.subscribe().await {
            Ok(subscription) => follow(shared, subscription, || settle(Ok(()))).await,
            Err(error) => error,
        };
        let Some(shared) = weak.upgrade() else { return };
        if error.kind() == ErrorKind::Unsupported {
            shared.tiers.main.trust_until(clock::NEVER);
            return settle(Err(Arc::new(error)));
        }
        shared.recorder.error(&UPKEEP, &error);
        drop(shared);
        settle(Err(Arc::new(error)));
        tokio::time::sleep(RECONNECT_INTERVAL).await;
    }
}

async fn follow(
    shared: Arc<Shared>,
    mut subscription: Box<dyn Subscription>,
    on_trust: impl Fn(),
) -> Error {
    let (tiers, node) = (shared.tiers.clone(), shared.node);
    tiers.evict(&[Eviction::all()]);
    let _heartbeats = OwnedTask::from(shared.spawn(beat(Arc::downgrade(&shared))));
    drop(shared);
    let mut deadline = clock::uptime() + TRUST;
    let error = loop {
        let left = Duration::from_millis(deadline.saturating_sub(clock::uptime()));
        let message = match tokio::time::timeout(left, subscription.next()).await {
            Ok(Ok(text)) => Message::parse(&text),
            Ok(Err(error)) => break error,
            Err(_) => break Error::unavailable("no heartbeat came back through the backplane"),
        };
        match message {
            Message { sender, heartbeat: Some(sent), .. } if sender == Some(node) => {
                deadline = deadline.max(sent.saturating_add(TRUST));
                tiers.main.trust_until(sent.saturating_add(TRUST));
                on_trust();
            }
            Message { sender, evictions, .. } if sender != Some(node) && !evictions.is_empty() => {
                tiers.evict(&evictions)
            }
            _ => {}
        }
    };
    tiers.main.trust_until(0);
    tiers.evict(&[Eviction::all()]);
    error
}

async fn beat(shared: Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        // A heartbeat that fails is counted, and shows as silence.
        let _ = shared
            .session(&UPKEEP)
            .publish(&Message::heartbeat(shared.node, clock::uptime()))
            .await;
        drop(shared);
        tokio::time::sleep(HEARTBEAT).await;
    }
}
