//! An API on loopback. Its tokens expire and can be revoked, and it allows only so many requests.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::header::{AUTHORIZATION, RETRY_AFTER};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tokio::net::TcpListener;
use tokio::time::{Duration, Instant};

pub(crate) const TOKEN_SECONDS: u64 = 3;
pub(crate) const RETRY_SECONDS: u64 = 1;

#[derive(Default)]
pub(crate) struct Server {
    pub(crate) tokens_issued: u32,
    pub(crate) requests: u32,
    /// The one token that is valid, until then.
    pub(crate) token: Option<(String, Instant)>,
    pub(crate) is_over_limit: bool,
}

pub(crate) type Shared = Arc<Mutex<Server>>;

pub(crate) async fn start() -> std::io::Result<(SocketAddr, Shared)> {
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").await?, Shared::default());
    let address = listener.local_addr()?;
    let routes = Router::new().route("/token", post(token)).route("/price/{item}", get(price));
    tokio::spawn(axum::serve(listener, routes.with_state(server.clone())).into_future());
    Ok((address, server))
}

/// The token, and the seconds that it is valid for.
async fn token(State(server): State<Shared>) -> String {
    let mut server = server.lock().unwrap();
    server.tokens_issued += 1;
    let token = format!("token-{}", server.tokens_issued);
    server.token = Some((token.clone(), Instant::now() + Duration::from_secs(TOKEN_SECONDS)));
    format!("{token} {TOKEN_SECONDS}")
}

async fn price(
    State(server): State<Shared>,
    Path(item): Path<u32>,
    headers: HeaderMap,
) -> Response {
    let mut server = server.lock().unwrap();
    server.requests += 1;
    let is_valid = server.token.as_ref().is_some_and(|(token, until)| {
        Instant::now() < *until
            && headers.get(AUTHORIZATION).is_some_and(|it| *it == format!("Bearer {token}"))
    });
    match (is_valid, server.is_over_limit) {
        (false, _) => StatusCode::UNAUTHORIZED.into_response(),
        (true, true) => {
            (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, RETRY_SECONDS)]).into_response()
        }
        (true, false) => (100 + item).to_string().into_response(),
    }
}
