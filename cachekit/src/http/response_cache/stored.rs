//! A page's form in a store; see docs/format.md.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::page::{ADDED_FIELDS, Head, Page};
use super::policy::Stale;
use crate::Error;
use crate::clock::{Millis, NEVER};
use crate::codec::{Encoded, page};
use crate::value::{Codecs, Stored, Survey, Value, Wanted};

/// What a header takes in memory beside its name and its value.
const FIELD_BYTES: usize = 160;

/// Names, and values as Latin-1.
type Fields = Vec<(String, String)>;

/// Status, headers, birth, variant, expiry, the two stale windows, and tags.
type StoredHead = (u16, Fields, Millis, Option<String>, Millis, Millis, Millis, Vec<String>);

/// The first release's page: status, headers, birth, variant, the body's encoding, and the body.
type FirstPage = (u16, Fields, Millis, Option<String>, String, String);

impl Stored for Page {
    fn survey(&self) -> Result<Survey, Error> {
        let fields =
            self.head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let tags = self.head.tags.iter().map(|tag| size_of_val(tag) + tag.len());
        let head = fields.map(|bytes| FIELD_BYTES + bytes).chain(tags).sum::<usize>();
        Ok(Survey { bytes: size_of::<Page>() + head + self.body.len(), ..Survey::default() })
    }

    fn type_name(&self) -> &'static str {
        "a page"
    }

    fn own_encoding(&self) -> Option<(&'static str, Vec<u8>)> {
        let Head { status, headers, born, expires, stale, variant, tags } = &self.head;
        let latin1 =
            |value: &HeaderValue| value.as_bytes().iter().copied().map(char::from).collect();
        let head: StoredHead = (
            status.as_u16(),
            headers.iter().map(|(name, value)| (name.to_string(), latin1(value))).collect(),
            *born,
            variant.clone(),
            *expires,
            stale.while_revalidating,
            stale.if_error,
            tags.iter().map(ToString::to_string).collect(),
        );
        Some((page::NAME, page::join(&head, &self.body)?))
    }
}

pub(super) fn wanted() -> Wanted {
    Wanted::decoded_by::<Arc<Page>>(decode)
}

fn decode(codecs: &Codecs, encoded: &Encoded<'_>) -> Result<Value, Error> {
    let page = match encoded.codec {
        page::NAME => parse(&encoded.compression.undo(&encoded.bytes)?),
        _ => from_first_release(codecs.decode(encoded)?),
    };
    page.map(Value::new).ok_or_else(|| Error::codec("it is not a stored response"))
}

fn parse(bytes: &[u8]) -> Option<Page> {
    let (head, body) = page::split(bytes)?;
    restore(serde_json::from_slice(head).ok()?, body)
}

/// Its record's expiry is the only one that it has.
fn from_first_release((status, fields, born, variant, encoding, body): FirstPage) -> Option<Page> {
    let body = match encoding.as_str() {
        "text" => body.into_bytes(),
        "base64" => BASE64.decode(body).ok()?,
        _ => return None,
    };
    restore((status, fields, born, variant, NEVER, 0, 0, Vec::new()), &body)
}

fn restore(head: StoredHead, body: &[u8]) -> Option<Page> {
    let (status, fields, born, variant, expires, while_revalidating, if_error, tags) = head;
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let value: Vec<u8> = value.chars().map(u8::try_from).collect::<Result<_, _>>().ok()?;
        headers
            .try_append(HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?)
            .ok()?;
    }
    // A full map would panic at the headers that every answer gets.
    headers.try_reserve(2 * ADDED_FIELDS).ok()?;
    let (status, stale) =
        (StatusCode::from_u16(status).ok()?, Stale { while_revalidating, if_error });
    let tags = tags.into_iter().map(Into::into).collect();
    Some(Page::new(Head { status, headers, born, expires, stale, variant, tags }, body))
}
