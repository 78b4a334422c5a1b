
      -- Each table with a trigger on one of our functions, and whether the function was made for it.
      -- Its comment starts with that table's name.
      WITH RECURSIVE ours AS (
        SELECT oid, proowner, obj_description(oid, 'pg_proc') AS declaration FROM pg_proc
        WHERE proname ~ '^cachekit_[0-9a-f]{16}$' AND prosecdef AND pg_function_is_visible(oid)
      ), used AS (
        SELECT DISTINCT ours.*, tgrelid, relname, nspname, relkind, relowner
        FROM ours LEFT JOIN pg_trigger ON tgfoid = ours.oid LEFT JOIN pg_class ON pg_class.oid = tgrelid
        LEFT JOIN pg_namespace ON pg_namespace.oid = relnamespace
      ), declared (function, member) AS (
        SELECT oid, tgrelid FROM used
        WHERE starts_with(declaration, '[' || to_json(nspname || '.' || relname) || ',')
          OR starts_with(declaration, '[' || to_json(relname::text) || ',') AND pg_table_is_visible(tgrelid)
        UNION SELECT function, inhrelid FROM declared JOIN pg_inherits ON inhparent = member
      )
      SELECT oid::regprocedure AS function, proowner::regrole AS owner, tgrelid::regclass AS carrier,
        relkind, relowner, (oid, tgrelid) IN (SELECT * FROM declared) AS is_declared
      FROM used
