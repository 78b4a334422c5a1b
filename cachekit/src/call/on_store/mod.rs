//! A load whose values live in a store: looking, getting a turn, and filling.

mod fill;
mod lead;
mod look;

pub(super) use self::lead::{Lead, Obstacle};
