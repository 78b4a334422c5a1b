//! The triggers' functions run with their owner's rights, so nobody else may put them to use.

use cachekit::CacheService;
use cachekit::changes::PostgresChanges;
use cachekit_tests::server::{self, Server, psql};

use super::{Followed, USERS, session_as, url_as, users};
use crate::support::Logs;

const FUNCTIONS: &str = "FROM pg_proc WHERE proname LIKE 'cachekit%'";

/// The login `guest` puts each function on a table of its own, whose column has a cast to JSON that
/// tells who runs it. Gives that role for each function that it could use.
async fn borrowed_roles(server: &Server) -> Vec<String> {
    let mut roles = Vec::new();
    for function in psql(server, &format!("SELECT oid::regprocedure {FUNCTIONS}")).lines() {
        let attempt = format!(
            "CREATE TYPE pg_temp.bait AS ENUM ('a');
             CREATE FUNCTION pg_temp.tell(pg_temp.bait) RETURNS json LANGUAGE sql
               AS $$ SELECT to_json(set_config('seen.role', current_user, false)) $$;
             CREATE CAST (pg_temp.bait AS json) WITH FUNCTION pg_temp.tell;
             CREATE TEMP TABLE own (id pg_temp.bait);
             CREATE TRIGGER own AFTER INSERT ON own FOR EACH ROW EXECUTE FUNCTION {function};
             INSERT INTO own VALUES ('a')"
        );
        let guest = session_as(server, "guest").await;
        match guest.batch_execute(&attempt).await {
            Ok(()) => roles.push(guest.query_one("SHOW seen.role", &[]).await.unwrap().get(0)),
            Err(error) => {
                let message = error.as_db_error().unwrap().message();
                assert!(message.starts_with("permission denied for function"), "{message}");
            }
        }
    }
    roles
}

fn open_functions(server: &Server) {
    psql(server, "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA public TO PUBLIC");
}

