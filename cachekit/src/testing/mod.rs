//! For tests: a clock to move by hand, a store that fails on demand, a check of the program's
//! templates, and the suite that every store must pass.
//!
//! Needs the feature `testing`.

mod conformance;
mod faulty;
#[doc(hidden)]
pub mod feed;
pub(crate) mod keys;

pub use self::conformance::{Nonconformance, check_store};
pub use self::faulty::{Fault, FaultyStore};
#[cfg(feature = "postgres")]
pub use self::keys::check_feed;
pub use self::keys::{Finding, check_keys, check_keys_with};
pub use crate::clock::ManualClock;
