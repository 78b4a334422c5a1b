
      -- The tables whose own trigger is this rule's: its table with the heirs and partitions, and
      -- any in that schema that had the name before. A partition's copy goes with its parent's.
      WITH RECURSIVE family (member) AS (
        SELECT to_regclass(rule.target)::oid
        UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = member
      ) SELECT tgrelid, member IS NOT NULL AS is_in_family
      FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid LEFT JOIN family ON member = tgrelid
      WHERE tgname = rule.name AND tgparentid = 0 AND (
        member IS NOT NULL
        OR relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass(rule.target))
          AND pg_has_role(relowner, 'USAGE') AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = tgrelid))
