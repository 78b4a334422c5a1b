//! The record that holds a namespace's journal: a ring of the marks of its latest evictions.
//! docs/format.md has the layout.

use super::versions::fresh_stamp;
use super::{Condition, Stamp, Write};
use crate::clock::{self, Millis};
use crate::names::Mark;
use crate::random;

pub(crate) const CAPACITY: usize = 1024;

/// Stands where other records have their flags.
pub(super) const KIND: u8 = 16;

pub(super) const COUNT_AT: usize = Stamp::LEN + 1 + 8 + 8;
pub(super) const MARKS_AT: usize = COUNT_AT + 4;

pub(crate) struct Journal {
    /// Random, so that a journal that was lost and begun again is not taken for the old one.
    id: u64,
    pub(crate) expires: Millis,
    /// How many marks were ever added. The next goes to this index, modulo the capacity.
    count: u32,
    ring: Vec<Mark>,
}

/// A point in one journal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Position {
    id: u64,
    count: u32,
}

/// What the first [`MARKS_AT`] bytes say.
pub(crate) struct Header {
    pub(crate) end: Position,
    pub(crate) expires: Millis,
}

impl Header {
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[.., KIND], rest) = bytes.split_first_chunk::<{ Stamp::LEN + 1 }>()? else {
            return None;
        };
        let (&id, rest) = rest.split_first_chunk()?;
        let (&expires, rest) = rest.split_first_chunk()?;
        let count = u32::from_be_bytes(*rest.first_chunk()?);
        let end = Position { id: u64::from_be_bytes(id), count };
        Some(Self { end, expires: u64::from_be_bytes(expires) })
    }
}

impl Position {
    /// How many marks lie between `earlier` and this. `None` if it is not earlier in this journal.
    pub(crate) fn after(self, earlier: Self) -> Option<usize> {
        let marks = self.count.wrapping_sub(earlier.count);
        (self.id == earlier.id && marks < u32::MAX / 2).then_some(marks as usize)
    }
}

impl Journal {
    pub(crate) fn new(expires: Millis) -> Self {
        Self { id: random::u64(), expires, count: 0, ring: Vec::new() }
    }

    pub(crate) fn end(&self) -> Position {
        Position { id: self.id, count: self.count }
    }

    pub(crate) fn push(&mut self, mark: Mark) {
        match self.ring.get_mut(self.count as usize % CAPACITY) {
            Some(oldest) => *oldest = mark,
            None => self.ring.push(mark),
        }
        self.count = self.count.wrapping_add(1);
    }

    /// The marks added since `position`. `None` if some of them are not here.
    pub(crate) fn since(&self, position: Position) -> Option<impl Iterator<Item = Mark>> {
        let added = self.end().after(position).filter(|&added| added <= self.ring.len())?;
        Some(self.ring.iter().copied().cycle().skip(position.count as usize % CAPACITY).take(added))
    }

    /// Every mark that it still has, oldest first.
    pub(crate) fn marks(&self) -> impl Iterator<Item = Mark> {
        let oldest =
            Position { count: self.count.wrapping_sub(self.ring.len() as u32), ..self.end() };
        self.since(oldest).into_iter().flatten()
    }

    /// The write that puts this journal in place of `seen`.
    pub(crate) fn write(&self, key: &str, seen: Option<&[u8]>, now: Millis) -> Write {
        let mut bytes = Vec::with_capacity(MARKS_AT + 8 * self.ring.len());
        bytes.extend(fresh_stamp().as_bytes());
        bytes.push(KIND);
        bytes.extend(self.id.to_be_bytes());
        bytes.extend(self.expires.to_be_bytes());
        bytes.extend(self.count.to_be_bytes());
        bytes.extend(self.ring.iter().flat_map(|mark| mark.0.to_be_bytes()));
        Write::put(key, bytes, clock::time_left(now, self.expires))
            .only_if(Condition::unchanged(seen))
    }

    /// `None` for anything but a whole journal.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let Header { end: Position { id, count }, expires } = Header::decode(bytes)?;
        let marks = bytes.get(MARKS_AT..)?;
        if marks.len() != 8 * CAPACITY && marks.len() != 8 * CAPACITY.min(count as usize) {
            return None;
        }
        let mark = |bytes: &[u8]| Mark(bytes.try_into().map_or(0, u64::from_be_bytes));
        Some(Self { id, expires, count, ring: marks.chunks_exact(8).map(mark).collect() })
    }
}
