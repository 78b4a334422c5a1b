//! The `cachekit` command.

mod arguments;
mod commands;
mod document;
mod output;
mod target;

use std::io::{self, Write};
use std::process::ExitCode;

use self::arguments::Arguments;
use self::commands::Outcome;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match commands::run(Arguments::parse_or_exit()).await {
        Ok(Outcome::Done) => ExitCode::SUCCESS,
        Ok(Outcome::Missing) => ExitCode::from(1),
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {}", output::escaped(&format!("{error:#}")));
            ExitCode::from(2)
        }
    }
}
