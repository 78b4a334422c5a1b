//! Creating the table, and finding what is risky about it.

use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::IS_PUBLISHED;
use super::table::{Queried, Table};
use crate::key::{Hex, sha256};

/// Default privileges may open every new table to others, as Supabase's do to its web API.
const CREATE: &str = "
DO $$
DECLARE
  name text := current_setting('cachekit.table');
  grantee text;
BEGIN
  -- Without the lock, nodes that start together collide.
  PERFORM pg_advisory_xact_lock(hashtext('cachekit'));
  EXECUTE format('CREATE %s TABLE %s (id bytea PRIMARY KEY, key bytea, record bytea NOT NULL, expires timestamptz)',
                 current_setting('cachekit.persistence'), name);
  EXECUTE format('CREATE INDEX IF NOT EXISTS %I ON %s (expires) WHERE expires IS NOT NULL',
                 current_setting('cachekit.index'), name);
  FOR grantee IN
    SELECT DISTINCT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END
    FROM pg_class, aclexplode(relacl) acl WHERE oid = name::regclass AND acl.grantee <> relowner
  LOOP
    EXECUTE format('REVOKE ALL ON %s FROM %s', name, grantee);
  END LOOP;
  -- A subscriber stops at a row of a table that it lacks, and an unlogged table is never published.
  IF (SELECT {is_published} FROM pg_class WHERE oid = name::regclass) THEN
    EXECUTE format('ALTER TABLE %s SET UNLOGGED', name);
  END IF;
EXCEPTION WHEN duplicate_table THEN
END $$";

const RISKS: &str = "
SELECT current_setting('autovacuum') = 'off',
       current_setting('synchronous_commit') = 'off' AND relpersistence = 'p',
       NOT relrowsecurity AND EXISTS (
         SELECT FROM aclexplode(relacl) acl
         WHERE acl.grantee = 0 OR acl.grantee::regrole::text IN ('anon', 'authenticated')),
       {is_published}
FROM pg_class WHERE oid = to_regclass($1)";

const WARNINGS: [&str; 4] = [
    "autovacuum is off, so the table grows with every write",
    "synchronous_commit is off, so a crash can bring back an evicted entry",
    "the table is open to PUBLIC, anon or authenticated; revoke that, as it holds cached values",
    "a publication takes in the table, so a subscriber without it stops; run ALTER TABLE ... SET UNLOGGED",
];

fn with_condition(sql: &str) -> String {
    sql.replace("{is_published}", IS_PUBLISHED)
}

/// Looks first, so that a user who may not create tables can use one that exists. Returns whether
/// the server is a primary.
pub(super) async fn prepare(table: &Table, client: &Client) -> Queried<bool> {
    if client.query_typed_one("SELECT pg_is_in_recovery()", &[]).await?.try_get(0)? {
        return Ok(false);
    }
    let name = &table.name;
    let look = format!("SELECT id, key, record, expires FROM {name} LIMIT 0");
    match client.batch_execute(&look).await {
        Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {}
        found => return found.map(|()| true),
    }

    // One implicit transaction. The name goes as hex, so no quote in it can end a literal.
    let persistence = if table.unlogged { "UNLOGGED" } else { "" };
    let (name, index) = (Hex(name.as_bytes()), Hex(&sha256(name)[..8]).to_string());
    let create = format!(
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
         SELECT set_config('cachekit.table', convert_from(decode('{name}', 'hex'), 'UTF8'), true),
                set_config('cachekit.persistence', '{persistence}', true),
                set_config('cachekit.index', 'cachekit_expires_{index}', true);
         {}",
        with_condition(CREATE)
    );
    client.batch_execute(&create).await.map(|()| true)
}

pub(super) async fn warnings(table: &Table, client: &Client) -> Queried<Vec<String>> {
    let row = client.query_typed_one(&with_condition(RISKS), &[(&table.name, Type::TEXT)]).await?;
    let mut warnings = Vec::new();
    for (column, warning) in WARNINGS.into_iter().enumerate() {
        if row.try_get(column)? {
            warnings.push(warning.to_owned());
        }
    }
    Ok(warnings)
}
