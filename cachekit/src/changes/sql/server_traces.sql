extract(epoch FROM pg_postmaster_start_time()),
    -- Recovery from a crash resets the statistics. Before version 15, reading them is slow, so it is
    -- done only where a crash empties the log.
    CASE WHEN current_setting('server_version_num')::int >= 150000
      OR (SELECT relpersistence = 'u' FROM pg_class WHERE oid = to_regclass('cachekit_changes'))
      THEN extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()) END,
    pg_relation_filenode(to_regclass('cachekit_changes'))
