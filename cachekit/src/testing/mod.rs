//! For tests: a clock to move by hand, a store that fails on demand, and the suite that every
//! store must pass.
//!
//! Needs the feature `testing`.

mod conformance;
mod faulty;

pub use self::conformance::{Nonconformance, check_store};
pub use self::faulty::{Fault, FaultyStore};
pub use crate::clock::ManualClock;
