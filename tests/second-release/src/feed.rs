//! Following the table `users (id, name)`.

use std::time::Duration;

use cachekit::changes::PostgresChanges;

/// A follower polls only when it is asked to, so that a test decides which node evicts.
pub(crate) fn changes(url: &str) -> PostgresChanges {
    PostgresChanges::new(url)
        .table("users", ["user:{id}"])
        .columns("users", ["name"], ["key:{name:lower}"])
        .poll_interval(Duration::from_secs(60))
        .credentials(crate::service::login)
}

pub(crate) fn print_sql() -> anyhow::Result<()> {
    print!("{}", changes("postgres://").sql()?);
    Ok(())
}
