SELECT 'table of ' || name, concat_ws(' ',
    -- Renaming a table or its schema rewrites these rows, so that shows even once it has been undone.
    -- Nothing tells that from a grant on the schema.
    class.oid, (SELECT xmin FROM pg_type WHERE oid = class.reltype),
    home.oid, has_schema_privilege(home.oid, 'USAGE'), (SELECT xmin FROM pg_namespace WHERE oid = class.relnamespace),
    ARRAY(
      SELECT concat_ws(' ', attcollation,
        -- A virtual column's values change with its expression, and an enum's with its labels.
        (SELECT oid FROM pg_attrdef WHERE attgenerated = 'v' AND adrelid = attrelid AND adnum = attnum),
        ARRAY(
          WITH RECURSIVE types (oid) AS (
            SELECT atttypid
            UNION SELECT greatest(typbasetype, typelem) FROM pg_type JOIN types USING (oid)
          ) SELECT pg_enum.xmin::text FROM pg_enum JOIN types ON enumtypid = types.oid ORDER BY pg_enum.oid))
      FROM pg_attribute WHERE attrelid = class.oid AND attnum > 0 ORDER BY attnum))
FROM {tables}
