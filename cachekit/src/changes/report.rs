//! What `cachekit doctor` says of a database.

#![allow(missing_docs, reason = "public only for the command")]

use std::time::Duration;

use super::database::Database;
pub use super::derived::report::KeyedTables;
use super::derived::report::{self as derived, FOLLOWED};
use super::log::TRIMMED;
pub use super::risks::{Risk, RiskKind};
use super::rule::{Declaration, Rule};
use super::{catalog, risks, upkeep};
use crate::Error;

/// Counting further would take long.
pub const MOST_ROWS_COUNTED: u64 = 1_000_000;

#[derive(Debug)]
pub struct Report {
    pub triggers: Vec<Trigger>,
    pub keyed_tables: Option<KeyedTables>,
    pub risks: Vec<Risk>,
    pub log_rows: u64,
    pub log_bytes: u64,
    pub followers: Vec<Follower>,
}

/// One that is installed, or that a running follower needs.
#[derive(Debug)]
pub struct Trigger {
    pub function: String,
    pub table: String,
    pub templates: Vec<String>,
    pub fault: Option<String>,
    pub is_followed: bool,
}

#[derive(Debug)]
pub struct Follower {
    pub name: String,
    /// At its last report.
    pub lag: Duration,
    /// Since then, if it has missed some.
    pub silence: Option<Duration>,
    pub follows_keys: bool,
    follows: Vec<Declaration>,
}

pub async fn examine(url: &str) -> Result<Report, Error> {
    let mut database = Database::at(url, Default::default())?;
    // It reads what a follower would, and so fails where one would.
    let size = format!(
        "SELECT count(*), pg_total_relation_size('cachekit_changes'), ({TRIMMED}) \
         FROM (SELECT FROM cachekit_changes LIMIT {MOST_ROWS_COUNTED}) AS counted"
    );
    let size = database.rows(&size).await?;
    let size = |column| size.first().and_then(|row| row.parse(column)).unwrap_or(0);

    let followers = followers(&mut database).await?;
    let rules = rules(&mut database, &followers).await?;
    let risks = risks::find(&mut database, &rules, &[]).await?;
    let triggers = triggers(&mut database, rules, &followers).await?;
    let is_expecting = followers.iter().any(|it| it.follows_keys && it.silence.is_none());
    let keyed_tables = derived::examine(&mut database, is_expecting).await?;
    Ok(Report { triggers, keyed_tables, risks, log_rows: size(0), log_bytes: size(1), followers })
}

async fn followers(database: &mut Database) -> Result<Vec<Follower>, Error> {
    let query = "SELECT name, extract(epoch FROM seen - caught_up), extract(epoch FROM now() - seen), \
                 declarations FROM cachekit_followers ORDER BY name, seen";
    let mut followers = Vec::new();
    for row in database.rows(query).await? {
        let seconds = |column| {
            Duration::try_from_secs_f64(row.parse(column).unwrap_or(0.0)).unwrap_or_default()
        };
        let declarations: Vec<serde_json::Value> =
            serde_json::from_str(row.text(3).unwrap_or_default()).unwrap_or_default();
        followers.push(Follower {
            name: row.text(0).unwrap_or_default().to_owned(),
            lag: seconds(1),
            silence: Some(seconds(2)).filter(|&silence| silence > 3 * upkeep::INTERVAL),
            follows_keys: declarations.iter().any(|it| it == FOLLOWED),
            follows: declarations.into_iter().filter_map(Declaration::from_json).collect(),
        });
    }
    Ok(followers)
}

async fn rules(database: &mut Database, followers: &[Follower]) -> Result<Vec<Rule>, Error> {
    let query = "SELECT obj_description(oid, 'pg_proc') FROM pg_proc \
                 WHERE proname ~ '^cachekit_[0-9a-f]{16}$' AND pg_function_is_visible(oid)";
    let rows = database.rows(query).await?;
    let installed = rows.iter().filter_map(|row| Declaration::from_json(row.parse(0)?));
    // A follower that has stopped may be an old version, whose triggers were removed on purpose.
    let running = followers.iter().filter(|follower| follower.silence.is_none());
    let all = installed.chain(running.flat_map(|follower| follower.follows.clone()));
    Ok(Rule::in_order(all.filter_map(|declaration| Rule::of(&declaration).ok()).collect()))
}

async fn triggers(
    database: &mut Database,
    rules: Vec<Rule>,
    followers: &[Follower],
) -> Result<Vec<Trigger>, Error> {
    if rules.is_empty() {
        return Ok(Vec::new());
    }

    let faults = catalog::faults(database, &rules).await?;
    let describe = |(rule, fault): (Rule, _)| Trigger {
        function: rule.name(),
        is_followed: followers.iter().any(|follower| follower.follows.contains(&rule.declaration)),
        table: rule.declaration.table,
        templates: rule.declaration.templates,
        fault,
    };
    Ok(rules.into_iter().zip(faults).map(describe).collect())
}
