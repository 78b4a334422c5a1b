//! Sharing a load among the callers in one process.
//!
//! The first caller to miss a key registers a *flight* and becomes its *leader*. Later callers join
//! it as *waiters*, and are told its [`Outcome`] when it lands. Most flights never have a waiter, so
//! a flight is a few words in a [table](Flights), and what waiters need is made by the first of them.
//!
//! # What always holds
//!
//! **A waiter takes a value only if no eviction of it was acknowledged before the waiter began.**
//! Either the body started after the waiter did, or the waiter found the flight current when it
//! joined, and nothing that the body read had been evicted by then. So an eviction during a load does
//! not disturb those who already wait. Callers that come afterwards pass the flight over and start
//! another. Each eviction thus costs one load, and nobody waits through a series of refused fills.
//!
//! **The third run of the body is the last,** at any depth of nesting. [`Caller`] keeps that count.
//!
//! **Every wait ends:** the flight lands, its leader is overdue, the waiter's patience is at an end,
//! or its [`Frame`] sees that the leader cannot go on while it waits.

mod caller;
mod frame;
mod nest;
mod reads;
mod table;
mod waiter;

use std::sync::Arc;

use smol_str::SmolStr;

pub(crate) use self::caller::Caller;
pub(crate) use self::frame::{Frame, ServiceId};
pub(crate) use self::nest::Reload;
pub(crate) use self::reads::Reads;
pub(crate) use self::table::{Flight, Flights, Number};
pub(crate) use self::waiter::{Crowd, Waiter};
use crate::clock::{Expiry, Moment};
use crate::names::Sequence;
use crate::remote::Certificate;
use crate::remote::format::versions::Versions;
use crate::value::{Fingerprint, Value};

/// What tells a caller whether an eviction lies between a body's start and its own.
#[derive(Clone)]
pub(crate) struct Start {
    /// A caller that began before this may have the value, whatever is evicted.
    pub(crate) at: Sequence,
    pub(crate) time: Moment,
    /// The body is free to use what this process keeps, so no load for the store waits for it.
    pub(crate) may_lag: bool,
    /// What the load found in the store beforehand, if it got a turn there.
    pub(crate) versions: Option<Arc<Versions>>,
}

/// What a flight's waiters are told.
pub(crate) enum Outcome {
    Value(Handover),
    /// The body failed, and keeps its error to itself.
    Failed,
    /// The body failed, and has `error_ttl`.
    Error(Handover),
    /// The value is not to be kept, so it is not shared either.
    Private,
    /// The leader was dropped. One waiter, its *heir*, looks again before the others do.
    Cancelled,
    /// The leader is a batch, and the load that it waited for on another node has left nothing.
    InVain,
    /// The leader had no need to load, or has given way.
    LookAgain,
}

/// A value for callers other than the one that loaded it.
#[derive(Clone)]
pub(crate) struct Handover {
    pub(crate) value: Value,
    pub(crate) version: u32,
    pub(crate) writer: Fingerprint,
    pub(crate) tags: Vec<SmolStr>,
    pub(crate) reads: Option<Arc<Reads>>,
    pub(crate) expiry: Expiry,
    pub(crate) certificate: Option<Certificate>,
    /// Its body was free to use what this process keeps, which may lag behind other nodes.
    pub(crate) may_lag: bool,
    /// To a caller that began before this, it is the value of a load that was under way. A later one may
    /// have had it already.
    pub(crate) awaited_before: Sequence,
    /// Any caller that began before this may take it.
    pub(crate) read_at: Sequence,
    /// So may one that began before this, if it found the flight current.
    pub(crate) checked_at: Sequence,
}
