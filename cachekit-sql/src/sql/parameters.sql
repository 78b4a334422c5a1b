-- Where the server infers a domain, a client sends the type beneath it.
WITH RECURSIVE types (ty, place, depth) AS (
  SELECT ty::pg_catalog.oid, place, 0
  FROM pg_catalog.pg_prepared_statements, pg_catalog.unnest(parameter_types) WITH ORDINALITY AS listed (ty, place)
  WHERE name OPERATOR(pg_catalog.=) '{name}'
  UNION ALL SELECT typbasetype, place, depth OPERATOR(pg_catalog.+) 1
  FROM types JOIN pg_catalog.pg_type ON oid OPERATOR(pg_catalog.=) ty AND typtype OPERATOR(pg_catalog.=) 'd'
)
SELECT DISTINCT ON (place) ty FROM types ORDER BY place, depth DESC;
DEALLOCATE {name}
