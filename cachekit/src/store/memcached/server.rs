//! One server: its pool of connections, and the commands.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::{Address, CLOSED, Pipeline, Reply, check_version, garbled};
use super::wire_key;
use crate::store::net::pool::{Checkout, Fate, Pool};
use crate::store::net::redial::Redial;
use crate::store::{Condition, Write};
use crate::{Error, ErrorKind};

/// A longer TTL would be read as a date.
const LONGEST_TTL: u64 = 30 * 86_400;

const WITHOUT_CAS: &str = "CAS is disabled, so nothing can be cached safely; start it without -C";

const NO_LOGIN: &str = "cachekit cannot log in to Memcached, so start it without that";

/// A conditional write is tried again while others keep renewing its record, but no more often than this.
const ATTEMPTS: usize = 64;

pub(super) struct Server {
    pool: Arc<Pool<Address>>,
    /// It stands for all the pool's connections, so that nobody waits for a server that has gone silent.
    line: Redial<()>,
}

/// What is to be done about a write, once its condition has been looked at.
enum Step {
    Settled(bool),
    /// With the flag that makes the server check the condition.
    Send(String),
}

impl Server {
    pub(super) fn new(address: String, pool_size: usize) -> Self {
        let pool = Pool::new(Address(address), pool_size);
        let own = pool.clone();
        Self { pool, line: Redial::new(move || check(own.clone())) }
    }

    pub(super) fn address(&self) -> &str {
        &self.pool.dialer.0
    }

    pub(super) fn pool_size(&self) -> usize {
        self.pool.size
    }

    async fn ask(&self, request: Pipeline) -> Result<Vec<Reply>, Error> {
        if request.is_empty() {
            return Ok(Vec::new());
        }
        let line = self.line.get().await?;
        let asking = self.line.asking(&line);
        let replies = async { ask_on(&self.pool, self.pool.get().await?, request).await }.await;
        asking.answered();
        replies
    }

    pub(super) async fn check(&self) -> Result<(), Error> {
        self.line.reconnect().await
    }

    pub(super) async fn read(&self, keys: Vec<&String>) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let request = Pipeline::of(keys.iter().map(|key| format!("mg {} v", wire_key(key))));
        let record = |reply| Ok(item(reply)?.map(|(data, _)| data));
        self.ask(request).await?.into_iter().map(record).collect()
    }

    /// One round trip, and before it one to read the records whose stamps must be compared.
    pub(super) async fn write(&self, writes: Vec<&Write>) -> Result<Vec<bool>, Error> {
        let mut applied = vec![false; writes.len()];
        let mut open: Vec<_> = writes.into_iter().enumerate().collect();
        for _ in 0..ATTEMPTS {
            let looks = open.iter().filter(|(_, write)| needs_look(write));
            let looks = looks.map(|(_, write)| format!("mg {} v c", wire_key(write.key())));
            let mut found = self.ask(Pipeline::of(looks)).await?.into_iter();

            let (mut request, mut sent) = (Pipeline::default(), Vec::new());
            for (index, write) in open.drain(..) {
                let current =
                    if needs_look(write) { found.next().map(item).transpose()? } else { None };
                match step(write, current.flatten())? {
                    Step::Settled(holds) => applied[index] = holds,
                    Step::Send(guard) => {
                        request.push(&command(write, &guard), write.record());
                        sent.push((index, write));
                    }
                }
            }

            for ((index, write), reply) in sent.into_iter().zip(self.ask(request).await?) {
                match reply {
                    Reply::Done => applied[index] = true,
                    // A lease's renewal changes the CAS value and keeps the stamp.
                    Reply::Changed if needs_look(write) => open.push((index, write)),
                    Reply::Missing | Reply::NotStored if write.condition() != Condition::Always => {
                    }
                    Reply::Missing if write.record().is_none() => applied[index] = true,
                    reply => return Err(refusal(reply)),
                }
            }
            if open.is_empty() {
                return Ok(applied);
            }
        }
        Err(Error::new(ErrorKind::Store, "it keeps refusing a write whose condition holds"))
    }

    pub(super) async fn warning(&self) -> Result<Option<String>, Error> {
        let Some(Reply::Stats(stats)) = self.ask(Pipeline::of(["stats"])).await?.pop() else {
            return Ok(None);
        };
        let evictions = stats.get("evictions").and_then(|count| count.parse::<u64>().ok());
        let warning =
            |count| format!("{} has dropped {count} items for lack of memory", self.address());
        Ok(evictions.filter(|&count| count > 0).map(warning))
    }
}

