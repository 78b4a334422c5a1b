//! A stored response. Its serde form is part of the stored format; see docs/format.md.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use http::header::{AGE, CONNECTION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body::Body;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{keys, policy};
use crate::clock::{self, Millis};
use crate::http::ResponseBody;
use crate::http::body::WithheldBytes;
use crate::http::fields::elements;

const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(super) struct Page {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
    /// The Unix time at which its age was zero.
    born: Millis,
    variant: Option<String>,
}

impl Page {
    pub(super) fn new(
        request: &HeaderMap,
        status: StatusCode,
        response: &HeaderMap,
        body: &[u8],
        now: Millis,
    ) -> Self {
        let mut headers = response.clone();
        let named =
            elements(response, CONNECTION).filter_map(|name| std::str::from_utf8(name).ok());
        named.chain(HOP_BY_HOP).for_each(|name| drop(headers.remove(name)));
        let born = now.saturating_sub(clock::millis(policy::age(response)));
        // A copy: the handler's bytes may be a slice of a much larger buffer.
        Self {
            status,
            variant: keys::variant(request, &headers),
            headers,
            body: Bytes::copy_from_slice(body),
            born,
        }
    }

    /// The variant that `request` needs, unless this is it.
    pub(super) fn other_variant(&self, request: &HeaderMap) -> Option<String> {
        let own = self.variant.as_ref()?;
        keys::variant(request, &self.headers).filter(|needed| needed != own)
    }

    pub(super) fn to_response<B: Body<Data = Bytes>>(
        &self,
        method: &Method,
        now: Millis,
    ) -> Response<ResponseBody<B>> {
        let mut response = Response::new(if method == Method::HEAD {
            ResponseBody::withheld()
        } else {
            ResponseBody::whole(self.body.clone())
        });
        if method == Method::HEAD {
            response.extensions_mut().insert(WithheldBytes(self.body.clone()));
        }
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers.clone();
        response.headers_mut().insert(AGE, (now.saturating_sub(self.born) / 1000).into());
        if self.status != StatusCode::NO_CONTENT {
            response.headers_mut().insert(CONTENT_LENGTH, self.body.len().into());
        }
        response
    }
}

/// Status, headers with their values as Latin-1, birth, variant, the body's encoding, and the body.
type Stored = (u16, Vec<(String, String)>, Millis, Option<String>, String, String);

impl Serialize for Page {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let latin1 = |value: &HeaderValue| {
            value.as_bytes().iter().copied().map(char::from).collect::<String>()
        };
        let headers: Vec<_> =
            self.headers.iter().map(|(name, value)| (name.as_str(), latin1(value))).collect();
        let (encoding, body): (_, std::borrow::Cow<'_, str>) = match std::str::from_utf8(&self.body)
        {
            Ok(text) => ("text", text.into()),
            Err(_) => ("base64", BASE64.encode(&self.body).into()),
        };
        (self.status.as_u16(), headers, self.born, &self.variant, encoding, body)
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Page {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        restore(Stored::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("not a stored response"))
    }
}

fn restore((status, fields, born, variant, encoding, body): Stored) -> Option<Page> {
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let value: Vec<u8> = value.chars().map(u8::try_from).collect::<Result<_, _>>().ok()?;
        headers
            .try_append(HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?)
            .ok()?;
    }
    let body = match encoding.as_str() {
        "text" => body.into(),
        "base64" => BASE64.decode(body).ok()?.into(),
        _ => return None,
    };
    Some(Page { status: StatusCode::from_u16(status).ok()?, headers, body, born, variant })
}
