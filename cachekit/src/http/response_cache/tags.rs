use std::convert::Infallible;

use axum::response::{IntoResponseParts, ResponseParts};
use cachekit_syntax::slip::Role;
use smol_str::SmolStr;

use crate::names::warn_of_slip;

/// The tags of a response, so that evicting one drops the pages built from it.
///
/// With axum, return it in a tuple. Otherwise, put it in the response's extensions.
///
/// ```
/// # use axum::response::IntoResponse;
/// # use cachekit::{http::ResponseTags, key};
/// async fn product(id: u64) -> impl IntoResponse {
///     (ResponseTags::new([key!("product:{id}")]), "a teapot")
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ResponseTags(Vec<SmolStr>);

impl ResponseTags {
    /// These tags.
    pub fn new(tags: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let tags = tags.into_iter().map(SmolStr::new);
        Self(tags.inspect(|tag| warn_of_slip(tag, Role::Label)).collect())
    }

    pub(super) fn add(&mut self, tags: &[SmolStr]) {
        self.0.extend_from_slice(tags);
        self.0.sort_unstable();
        self.0.dedup();
    }

    pub(super) fn as_slice(&self) -> &[SmolStr] {
        &self.0
    }
}

impl IntoResponseParts for ResponseTags {
    type Error = Infallible;

    fn into_response_parts(self, mut response: ResponseParts) -> Result<ResponseParts, Infallible> {
        response.extensions_mut().get_or_insert_default::<Self>().0.extend(self.0);
        Ok(response)
    }
}
