//! A followed table is renamed, and another takes its name.

use cachekit_tests::server::psql;

use super::installing::objects;
use super::{Followed, USERS, session, users};

const REPLACE: &str = "ALTER TABLE users RENAME TO users_old;
    CREATE TABLE users (LIKE users_old) PARTITION BY RANGE (id)";
const ATTACH: &str = "ALTER TABLE users ATTACH PARTITION users_old DEFAULT";

server_tests! {
    async fn a_table_can_become_a_partition_of_its_successor_on_postgres() {
        for [before_install, after_install] in [[ATTACH, "SELECT"], ["SELECT", ATTACH]] {
            let (server, changes) = users().await;
            psql(&server, &format!("{REPLACE}; {before_install}"));
            changes.install().await.unwrap();
            psql(&server, after_install);
            let followed = Followed::in_process(&changes).await;
            assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users_old WHERE id = 1").await, ["user:1"]);
        }
    }

    async fn a_trigger_that_an_older_release_left_on_the_renamed_table_goes_on_postgres() {
        let (server, changes) = users().await;
        psql(&server, REPLACE);
        changes.install().await.unwrap();
        let name = psql(&server, "SELECT tgname FROM pg_trigger WHERE tgrelid = 'users'::regclass");
        psql(&server, &format!("CREATE TRIGGER {name} AFTER INSERT ON users_old FOR EACH ROW EXECUTE FUNCTION {name}()"));

        let reader = session(&server).await;
        for statement in ["BEGIN; SELECT FROM users_old", "COMMIT"] {
            reader.batch_execute(statement).await.unwrap();
            psql(&server, &format!("SET statement_timeout = '30s'; {}", changes.sql().unwrap()));
        }
        psql(&server, ATTACH);
        let followed = Followed::in_process(&changes).await;
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM users_old WHERE id = 1").await, ["user:1"]);
    }

    async fn a_partition_can_take_the_name_of_its_parent_on_postgres() {
        let (server, changes) = users().await;
        psql(&server, &format!("{REPLACE}; {ATTACH}"));
        changes.install().await.unwrap();
        psql(
            &server,
            "ALTER TABLE users RENAME TO everyone; ALTER TABLE users_old RENAME TO users;
             ALTER TABLE users DISABLE TRIGGER ALL",
        );
        changes.install().await.unwrap();
        let followed = Followed::in_process(&changes).await;
        assert_eq!(followed.evicted(&USERS, &server, "DELETE FROM everyone WHERE id = 1").await, ["user:1"]);
    }

    async fn uninstall_leaves_nothing_on_a_renamed_table_on_postgres() {
        for attach in [ATTACH, "SELECT"] {
            let (server, changes) = users().await;
            psql(&server, &format!("{REPLACE}; {attach}"));
            changes.uninstall().await.unwrap();
            assert_eq!(objects(&server), "0");
        }
    }
}
