
  -- Each of these tables logs which of its columns change, and the hashes of its keys.
  IF to_regclass('cachekit_shapes') IS NULL THEN
    EXECUTE format(
      'CREATE TABLE %I.cachekit_shapes (rule bigint, id bigint, shape text NOT NULL, PRIMARY KEY (rule, id))', home);
    created := created || to_regclass('cachekit_shapes');
  END IF;
  DECLARE
    chosen oid[] := ARRAY({chosen}    );
    needed record;
  BEGIN
    -- These are not wanted, are from before a table was renamed, or double a new parent's.
    FOR message IN
      WITH triggers AS ({triggers}      ), targets AS ({targets}      )
      SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
      FROM triggers AS own JOIN targets AS target ON target.oid = tgrelid
      WHERE NOT is_copy AND pg_has_role(relowner, 'USAGE') AND (
        tgrelid IN ({excepted})
        OR proname <> function_name AND (tgrelid = ANY (chosen) OR proname IN (SELECT function_name FROM targets WHERE oid = ANY (chosen)))
        OR tgrelid <> ALL (chosen) AND tgrelid IN (SELECT tgrelid FROM triggers WHERE is_copy))
    LOOP
      EXECUTE message;
    END LOOP;

    FOR needed IN
      SELECT target.oid::regclass AS relation, label, function_name, body, own.tgname, fault
      FROM ({targets}      ) AS target
      LEFT JOIN ({triggers}      ) AS own ON tgrelid = target.oid AND proname = function_name
      LEFT JOIN LATERAL ({fault}      ) AS faults (fault) ON true,
      LATERAL ({definition}      ) AS definition
      WHERE target.oid = ANY (chosen) AND (fault IS NOT NULL OR NOT {is_current})
      ORDER BY target.oid
    LOOP
      IF NOT has_table_privilege('cachekit_changes', 'INSERT') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied to insert into cachekit_changes';
      END IF;
      -- No write that the old function logged may commit after a reader has seen the new one.
      EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', needed.relation);
      EXECUTE format(
        'CREATE OR REPLACE FUNCTION %1$I.%2$I() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
        'SET search_path = pg_catalog, pg_temp AS %3$L; ALTER FUNCTION %1$I.%2$I() OWNER TO CURRENT_USER',
        home, needed.function_name, needed.body);
      DELETE FROM cachekit_shapes AS shapes WHERE shapes.rule = ('x' || right(needed.function_name, 16))::bit(64)::bigint;
      CONTINUE WHEN needed.fault IS NULL;
      IF needed.tgname IS NOT NULL THEN
        EXECUTE format('DROP TRIGGER %I ON %s', needed.tgname, needed.relation);
      END IF;
      EXECUTE format(
        'CREATE TRIGGER %1$I AFTER INSERT OR UPDATE OR DELETE ON %2$s FOR EACH ROW EXECUTE FUNCTION %3$I.%4$I(); '
        'ALTER TABLE %2$s ENABLE ALWAYS TRIGGER %1$I',
        'cachekit_keys_' || right(needed.function_name, 16), needed.relation, home, needed.function_name);
    END LOOP;

    FOR message IN
      SELECT format('COMMENT ON FUNCTION %s IS %L', tgfoid::regprocedure, json_build_array(label, 'keys'))
      FROM ({targets}      ) AS target JOIN ({triggers}      ) AS own ON tgrelid = target.oid AND proname = function_name
      WHERE target.oid = ANY (chosen) AND pg_has_role(proowner, 'USAGE') AND obj_description(tgfoid, 'pg_proc') IS NULL
    LOOP
      EXECUTE message;
    END LOOP;
  END;
{sweep}
