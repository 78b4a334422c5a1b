-- Logs changes to these tables, so that cachekit can evict what was built from them.
DECLARE
  home name;
  rule record;
  message text;
  relation regclass;
  created regclass[] := ARRAY[]::regclass[];
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('cachekit_changes'));
  home := ({home});
  IF pg_is_in_recovery() THEN
    RAISE EXCEPTION 'the database is a standby; give the URL of the primary';
  END IF;
  FOR rule IN SELECT * FROM {named}
  LOOP
    message := ({table_fault}    );
    IF message IS NOT NULL THEN
      RAISE EXCEPTION USING MESSAGE = message;
    END IF;
  END LOOP;

  IF home IS NULL THEN
    -- With a replica identity, rows can be deleted where all tables are published.
    CREATE TABLE cachekit_changes (
      xid xid8 NOT NULL DEFAULT pg_current_xact_id(), rule bigint NOT NULL, rows text);
    CREATE INDEX ON cachekit_changes (xid);
    ALTER TABLE cachekit_changes REPLICA IDENTITY FULL;
    home := current_schema();
    created := created || to_regclass('cachekit_changes');
  END IF;
  IF to_regclass('cachekit_trimmed') IS NULL THEN
    CREATE TABLE cachekit_trimmed (is_only boolean PRIMARY KEY, xid xid8 NOT NULL);
    created := created || to_regclass('cachekit_trimmed');
  END IF;
  IF to_regclass('cachekit_followers') IS NULL THEN
    CREATE TABLE cachekit_followers (
      id bigint PRIMARY KEY, name text NOT NULL, declarations text NOT NULL,
      needs_from xid8 NOT NULL, caught_up timestamptz NOT NULL, seen timestamptz NOT NULL);
    created := created || to_regclass('cachekit_followers');
  END IF;

  FOR rule IN SELECT * FROM {rules}
  LOOP
    -- A table that had this name could not become a partition while it has the trigger.
    FOR relation IN SELECT tgrelid FROM ({carriers}    ) AS carriers WHERE NOT is_in_family
    LOOP
      BEGIN
        EXECUTE format('LOCK TABLE %s NOWAIT; DROP TRIGGER %I ON %1$s', relation, rule.name);
      EXCEPTION WHEN lock_not_available THEN
        -- It does no harm until the next time.
        NULL;
      END;
    END LOOP;
    -- A dump may leave out comments, and a function's says which table it was made for.
    FOR message IN
      SELECT format('COMMENT ON FUNCTION %s IS %L', oid::regprocedure, rule.declaration) FROM pg_proc
      WHERE proname = rule.name AND pg_function_is_visible(oid) AND pg_has_role(proowner, 'USAGE')
        AND obj_description(oid, 'pg_proc') IS NULL
    LOOP
      EXECUTE message;
    END LOOP;
    CONTINUE WHEN ({trigger_fault}    ) IS NULL;

    IF NOT has_table_privilege('cachekit_changes', 'INSERT') THEN
      RAISE insufficient_privilege USING MESSAGE = 'permission denied to insert into cachekit_changes';
    END IF;

    -- It runs with its owner's rights, so a writer needs none on the log.
    EXECUTE format(
      'CREATE OR REPLACE FUNCTION %1$I.%2$I() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
      'SET search_path = pg_catalog, %1$I, pg_temp AS %3$L', home, rule.name, rule.body);
    EXECUTE format('ALTER FUNCTION %I.%I() OWNER TO CURRENT_USER', home, rule.name);
    EXECUTE format('COMMENT ON FUNCTION %I.%I() IS %L', home, rule.name, rule.declaration);

    FOR relation IN SELECT tgrelid FROM ({carriers}    ) AS carriers WHERE is_in_family
    LOOP
      EXECUTE format('DROP TRIGGER %I ON %s', rule.name, relation);
    END LOOP;
    FOR relation IN {holders}    LOOP
      -- It may be a partition, and have a copy.
      IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgname = rule.name) THEN
        EXECUTE format(
          'CREATE TRIGGER %2$I AFTER INSERT OR UPDATE OR DELETE ON %3$s FOR EACH ROW EXECUTE FUNCTION %1$I.%2$I()',
          home, rule.name, relation);
      END IF;
      EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', relation, rule.name);
    END LOOP;
  END LOOP;
{derived}
  -- Default privileges may open every new table to others, as Supabase's do to its web API.
  FOR message IN
    SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', oid::regclass,
      CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END)
    FROM pg_class, aclexplode(relacl) acl WHERE oid = ANY (created) AND acl.grantee <> relowner
  LOOP
    EXECUTE message;
  END LOOP;

  -- Whoever may execute a function can put it on a table of their own, and there make it run their
  -- code with its owner's rights. Those of other templates are closed too.
  FOR message IN
    SELECT format(CASE WHEN is_lacking THEN 'GRANT EXECUTE ON FUNCTION %s TO %s'
      ELSE 'REVOKE ALL ON FUNCTION %s FROM %s CASCADE' END, function, role)
    FROM ({executors}    ) AS executors WHERE (is_lacking OR is_excess) AND pg_has_role(owner, 'USAGE')
  LOOP
    EXECUTE message;
  END LOOP;

  -- A subscriber stops at a row of a table that it lacks, and an unlogged table is never published.
  -- A crash empties it, but followers notice a crash, and then evict all.
  FOR relation IN SELECT published.relation FROM ({published}    ) AS published
  LOOP
    BEGIN
      -- Writers wait while the table is copied. Before version 15, a follower of an older release
      -- that is running now would not notice a crash.
      IF relation = ANY (created)
        OR pg_relation_size(relation) < 67108864 AND current_setting('server_version_num')::int >= 150000
      THEN
        EXECUTE format('ALTER TABLE %s SET UNLOGGED', relation);
      END IF;
    EXCEPTION WHEN insufficient_privilege OR lock_not_available OR deadlock_detected THEN
      -- Followers warn of it.
      NULL;
    END;
  END LOOP;
EXCEPTION WHEN insufficient_privilege OR invalid_schema_name THEN
  RAISE EXCEPTION '%; install as a role that owns the tables and any cachekit_ functions, and may create others in the first schema of its search path', SQLERRM;
END
