SELECT tgname, string_agg(concat_ws(' ',
    extract(epoch FROM pg_postmaster_start_time()),
    -- Recovery from a crash resets the statistics. Before version 15, reading them is slow, so it is
    -- done only where a crash empties the log.
    CASE WHEN current_setting('server_version_num')::int >= 150000
      OR (SELECT relpersistence = 'u' FROM pg_class WHERE oid = to_regclass('cachekit_changes'))
      THEN extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()) END,
    pg_relation_filenode(to_regclass('cachekit_changes')),
    has_table_privilege(proowner, to_regclass('cachekit_changes'), 'INSERT'),
    (SELECT nspname FROM pg_namespace WHERE oid = pronamespace),
    fired.oid, fired.xmin, called.xmin, relnamespace, relname, relfilenode,
    ARRAY(SELECT inhrelid || ' ' || xmin FROM pg_inherits WHERE inhparent = tgrelid ORDER BY inhrelid),
    ARRAY(SELECT attname || ' ' || atttypid FROM pg_attribute WHERE attrelid = tgrelid AND attnum > 0 ORDER BY attnum)
  ), ',' ORDER BY fired.oid)
FROM pg_trigger AS fired
JOIN pg_proc AS called ON called.oid = tgfoid
JOIN pg_class ON pg_class.oid = tgrelid
WHERE tgname = ANY ({names}::name[]) AND pg_function_is_visible(tgfoid)
GROUP BY tgname
