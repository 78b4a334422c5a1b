
      -- The triggers that must go: of a table that is left out, from before a rename, or beside a new parent's.
      WITH triggers AS ({triggers}      ), chosen AS ({chosen}      )
      SELECT tgrelid, format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) AS command
      FROM triggers AS own JOIN pg_class AS target ON target.oid = tgrelid
      WHERE NOT is_copy AND pg_has_role(relowner, 'USAGE') AND (tgrelid, proname) NOT IN (SELECT oid, function_name::name FROM chosen) AND (
        tgrelid IN (SELECT oid FROM chosen) OR proname IN (SELECT function_name::name FROM chosen)
        OR {scope} AND (tgrelid IN ({excepted}) OR tgrelid IN (SELECT tgrelid FROM triggers WHERE is_copy)))
