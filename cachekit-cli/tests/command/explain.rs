use std::fs;

use cachekit::changes::PostgresChanges;
use cachekit_tests::server::{self, psql};
use serde_json::json;

use crate::{cachekit, run};

const SCHEMA: &str = "CREATE TABLE users (id int PRIMARY KEY, name text);
    CREATE TABLE articles (slug text PRIMARY KEY, author_id int, title text, made timestamptz)";

const BYLINE: &str =
    "SELECT title, name FROM articles JOIN users ON id = author_id WHERE slug = $1";

#[tokio::test(flavor = "current_thread")]
#[ignore = "needs a server"]
async fn explain_tells_of_each_read_and_sums_up_on_postgres() {
    let (server, folder) = (server::postgres(), tempfile::tempdir().unwrap());
    psql(&server, SCHEMA);
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    fs::create_dir(folder.path().join(".sqlx")).unwrap();
    write(".sqlx/query-1.json", &json!({ "db_name": "PostgreSQL", "query": BYLINE }).to_string());
    write("package.json", "not a query");
    write(
        "more.sql",
        "\u{feff}-- A search; by title.\r\\set x 1\r\nSELECT slug FROM articles\r\nWHERE title = '\u{1b}[2J';\r\n\
         DELETE FROM users; SELECT FROM articles WHERE made > now()",
    );
    let explain = |more: &[&str]| {
        run(cachekit(&["explain", "--database", &server.url, "."])
            .args(more)
            .current_dir(folder.path()))
    };
    assert_eq!(
        explain(&[]).succeeds(),
        format!(
            "./.sqlx/query-1.json
  {BYLINE}
    articles(author_id, title) where slug = $1
    users(name) where id = articles.author_id

./more.sql:3
  SELECT slug FROM articles WHERE title = '\\u{{1b}}[2J'
    articles(slug, title) in all rows
      hint: an index on articles (title) would narrow this down

./more.sql:5
  SELECT FROM articles WHERE made > now()
    not stored: now() may read the clock
    remedy: pass the time as a parameter of a date or time type

3 reads: 2 stored, 1 of them wholly by row; 1 not stored. Passed over 1 other statement, such as a write.
No table logs its keys yet, so this is how it would be if all did.
"
        )
    );
    assert_eq!(psql(&server, "SELECT count(*) FROM pg_class WHERE relname ~ 'cachekit'"), "0");

    PostgresChanges::new(&server.url).tables(["articles"]).install().await.unwrap();
    let told = explain(&["--json"]).json();
    let summary = json!({ "reads": 3, "stored": 1, "by_row": 0, "not_stored": 2, "others": 1, "installed": true });
    assert_eq!(told["summary"], summary);
    assert_eq!(told["reads"][0]["reason"], "users has no trigger that logs its keys");
    assert_eq!(told["reads"][1]["whole_tables"], json!(["articles"]));
    assert_eq!(told["reads"][1]["dependencies"][0]["columns"], json!(["slug", "title"]));
}

#[test]
fn explain_names_a_file_that_it_cannot_use() {
    let (folder, url) = (
        tempfile::tempdir().unwrap(),
        format!("postgres://u:hunter2@127.0.0.1:{}/db", server::free_port()),
    );
    for (name, content, cause) in [
        ("empty.sql", &b"-- nothing"[..], "empty.sql holds no statement"),
        ("latin.sql", b"SELECT '\xe9'", "latin.sql: it is not text in UTF-8"),
        ("query-1.json", b"{", "query-1.json: EOF"),
        ("query-2.json", b"{}", "it has no \"query\""),
        ("query-3.json", br#"{"db_name": "SQLite", "query": ""}"#, "a query for SQLite"),
        ("good.sql", b"SELECT 1", "the database is unavailable"),
    ] {
        fs::write(folder.path().join(name), content).unwrap();
        run(cachekit(&["explain", "--database", &url, name]).current_dir(folder.path()))
            .fails(2, cause);
    }
    run(&mut cachekit(&["explain", "--database", &url, "missing.sql"])).fails(2, "missing.sql");
}
