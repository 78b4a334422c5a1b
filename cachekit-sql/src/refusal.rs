//! Why a statement's answer is not stored, and what would help.

#![allow(missing_docs, reason = "`reason` says what each means")]

use std::fmt;

use cachekit::ErrorKind;

use crate::text::{MOST_BYTES, MOST_JOINS, MOST_PARENTHESES};

#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    // From the statement.
    NotARead,
    SeveralStatements,
    TooLong,
    TooComplex,
    /// With the server's message.
    Invalid(String),
    /// A node or a field of the server's tree.
    Unknown(String),
    Lock,
    Sample,
    SystemColumn,
    /// Each of these has the construct or the name.
    Clock(String),
    TimeZone(String),
    Volatile(String),
    UserFunction(String),
    Unstable(String),
    Type(String),

    // From its relations, each with a name.
    NoTrigger(String),
    /// With the whole sentence.
    FaultyTrigger(String),
    MaterializedView(String),
    ForeignTable(String),
    NotATable(String),
    RowSecurity(String),
    Heirs(String),

    // From the circumstances of one call.
    NoTree,
    OtherSession,
    ShapesHidden,
    TemporaryTable,
    HasWritten,
    OldSnapshot,
    Replica,
    SchemaChanged,
    TooManyStatements,
    /// With the cause.
    Failed(String),
}

const BY_HAND: &str = "name its dependencies by hand, or give it a TTL";

impl Refusal {
    pub fn reason(&self) -> String {
        let fixed = match self {
            Self::NotARead => "it is not a plain read",
            Self::SeveralStatements => "it holds several statements",
            Self::TooLong => return format!("it is longer than {MOST_BYTES} bytes"),
            Self::TooComplex => {
                return format!(
                    "it has over {MOST_JOINS} joins or {MOST_PARENTHESES} nested parentheses, or its tree is too deep or large"
                );
            }
            Self::Invalid(message) => return format!("the database refuses it: {message}"),
            Self::Unknown(what) => {
                return format!("it uses a construct that is not known here ({what})");
            }
            Self::Lock => "it locks rows",
            Self::Sample => "it takes a sample of a table",
            Self::SystemColumn => "it reads a system column, such as xmin or ctid",
            Self::Clock(what) => return format!("{what} may read the clock"),
            Self::TimeZone(what) => return format!("{what} depends on the session's TimeZone"),
            Self::Volatile(function) => return format!("{function} is volatile"),
            Self::UserFunction(function) => {
                return format!("{function} is not built in, so it could read anything");
            }
            Self::Unstable(what) => return format!("{what} depends on the session or the catalog"),
            Self::Type(name) => {
                return format!("values of the type {name} can change without a write");
            }
            Self::NoTrigger(table) => return format!("{table} has no trigger that logs its keys"),
            Self::FaultyTrigger(fault) => fault,
            Self::MaterializedView(view) => {
                return format!("{view} is a materialized view, which takes no trigger");
            }
            Self::ForeignTable(table) => return format!("{table} has rows on another server"),
            Self::NotATable(name) => {
                return format!("{name} is a catalog or a sequence, which takes no trigger");
            }
            Self::RowSecurity(table) => {
                return format!("{table} has row security, so its rows depend on who asks");
            }
            Self::Heirs(table) => return format!("other tables inherit from {table}"),
            Self::NoTree => "the server's tree of the statement did not arrive",
            Self::OtherSession => {
                "its database, role, search path or settings are not those of its analysis"
            }
            Self::ShapesHidden => "its role may not read cachekit_shapes",
            Self::TemporaryTable => "a temporary table has the name of something that it uses",
            Self::HasWritten => "its transaction has written",
            Self::OldSnapshot => "its transaction may see an old snapshot",
            Self::Replica => "it ran on a replica, which may be behind",
            Self::SchemaChanged => "the schema changed after its analysis",
            Self::TooManyStatements => "too many different statements were analysed lately",
            Self::Failed(cause) => return format!("its analysis failed: {cause}"),
        };
        fixed.to_owned()
    }

    pub fn remedy(&self) -> &'static str {
        match self {
            Self::NotARead | Self::Lock => "run it outside the cached function",
            Self::SeveralStatements => "send each by itself",
            Self::TooLong | Self::TooComplex => "pass long lists as arrays, or split it up",
            Self::Invalid(_) => "mend it, or run the migrations that it needs",
            Self::Clock(_) => "pass the time as a parameter of a date or time type",
            Self::TimeZone(_) => {
                "write `AT TIME ZONE 'UTC'` after a timestamptz and `::timestamp` after a date, or pass the finished value in the column's type"
            }
            Self::UserFunction(_) => {
                "write it out in the query or in a view, or name its dependencies by hand, or give it a TTL"
            }
            Self::NoTrigger(_) => "cover it with `all_tables` or `tables`, and run `install`",
            Self::FaultyTrigger(_) => "run `install`",
            Self::Heirs(_) => "read each of them with ONLY, or use partitions",
            Self::NoTree => "give the feed a URL with no proxy that drops notices",
            Self::OtherSession => {
                "use one pool for each, on the feed's database, and let the feed's role use its schemas"
            }
            Self::ShapesHidden => "grant it SELECT on that table, and USAGE on its schema",
            Self::TemporaryTable => "give the temporary table another name",
            Self::HasWritten => "read before the first write, or after the commit",
            Self::OldSnapshot => "read it at READ COMMITTED",
            Self::Replica => "give cached readers the primary",
            Self::SchemaChanged | Self::Failed(_) => "a later call tries again",
            Self::TooManyStatements => "pass values as parameters, and not in the text",
            Self::Unknown(_)
            | Self::Sample
            | Self::SystemColumn
            | Self::Volatile(_)
            | Self::Unstable(_)
            | Self::Type(_)
            | Self::MaterializedView(_)
            | Self::ForeignTable(_)
            | Self::NotATable(_)
            | Self::RowSecurity(_) => BY_HAND,
        }
    }

    /// Whether asking again may give another outcome, although the schema is the same.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::SchemaChanged | Self::OtherSession)
    }
}

impl From<cachekit::Error> for Refusal {
    fn from(error: cachekit::Error) -> Self {
        let message = error.to_string();
        match (error.kind(), message.split_once(": ")) {
            (ErrorKind::Config, Some((_, cause))) => Self::Invalid(cause.to_owned()),
            _ => Self::Failed(message),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.reason(), self.remedy())
    }
}

impl std::error::Error for Refusal {}
