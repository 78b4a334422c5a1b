
    -- The log's tables that a publication takes in without naming them.
    SELECT oid::regclass AS relation FROM pg_class
    WHERE relname IN ('cachekit_changes', 'cachekit_followers', 'cachekit_shapes', 'cachekit_trimmed') AND pg_table_is_visible(oid)
      AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = pg_class.oid) AND {is_published}
    ORDER BY oid
