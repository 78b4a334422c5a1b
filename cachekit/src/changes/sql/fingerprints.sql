SELECT tgname, string_agg(concat_ws(' ',
    {server},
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
