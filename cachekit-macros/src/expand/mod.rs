//! One module for each macro. Each begins with a sketch of what it emits.

mod cacheable;
mod detached;
mod evict;
mod http;
mod key;
mod many;
mod put;

pub(crate) use self::cacheable::expand as cacheable;
pub(crate) use self::evict::expand as evict;
pub(crate) use self::http::expand as http;
pub(crate) use self::key::expand as key;
pub(crate) use self::many::expand as many;
pub(crate) use self::put::expand as put;
