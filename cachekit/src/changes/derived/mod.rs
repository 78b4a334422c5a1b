//! Dependencies that are derived from queries. This is what the crate `cachekit-sql` is built on; you need
//! it only to write the same for another client.
//!
//! [`all_tables`](super::PostgresChanges::all_tables) gives each table a trigger that logs which columns a
//! write changed, and the old and the new hash of each of the table's [keys](Key). A reader says what it read
//! as a [`Shape`]: some columns of a table, in the rows where a key has certain values, or in all rows. For
//! each write, followers evict the names of the shapes that it touches.
//!
//! So a reader, inside a load:
//!
//! 1. looks up its [tables](Connection::tables), and [registers](Connection::register) its shapes;
//! 2. runs its query;
//! 3. asks the database for the [hashes](Key::hash) of the values, and whether [`Table::state`] and
//!    [`Registration::check`] still hold;
//! 4. calls [`depends_on`](crate::depends_on) with each table's [name](Table::dependency), and with the
//!    [names](Registered::dependency) of its shapes.
//!
//! A write that the query did not see commits after the shapes did, so every follower that reads the write
//! knows of them. The database alone computes hashes, so it decides which values are equal.

mod connection;
mod definitions;
mod names;
pub(super) mod report;
pub(super) mod script;
mod selection;
mod shape;
pub(super) mod steps;
mod table;
mod touched;

pub use self::connection::{Connection, Registered, Registration};
pub(super) use self::definitions::Definitions;
pub(super) use self::names::Prefix;
pub(super) use self::selection::{Choice, Selection};
pub use self::shape::{Key, KeyKind, Shape};
pub use self::table::{Table, Trigger};
pub(super) use self::touched::Touched;
