mod doctor;
mod evict;
#[cfg(feature = "postgres")]
mod explain;
pub(crate) mod init;
mod read;
mod stats;
mod watch;

use std::io::{self, Write};

use clap::CommandFactory;

use crate::arguments::{Arguments, Command};
use crate::output::Format;
use crate::target::{IfMissing, Target};

pub(crate) enum Outcome {
    Done,
    /// A key that was named had no entry, or a prefix that looks mistyped had none.
    Missing,
}

pub(crate) async fn run(arguments: Arguments) -> anyhow::Result<Outcome> {
    let format = if arguments.json { Format::Json } else { Format::Text };
    // `doctor` is run before a service first starts, to see that it could.
    let is_doctor = matches!(arguments.command, Command::Doctor { .. });
    let if_missing = if is_doctor { IfMissing::Create } else { IfMissing::Refuse };
    let connect =
        Target::connect(arguments.url.as_deref(), arguments.namespace.as_deref(), if_missing);
    match &arguments.command {
        Command::Get { key } => return read::get(&connect.await?, key, format).await,
        Command::Del(deletion) => return evict::delete(&connect.await?, deletion, format).await,
        Command::List { pattern } => read::list(&connect.await?, pattern, format).await?,
        Command::Flush { yes } => {
            let target = connect.await?;
            if !yes {
                target.confirm_flush()?;
            }
            evict::flush(&target, format).await?;
        }
        Command::Stats { depth } => stats::run(&connect.await?, (*depth).into(), format).await?,
        Command::Watch => watch::run(&connect.await?, format).await?,
        Command::Doctor { database } => {
            doctor::run(connect.await, database.as_deref(), format).await?
        }
        #[cfg(feature = "postgres")]
        Command::Explain { database, paths } => explain::run(database, paths, format).await?,
        #[cfg(not(feature = "postgres"))]
        Command::Explain { .. } => {
            anyhow::bail!("this command was built without the feature `postgres`")
        }
        Command::Init { store } => init::run(*store, arguments.namespace.as_deref(), format)?,
        Command::Completions { shell } => {
            // Through a buffer, because the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "cachekit", &mut script);
            io::stdout().write_all(&script)?;
        }
    }
    Ok(Outcome::Done)
}
