
  IF to_regclass('cachekit_shapes') IS NULL THEN
    EXECUTE format(
      'CREATE TABLE %I.cachekit_shapes (rule bigint, id bigint, shape text NOT NULL, PRIMARY KEY (rule, id))', home);
    created := created || to_regclass('cachekit_shapes');
  END IF;
{mend}
  -- A dump may leave out comments, and a function's says which table it was made for.
  FOR message IN
    SELECT format('COMMENT ON FUNCTION %s IS %L', pg_proc.oid::regprocedure, json_build_array(label, 'keys'))
    FROM ({chosen}    ) AS target JOIN pg_proc ON proname = function_name::name
    WHERE pg_function_is_visible(pg_proc.oid) AND pg_has_role(proowner, 'USAGE') AND obj_description(pg_proc.oid, 'pg_proc') IS NULL
  LOOP
    EXECUTE message;
  END LOOP;
{sweep}
