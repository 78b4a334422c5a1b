//! A store of several shards, which each node reaches over a slow link with a limited pool.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex, MutexGuard};

use cachekit::store::{Backplane, Condition, Page, Store, StoreFuture, Subscription, Write};
use cachekit::{Error, ErrorKind};
use fastrand::Rng;
use tokio::sync::{Notify, Semaphore};

use super::scenario::{STORE_TIMEOUT, StoreShape};
use super::sleep;
use super::world::Recorder;

const KEYS_PER_PAGE: usize = 16;

/// A way to break the contract of [`Store`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Defect {
    /// Every write is applied, whatever its condition.
    IgnoresConditions,
    /// A delete also takes the record that follows its key.
    DeletesTooMuch,
}

/// Whether a call that cannot get through says so.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Symptom {
    Error,
    Silence,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    /// A call that touches this shard has no effect at all.
    DeadShard(u64, Symptom),
    /// This node reaches neither the store nor the backplane.
    CutOff(usize, Symptom),
    /// One call in four takes effect and then fails.
    LostReplies(Symptom),
    /// One batch of conditional writes in four takes effect after its caller has given up.
    LateWrites,
    /// Messages take this long.
    Slow(u64),
}

pub(super) struct Cluster {
    shape: StoreShape,
    recorder: Arc<Recorder>,
    state: Mutex<State>,
}

pub(super) struct State {
    /// Each with the time at which it expires.
    records: BTreeMap<String, (Vec<u8>, u64)>,
    pub(super) fault: Option<Fault>,
    inboxes: Vec<Arc<Inbox>>,
    random: Rng,
}

impl Cluster {
    pub(super) fn new(shape: StoreShape, recorder: Arc<Recorder>) -> Self {
        let random = recorder.random();
        let state = State { records: BTreeMap::new(), fault: None, inboxes: Vec::new(), random };
        Self { shape, recorder, state: Mutex::new(state) }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Drops each record with a chance of one in three, as a server short of memory might.
    pub(super) fn lose_records(&self) {
        let State { records, random, .. } = &mut *self.state();
        records.retain(|_, _| random.u8(..3) > 0);
    }

    pub(super) fn keys(&self) -> Vec<String> {
        let (now, mut state) = (self.recorder.now(), self.state());
        state.records.retain(|_, (_, expires)| now < *expires);
        state.records.keys().cloned().collect()
    }

    fn shard_of(&self, key: &str) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(key) % self.shape.shards
    }

    fn get(&self, key: &str) -> Option<Vec<u8>> {
        let (record, expires) = self.state().records.get(key)?.clone();
        (self.recorder.now() < expires).then_some(record)
    }

    fn apply(&self, write: &Write) -> bool {
        let holds = write.condition().holds(self.get(write.key()).as_deref());
        if !holds && self.shape.defect != Some(Defect::IgnoresConditions) {
            return false;
        }
        let (key, records) = (write.key().to_owned(), &mut self.state().records);
        if let Some(record) = write.record() {
            let ttl = write.ttl().map_or(u64::MAX, |ttl| ttl.as_millis() as u64);
            records.insert(key, (record.to_vec(), self.recorder.now().saturating_add(ttl)));
            return true;
        }
        records.remove(&key);
        if self.shape.defect == Some(Defect::DeletesTooMuch) {
            let next = records.range(key..).next().map(|(next, _)| next.clone());
            records.remove(&next.unwrap_or_default());
        }
        true
    }

    fn latency(&self) -> u64 {
        let mut state = self.state();
        match state.fault {
            Some(Fault::Slow(latency)) => state.random.u64(1..=latency),
            _ => state.random.u64(1..=self.shape.latency),
        }
    }

    /// The fault, with a chance of one in four.
    fn occasional_fault(&self) -> Option<Fault> {
        let mut state = self.state();
        state.fault.filter(|_| state.random.u8(..4) == 0)
    }
}

/// One node's way to the cluster.
#[derive(Clone)]
pub(super) struct Connection {
    cluster: Arc<Cluster>,
    node: usize,
    pool: Arc<Semaphore>,
}

impl Connection {
    pub(super) fn new(cluster: Arc<Cluster>, node: usize) -> Self {
        Self { pool: Arc::new(Semaphore::new(cluster.shape.pool)), cluster, node }
    }

    async fn call<T>(
        &self,
        touches: impl Fn(u64) -> bool,
        serve: impl FnOnce() -> T,
    ) -> Result<T, Error> {
        let (cluster, asked) = (&self.cluster, self.cluster.recorder.now());
        let _connection = self.pool.acquire().await.unwrap();
        let queued = cluster.recorder.since(asked);
        if queued.length() > 0 {
            cluster.recorder.log().queueing.push(queued);
        }

        sleep(cluster.latency()).await;
        let fault = cluster.state().fault;
        match fault {
            Some(Fault::DeadShard(shard, symptom)) if touches(shard) => {
                return symptom.show().await;
            }
            Some(Fault::CutOff(node, symptom)) if node == self.node => return symptom.show().await,
            _ => {}
        }
        let reply = serve();

        sleep(cluster.latency()).await;
        match cluster.occasional_fault() {
            Some(Fault::LostReplies(symptom)) => symptom.show().await,
            _ => Ok(reply),
        }
    }
}

