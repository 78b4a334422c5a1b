BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('cachekit_changes'));
{statements}
EXCEPTION WHEN insufficient_privilege THEN
  RAISE EXCEPTION '%; use a role that owns the table and its cachekit_ function, and may create others beside the log', SQLERRM;
END