/// A connection that has broken while idle is replaced.
async fn ask_on(
    pool: &Arc<Pool<Address>>,
    mut checkout: Checkout<Address>,
    request: Pipeline,
) -> Result<Vec<Reply>, Error> {
    loop {
        let (was_idle, replies) = (checkout.was_idle(), checkout.exchange(request.clone()).await);
        checkout.done(if replies.is_ok() { Fate::Keep } else { Fate::Close });
        match replies {
            Err(error) if was_idle && error.kind() == ErrorKind::Unavailable => {
                pool.close_idle(Instant::now());
                checkout = pool.get().await?;
            }
            replies => return replies,
        }
    }
}

/// A proxy may not answer the first two.
async fn check(pool: Arc<Pool<Address>>) -> Result<(), Error> {
    let checkout = pool.insist().await?;
    // A server that speaks only the binary protocol waits for 24 bytes, and then hangs up.
    let greeting = ask_on(&pool, checkout, Pipeline::of([format!("{:24}", "version")])).await;
    let hung_up = |error: Error| match error.to_string().contains(CLOSED) {
        true => Error::unavailable(format!(
            "{CLOSED}, as it does if started with -S or -B binary; {NO_LOGIN}"
        )),
        false => error,
    };
    match greeting.map_err(hung_up)?.pop() {
        Some(Reply::Version(version)) => check_version(&version)?,
        Some(Reply::Failed(cause)) if cause.contains("unauthenticated") => {
            return Err(Error::new(
                ErrorKind::Auth,
                format!("it demands authentication, as with -Y; {NO_LOGIN}"),
            ));
        }
        _ => {}
    }

    let request = Pipeline::of(["stats settings", "mg cachekit#probe v"]);
    let mut replies = ask_on(&pool, pool.insist().await?, request).await?;
    if matches!(replies.first(), Some(Reply::Stats(it)) if it.get("cas_enabled").is_some_and(|on| on == "no"))
    {
        return Err(Error::config(WITHOUT_CAS));
    }
    replies.pop().map_or(Err(garbled()), item).map(drop)
}

/// An item's data and CAS value.
type Item = (Vec<u8>, Option<u64>);

fn item(reply: Reply) -> Result<Option<Item>, Error> {
    match reply {
        Reply::Value { data, cas } => Ok(Some((data, cas))),
        Reply::Missing => Ok(None),
        reply => Err(refusal(reply)),
    }
}

fn refusal(reply: Reply) -> Error {
    match reply {
        Reply::Failed(cause) => Error::new(ErrorKind::Store, cause),
        _ => garbled(),
    }
}

fn needs_look(write: &Write) -> bool {
    match write.condition() {
        Condition::Always => false,
        Condition::Absent => write.record().is_none(),
        Condition::Stamp(_) => true,
    }
}

fn step(write: &Write, current: Option<Item>) -> Result<Step, Error> {
    Ok(match (write.condition(), current) {
        (Condition::Always, _) => Step::Send(String::new()),
        (Condition::Absent, _) if write.record().is_some() => Step::Send(" ME".to_owned()),
        (Condition::Absent, current) => Step::Settled(current.is_none()),
        // A server started with -C gives every item the CAS value 0, and checks none.
        (_, Some((_, None | Some(0)))) => return Err(Error::new(ErrorKind::Store, WITHOUT_CAS)),
        (condition, Some((data, Some(cas)))) if condition.holds(Some(&data)) => {
            Step::Send(format!(" C{cas}"))
        }
        _ => Step::Settled(false),
    })
}

fn command(write: &Write, guard: &str) -> String {
    let key = wire_key(write.key());
    match write.record() {
        Some(record) => format!("ms {key} {} T{}{guard}", record.len(), seconds(write.ttl())),
        None => format!("md {key}{guard}"),
    }
}

/// The server's clock ticks once a second, so a TTL can lapse a second early. Past the longest, a
/// record is kept until it is displaced; it holds its own expiry.
fn seconds(ttl: Option<Duration>) -> u64 {
    ttl.map(|ttl| crate::clock::millis(ttl).div_ceil(1000) + 1)
        .filter(|&seconds| seconds <= LONGEST_TTL)
        .unwrap_or(0)
}
