
    -- The log's tables that a publication takes in without naming them.
    SELECT log.oid::regclass AS relation, min(pubname::text) AS publication
    FROM pg_class AS log JOIN pg_namespace ON pg_namespace.oid = relnamespace
    JOIN pg_publication_tables ON (schemaname, tablename) = (nspname, relname)
    WHERE relname IN ('cachekit_changes', 'cachekit_followers', 'cachekit_trimmed') AND pg_table_is_visible(log.oid)
      AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = log.oid)
    GROUP BY log.oid ORDER BY log.oid
