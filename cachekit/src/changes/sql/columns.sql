-- Each rule's columns, and why `=` takes different texts for equal in one, if it does.
SELECT name, attname, CASE
    WHEN NOT (SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation) THEN 'has a nondeterministic collation'
    WHEN EXISTS (
      WITH RECURSIVE types (oid) AS (
        SELECT atttypid
        UNION SELECT greatest(typbasetype, typelem) FROM pg_type JOIN types USING (oid)
      ) SELECT FROM pg_type JOIN types USING (oid) WHERE typname = 'citext') THEN 'is citext'
  END
FROM {tables} JOIN pg_attribute ON attrelid = class.oid AND attnum > 0 AND NOT attisdropped
ORDER BY attnum
