DECLARE
  rule record;
  relation regclass;
  doomed regprocedure;
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('cachekit_changes'));
  FOR rule IN SELECT * FROM {rules}
  LOOP
    FOR relation IN SELECT tgrelid FROM ({carriers}    ) AS carriers
    LOOP
      EXECUTE format('DROP TRIGGER %I ON %s', rule.name, relation);
    END LOOP;
    -- A table of this name in another schema may use it too. One that was renamed does not count.
    FOR doomed IN
      SELECT oid FROM pg_proc WHERE proname = rule.name AND NOT EXISTS (
        SELECT FROM pg_trigger WHERE tgfoid = pg_proc.oid
          AND (to_regclass(rule.target) IS NOT NULL OR NOT pg_function_is_visible(tgfoid)))
    LOOP
      EXECUTE format('DROP FUNCTION %s CASCADE', doomed);
    END LOOP;
  END LOOP;
{sweep}
  IF NOT EXISTS (SELECT FROM pg_proc WHERE proname ~ '^cachekit_[0-9a-f]{{16}}$' AND pg_function_is_visible(oid)) THEN
    DROP TABLE IF EXISTS cachekit_changes, cachekit_trimmed, cachekit_followers, cachekit_shapes;
  END IF;
EXCEPTION WHEN insufficient_privilege THEN
  RAISE EXCEPTION '%; uninstall as the role that installed', SQLERRM;
END
