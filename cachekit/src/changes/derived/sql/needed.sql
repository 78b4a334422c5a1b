
      -- The chosen tables whose triggers are not as they should be. Git may have changed a migration's line ends.
      SELECT target.oid::regclass AS relation, label, function_name, relkind, relowner, body, own.tgname, fault
      FROM ({chosen}      ) AS target
      LEFT JOIN LATERAL (SELECT * FROM ({triggers}      ) AS it WHERE tgrelid = target.oid AND proname = function_name OFFSET 0) AS own ON true
      LEFT JOIN LATERAL ({fault}      ) AS faults (fault) ON true,
      LATERAL ({definition}      ) AS definition
      WHERE fault IS NOT NULL
        OR (SELECT translate(prosrc, chr(13), '') FROM pg_proc WHERE oid = own.tgfoid) <> translate(body, chr(13), '')
      ORDER BY target.oid
