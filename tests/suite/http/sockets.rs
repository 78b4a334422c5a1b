//! The shop example and plain hyper, over real sockets.

use std::convert::Infallible;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use axum::body::Bytes;
use axum::http::{HeaderName, HeaderValue, Response};
use cachekit::CacheService;
use cachekit::http::{ResponseCacheLayer, RevalidateLayer};
use cachekit_tests::block_until;
use cachekit_tests::server::{self, Server, output_of};
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;

use super::Answer;
use crate::examples::example;

fn fetch(port: u16, line: &str, header: &str, body: &str) -> Answer {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(
        socket,
        "{line} HTTP/1.1\r\nhost: shop\r\nconnection: close\r\ncontent-length: \
         {}\r\n{header}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    let (mut bytes, mut headers) = (Vec::new(), [httparse::EMPTY_HEADER; 32]);
    socket.read_to_end(&mut bytes).unwrap();
    let mut response = httparse::Response::new(&mut headers);
    let head = response.parse(&bytes).unwrap().unwrap();
    let field = |header: &httparse::Header<'_>| {
        (HeaderName::try_from(header.name).unwrap(), HeaderValue::try_from(header.value).unwrap())
    };
    Answer {
        status: response.code.unwrap(),
        headers: response.headers.iter().map(field).collect(),
        body: String::from_utf8(bytes[head..].to_vec()).unwrap(),
    }
}

fn get(port: u16, path: &str) -> Answer {
    fetch(port, &format!("GET {path}"), "accept: */*", "")
}

fn shop(cache_url: &str) -> Server {
    Server::start(|port, _| {
        let mut command = example("shop");
        command.env("PORT", port.to_string()).env("CACHE_URL", cache_url);
        (command, format!("http://127.0.0.1:{port}"))
    })
}

fn assert_price_change_is_seen(reader: u16, writer: u16) {
    let (first, _) = (get(reader, "/products/1"), get(reader, "/products"));
    assert_eq!(
        [
            get(writer, "/products/1").header("cache-status"),
            get(writer, "/products").header("cache-status")
        ],
        ["cachekit; hit"; 2]
    );
    let revalidate = || {
        fetch(writer, "GET /products/1", &format!("if-none-match: {}", first.header("etag")), "")
    };
    let unchanged = revalidate();
    assert_eq!(
        (unchanged.status, &*unchanged.body, unchanged.header("content-length")),
        (304, "", "")
    );
    let head = fetch(reader, "HEAD /products/1", "accept: */*", "");
    assert_eq!((head.header("content-length"), &*head.body), (&*first.body.len().to_string(), ""));

    assert_eq!(
        fetch(writer, "PUT /products/1/price", "content-type: application/json", "4242").status,
        200
    );
    assert!(revalidate().body.contains("4242") && get(writer, "/products").body.contains("4242"));
    assert!(get(reader, "/products/1").body.contains("4242"));
}

#[test]
#[ignore = "needs the examples built"]
fn the_shop_caches_revalidates_evicts_and_reports_metrics() {
    let shop = shop("");
    assert_price_change_is_seen(shop.port, shop.port);
    let expected = r#"cachekit_loads_total{namespace="cachekit",template="product:{id}"} 2"#;
    block_until("the metrics are there", || get(shop.port, "/metrics").body.contains(expected));
    assert!(!get(shop.port, "/metrics").body.contains("product:1"));
}

#[test]
#[ignore = "needs a server"]
fn two_shops_share_pages_on_redis() {
    let server = server::redis();
    assert_price_change_is_seen(shop(&server.url).port, shop(&server.url).port);
}

#[test]
#[ignore = "needs redbot"]
fn redbot_finds_working_validation_and_no_errors() {
    let shop = shop("");
    let har =
        output_of(Command::new("redbot").args(["-o", "har", &format!("{}/products/1", shop.url)]));
    let har: serde_json::Value = serde_json::from_str(&har).unwrap();
    let notes = har["log"]["entries"][0]["_red_messages"].as_array().unwrap();
    let summaries = |level: &str| {
        notes
            .iter()
            .filter(|note| note["level"] == level)
            .map(|note| note["summary"].to_string())
            .collect::<String>()
    };
    assert!(
        summaries("GOOD").contains("If-None-Match")
            && summaries("GOOD").contains("If-Modified-Since"),
        "{notes:#?}"
    );
    assert_eq!(summaries("BAD") + &summaries("WARN"), "");
}

#[tokio::test]
async fn the_layers_work_with_plain_hyper() {
    let service = tower::ServiceBuilder::new()
        .layer(RevalidateLayer::new().etag_from_body(true))
        .layer(ResponseCacheLayer::new(CacheService::default()))
        .service_fn(async |_| Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("hello")))));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(
                    TokioIo::new(socket),
                    TowerToHyperService::new(service.clone()),
                ),
            );
        }
    });
    let exchange = move || {
        let first = get(port, "/");
        let second = fetch(port, "GET /", &format!("if-none-match: {}", first.header("etag")), "");
        assert_eq!(
            (&*first.body, second.status, second.header("cache-status")),
            ("hello", 304, "cachekit; hit")
        );
    };
    tokio::task::spawn_blocking(exchange).await.unwrap();
}
