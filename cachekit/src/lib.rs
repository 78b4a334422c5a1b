//! Caching for Rust as an attribute. Evict a value, and all that was built from it goes too.
//!
//! ```
//! use cachekit::{cache_evict, cacheable};
//!
//! #[cacheable("user:{id}", ttl = "1h")]
//! async fn name(id: u64) -> std::io::Result<String> {
//!     Ok(format!("user {id}")) // read the row here
//! }
//!
//! // It calls `name`, so it goes whenever `user:{id}` does.
//! #[cacheable("greeting:{id}", ttl = "1h")]
//! async fn greeting(id: u64) -> std::io::Result<String> {
//!     Ok(format!("Hello, {}", name(id).await?))
//! }
//!
//! #[cache_evict("user:{id}")]
//! async fn rename(id: u64, name: &str) -> std::io::Result<()> {
//!     Ok(()) // write the row here
//! }
//! ```
//!
//! The functions need not be async. With no set-up, values are cached in process. One line at startup moves them to
//! a *store*, such as Redis, which all the processes of your service share. Each of those is a *node*.
//!
//! ```no_run
//! # async fn start() -> Result<(), cachekit::Error> {
//! cachekit::CacheService::connect("redis://127.0.0.1:6379").await?.install();
//! # Ok(()) }
//! ```
//!
//! # Promises
//!
//! A *load* is a run of a cached function's body after a miss.
//!
//! 1. **Evicted means gone.** Once an eviction has succeeded, no later call on any node that shares
//!    the store gets the older value or one built from it, even if that was being loaded at the time.
//! 2. **One load per miss.** Callers that miss the same key share one run of the body, across tasks
//!    and nodes, unless that run fails or outlasts [`max_wait`](Builder::max_wait).
//! 3. **The cache never breaks the function.** A slow, dead or full store costs a miss, or a
//!    bounded wait for an eviction. An `Err` is cached only with `error_ttl`.
//! 4. **Different arguments never share a key** that names them, as long as their text differs. A
//!    malformed template does not compile.
//! 5. **Swapping the store changes no result.** A value that would not come back from it as it was is
//!    not stored. Derive `PartialEq`, or a field that serde skips cannot be checked.
//! 6. **Everything is bounded:** memory and waits by a limit, and queues by their length or their time. A
//!    value without serde counts toward [`max_bytes`](Builder::max_bytes) by the `weight` that you give it.
//! 7. **Never much worse than no cache.** Whatever the rate of evictions, a call for one key takes no
//!    longer than three runs of its body and its calls to the store.
//!
//! # Limits
//!
//! The cache knows only what it is told. These give wrong answers until an entry's TTL, so give it one:
//!
//! | Cause | Remedy |
//! |---|---|
//! | A write that nobody evicts, such as one from a console, or by a process that then dies | Let PostgreSQL evict, with the module `changes`. [`Builder::verify`] finds such writes |
//! | A key that leaves out an argument, such as a page number | Name all that affects the result. The option `skip` makes the compiler check that |
//! | A fallback that the body returns in place of an error | Call [`do_not_store`] |
//! | A join, or any other read that is not a cached call | Name it with [`depends_on`] |
//! | An eviction inside a transaction, which comes before the commit | Put the transaction in [`in_transaction`] |
//! | A cached call in a spawned task, which the enclosing load cannot see | Spawn it with [`propagate`] |
//! | A body that reads a lagging replica | [`Builder::evict_again_after`] |
//! | Several nodes that each cache in process | Use a store |
//! | A failover of the store that loses a delete | None but the TTL |
//!
//! An eviction that fails is retried, and other nodes serve the entry until it lands. With the optional
//! [local tier](Builder::local_tier), they follow an eviction when its message arrives. A key holds
//! 16 KiB, and a value at most 64 MiB, or in process 85% of `max_bytes`. A larger one is returned and
//! not cached, as is one whose serde form is nested more than 512 levels deep.
//!
//! # Where to go next
//!
//! | To | See |
//! |---|---|
//! | cache a function, or a batch of ids | [`macro@cacheable`], [`macro@cacheable_many`] |
//! | evict or replace entries when you write | [`macro@cache_evict`], [`macro@cache_put`] |
//! | use the async API in a program with no runtime | [`block_on`] |
//! | cache without attributes | [`CacheService::wrap`], [`key!`] |
//! | choose a store and its settings | [`CacheService::connect`], [`Builder`], [`Config`] |
//! | see whether it works | [`CacheService::stats`] |
//! | write a store of your own | [`Store`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `moka` (default) | `store::MokaStore`, an embedded store for tests |
//! | `redis`, `postgres`, `memcached`, `etcd`, `mongodb`, `disk` | that store and its URL scheme |
//! | `postgres` | also the module `changes`, by which the database evicts |
//! | `msgpack`, `compression` | `codec::MessagePack`, `Builder::compress_above` |
//! | `cron` | the `cron` option and `CacheService::schedule` |
//! | `http` | the module `http`, which caches whole responses, and `#[http_cache]` |
//! | `lints` | compiler warnings for likely slips in attributes, such as an argument that the key leaves out |
//! | `metrics` | reporting through the `metrics` crate |
//! | `testing` | the module `testing` |

