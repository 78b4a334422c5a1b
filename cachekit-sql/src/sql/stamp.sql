(WITH path AS (SELECT ARRAY(SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = ANY ({schemas})) AS schemas)
SELECT pg_catalog.sum(pg_catalog.hashtextextended(trace, 0))::text FROM (
  SELECT pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())::int8::text
  UNION ALL SELECT pg_catalog.concat_ws(' ', oid, relname, relnamespace::pg_catalog.regnamespace, relkind, relrowsecurity, relowner, relacl)
    FROM pg_catalog.pg_class WHERE oid = ANY ({relations})
  UNION ALL SELECT oid::text FROM pg_catalog.pg_class, path WHERE relname = ANY ({relation_names}) AND relnamespace = ANY (schemas)
  UNION ALL SELECT xmin::text FROM pg_catalog.pg_attribute WHERE attrelid = ANY ({relations}) AND attnum > 0
  UNION ALL SELECT xmin::text FROM pg_catalog.pg_rewrite WHERE ev_class = ANY ({relations})
  UNION ALL SELECT inhrelid::text FROM pg_catalog.pg_inherits WHERE inhparent = ANY ({family})
  UNION ALL SELECT xmin::text FROM pg_catalog.pg_proc WHERE proname = ANY ({function_names}) AND oid >= 16384
  UNION ALL SELECT xmin::text FROM pg_catalog.pg_operator WHERE oid >= 16384
  UNION ALL SELECT xmin::text FROM pg_catalog.pg_cast WHERE oid >= 16384
  UNION ALL SELECT pg_catalog.concat_ws(' ', oid, typname, typnamespace) FROM pg_catalog.pg_type, path
    WHERE typname = ANY ({type_names}) AND (typnamespace = ANY (schemas) OR oid = ANY ({types}))
  UNION ALL SELECT xmin::text FROM pg_catalog.pg_enum WHERE enumtypid = ANY ({types})
  UNION ALL {triggers}
) AS traces (trace))
