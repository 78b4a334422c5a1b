
    -- For each of our functions, the other roles that may execute it, and those that need to.
    -- Only adding a partition needs that, since it copies the trigger. A write does not.
    SELECT called.oid::regprocedure AS function, proowner::regrole AS owner, needs, may,
      CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END AS role
    FROM pg_proc AS called, LATERAL (
      SELECT role, bool_or(needs) AS needs, bool_or(NOT needs) AS may FROM (
        SELECT grantee, false FROM aclexplode(coalesce(proacl, acldefault('f', proowner)))
        UNION ALL SELECT relowner, true FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid
        WHERE tgfoid = called.oid AND relkind = 'p' AND relpersistence <> 't'
      ) AS listed (role, needs) WHERE role <> proowner GROUP BY role
    ) AS roles
    WHERE proname ~ '^cachekit_[0-9a-f]{16}$' AND prosecdef
