
  DECLARE
    command text;
  BEGIN
    FOR command IN
      SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM ({triggers}      ) AS own
      WHERE NOT is_copy AND tgrelid IN ({chosen}      )
    LOOP
      EXECUTE command;
    END LOOP;
  END;
{sweep}
