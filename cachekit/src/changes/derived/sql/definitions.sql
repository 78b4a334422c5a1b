-- The planner takes the triggers for a handful, and its loops would then cost the square of their number.
SET LOCAL enable_nestloop = off;

-- A digest for each table with a trigger, which its partitions share, of all that changes its rows or their meaning and logs nothing.
-- A row of the catalog gets a new `xmin` whenever it is altered, so that shows even once it is undone.
-- What is created and dropped again between two readings leaves no trace.
WITH triggers AS MATERIALIZED ({triggers}), columns AS (
  SELECT attrelid, sum(xmin::text::int8) AS versions FROM pg_attribute
  WHERE attnum > 0 AND attrelid = ANY (ARRAY(SELECT tgrelid FROM triggers)) GROUP BY attrelid
), heirs AS (
  SELECT inhparent, sum(hashtextextended(inhrelid || ' ' || xmin, 0)) AS versions FROM pg_inherits GROUP BY inhparent
)
SELECT unnest(array_agg(nspname || '.' || relname)),
  sum(hashtextextended(concat_ws(' ', tgrelid, version, function_version, pg_class.xmin, relfilenode, columns.versions, heirs.versions), 0))
FROM triggers JOIN pg_class ON pg_class.oid = tgrelid JOIN pg_namespace ON pg_namespace.oid = relnamespace
LEFT JOIN columns ON attrelid = tgrelid LEFT JOIN heirs ON inhparent = tgrelid
GROUP BY tgfoid

UNION ALL
-- One more for what any query may rest on. The objects that come with PostgreSQL have numbers below 16384.
(WITH schemas AS (
  SELECT oid, xmin FROM pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_'
), relations AS MATERIALIZED (
  SELECT oid, xmin, relname, relnamespace, relkind, relpersistence FROM pg_class
  WHERE oid >= 16384 AND relpersistence <> 't' AND relkind IN ('r', 'p', 'v', 'm', 'f', 'c')
), traces (trace) AS (
  SELECT concat_ws(' ', {server}, xmin,
      -- A crash empties an unlogged table.
      CASE WHEN relpersistence = 'u' OR EXISTS (SELECT FROM relations WHERE relpersistence = 'u' AND oid IN (SELECT tgrelid FROM triggers))
        THEN extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()) END)
    FROM pg_class WHERE oid = 'cachekit_shapes'::regclass
  UNION ALL SELECT oid || ' ' || xmin FROM schemas
  UNION ALL SELECT concat_ws(' ', oid, xmin,
      (SELECT sum(xmin::text::int8) FROM pg_attribute WHERE attrelid = relations.oid),
      (SELECT sum(xmin::text::int8) FROM pg_rewrite WHERE ev_class = relations.oid))
    FROM relations WHERE relkind IN ('v', 'c')
  -- One of these may have taken a name from another, in a schema further down some reader's search path.
  UNION ALL SELECT string_agg(oid || ' ' || relnamespace, ' ' ORDER BY oid) FROM relations GROUP BY relname HAVING count(*) > 1
  UNION ALL SELECT oid || ' ' || xmin FROM pg_proc
    WHERE oid >= 16384 AND prorettype <> 'trigger'::regtype AND pronamespace IN (SELECT oid FROM schemas)
  UNION ALL SELECT oid || ' ' || xmin FROM pg_type WHERE oid >= 16384 AND typtype IN ('d', 'e', 'r') AND typnamespace IN (SELECT oid FROM schemas)
  UNION ALL SELECT oid || ' ' || xmin FROM pg_enum
  UNION ALL SELECT oid || ' ' || xmin FROM pg_operator WHERE oid >= 16384
  UNION ALL SELECT oid || ' ' || xmin FROM pg_cast WHERE oid >= 16384
  UNION ALL SELECT oid || ' ' || xmin FROM pg_collation WHERE oid >= 16384
  UNION ALL SELECT sum(xmin::text::int8)::text FROM pg_ts_config_map
  UNION ALL SELECT sum(xmin::text::int8)::text FROM pg_ts_config
  UNION ALL SELECT sum(xmin::text::int8)::text FROM pg_ts_dict
)
SELECT NULL, sum(hashtextextended(trace, 0)) FROM traces)
