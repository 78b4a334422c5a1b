//! What the attributes expand to. Not public API: it changes with the macros, in any release.
//!
//! `wrap` and its variants are written in the same terms, so both take one path.

#![allow(missing_docs, missing_debug_implementations)]

mod arguments;
mod batch;
mod bounds;
mod detach;
mod hooks;
mod miss;
mod omitted;
mod plain;
mod rivals;
pub(crate) mod shape;
mod subject;
pub(crate) mod target;
mod usage;
mod write;

pub use std::ops::ControlFlow::{Break, Continue};
pub use std::option::Option::{self, None, Some};
pub use std::pin::pin;
pub use std::result::Result::{Err, Ok};
pub use std::string::String;
pub use std::time::Duration;

pub use self::arguments::{Owned, owned, repeated, sendable};
pub use self::batch::{Batch, IdMap, map_shape};
pub use self::bounds::{
    Equality, Neither, NoEquality, NotAnArc, Outermost, Sharing, apply, duration, integer,
    opaque_form, opaque_values, portable_form, portable_values,
};
pub use self::detach::{Plan, attempt};
pub use self::hooks::{Hooks, clean_up, error_form, in_room, whole_number};
pub use self::miss::{Miss, Run, Verdict, apart, depend_on, is_tracked, note_uncached};
pub use self::omitted::{Compared, Displayed, Omitted, Serialized, Unkeyed};
pub use self::plain::{EndsWithFuture, EndsWithValue, has_written, now, plain};
pub use self::rivals::Reader;
pub use self::shape::{FallibleShape, PlainShape, Returns, Shape};
pub use self::subject::{Demands, Subject};
pub use self::target::Target;
pub use self::write::{Evict, Evicted, Put};
pub use crate::__note_usage as note_usage;
pub use crate::call::Missed;
pub use crate::key::{Argument, Key, KeySet, NotOptional, Reach, RenderAny, RenderFast};
pub use crate::options::Placement;
pub use crate::runtime::Driver;
pub use crate::stats::Site;
pub use crate::value::{Form, Instance};
