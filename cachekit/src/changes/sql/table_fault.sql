
      SELECT CASE
        WHEN current_setting('server_version_num')::int < 130000 THEN
          'following changes takes PostgreSQL 13 or later'
        WHEN pg_is_in_recovery() THEN
          'the database is a standby; give the URL of the primary'
        WHEN class.oid IS NULL THEN format('the table %s does not exist; %s', rule.target, coalesce((
          -- The same but for case, quotes, spaces, a plural or the schema.
          SELECT format('did you mean %s? Write it as it is stored, with no quotes of SQL',
            to_json(CASE WHEN pg_table_is_visible(near.oid) THEN relname ELSE nspname || '.' || relname END))
          FROM pg_class AS near JOIN pg_namespace ON pg_namespace.oid = relnamespace
          WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND nspname NOT IN ('pg_catalog', 'information_schema')
            AND rtrim(lower(translate(relname, '_', '')), 's')
              = rtrim(lower(translate(substring(rule.target FROM '[^.]*$'), '"''`[] _', '')), 's')
          ORDER BY position(lower(nspname) IN lower(rule.target)) = 0, NOT pg_table_is_visible(near.oid), near.oid LIMIT 1
        ), 'create it first, or add its schema to its name'))
        WHEN class.relkind = 'm' THEN format(
          '%s is a materialized view, which takes no trigger and changes only at its REFRESH; in the transaction '
          'of that, update a row of a table that you follow, and let the view''s readers depend on that row', rule.target)
        WHEN class.relkind = 'v' THEN format(
          '%s is not a table but a view; name the tables that it reads, unless one is a materialized view', rule.target)
        WHEN class.relkind NOT IN ('r', 'p') THEN
          format('%s is not a table of this database; follow the one that holds its rows, or give its readers a TTL', rule.target)
        WHEN class.relname IN ('cachekit_changes', 'cachekit_followers', 'cachekit_shapes', 'cachekit_trimmed') THEN
          format('%s is part of the log; name tables of your own', rule.target)
        WHEN elsewhere.schema IS NOT NULL THEN
          format('the changes of %s are logged in the schema %s; put that first on the search path', rule.target, elsewhere.schema)
        ELSE (
          SELECT CASE
            WHEN attname IS NULL THEN format(
              'the table %s has no column "%s"; its columns are %s', rule.target, used,
              (SELECT string_agg(attname, ', ' ORDER BY attnum) FROM pg_attribute
                WHERE attrelid = class.oid AND attnum > 0 AND NOT attisdropped))
            WHEN attgenerated = 'v' THEN format(
              'the column "%s" of %s is virtual, so a trigger cannot read it; make it STORED', used, rule.target)
            ELSE format(
              'the column "%s" of %s has the type %s, which cannot be rendered as in a key; name a column '
              'of an integer type, text, varchar, uuid, boolean, date or an enum, a generated one if need be',
              used, rule.target, format_type(atttypid, atttypmod))
          END
          FROM unnest(rule.used) AS used
          LEFT JOIN pg_attribute ON attrelid = class.oid AND attname = used AND attnum > 0 AND NOT attisdropped
          WHERE attname IS NULL OR attgenerated = 'v' OR used = ANY (rule.logged) AND NOT EXISTS (
            -- A domain has the output function of the type beneath it.
            SELECT FROM pg_type AS whole
            JOIN pg_type AS item ON item.oid = CASE whole.typcategory WHEN 'A' THEN whole.typelem ELSE whole.oid END
            JOIN pg_proc AS output ON output.oid = item.typoutput
            WHERE whole.oid = atttypid AND output.prosrc IN (
              'int2out', 'int4out', 'int8out', 'textout', 'varcharout', 'uuid_out', 'boolout', 'date_out', 'enum_out'))
          LIMIT 1)
      END
      FROM (SELECT to_regclass(rule.target) AS oid) AS named LEFT JOIN pg_class AS class ON class.oid = named.oid
      LEFT JOIN LATERAL (
        SELECT relnamespace::regnamespace FROM pg_trigger JOIN pg_proc AS called ON called.oid = tgfoid
        JOIN pg_class AS log ON log.relnamespace = pronamespace AND log.relname = 'cachekit_changes'
        WHERE tgrelid = class.oid AND tgname = rule.name AND NOT pg_table_is_visible(log.oid)
      ) AS elsewhere (schema) ON true
