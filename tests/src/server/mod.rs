//! Servers that a test starts for itself on free loopback ports. Dropping one stops it.

mod cluster;
mod others;
mod postgres;
mod process;
mod redis;
mod sharding;

pub use self::cluster::Cluster;
pub use self::others::{
    etcd, etcd_members, etcd_with, memcached, memcached_with, mongod, mongodb, mongodb_standalone,
    mongodb_with,
};
pub use self::postgres::{
    durable_postgres, has_icu, pgbouncer, postgres, postgres_with_tls, psql, publishing_postgres,
    standby,
};
pub use self::process::{Server, free_port, output_of};
pub use self::redis::{
    Replicated, Setup, await_replication, is_primary, redis, redis_calls, redis_cli,
    redis_database, redis_with, redis_with_tls, sentinel, valkey,
};
pub use self::sharding::twemproxy;
