use std::ffi::OsString;
use std::path::PathBuf;

use cachekit::__private::operate::redact;
use clap::{Args, Parser, Subcommand};

use crate::commands::init::StoreKind;
use crate::output::escaped;

/// Look inside a cachekit cache, evict from it, and check its store.
#[derive(Parser)]
#[command(
    name = "cachekit",
    version,
    after_help = "Exit status: 0 on success, 1 if a key is missing or a prefix looks mistyped, 2 on any failure."
)]
pub(crate) struct Arguments {
    /// The store [default: $CACHE_URL, else $REDIS_URL]
    #[arg(long, global = true)]
    pub(crate) url: Option<String>,
    /// The namespace [default: $CACHE_NAMESPACE, else cachekit]
    #[arg(long, global = true, value_name = "NAME")]
    pub(crate) namespace: Option<String>,
    /// Print JSON; list and watch print one object to a line
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List entries with their size, TTL, tags and dependencies
    List {
        /// `*` is any text and `?` any one character
        #[arg(default_value = "*")]
        pattern: String,
    },
    /// Print the value under a key
    Get { key: String },
    /// Evict keys, prefixes or tags, on every node
    ///
    /// Names are taken as `list` shows them. Templates percent-encode their arguments, so the entry
    /// for the id `auth0|5f7c` is `user:auth0%7C5f7c`.
    Del(Deletion),
    /// Evict everything in the namespace
    Flush {
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Count entries and bytes by prefix
    Stats {
        /// How many `:`-separated parts of a key make its prefix
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
        depth: u8,
    },
    /// Print invalidations as they happen
    Watch,
    /// Check the store's reach, latency, backplane and settings
    Doctor {
        /// Also check this PostgreSQL database: its triggers, log and followers, and that queries can be analysed
        #[arg(long, value_name = "URL")]
        database: Option<String>,
    },
    /// Say what each read in these files depends on, or why it would not be stored
    ///
    /// The database needs the tables, but nothing installed. No statement is run.
    Explain {
        /// A PostgreSQL database with the schema that the reads are for
        #[arg(long, value_name = "URL")]
        database: String,
        /// SQL files, and folders of them or of sqlx's query-*.json, such as .sqlx
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Print a compose file, the environment and the startup line for a store
    Init {
        #[arg(value_enum, default_value = "redis")]
        store: StoreKind,
    },
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub(crate) struct Deletion {
    #[arg(value_name = "KEY", required_unless_present_any = ["prefixes", "tags"])]
    pub(crate) keys: Vec<String>,
    /// Evict the keys that start with this text, which takes no wildcard
    #[arg(long = "prefix", value_name = "PREFIX")]
    pub(crate) prefixes: Vec<String>,
    /// Evict the entries with this tag
    #[arg(long = "tag", value_name = "TAG")]
    pub(crate) tags: Vec<String>,
    /// Do not ask before a prefix evicts the whole namespace
    #[arg(long, short)]
    pub(crate) yes: bool,
}

impl Arguments {
    /// clap quotes a wrong argument, so its message comes from arguments that are safe to show.
    pub(crate) fn parse_or_exit() -> Self {
        let shown = |argument: OsString| match argument.to_str() {
            Some(text) => escaped(&hide_password(text)).into(),
            None => argument,
        };
        Self::try_parse().unwrap_or_else(|error| {
            Self::try_parse_from(std::env::args_os().map(shown)).err().unwrap_or(error).exit()
        })
    }
}

fn hide_password(argument: &str) -> String {
    let Some(scheme_end) = argument.find("://") else { return argument.to_owned() };
    let (option, url) = argument.split_at(argument[..scheme_end].rfind('=').map_or(0, |at| at + 1));
    format!("{option}{}", redact(url))
}
