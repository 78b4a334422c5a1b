
      -- The triggers that write keys to this search path's log. A partition has a copy of its parent's.
      SELECT fired.xmin AS version, called.xmin AS function_version, tgname, tgrelid, tgfoid, tgparentid <> 0 AS is_copy, proname, proowner,
        -- 29 is AFTER INSERT OR UPDATE OR DELETE, FOR EACH ROW.
        tgenabled = 'A' AND tgtype = 29 AND tgqual IS NULL AND tgattr::text = '' AND prosecdef
          AND proconfig IS NOT DISTINCT FROM ARRAY['search_path=pg_catalog, pg_temp'] AS is_sound
      FROM pg_trigger AS fired JOIN pg_proc AS called ON called.oid = tgfoid
      WHERE starts_with(tgname, 'cachekit_keys_')
        AND pronamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('cachekit_changes'))
