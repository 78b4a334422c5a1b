//! Beside tower-http's layers in every order, with curl over HTTP/1.1 and HTTP/2.

use std::path::Path;

use axum::Router;
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, get_service};
use cachekit::CacheService;
use cachekit::http::{ResponseCacheLayer, RevalidateLayer};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::process::Command;
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::services::ServeFile;

use super::Answer;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Middleware {
    Cache,
    Revalidate,
    Compression,
    Cors,
}

fn text() -> String {
    "a teapot, ".repeat(10_000)
}

/// Each from the inside out.
fn orders() -> Vec<Vec<Middleware>> {
    let all =
        [Middleware::Cache, Middleware::Revalidate, Middleware::Compression, Middleware::Cors];
    all.into_iter().fold(vec![Vec::new()], |orders, layer| {
        let insert = |order: &Vec<_>, at| [&order[..at], &[layer], &order[at..]].concat();
        orders.iter().flat_map(|order| (0..=order.len()).map(move |at| insert(order, at))).collect()
    })
}

/// A file is read in parts, so once compressed it is a stream.
async fn with_freshness(response: Response) -> impl IntoResponse {
    ([("cache-control", "max-age=600")], response)
}

async fn serve(order: &[Middleware], file: &Path) -> u16 {
    let routes = Router::new()
        .route("/page", get(async || ([("etag", "W/\"1\"")], text())))
        .route("/file", get_service(ServeFile::new(file)).layer(map_response(with_freshness)));
    let app = order.iter().fold(routes, |app, layer| match layer {
        Middleware::Cache => app.layer(ResponseCacheLayer::new(CacheService::default())),
        Middleware::Revalidate => app.layer(RevalidateLayer::new()),
        Middleware::Compression => app.layer(CompressionLayer::new()),
        Middleware::Cors => app.layer(CorsLayer::very_permissive()),
    });
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let service = TowerToHyperService::new(app.clone());
            tokio::spawn(async move {
                auto::Builder::new(TokioExecutor::new())
                    .serve_connection(TokioIo::new(socket), service)
                    .await
            });
        }
    });
    port
}

/// The body is as curl has decoded it.
async fn curl(url: &str, options: &[&str]) -> Answer {
    let fixed = ["--disable", "--silent", "--show-error", "--include", "--noproxy", "*", url];
    let output = Command::new("curl").args(fixed).args(options).output().await.unwrap();
    assert!(output.status.success(), "{options:?}: {}", String::from_utf8_lossy(&output.stderr));
    let output = String::from_utf8(output.stdout).unwrap();
    let (head, body) = output.split_once("\r\n\r\n").unwrap();
    let field = |line: &str| {
        let (name, value) = line.split_once(": ").unwrap();
        (name.parse().unwrap(), value.parse().unwrap())
    };
    Answer {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        headers: head.lines().skip(1).map(field).collect(),
        body: body.to_owned(),
    }
}

async fn check(url: &str, version: &str) {
    let ask = async |options: &[&str]| curl(url, &[&[version], options].concat()).await;
    let (gzip, plain) = ("--compressed", "--no-compressed");
    for (accepts, origin, encoding) in [(gzip, "a", "gzip"), (plain, "a", ""), (gzip, "b", "gzip")]
    {
        let options = [accepts, "-H", &format!("origin: http://{origin}")];
        let (first, second) = (ask(&options).await, ask(&options).await);
        assert_eq!(second.cache_status(), "hit");
        for answer in [&first, &second] {
            assert!(answer.body == text());
            assert_eq!(answer.header("content-encoding"), encoding);
            assert_eq!(answer.header("access-control-allow-origin"), format!("http://{origin}"));
        }
    }

    let first = ask(&[plain]).await;
    let (head, range) = (ask(&[plain, "--head"]).await, ask(&[plain, "--range", "2-7"]).await);
    assert_eq!((head.cache_status(), head.header("content-length")), ("hit", "100000"));
    assert_eq!((range.cache_status(), range.status, &*range.body), ("hit", 206, "teapot"));

    let range = ask(&[gzip, "--range", "2-7"]).await;
    assert!(range.body == "teapot" || (range.status == 200 && range.body == text()));

    let condition = format!("if-none-match: {}", first.header("etag"));
    for accepts in [gzip, plain] {
        for status in ["fwd=uri-miss", "hit"] {
            let answer =
                ask(&[accepts, "-H", &condition, "-H", &format!("host: other{accepts}")]).await;
            assert_eq!((answer.status, answer.cache_status()), (304, status));
            assert_eq!((&*answer.body, answer.header("content-encoding")), ("", ""));
        }
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn every_order_of_layers_gives_curl_valid_answers() {
    let file = tempfile::Builder::new().suffix(".txt").tempfile().unwrap();
    std::fs::write(&file, text()).unwrap();
    for order in orders() {
        for (version, path) in [
            ("--http1.1", "page"),
            ("--http2-prior-knowledge", "page"),
            ("--http1.1", "file"),
            ("--http2-prior-knowledge", "file"),
        ] {
            println!("{order:?} {version} {path}");
            let port = serve(&order, file.path()).await;
            check(&format!("http://127.0.0.1:{port}/{path}"), version).await;
        }
    }
}
