
        -- Whether `all_tables` takes in `target`. It leaves out ours, a store's and those of extensions.
        target.nspname = ANY (current_schemas(false)) AND target.nspname <> 'pg_catalog' AND NOT target.relispartition
        AND target.relname NOT IN ('cachekit_changes', 'cachekit_followers', 'cachekit_shapes', 'cachekit_trimmed')
        AND ARRAY(SELECT attname || ' ' || atttypid::regtype FROM pg_attribute WHERE attrelid = target.oid AND attnum > 0 ORDER BY attnum)
          <> ARRAY['id bytea', 'key bytea', 'record bytea', 'expires timestamp with time zone']
        AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = target.oid AND deptype = 'e')
