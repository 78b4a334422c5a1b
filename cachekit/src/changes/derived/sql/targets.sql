
      -- Every table, with the names of the log and of the function that its trigger would use.
      SELECT pg_class.oid, nspname || '.' || relname AS label, relkind, relispartition, relowner, nspname, relname,
        format('%I.cachekit_changes', log_schema) AS log,
        'cachekit_0' || left(encode(sha256(convert_to(json_build_array(log_schema, nspname, relname)::text, 'UTF8')), 'hex'), 15)
          AS function_name
      FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace, coalesce(({home}), current_schema()) AS log_schema
      WHERE relkind IN ('r', 'p') AND relpersistence <> 't'
