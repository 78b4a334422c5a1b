
    -- For each of our functions, the other roles that may execute it, and those that need to. Only
    -- adding a partition needs that, since it copies the trigger. A write does not. It is given only
    -- to a role that owns a declared table. The owner of one in another search path keeps it.
    WITH uses AS ({uses}    ), roles AS (
      SELECT function, owner, grantee AS role, true AS may, false AS needs, false AS keeps
      FROM (SELECT DISTINCT function, owner FROM uses) AS ours JOIN pg_proc ON oid = function,
        aclexplode(coalesce(proacl, acldefault('f', proowner)))
      UNION ALL SELECT function, owner, relowner, false, (owner, relowner) IN (SELECT owner, relowner FROM uses WHERE is_declared), true
      FROM uses WHERE relkind = 'p'
    )
    SELECT function, owner, CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END AS role,
      bool_or(needs) AND NOT bool_or(may) AS is_lacking, bool_or(may) AND NOT bool_or(keeps) AS is_excess
    FROM roles WHERE role <> owner GROUP BY function, owner, roles.role
