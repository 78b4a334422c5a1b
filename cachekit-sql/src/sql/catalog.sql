WITH RECURSIVE family (root, member) AS (
  SELECT oid, oid FROM unnest({relations}) AS oid
  UNION SELECT root, inhrelid FROM family JOIN pg_inherits ON inhparent = member
    JOIN pg_class ON pg_class.oid = inhrelid AND relispartition
), columns AS (
  SELECT * FROM pg_attribute WHERE attrelid = ANY ({relations}) AND attnum > 0 AND NOT attisdropped
), operators AS (
  SELECT * FROM pg_operator WHERE oid = ANY ({operators})
), types (oid, whole) AS (
  SELECT oid, 0::oid FROM (
    SELECT unnest({types}) UNION SELECT atttypid FROM columns UNION SELECT unnest(ARRAY[oprleft, oprright]) FROM operators
    UNION VALUES ('text'::regtype::oid), ('inet'::regtype::oid)) AS mentioned (oid)
  UNION SELECT part, oid FROM types JOIN pg_type USING (oid), LATERAL (
    SELECT typbasetype UNION ALL SELECT typelem WHERE typcategory = 'A'
    UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
    UNION ALL SELECT rngsubtype FROM pg_range WHERE typtype IN ('r', 'm')
      AND pg_type.oid IN (rngtypid, (to_jsonb(pg_range) ->> 'rngmultitypid')::oid)) AS parts (part)
  WHERE part <> 0
), functions AS (
  SELECT * FROM pg_proc WHERE oid = ANY ({functions} || ARRAY(
    SELECT oprcode::oid FROM operators
    UNION SELECT castfunc FROM pg_cast WHERE castsource IN (SELECT oid FROM types) AND casttarget = 'json'::regtype))
)
SELECT json_build_object(
  'relations', (SELECT coalesce(json_object_agg(class.oid, json_build_object(
    'name', relname,
    'schema', nspname,
    'words', CASE WHEN nspname = ANY ({schemas}) THEN relname::text ELSE nspname || '.' || relname END,
    'kind', CASE
      WHEN EXISTS (SELECT FROM family JOIN pg_class ON pg_class.oid = member WHERE root = class.oid AND relkind = 'f') THEN 'Foreign'
      WHEN relkind = 'v' THEN 'View'
      WHEN relkind = 'm' THEN 'MaterializedView'
      WHEN relkind IN ('r', 'p') AND class.oid >= 16384 THEN 'Table'
      ELSE 'Other' END,
    'has_row_security', relrowsecurity,
    'has_heirs', relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = class.oid),
    'family', ARRAY(SELECT member::int8 FROM family WHERE root = class.oid ORDER BY 1),
    'columns', (SELECT coalesce(json_object_agg(attnum - 1, json_build_object(
      'name', attname,
      'typed', json_build_array(atttypid::int8, attcollation::int8),
      'is_unique', EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indisunique AND indnkeyatts = 1 AND indkey[0] = attnum),
      'is_readable', has_column_privilege({role}, attrelid, attnum, 'SELECT') AND has_schema_privilege({role}, relnamespace, 'USAGE')
    )), '{{}}') FROM columns WHERE attrelid = class.oid)
  )), '{{}}') FROM pg_class AS class JOIN pg_namespace ON pg_namespace.oid = relnamespace WHERE class.oid = ANY ({relations})),

  'functions', (SELECT coalesce(json_object_agg(functions.oid, json_build_object(
    'name', proname,
    'sql', pronamespace::regnamespace || '.' || quote_ident(proname),
    'origin', CASE WHEN functions.oid < 16384 THEN '"BuiltIn"' ELSE coalesce((
      SELECT json_build_object('Extension', extname) FROM pg_depend JOIN pg_extension ON pg_extension.oid = refobjid
      WHERE classid = 'pg_proc'::regclass AND objid = functions.oid AND deptype = 'e'), '"User"') END,
    -- An aggregate's own mark says nothing of the functions that it runs.
    'volatility', (SELECT max(provolatile::text) FROM pg_proc WHERE oid = ANY (functions.oid || ARRAY(
      SELECT unnest(ARRAY[aggtransfn, aggfinalfn]::oid[]) FROM pg_aggregate WHERE aggfnoid = functions.oid))),
    'returns_set', proretset,
    'types', (proargtypes::oid[] || prorettype)::int8[]
  )), '{{}}') FROM functions),

  'operators', (SELECT coalesce(json_object_agg(oid, json_build_object(
    'name', oprname,
    'function', oprcode::oid::int8,
    'inputs', ARRAY[oprleft, oprright]::int8[],
    'families', ARRAY(SELECT amopfamily::int8 FROM pg_amop JOIN pg_am ON pg_am.oid = amopmethod WHERE amopopr = operators.oid AND amname = 'hash')
  )), '{{}}') FROM operators),

  'types', (SELECT json_object_agg(type.oid, json_build_object(
    'name', typname,
    'sql', typnamespace::regnamespace || '.' || quote_ident(typname),
    'form', CASE
      WHEN typtype = 'd' THEN json_build_object('Domain', typbasetype::int8)
      WHEN typcategory = 'A' THEN json_build_object('Array', typelem::int8)
      WHEN typtype = 'e' THEN json_build_object('Enum', (
        SELECT coalesce(json_object_agg(oid, enumlabel), '{{}}') FROM pg_enum WHERE enumtypid = type.oid))
      WHEN (SELECT relkind NOT IN ('c', 'v') FROM pg_class WHERE oid = typrelid) THEN json_build_object('RowOf', typrelid::int8)
      WHEN (SELECT prosrc IN ('textout', 'varcharout', 'bpcharout') FROM pg_proc WHERE oid = typoutput) THEN '"Text"'
      ELSE '"Other"' END,
    'array', typarray::int8,
    'parts', ARRAY(SELECT oid::int8 FROM types WHERE whole = type.oid),
    'to_json', (SELECT nullif(castfunc, 0)::int8 FROM pg_cast WHERE castsource = type.oid AND casttarget = 'json'::regtype),
    'equality', (
      SELECT json_build_object(
        'family', opcfamily::int8,
        'input', CASE typtype WHEN 'e' THEN type.oid ELSE opcintype END::int8,
        'operator', format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname))
      FROM pg_opclass JOIN pg_am ON pg_am.oid = opcmethod AND amname = 'hash'
      JOIN pg_amproc ON (amprocfamily, amproclefttype, amprocnum) = (opcfamily, opcintype, 2)
      JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype) = (opcfamily, opcintype, opcintype)
      JOIN pg_operator ON pg_operator.oid = amopopr
      WHERE opcdefault AND opcintype = CASE
        WHEN typtype = 'e' THEN 'anyenum'::regtype
        WHEN type.oid = 'varchar'::regtype THEN 'text'::regtype
        WHEN type.oid = 'cidr'::regtype THEN 'inet'::regtype
        ELSE type.oid END)
  )) FROM pg_type AS type WHERE oid = ANY (ARRAY(SELECT oid FROM types))),

  'collations', (SELECT coalesce(json_object_agg(oid, json_build_object(
    'sql', collnamespace::regnamespace || '.' || quote_ident(collname),
    'is_deterministic', collisdeterministic
  )), '{{}}') FROM pg_collation WHERE oid = ANY ({collations} || ARRAY(SELECT attcollation FROM columns))),

  'are_shapes_hidden', EXISTS (SELECT FROM pg_class WHERE oid = to_regclass('cachekit_shapes')
    AND NOT (has_table_privilege({role}, oid, 'SELECT') AND has_schema_privilege({role}, relnamespace, 'USAGE'))),
  'is_utf8', getdatabaseencoding() = 'UTF8')
