DO $cachekit$
-- Logs changes to these tables, so that cachekit can evict what was built from them.
DECLARE
  home name;
  rule record;
  message text;
  relation regclass;
  created regclass[] := ARRAY[]::regclass[];
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('cachekit_changes'));
  SELECT nspname INTO home FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE relname = 'cachekit_changes' AND pg_table_is_visible(pg_class.oid);

  FOR rule IN SELECT * FROM (VALUES
    ('cachekit_46cfcc88a23964fc', '"users"', ARRAY['name']::text[], ARRAY['name']::text[], '["users",["name"],["key:{name:lower}"]]', '
DECLARE
  logged text;
BEGIN
  BEGIN
    logged := CASE
      WHEN TG_OP = ''INSERT'' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(NEW."name"))::text
      WHEN TG_OP = ''DELETE'' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(OLD."name"))::text
      WHEN pg_catalog.record_image_eq(ROW(OLD."name"), ROW(NEW."name")) THEN ''[]''
      ELSE pg_catalog.json_build_array(pg_catalog.json_build_array(OLD."name"), pg_catalog.json_build_array(NEW."name"))::text END;
  EXCEPTION WHEN OTHERS THEN
    BEGIN
      -- This session has a plan from before a column changed its type.
      EXECUTE ''SELECT CASE
      WHEN $1 = ''''INSERT'''' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(($3)."name"))::text
      WHEN $1 = ''''DELETE'''' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(($2)."name"))::text
      WHEN pg_catalog.record_image_eq(ROW(($2)."name"), ROW(($3)."name")) THEN ''''[]''''
      ELSE pg_catalog.json_build_array(pg_catalog.json_build_array(($2)."name"), pg_catalog.json_build_array(($3)."name"))::text END'' INTO logged USING TG_OP, OLD, NEW;
    EXCEPTION WHEN OTHERS THEN
      -- A column was renamed or dropped. The write goes on, and NULL evicts all of these names.
      NULL;
    END;
  END;
  IF logged IS DISTINCT FROM ''[]'' THEN
    INSERT INTO cachekit_changes (rule, rows)
    VALUES (5102521790043350268, CASE WHEN pg_catalog.octet_length(logged) <= 1048576 THEN logged END);
  END IF;
  RETURN NULL;
END
'),
    ('cachekit_7448b6a7ab2b924d', '"users"', ARRAY['id']::text[], ARRAY['id']::text[], '["users",null,["user:{id}"]]', '
DECLARE
  logged text;
BEGIN
  BEGIN
    logged := CASE
      WHEN TG_OP = ''INSERT'' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(NEW."id"))::text
      WHEN TG_OP = ''DELETE'' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(OLD."id"))::text
      ELSE pg_catalog.json_build_array(pg_catalog.json_build_array(OLD."id"), pg_catalog.json_build_array(NEW."id"))::text END;
  EXCEPTION WHEN OTHERS THEN
    BEGIN
      -- This session has a plan from before a column changed its type.
      EXECUTE ''SELECT CASE
      WHEN $1 = ''''INSERT'''' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(($3)."id"))::text
      WHEN $1 = ''''DELETE'''' THEN pg_catalog.json_build_array(pg_catalog.json_build_array(($2)."id"))::text
      ELSE pg_catalog.json_build_array(pg_catalog.json_build_array(($2)."id"), pg_catalog.json_build_array(($3)."id"))::text END'' INTO logged USING TG_OP, OLD, NEW;
    EXCEPTION WHEN OTHERS THEN
      -- A column was renamed or dropped. The write goes on, and NULL evicts all of these names.
      NULL;
    END;
  END;
  IF logged IS DISTINCT FROM ''[]'' THEN
    INSERT INTO cachekit_changes (rule, rows)
    VALUES (8379147937970360909, CASE WHEN pg_catalog.octet_length(logged) <= 1048576 THEN logged END);
  END IF;
  RETURN NULL;
