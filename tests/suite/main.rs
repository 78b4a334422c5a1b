//! Tests through the public API. One that needs a server has `on_<server>` in its name and is
//! ignored unless `tests/run` runs it.

#[macro_use]
mod support;

mod answers;
mod attributes;
mod batches;
#[cfg(feature = "servers")]
mod changes;
mod clients;
mod codecs;
mod config;
mod dependencies;
mod depth;
mod destructors;
mod direct;
mod evictions;
mod examples;
mod flights;
mod format;
mod freshness;
mod history;
mod http;
mod journal;
mod keys;
mod limits;
mod long_failovers;
mod manual;
mod observability;
mod outages;
mod overrun;
mod plain;
#[cfg(feature = "servers")]
mod queries;
mod recursion;
mod round_trips;
mod runtimes;
mod schedules;
mod scopes;
mod set_if_absent;
mod shared_values;
mod simulation;
mod slips;
mod stores;
mod tiers;
mod traffic;
mod transactions;
mod values;
