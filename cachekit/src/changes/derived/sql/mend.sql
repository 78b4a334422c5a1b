
  -- Each of these tables logs which of its columns change, and the hashes of its keys.
  DECLARE
    home name := ({home});
    statement text;
    needed record;
    function text;
  BEGIN
    FOR statement IN SELECT command FROM ({unwanted}    ) AS unwanted
    LOOP
      EXECUTE statement;
    END LOOP;

    FOR needed IN {needed}    LOOP
      IF NOT has_table_privilege('cachekit_changes', 'INSERT') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied to insert into cachekit_changes';
      END IF;
      -- No write that the old function logged may commit after a reader has seen the new one.
      EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', needed.relation);
      function := format('%I.%I()', home, needed.function_name);
      EXECUTE format(
        'CREATE OR REPLACE FUNCTION %1$s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
        'SET search_path = pg_catalog, pg_temp AS %2$L; ALTER FUNCTION %1$s OWNER TO CURRENT_USER; COMMENT ON FUNCTION %1$s IS %3$L',
        function, needed.body, json_build_array(needed.label, 'keys'));
      -- Nobody else may put it to use, but the owner of a partitioned table needs that to add partitions.
      FOR statement IN
        SELECT format('REVOKE ALL ON FUNCTION %s FROM %s CASCADE', function, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM pg_proc, aclexplode(coalesce(proacl, acldefault('f', proowner)))
        WHERE oid = to_regprocedure(function) AND grantee <> proowner
      LOOP
        EXECUTE statement;
      END LOOP;
      IF needed.relkind = 'p' THEN
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', function, needed.relowner::regrole);
      END IF;
      DELETE FROM cachekit_shapes AS shapes WHERE shapes.rule = ('x' || right(needed.function_name, 16))::bit(64)::bigint;

      CONTINUE WHEN needed.fault IS NULL;
      IF needed.tgname IS NOT NULL THEN
        EXECUTE format('DROP TRIGGER %I ON %s', needed.tgname, needed.relation);
      END IF;
      EXECUTE format(
        'CREATE TRIGGER %1$I AFTER INSERT OR UPDATE OR DELETE ON %2$s FOR EACH ROW EXECUTE FUNCTION %3$s; '
        'ALTER TABLE %2$s ENABLE ALWAYS TRIGGER %1$I', 'cachekit_keys_' || right(needed.function_name, 16), needed.relation, function);
    END LOOP;
  END;
