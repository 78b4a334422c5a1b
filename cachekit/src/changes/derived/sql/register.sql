SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '1s'; SET LOCAL row_security = off;
-- Before version 15, followers would not notice a crash that lost this. They do notice a failover.
SET LOCAL synchronous_commit = local;
WITH wanted (rule, id, shape, wide_id, wide_shape) AS (VALUES {wanted}), chosen AS (
  SELECT *, EXISTS (SELECT FROM cachekit_shapes AS old WHERE (old.rule, old.id) = (wanted.rule, wanted.id))
    OR (SELECT count(*) FROM cachekit_shapes AS old WHERE old.rule = wanted.rule) < {most} AS is_exact
  FROM wanted
), added AS (
  INSERT INTO cachekit_shapes
  SELECT rule, CASE WHEN is_exact THEN id ELSE wide_id END, CASE WHEN is_exact THEN shape ELSE wide_shape END
  FROM chosen ORDER BY 1, 2 ON CONFLICT DO NOTHING
)
SELECT id FROM chosen WHERE is_exact;
SELECT relnamespace::regnamespace || '.cachekit_shapes' FROM pg_class WHERE oid = 'cachekit_shapes'::regclass