#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(
    not(test),
    warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)
)]

mod call;
#[cfg(feature = "postgres")]
pub mod changes;
mod clock;
pub mod codec;
mod error;
mod expansion;
#[cfg(any(feature = "postgres", feature = "testing"))]
mod feed;
mod flight;
mod hooks;
#[cfg(feature = "http")]
pub mod http;
mod janitor;
mod key;
mod memory;
mod names;
mod options;
mod parse;
mod random;
mod remote;
mod runtime;
mod service;
#[cfg(feature = "testing")]
mod simulation;
mod stack;
mod stats;
pub mod store;
mod sync;
mod task;
#[cfg(feature = "testing")]
pub mod testing;
mod value;

#[cfg(feature = "http")]
pub use cachekit_macros::http_cache;
pub use cachekit_macros::{cache_evict, cache_put, cacheable, cacheable_many, key};

pub use self::call::{EntryInfo, Scan};
pub use self::error::{BoxError, Error, ErrorKind};
pub use self::options::{ErrorTtl, Options, WrapOptions};
pub use self::runtime::block_on;
#[cfg(feature = "cron")]
pub use self::service::Schedule;
pub use self::service::{
    Builder, CacheService, Config, Group, ShutdownReport, TransactionOutcome, bypass, deferred,
    depends_on, do_not_store, in_transaction, propagate, refresh, request_scope, untracked,
};
pub use self::stats::{BreakerState, Counts, Stats};
#[cfg(feature = "moka")]
pub use self::store::MokaStore;
#[cfg(feature = "redis")]
pub use self::store::RedisStore;
pub use self::store::Store;

#[doc(hidden)]
pub mod __private {
    #[cfg(feature = "postgres")]
    pub mod report {
        pub use crate::changes::report::*;
    }
    pub use crate::expansion::*;
    #[cfg(feature = "http")]
    pub use crate::http::attribute as http;
    #[cfg(feature = "cron")]
    pub use crate::service::Cron;
    pub use crate::service::given::{Given, NotAGroup};
    pub use crate::service::{operate, target};
    #[cfg(feature = "testing")]
    pub use crate::simulation::Simulation;
    #[cfg(feature = "testing")]
    pub use crate::testing::{feed, keys::usage};
    #[cfg(feature = "testing")]
    pub type Commit<'a> = crate::store::Commit<'a>;
    #[cfg(feature = "testing")]
    pub type Committed = crate::store::Committed;
    #[cfg(feature = "testing")]
    pub type Sealed = crate::store::Sealed;
}
