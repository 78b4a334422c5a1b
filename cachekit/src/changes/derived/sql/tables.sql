SELECT json_build_array(target.oid::int8, label, ('x' || right(own.proname, 16))::bit(64)::bigint, own.tgfoid::int8,
  (SELECT substring(prosrc FROM E'^-- cachekit keys 1 ([^\r\n]*)') FROM pg_proc WHERE oid = own.tgfoid),
  own.fault, definition.declaration)
FROM ({targets}) AS target
LEFT JOIN LATERAL (
  SELECT own.*, ({fault}  ) AS fault FROM ({triggers}  ) AS own WHERE tgrelid = target.oid ORDER BY fault DESC, tgname LIMIT 1
) AS own ON true,
LATERAL ({definition}) AS definition
WHERE {condition}
ORDER BY label