END
')
  ) AS rule (name, target, used, logged, declaration, body)
  LOOP
    message := (
      SELECT CASE
        WHEN current_setting('server_version_num')::int < 130000 THEN
          'following changes takes PostgreSQL 13 or later'
        WHEN pg_is_in_recovery() THEN
          'the database is a standby; give the URL of the primary'
        WHEN class.oid IS NULL THEN
          format('the table %s does not exist; create it first, or add its schema to its name', rule.target)
        WHEN class.relkind NOT IN ('r', 'p') THEN
          format('%s is not a table; name the tables that it is built from', rule.target)
        WHEN class.relname IN ('cachekit_changes', 'cachekit_followers', 'cachekit_trimmed') THEN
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
    );
    IF message IS NOT NULL THEN
      RAISE EXCEPTION USING MESSAGE = message;
    END IF;
    CONTINUE WHEN (
      WITH RECURSIVE family (member, depth) AS (
        SELECT to_regclass(rule.target)::oid, 0
        UNION SELECT inhrelid, depth + 1 FROM pg_inherits JOIN family ON inhparent = member
      )
      SELECT format('the trigger for %s on %s %s; run `install`, or the migration that `sql` gives',
        rule.declaration::json -> 2, member::regclass, fault)
      FROM family
      LEFT JOIN pg_trigger ON tgrelid = member AND tgname = rule.name
      LEFT JOIN pg_proc AS called ON called.oid = tgfoid,
      LATERAL (SELECT CASE
        WHEN tgname IS NULL AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = member AND tgname LIKE 'cachekit%')
          THEN 'is missing, and those that are there were made for different templates or columns'
        WHEN tgname IS NULL THEN 'is missing'
        WHEN tgenabled = 'D' THEN 'is disabled'
        WHEN tgenabled <> 'A' THEN 'is disabled in some sessions, since it is not ENABLE ALWAYS'
        -- 29 is AFTER INSERT OR UPDATE OR DELETE, FOR EACH ROW.
        WHEN tgtype <> 29 OR tgqual IS NOT NULL OR tgattr::text <> '' OR NOT prosecdef
          OR translate(prosrc, chr(13), '') <> translate(rule.body, chr(13), '')
          OR proconfig IS DISTINCT FROM ARRAY[format('search_path=pg_catalog, %s, pg_temp', pronamespace::regnamespace)]
          THEN 'is different from what these templates need'
        WHEN to_regclass('cachekit_changes') IS NULL THEN 'has no table cachekit_changes'
        WHEN to_regclass('cachekit_trimmed') IS NULL THEN 'has no table cachekit_trimmed'
        WHEN to_regclass('cachekit_followers') IS NULL THEN 'has no table cachekit_followers'
        WHEN NOT has_table_privilege(proowner, to_regclass('cachekit_changes'), 'INSERT')
          THEN format('makes writes fail, since its function''s owner %s may not insert into cachekit_changes', proowner::regrole)
      END) AS found (fault)
      WHERE fault IS NOT NULL ORDER BY depth LIMIT 1
    ) IS NULL;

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
    IF NOT has_table_privilege('cachekit_changes', 'INSERT') THEN
      RAISE insufficient_privilege USING MESSAGE = 'permission denied to insert into cachekit_changes';
    END IF;

    -- It runs with its owner's rights, so a writer needs none on the log.
    EXECUTE format(
      'CREATE OR REPLACE FUNCTION %1$I.%2$I() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
      'SET search_path = pg_catalog, %1$I, pg_temp AS %3$L', home, rule.name, rule.body);
    EXECUTE format('ALTER FUNCTION %I.%I() OWNER TO CURRENT_USER', home, rule.name);
    EXECUTE format('COMMENT ON FUNCTION %I.%I() IS %L', home, rule.name, rule.declaration);

    FOR relation IN 
      -- Partitions get a copy of the trigger, now and later. Tables that inherit need their own.
      WITH RECURSIVE heirs (heir) AS (
        SELECT to_regclass(rule.target)::oid
        UNION SELECT inhrelid FROM pg_inherits JOIN heirs ON inhparent = heir
          JOIN pg_class ON pg_class.oid = inhrelid AND NOT relispartition
      ) SELECT heir FROM heirs
    LOOP
      IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgname = rule.name) THEN
        EXECUTE format('DROP TRIGGER %I ON %s', rule.name, relation);
      END IF;
      EXECUTE format(
        'CREATE TRIGGER %2$I AFTER INSERT OR UPDATE OR DELETE ON %3$s FOR EACH ROW EXECUTE FUNCTION %1$I.%2$I()',
        home, rule.name, relation);
      EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', relation, rule.name);
    END LOOP;
  END LOOP;

  -- Default privileges may open every new table to others, as Supabase's do to its web API.
  FOR message IN
    SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', oid::regclass,
      CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END)
    FROM pg_class, aclexplode(relacl) acl WHERE oid = ANY (created) AND acl.grantee <> relowner
  LOOP
    EXECUTE message;
  END LOOP;
EXCEPTION WHEN insufficient_privilege OR invalid_schema_name THEN
  RAISE EXCEPTION '%; install as a role that owns the tables and any cachekit_ functions, and may create others in the first schema of its search path', SQLERRM;
END
$cachekit$;