server_tests! {
    async fn no_other_login_can_use_a_function_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE ROLE guest LOGIN PASSWORD 'secret'; CREATE TABLE users (id int);
             ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO guest; GRANT INSERT ON users TO guest",
        );
        let changes = |template| PostgresChanges::new(&server.url).table("users", [template]);
        changes("user:{id}").install().await.unwrap();
        psql(&server, &changes("migrated:{id}").sql().unwrap());
        assert_eq!(borrowed_roles(&server).await, [""; 0]);

        let followed = Followed::in_process(&changes("user:{id}")).await;
        let write = "SET ROLE guest; INSERT INTO users VALUES (1)";
        assert_eq!(followed.evicted(&USERS, &server, write).await, ["user:1"]);
    }

    async fn install_closes_every_open_function_and_changes_nothing_else_on_postgres() {
        let (server, changes) = users().await;
        PostgresChanges::new(&server.url).table("users", ["retired:{id}"]).install().await.unwrap();
        psql(&server, "CREATE ROLE guest LOGIN PASSWORD 'secret'");
        open_functions(&server);
        assert_eq!(borrowed_roles(&server).await, ["cache"; 2]);

        let all_else = format!(
            "SELECT oid, prosrc, proconfig, proowner, (SELECT xmin FROM pg_trigger WHERE tgfoid = pg_proc.oid AND tgname = proname)
             {FUNCTIONS} ORDER BY oid"
        );
        let (before, writer) = (psql(&server, &all_else), session_as(&server, "cache").await);
        writer.batch_execute("BEGIN; LOCK users").await.unwrap();
        changes.install().await.unwrap();
        assert_eq!(borrowed_roles(&server).await, [""; 0]);
        assert_eq!(psql(&server, &all_else), before);
    }

    async fn a_role_that_cannot_close_a_function_starts_and_is_warned_on_postgres() {
        let (server, changes) = users().await;
        psql(&server, "CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT ALL ON ALL TABLES IN SCHEMA public TO app");
        open_functions(&server);
        let (logs, node) = (Logs::capture(), PostgresChanges::new(url_as(&server, "app")).table("users", ["user:{id}"]));
        let start = async || {
            node.install().await.unwrap();
            drop(node.follow(&CacheService::default()).await.unwrap());
            logs.count(&["WARN", "PUBLIC may execute", "run `install` as cache"])
        };
        assert_eq!(start().await, 2);
        changes.install().await.unwrap();
        assert_eq!(start().await, 2);
    }

    async fn a_trigger_that_a_stranger_made_earlier_is_warned_of_and_earns_no_right_on_postgres() {
        let ((server, changes), logs) = (users().await, Logs::capture());
        open_functions(&server);
        let name = psql(&server, &format!("SELECT proname {FUNCTIONS}"));
        psql(
            &server,
            &format!(
                "CREATE ROLE guest LOGIN PASSWORD 'secret'; CREATE SCHEMA own AUTHORIZATION guest; SET ROLE guest;
                 CREATE TABLE own.users (id int) PARTITION BY LIST (id);
                 CREATE TRIGGER {name} AFTER INSERT ON own.users FOR EACH ROW EXECUTE FUNCTION {name}()"
            ),
        );
        changes.install().await.unwrap();
        assert_eq!(borrowed_roles(&server).await, [""; 0]);
        assert_eq!((logs.count(&["WARN"]), logs.count(&["WARN", "own.users", "guest"])), (1, 1));
    }

    async fn the_owner_can_add_partitions_after_a_rename_and_a_restore_without_comments_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE ROLE owner; GRANT CREATE ON SCHEMA public TO owner; SET ROLE owner;
             CREATE TABLE users (id int) PARTITION BY LIST (id)",
        );
        let install = async |table| PostgresChanges::new(&server.url).table(table, ["{id}"]).install().await.unwrap();
        install("users").await;
        psql(&server, "ALTER TABLE users RENAME TO accounts");
        install("accounts").await;
        psql(
            &server,
            &format!("DELETE FROM pg_description WHERE objoid IN (SELECT oid {FUNCTIONS}); REVOKE ALL ON ALL FUNCTIONS IN SCHEMA public FROM owner"),
        );
        open_functions(&server);
        install("accounts").await;
        psql(&server, "SET ROLE owner; CREATE TABLE rest PARTITION OF accounts DEFAULT");
        assert_eq!(psql(&server, "SELECT count(*) FROM pg_trigger WHERE tgparentid <> 0"), "2");
    }

    async fn tenants_that_share_a_function_can_each_add_partitions_on_postgres() {
        let (server, _) = users().await;
        for tenant in ["a", "b"] {
            psql(
                &server,
                &format!(
                    "CREATE ROLE {tenant}; CREATE SCHEMA {tenant} AUTHORIZATION {tenant}; SET ROLE {tenant};
                     CREATE TABLE {tenant}.users (id int) PARTITION BY LIST (id)"
                ),
            );
            let url = format!("{}?options=-csearch_path%3D{tenant},public", server.url);
            PostgresChanges::new(url).table("users", ["user:{id}"]).install().await.unwrap();
        }
        for tenant in ["a", "b"] {
            psql(&server, &format!("SET ROLE {tenant}; CREATE TABLE {tenant}.rest PARTITION OF {tenant}.users DEFAULT"));
        }
        assert_eq!(psql(&server, "SELECT count(*) FROM pg_trigger WHERE tgparentid <> 0"), "2");
    }

    async fn the_owner_of_a_table_can_add_partitions_on_postgres() {
        let server = server::postgres();
        psql(
            &server,
            "CREATE ROLE owner; CREATE ROLE heir; GRANT CREATE ON SCHEMA public TO owner, heir;
             CREATE TABLE users (id int) PARTITION BY LIST (id); ALTER TABLE users OWNER TO owner",
        );
        let changes = PostgresChanges::new(&server.url).table("users", ["user:{id}"]);
        for (role, id) in [("owner", 1), ("heir", 2)] {
            psql(&server, &format!("ALTER TABLE users OWNER TO {role}"));
            changes.install().await.unwrap();
            psql(&server, &format!("SET ROLE {role}; CREATE TABLE p{id} PARTITION OF users FOR VALUES IN ({id})"));
            let (followed, insert) = (Followed::in_process(&changes).await, format!("INSERT INTO users VALUES ({id})"));
            assert_eq!(followed.evicted(&USERS, &server, &insert).await, [USERS[id - 1]]);
        }
        assert_eq!(psql(&server, &format!("SELECT has_function_privilege('owner', oid, 'EXECUTE') {FUNCTIONS}")), "f");
    }
}
