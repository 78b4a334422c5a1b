-- cachekit keys 1 %1$s
DECLARE
  logged text;
BEGIN
  BEGIN
    IF TG_OP = 'UPDATE' THEN
      logged := %4$s;
    ELSIF TG_OP = 'INSERT' THEN
      logged := %2$s;
    ELSE
      logged := %3$s;
    END IF;
  EXCEPTION WHEN OTHERS THEN
    BEGIN
      -- This session has a plan from before a column changed its type.
      EXECUTE pg_catalog.concat('SELECT ', CASE TG_OP WHEN 'UPDATE' THEN %4$L WHEN 'INSERT' THEN %2$L ELSE %3$L END,
        ' FROM (SELECT ($1).*) AS old, (SELECT ($2).*) AS new') INTO logged USING old, new;
    EXCEPTION WHEN OTHERS THEN
      -- A column was renamed or dropped. The write goes on, and NULL evicts all that read this table.
      NULL;
    END;
  END;
  INSERT INTO %5$s (rule, rows) VALUES (%6$s, logged);
  RETURN NULL;
END
