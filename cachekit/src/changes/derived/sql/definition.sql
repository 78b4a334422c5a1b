
      -- The trigger that the table `target` needs as it is now. `log` is the name of the log.
      WITH attributes AS (
        SELECT attnum, attname::text, atttypid, attlen, '."' || replace(attname, '"', '""') || '"' AS field,
          whole.typnamespace::regnamespace || '.' || quote_ident(whole.typname) AS type_name,
          collnamespace::regnamespace || '.' || quote_ident(collname) AS collation_name,
          atttypid IN ('text'::regtype, 'varchar'::regtype) AS is_text, collisdeterministic, whole.oid <> item.oid AS is_array,
          -- A domain has the output function of the type beneath it.
          (SELECT prosrc FROM pg_proc WHERE oid = item.typoutput) AS printer
        FROM pg_attribute JOIN pg_type AS whole ON whole.oid = atttypid
        JOIN pg_type AS item ON item.oid = CASE WHEN whole.typcategory = 'A' AND whole.typelem <> 0 THEN whole.typelem ELSE whole.oid END
        LEFT JOIN pg_collation ON pg_collation.oid = attcollation
        WHERE attrelid = target.oid AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'
      ), candidates (kind, attnum, rank) AS (
        SELECT CASE indkey[0] WHEN 0 THEN 'lower' ELSE 'value' END,
          -- This is read from the tree, since printing an expression locks its table.
          coalesce(nullif(indkey[0], 0), substring(indexprs::text
            FROM '^..FUNCEXPR :funcid 870 [^(]*..(?:RELABELTYPE :arg .)?VAR :varno 1 :varattno ([0-9]+) ')::int2),
          CASE WHEN indisunique THEN 1 ELSE 3 END
        FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid JOIN pg_am ON pg_am.oid = relam
        WHERE indrelid = target.oid AND amname IN ('btree', 'hash')
        UNION ALL SELECT 'value', conkey[1], 2 FROM pg_constraint WHERE conrelid = target.oid AND contype = 'f'
        UNION ALL SELECT 'items', attnum, 4 FROM attributes
      ), keys AS (
        SELECT kind, attname, field, coalesce(' COLLATE ' || collation_name, '') AS collated,
          row_number() OVER (ORDER BY min(rank), attname COLLATE "C", kind) AS place
        FROM candidates JOIN attributes USING (attnum)
        WHERE is_array = (kind = 'items') AND (kind <> 'lower' OR is_text AND collisdeterministic)
          AND (printer IN ('int2out', 'int4out', 'int8out', 'oidout', 'numeric_out', 'boolout', 'uuid_out', 'enum_out',
            'textout', 'varcharout', 'bpcharout', 'charout', 'byteaout', 'jsonb_out', 'inet_out', 'cidr_out',
            'macaddr_out', 'date_out', 'time_out', 'timestamp_out', 'timestamptz_out', 'interval_out')
            OR printer IN ('float4out', 'float8out') AND NOT is_array)
        GROUP BY kind, attname, field, collation_name ORDER BY place LIMIT 32
      ), changed AS (
        SELECT format('pg_catalog.array_to_string(ARRAY[%s]::text[], '','')', string_agg(format(
          E'\n        CASE WHEN %s%s THEN %L END',
          -- Comparing a large value would mean fetching it, so it counts as changed.
          CASE WHEN attlen = -1 THEN format('pg_catalog.pg_column_size(old%s) > 4096 OR ', field) END,
          format(CASE
            WHEN is_text THEN 'old%1$s::text COLLATE "C" IS DISTINCT FROM new%1$s::text'
            WHEN atttypid = ANY (ARRAY['int2', 'int4', 'int8', 'bool', 'uuid', 'date', 'timestamp', 'timestamptz']::regtype[])
              THEN 'old%1$s IS DISTINCT FROM new%1$s'
            -- This compares bytes, so it needs no `=`, and tells 1.0 from 1.00.
            ELSE 'NOT pg_catalog.record_image_eq(ROW(old%1$s), ROW(new%1$s))' END, field),
          to_json(attname)), ',' ORDER BY attnum)) AS expression
        FROM attributes
      ), entries AS (
        SELECT operation, format('pg_catalog.format(%L%s%s)',
          format('[%s,[%s]]', CASE operation WHEN 'UPDATE' THEN '[%s]' ELSE 'null' END, (
            SELECT string_agg(format('["%s",%s%s]', kind, replace(to_json(attname)::text, '%', '%%'),
              repeat(',%s', cardinality(images))), ',' ORDER BY place) FROM keys)),
          CASE operation WHEN 'UPDATE' THEN ', ' || (SELECT expression FROM changed) END,
          (SELECT string_agg(format(E',\n        ' || CASE kind
              WHEN 'value' THEN 'pg_catalog.hash_array_extended(ARRAY[%s%s], 0)'
              WHEN 'lower' THEN 'pg_catalog.hash_array_extended(ARRAY[pg_catalog.lower(%s::text%s)], 0)'
              ELSE 'CASE WHEN pg_catalog.pg_column_size(%1$s) > 16384 OR pg_catalog.cardinality(%1$s) > 256 THEN ''null'' '
                'ELSE pg_catalog.to_json(ARRAY(SELECT pg_catalog.hash_array_extended(ARRAY[item%2$s], 0) '
                'FROM pg_catalog.unnest(%1$s) AS item)) END' END, image || field, collated), '' ORDER BY place, image DESC)
            FROM keys, unnest(images) AS image)) AS expression
        FROM (VALUES ('INSERT', ARRAY['new']), ('DELETE', ARRAY['old']), ('UPDATE', ARRAY['old', 'new'])) AS operations (operation, images)
      ), declared AS (
        SELECT jsonb_build_object(
          'columns', ARRAY(SELECT jsonb_build_array(attname, type_name, collation_name) FROM attributes ORDER BY attnum),
          'keys', ARRAY(SELECT jsonb_build_array(kind, attname) FROM keys ORDER BY place)) AS declaration
      )
      SELECT declaration, format({template}, declaration,
        (SELECT expression FROM entries WHERE operation = 'INSERT'),
        (SELECT expression FROM entries WHERE operation = 'DELETE'),
        (SELECT expression FROM entries WHERE operation = 'UPDATE'),
        log, ('x' || right(function_name, 16))::bit(64)::bigint) AS body
      FROM declared
