//! The real binary, against real servers.

#[cfg(feature = "postgres")]
mod database;
#[cfg(feature = "postgres")]
mod explain;
mod large_values;
#[cfg(feature = "postgres")]
mod libpq;
mod offline;
mod stores;

use std::process::{Command, Stdio};

fn cachekit(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cachekit"));
    command.env_clear().args(arguments).stdin(Stdio::null());
    command
}

#[derive(Debug)]
struct Ran {
    code: i32,
    out: String,
    err: String,
}

fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let ran = Ran {
        code: output.status.code().unwrap(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    };
    let all = format!("{}{}", ran.out, ran.err);
    assert!(
        !all.contains("hunter2") && !all.contains(|c: char| c.is_control() && c != '\n'),
        "{ran:?}"
    );
    ran
}

impl Ran {
    #[track_caller]
    fn succeeds(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    #[track_caller]
    fn fails(self, code: i32, cause: &str) {
        assert!(self.code == code && self.err.contains(cause), "{self:?}");
    }
}
