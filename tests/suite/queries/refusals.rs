//! Whatever cannot be followed is refused, with its reason.

use super::*;

server_tests! {
    async fn a_users_function_is_found_wherever_it_hides_on_postgres() {
        let (_server, node) = site(&format!(
            "{BLOG}; CREATE FUNCTION peek(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT count(*)::int FROM likes';
             CREATE FUNCTION near(int, int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT peek($1) = $2';
             CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = near);
             CREATE VIEW inner_view AS SELECT id, peek(id) FROM users; CREATE VIEW outer_view AS TABLE inner_view;
             CREATE AGGREGATE total(int) (SFUNC = int4pl, STYPE = int, FINALFUNC = peek);
             CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE moods (mood mood[]);
             CREATE FUNCTION tell(mood) RETURNS json IMMUTABLE LANGUAGE sql AS 'SELECT to_json(peek(1))';
             CREATE CAST (mood AS json) WITH FUNCTION tell"
        )).await;
        for (sql, name) in [
            ("SELECT id FROM outer_view", "peek()"),
            ("SELECT FROM users WHERE id === 1", "the operator ==="),
            ("SELECT FROM users WHERE id === ANY (SELECT 1)", "the operator ==="),
            ("VALUES (1), (peek(1))", "peek()"),
            ("TABLE users LIMIT peek(1)", "peek()"),
            ("SELECT sum(id) OVER (ROWS peek(1) PRECEDING) FROM users", "peek()"),
            ("SELECT * FROM peek(1)", "peek()"),
            ("SELECT total(id) FROM users", "total()"),
            ("SELECT json_agg(m) FROM (TABLE moods) AS m", "tell()"),
        ] {
            assert_eq!(node.refusal(sql, &[]).await, Refusal::UserFunction(name.into()), "{sql}");
        }
    }

    async fn the_clock_and_the_time_zone_are_refused_in_every_spelling_on_postgres() {
        let (_server, node) = site("CREATE TABLE t (at timestamptz, day date, word text); CREATE VIEW recent AS SELECT now() - at FROM t").await;
        for clock in [
            "now()", "CURRENT_DATE", "LOCALTIME", "clock_timestamp()", "age(day::timestamp)", "(TABLE recent)", "at > 'now'",
            "day = ' ToDay '", "timestamp 'tomorrow 10:00'", "'yesterday'::date", r"at > E'n\157w'", "at > $$now$$", "at > 'no'\n'w'",
            r"at > U&'\006Eow'", "at = ANY ('{now}')", "at <@ '[now,)'::tstzrange", "'(n\"o\"w,,)'::t", "'10:00'::timetz",
            "word::date", "'now'::text::timestamp", "ARRAY[word]::date[]", "'é' || word = 'x' AND at > 'now'",
        ] {
            let refusal = node.refusal(&format!("SELECT {clock} FROM t"), &[]).await;
            assert!(matches!(refusal, Refusal::Clock(_)), "{clock}: {refusal}");
        }
        for zoned in ["at::date", "at > day", "day::timestamptz", "at + interval '1 day'", "date_trunc('day', at)", "at::text", "t::text", "word || at", "to_char(at, 'HH')"] {
            let refusal = node.refusal(&format!("SELECT {zoned} FROM t"), &[]).await;
            assert!(matches!(refusal, Refusal::TimeZone(_)), "{zoned}: {refusal}");
        }
        let fixed = "SELECT (at AT TIME ZONE 'UTC')::date AS today, word = 'now' FROM t WHERE at > $1 AND day > '2020-01-01'";
        node.check(fixed, &[("timestamptz", Some("2020-01-01"))], &[], &["INSERT INTO t VALUES (now(), now())"]).await;
    }

    async fn each_other_refusal_names_its_cause_on_postgres() {
        let (server, node) = site(&format!(
            "{BLOG}; CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM likes; CREATE SEQUENCE numbers;
             CREATE EXTENSION hstore;
             CREATE TABLE secrets (id int); ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
             CREATE TABLE parent (id int); CREATE TABLE heir () INHERITS (parent); CREATE TABLE nested (it users);
             CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER far FOREIGN DATA WRAPPER nothing;
             CREATE TABLE spread (id int) PARTITION BY LIST (id); CREATE FOREIGN TABLE away PARTITION OF spread DEFAULT SERVER far"
        )).await;
        psql(&server, "CREATE TABLE later (id int)");
        for (sql, reason) in [
            ("TABLE later", "later has no trigger"),
            ("TABLE totals", "totals is a materialized view"),
            ("TABLE away", "away has rows on another server"),
            ("TABLE spread", "spread has rows on another server"),
            ("TABLE numbers", "numbers is a catalog or a sequence"),
            ("SELECT FROM pg_tables", "is a catalog or a sequence"),
            ("TABLE secrets", "secrets has row security"),
            ("TABLE parent", "other tables inherit from parent"),
            ("TABLE nested", "the type users can change without a write"),
            ("SELECT 'users'::regclass", "the type regclass"),
            ("TABLE users FOR SHARE", "it locks rows"),
            ("SELECT * FROM users TABLESAMPLE system (1)", "a sample"),
            ("SELECT xmin FROM users", "a system column"),
            ("SELECT random()", "random() is volatile"),
            ("SELECT current_setting('x.tenant')", "current_setting() depends on the session"),
            ("SELECT hstore(users) FROM users", "hstore depends on the session"),
            ("SELECT users #= 'name=>now' FROM users", "the operator #= depends on the session"),
            ("SELECT current_user", "CURRENT_USER or the like depends on the session"),
            ("SELECT xmlconcat(NULL, NULL)", "not known here (XML"),
            ("SELECT nothing FROM users", "column \"nothing\" does not exist"),
            ("SELECT '\0'", "NUL"),
        ] {
            let refusal = node.refusal(sql, &[]).await.to_string();
            assert!(refusal.contains(reason), "{sql}: {refusal}");
        }
        node.check("SELECT * FROM ONLY parent", &[], &["INSERT INTO heir VALUES (1)"], &["INSERT INTO parent VALUES (1)"]).await;
    }

    async fn analysing_a_statement_never_runs_it_on_postgres() {
        let (server, node) = site(&format!(
            "{BLOG}; CREATE FUNCTION alarm() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE LOG 'alarm %', 'rang'; RETURN 1; END $$;
             CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM likes'"
        )).await;
        for (sql, refusal) in [
            ("SELECT alarm()", Refusal::UserFunction("alarm()".into())),
            ("SELECT wipe()", Refusal::UserFunction("wipe()".into())),
            ("DELETE FROM likes", Refusal::NotARead),
            ("BEGIN", Refusal::NotARead),
            ("", Refusal::NotARead),
            ("WITH gone AS (DELETE FROM likes RETURNING alarm()) SELECT 1", Refusal::NotARead),
            ("WITH it AS (SELECT 1) INSERT INTO likes VALUES (alarm(), 1)", Refusal::NotARead),
            ("SELECT alarm() INTO copied", Refusal::NotARead),
            ("SELECT 1; SELECT alarm()", Refusal::SeveralStatements),
            ("SELECT 1) SELECT), b AS (SELECT alarm()) SELECT * FROM b, (SELECT FROM (SELECT", Refusal::Invalid("syntax error at or near \")\"".into())),
        ] {
            assert_eq!(node.refusal(sql, &[]).await, refusal, "{sql}");
        }
        assert_eq!(psql(&server, "SELECT count(*), to_regclass('copied') FROM likes"), "2|");
        assert!(!server.log().contains("alarm rang"));
        psql(&server, "SELECT alarm()");
        assert!(server.log().contains("alarm rang"));
    }
}
