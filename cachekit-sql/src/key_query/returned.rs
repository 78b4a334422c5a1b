//! The values of one output in the rows that a query returned, for its key query.

use std::collections::BTreeSet;

use super::MOST_VALUES;
use crate::Oid;

/// It becomes one more parameter of the key query.
#[derive(Clone, Debug)]
pub struct Returned {
    /// The index of the output.
    pub output: usize,
    /// The type of the parameter.
    pub array_type: Oid,
    item_type: Oid,
    values: BTreeSet<Vec<u8>>,
}

impl Returned {
    pub(super) fn new(output: usize, item_type: Oid, array_type: Oid) -> Self {
        Self { output, array_type, item_type, values: BTreeSet::new() }
    }

    /// Adds the output of one row, in the binary format, or `None` for NULL.
    pub fn add(&mut self, value: Option<&[u8]>) {
        // One more than is of use tells the key query that there are too many.
        if self.values.len() <= MOST_VALUES {
            let length = value.map_or(-1, |value| value.len() as i32);
            self.values.insert([&length.to_be_bytes(), value.unwrap_or_default()].concat());
        }
    }

    /// The parameter, in the binary format.
    pub fn encode(&self) -> Vec<u8> {
        let (dimensions, may_have_nulls, first_index) = (1, 1, 1);
        let header =
            [dimensions, may_have_nulls, self.item_type, self.values.len() as u32, first_index];
        header
            .iter()
            .flat_map(|field| field.to_be_bytes())
            .chain(self.values.iter().flatten().copied())
            .collect()
    }
}
