mod compressed;
mod control;
mod directives;
mod middleware;
mod per_user;
mod property;
mod ranges;
mod request_bodies;
mod response_cache;
mod revalidation;
mod sessions;
mod sockets;
mod spellings;
mod stale;
mod streams;
mod writes;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Request};
use http_body_util::BodyExt;
use tower::ServiceExt;

type Headers<'a> = &'a [(&'a str, &'a str)];

#[derive(Debug)]
pub(crate) struct Answer {
    status: u16,
    headers: HeaderMap,
    pub(crate) body: String,
}

impl Answer {
    /// Empty if there is none.
    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// What the outermost cache says that it did.
    fn cache_status(&self) -> &str {
        let last = self.headers.get_all("cache-status").iter().next_back().unwrap();
        last.to_str().unwrap().strip_prefix("cachekit; ").unwrap()
    }
}

fn request(line: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let (method, uri) = line.split_once(' ').unwrap();
    headers
        .iter()
        .fold(Request::builder().method(method).uri(uri), |request, &(name, value)| {
            request.header(name, value)
        })
        .body(Body::empty())
        .unwrap()
}

pub(crate) async fn send(app: &Router, line: &str, headers: &[(&str, &str)]) -> Answer {
    let (head, body) = app.clone().oneshot(request(line, headers)).await.unwrap().into_parts();
    Answer {
        status: head.status.as_u16(),
        headers: head.headers,
        body: body.collect().await.unwrap().to_bytes().escape_ascii().to_string(),
    }
}
