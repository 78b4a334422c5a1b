
        -- Why `own`, a trigger of `target`, misses some writes to it, or NULL.
        WITH RECURSIVE family (member) AS (
          SELECT target.oid
          UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = member WHERE target.relkind = 'p'
        )
        SELECT format('the trigger on %s %s', member::regclass, fault)
        FROM family LEFT JOIN LATERAL (SELECT * FROM ({triggers}        ) AS it WHERE tgrelid = member AND tgfoid = own.tgfoid OFFSET 0) AS copy ON true,
        LATERAL (SELECT CASE
          WHEN copy.tgname IS NULL THEN 'is missing'
          WHEN NOT copy.is_sound THEN 'is disabled or altered'
          WHEN NOT has_table_privilege(copy.proowner, to_regclass('cachekit_changes'), 'INSERT')
            THEN format('makes writes fail, since its function''s owner %s may not insert into cachekit_changes', copy.proowner::regrole)
        END) AS found (fault)
        WHERE fault IS NOT NULL ORDER BY member <> target.oid LIMIT 1
