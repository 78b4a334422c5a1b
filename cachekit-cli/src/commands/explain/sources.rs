//! Finding the statements in a project's files.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use cachekit_sql::__private::statements;
use walkdir::{DirEntry, WalkDir};

/// A larger file is a dump, and no query.
const MOST_BYTES: u64 = 16 << 20;

pub(super) struct Statement {
    pub(super) path: PathBuf,
    /// In an SQL file.
    pub(super) line: Option<usize>,
    pub(super) sql: String,
}

/// Those of a file, or of the files in and beneath a folder.
pub(super) fn read(path: &Path) -> anyhow::Result<Vec<Statement>> {
    let mut found = Vec::new();
    for entry in WalkDir::new(path).sort_by_file_name().into_iter().filter_entry(is_wanted) {
        let path = entry.map_err(|error| anyhow!("{error}"))?.into_path();
        if !path.is_dir() {
            found.extend(
                read_file(&path).with_context(|| format!("cannot read {}", path.display()))?,
            );
        }
    }
    ensure!(
        !found.is_empty(),
        "{} holds no statement; give SQL files, or a .sqlx folder",
        path.display()
    );
    Ok(found)
}

/// A path that was named is read whatever it is called.
fn is_wanted(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy().to_lowercase();
    entry.depth() == 0
        || match entry.file_type().is_dir() {
            true => {
                name == ".sqlx"
                    || !(name.starts_with('.') || name == "target" || name == "node_modules")
            }
            false => {
                name.ends_with(".sql") || name.starts_with("query-") && name.ends_with(".json")
            }
        }
}

fn read_file(path: &Path) -> anyhow::Result<Vec<Statement>> {
    ensure!(fs::metadata(path)?.len() <= MOST_BYTES, "it has more than {} MiB", MOST_BYTES >> 20);
    let text = String::from_utf8(fs::read(path)?).ok().filter(|text| !text.contains('\0'));
    let text = text.context("it is not text in UTF-8")?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    if path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")) {
        let json: serde_json::Value = serde_json::from_str(text)?;
        let sql = json["query"]
            .as_str()
            .context("it has no \"query\", as one from `cargo sqlx prepare` has")?;
        let database = json["db_name"].as_str().unwrap_or("PostgreSQL");
        ensure!(database == "PostgreSQL", "it is a query for {database}");
        return Ok(vec![Statement { path: path.to_owned(), line: None, sql: sql.to_owned() }]);
    }

    // The commands of psql, such as `\set`, end with their line.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let text =
        Vec::from_iter(text.lines().map(|line| if line.starts_with('\\') { "" } else { line }))
            .join("\n");
    let (mut line, mut counted_to) = (1, 0);
    let locate = |(offset, sql): (usize, &str)| {
        line += text[counted_to..offset].matches('\n').count();
        counted_to = offset;
        Statement { path: path.to_owned(), line: Some(line), sql: sql.to_owned() }
    };
    Ok(statements(&text).into_iter().map(locate).collect())
}
