//! The methods of [`CacheService`] that read, write and evict, and return the cache's errors.

use std::time::Duration;

use cachekit_syntax::slip::Role;
use serde::Serialize;
use serde::de::DeserializeOwned;
use smol_str::SmolStr;

use super::methods::entry_methods;
use super::view::View;
use super::{CacheService, Group};
use crate::call::Wanting;
use crate::names::{Eviction, Pattern, warn_of_slip};
use crate::{EntryInfo, Error, Options, Scan};

/// Each of these returns an error if the store fails or a key is over 16 KiB. An eviction that
/// fails is retried until it lands, and this node does not serve the entry meanwhile.
impl CacheService {
    #[inline]
    pub(super) fn view(&self) -> View<'_> {
        View { service: self, prefix: "", defaults: None }
    }

    entry_methods!();

    /// Evicts the keys that start with the literal text `prefix`.
    pub async fn delete_prefix(&self, prefix: impl AsRef<str>) -> Result<(), Error> {
        warn_of_slip(prefix.as_ref(), Role::Prefix);
        self.view().delete_matching(Pattern::prefix(prefix.as_ref())).await
    }

    /// Evicts the keys that match `pattern`, where `*` is any text and `?` any one character.
    pub async fn delete_matching(&self, pattern: impl AsRef<str>) -> Result<(), Error> {
        warn_of_slip(pattern.as_ref(), Role::Pattern);
        self.view().delete_matching(Pattern::glob("", pattern.as_ref())).await
    }

    /// Evicts the entries that have any of `tags`, at a cost that does not grow with their number.
    pub async fn invalidate_tags(
        &self,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<(), Error> {
        let tags = tags.into_iter().inspect(|tag| warn_of_slip(tag.as_ref(), Role::Eviction));
        let tags = tags.map(|tag| Eviction::Tag(SmolStr::new(tag))).collect();
        self.view().evict(tags).await
    }

    /// Evicts everything in this service's namespace, and nothing outside it.
    pub async fn clear(&self) -> Result<(), Error> {
        self.delete_prefix("").await
    }

    /// The entries that match `pattern`, a page at a time, in no order and possibly with repeats.
    pub fn scan(&self, pattern: impl AsRef<str>) -> Scan {
        self.view().scan(pattern.as_ref())
    }

    /// A view of the keys under `prefix`. A `:` is added unless it ends with one.
    pub fn group(&self, prefix: impl AsRef<str>) -> Group {
        warn_of_slip(prefix.as_ref(), Role::Prefix);
        Group::new(self.clone(), prefix.as_ref())
    }
}
