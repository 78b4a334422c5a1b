//! Whether logical replication carries a table that nobody asked it to.

/// A condition on a row of `pg_class`: a publication of all tables, or of all in a schema, takes it in.
///
/// `pg_publication_tables` would wait for a lock on any published table, and
/// `pg_publication_namespace` exists only from version 15.
pub(crate) const IS_PUBLISHED: &str = "(relpersistence = 'p' AND (
      EXISTS (SELECT FROM pg_publication WHERE puballtables) OR EXISTS (
        SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, relnamespace)
          AND classid = to_regclass('pg_catalog.pg_publication_namespace'))))";
