//! Works out from a PostgreSQL query which writes can change its answer, so that
//! [cachekit] evicts what was built from it and nobody has to name a dependency.
//!
//! The tables need the triggers of [`all_tables`](cachekit::changes::PostgresChanges::all_tables).
//! `cachekit explain` prints the [`Explanation`] of each query in a project.
//!
//! # How a statement is analysed
//!
//! | Step | Module |
//! |---|---|
//! | The server prepares it, and sends its own tree, with views expanded and every name resolved | `analysis` |
//! | That text becomes a typed tree, if all its nodes and fields are known | `tree` |
//! | What it mentions is looked up | `catalog` |
//! | Rules refuse it, or give each use of a table its columns and its anchor | `rules` |
//! | Those become shapes for the followers, and a query for the hashes of one call's rows | `key_query` |

#![cfg_attr(
    not(test),
    warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)
)]

mod allowance;
mod analyser;
mod analysis;
mod catalog;
mod explainer;
mod explanation;
mod key_query;
mod probe;
mod quoting;
mod refusal;
mod rules;
mod session;
mod stamp;
mod text;
mod tree;

pub use self::explanation::Explanation;

/// For the `cachekit` command and the tests, which are pinned to this exact version.
#[doc(hidden)]
pub mod __private {
    pub use crate::analyser::{Analyser, Statement};
    pub use crate::explainer::Explainer;
    pub use crate::explanation::{Dependency, Verdict, verdict};
    pub use crate::key_query::{KeyQuery, Returned};
    pub use crate::refusal::Refusal;
    pub use crate::session::Session;
    pub use crate::text::statements;
}

/// The number of a row in one of PostgreSQL's catalogs.
type Oid = u32;
