
  -- The functions that no table uses any more, and their shapes.
  DECLARE
    unused record;
  BEGIN
    FOR unused IN
      SELECT oid::regprocedure AS function, proname FROM pg_proc
      WHERE proname ~ '^cachekit_[0-9a-f]{16}$' AND pg_function_is_visible(oid) AND pg_has_role(proowner, 'USAGE')
        AND oid NOT IN (SELECT tgfoid FROM pg_trigger) AND starts_with(prosrc, '-- cachekit keys ')
    LOOP
      EXECUTE format('DROP FUNCTION %s', unused.function);
      CONTINUE WHEN to_regclass('cachekit_shapes') IS NULL;
      DELETE FROM cachekit_shapes AS shapes WHERE shapes.rule = ('x' || right(unused.proname, 16))::bit(64)::bigint;
    END LOOP;
  END;
