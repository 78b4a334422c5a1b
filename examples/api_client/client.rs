//! The client. All of its caching is in the two attributes.

use std::net::SocketAddr;

use axum::body::{Body, to_bytes};
use axum::http::header::{AUTHORIZATION, RETRY_AFTER};
use axum::http::{Request, StatusCode, request};
use cachekit::{cacheable, untracked};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

#[derive(Clone)]
pub(crate) struct Client {
    address: SocketAddr,
    http: hyper_util::client::legacy::Client<HttpConnector, Body>,
}

#[derive(Clone, PartialEq)]
struct Token {
    text: String,
    seconds: u64,
}

/// It is `Clone`, so that callers can share one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ApiError {
    Unauthorized,
    RateLimited { retry_after: u64 },
    Other(String),
}

impl ApiError {
    fn other(cause: impl ToString) -> Self {
        Self::Other(cause.to_string())
    }

    /// For how many seconds another request is pointless.
    fn pause(&self) -> u64 {
        if let Self::RateLimited { retry_after } = self { *retry_after } else { 0 }
    }
}

impl Client {
    pub(crate) fn new(address: SocketAddr) -> Self {
        let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build_http();
        Self { address, http }
    }

    #[cacheable("price:{item}", ttl = 60, max_entries = 1000, error_ttl = |error| error.pause())]
    pub(crate) async fn price(&self, item: u32) -> Result<u32, ApiError> {
        // A new token makes no price wrong.
        let token = untracked(self.token(None)).await?;
        match self.ask_price(item, &token).await {
            Err(ApiError::Unauthorized) => {
                self.ask_price(item, &untracked(self.token(Some(&token))).await?).await
            }
            answer => answer,
        }
    }

    /// It is renewed a second before it expires, or once it has been `rejected`.
    #[cacheable(
        "token", local, ignore_scopes, error_ttl = 1,
        ttl = |token| token.seconds.saturating_sub(1),
        reload_if = |token| Some(token) == rejected,
    )]
    async fn token(&self, rejected: Option<&Token>) -> Result<Token, ApiError> {
        let answer = self.send(Request::post(format!("http://{}/token", self.address))).await?;
        let (text, seconds) = answer.split_once(' ').ok_or_else(|| ApiError::other("no token"))?;
        Ok(Token { text: text.to_owned(), seconds: seconds.parse().map_err(ApiError::other)? })
    }

    async fn ask_price(&self, item: u32, token: &Token) -> Result<u32, ApiError> {
        let request = Request::get(format!("http://{}/price/{item}", self.address));
        let answer =
            self.send(request.header(AUTHORIZATION, format!("Bearer {}", token.text))).await?;
        answer.parse().map_err(ApiError::other)
    }

    async fn send(&self, request: request::Builder) -> Result<String, ApiError> {
        let request = request.body(Body::empty()).map_err(ApiError::other)?;
        let response = self.http.request(request).await.map_err(ApiError::other)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::UNAUTHORIZED => return Err(ApiError::Unauthorized),
            StatusCode::TOO_MANY_REQUESTS => {
                let header = response.headers().get(RETRY_AFTER);
                let seconds = header.and_then(|it| it.to_str().ok()?.parse().ok());
                return Err(ApiError::RateLimited { retry_after: seconds.unwrap_or(1) });
            }
            other => return Err(ApiError::other(other)),
        }
        let body =
            to_bytes(Body::new(response.into_body()), 1024).await.map_err(ApiError::other)?;
        String::from_utf8(body.into()).map_err(ApiError::other)
    }
}