impl Symptom {
    async fn show<T>(self) -> Result<T, Error> {
        match self {
            Self::Error => Err(Error::new(ErrorKind::Unavailable, "a simulated fault")),
            Self::Silence => std::future::pending().await,
        }
    }
}

impl Store for Connection {
    fn read<'a>(&'a self, keys: &'a [String]) -> StoreFuture<'a, Vec<Option<Vec<u8>>>> {
        let cluster = &self.cluster;
        Box::pin(self.call(
            move |shard| keys.iter().any(|key| cluster.shard_of(key) == shard),
            move || keys.iter().map(|key| cluster.get(key)).collect(),
        ))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> StoreFuture<'a, Vec<bool>> {
        let cluster = &self.cluster;
        // A `set` that arrives late is a documented limit, so only the others do.
        let is_conditional = writes.iter().all(|write| write.condition() != Condition::Always);
        if is_conditional && cluster.occasional_fault() == Some(Fault::LateWrites) {
            let (cluster, writes) = (cluster.clone(), writes.to_vec());
            tokio::spawn(async move {
                sleep(STORE_TIMEOUT + 100).await;
                for write in &writes {
                    cluster.apply(write);
                }
            });
            return Box::pin(Symptom::Silence.show());
        }
        Box::pin(self.call(
            move |shard| writes.iter().any(|write| cluster.shard_of(write.key()) == shard),
            move || writes.iter().map(|write| cluster.apply(write)).collect(),
        ))
    }

    fn can_list(&self) -> bool {
        self.cluster.shape.can_list
    }

    fn list<'a>(&'a self, prefix: &'a str, cursor: Option<&'a [u8]>) -> StoreFuture<'a, Page> {
        let page = move || {
            let mut keys = self.cluster.keys();
            keys.retain(|key| key.starts_with(prefix) && Some(key.as_bytes()) > cursor);
            let cursor = (keys.len() > KEYS_PER_PAGE).then(|| keys[KEYS_PER_PAGE - 1].clone());
            keys.truncate(KEYS_PER_PAGE);
            Page::new(keys, cursor.map(String::into_bytes))
        };
        Box::pin(self.call(|_| true, page))
    }

    fn backplane(&self) -> Option<Arc<dyn Backplane>> {
        Some(Arc::new(self.clone()))
    }

    fn connect(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.call(|_| true, || ()))
    }
}

/// The messages on their way to one subscriber, each with the time of its arrival.
struct Inbox {
    node: usize,
    /// `None` once one was lost.
    messages: Mutex<Option<VecDeque<(u64, String)>>>,
    has_mail: Notify,
}

impl Backplane for Connection {
    fn publish<'a>(&'a self, _: &'a str, message: &'a str) -> StoreFuture<'a, ()> {
        let deliver = move || {
            let arrives = self.cluster.recorder.now() + self.cluster.latency();
            let mut state = self.cluster.state();
            state.inboxes.retain(|inbox| Arc::strong_count(inbox) > 1);
            for inbox in &state.inboxes {
                let mut messages = inbox.messages.lock().unwrap();
                if matches!(state.fault, Some(Fault::CutOff(node, _)) if node == inbox.node) {
                    *messages = None;
                } else if let Some(messages) = &mut *messages {
                    messages.push_back((arrives, message.to_owned()));
                    inbox.has_mail.notify_one();
                }
            }
        };
        Box::pin(self.call(|_| false, deliver))
    }

    fn subscribe<'a>(&'a self, _: &'a str) -> StoreFuture<'a, Box<dyn Subscription>> {
        let subscribe = move || {
            let messages = Mutex::new(Some(VecDeque::new()));
            let inbox = Arc::new(Inbox { node: self.node, messages, has_mail: Notify::new() });
            self.cluster.state().inboxes.push(inbox.clone());
            Box::new(Subscriber { inbox, recorder: self.cluster.recorder.clone() }) as _
        };
        Box::pin(self.call(|_| false, subscribe))
    }
}

/// Once it has lost a message it hears nothing more, as on a link that has gone silent.
struct Subscriber {
    inbox: Arc<Inbox>,
    recorder: Arc<Recorder>,
}

impl Subscription for Subscriber {
    fn next(&mut self) -> StoreFuture<'_, String> {
        Box::pin(async {
            loop {
                let next =
                    self.inbox.messages.lock().unwrap().as_mut().and_then(VecDeque::pop_front);
                let Some((arrives, message)) = next else {
                    self.inbox.has_mail.notified().await;
                    continue;
                };
                if arrives > self.recorder.now() {
                    sleep(arrives - self.recorder.now()).await;
                }
                return Ok(message);
            }
        })
    }
}
