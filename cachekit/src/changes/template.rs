//! Templates over columns, and the names that they give for a row.
//!
//! The trigger logs a row's values as JSON, which no setting of the writer's session alters. They
//! are rendered here, by the code that renders keys.

use serde_json::Value;

use crate::key::KeySet;
use crate::key::template::Pieces;
use crate::names::{Eviction, Pattern};

/// Arrays multiply a row's names. Past this many, the row counts as a change to all.
const MOST_NAMES: usize = 10_000;

pub(super) struct Template {
    /// The text before the first placeholder.
    start: String,
    placeholders: Vec<Placeholder>,
}

struct Placeholder {
    column: String,
    case: Case,
    /// The text up to the next one.
    after: String,
}

#[derive(Clone, Copy)]
enum Case {
    Kept,
    Lower,
}

/// How to write a year before 1 or after 9999, on which libraries differ.
#[derive(Clone, Copy)]
pub(super) enum Years {
    /// The value may be text that only looks like a date.
    AsLogged,
    /// As chrono and time do.
    FourDigits,
    /// As jiff does.
    SixDigits,
}

impl Template {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Err("it is empty; write a name such as \"user:{id}\"".into());
        }
        let Pieces { start, placeholders } = Pieces::of(text)?;
        let placeholders =
            placeholders.into_iter().map(|(inside, after)| Placeholder::parse(inside, after));
        Ok(Self { start, placeholders: placeholders.collect::<Result<_, _>>()? })
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &str> {
        self.placeholders.iter().map(|placeholder| placeholder.column.as_str())
    }

    /// `None` if a value cannot be rendered, or the names are too many.
    pub(super) fn names<'a>(
        &self,
        value_of: impl Fn(&str) -> Option<&'a Value>,
        years: Years,
    ) -> Option<KeySet> {
        let (mut names, mut count) = (KeySet::of(&self.start), 1_usize);
        for Placeholder { column, case, after } in &self.placeholders {
            let texts = match value_of(column)? {
                Value::Array(items) => {
                    count = count.checked_mul(items.len() + 1).filter(|&all| all <= MOST_NAMES)?;
                    let items = items.iter().map(|item| text(item, years));
                    KeySet::of_part(&items.collect::<Option<Vec<_>>>()?)
                }
                value => KeySet::of_part(&text(value, years)?),
            };
            let texts = match case {
                Case::Kept => texts,
                Case::Lower => texts.lowered(),
            };
            names = names.then(&texts).literal(after);
        }
        Some(names)
    }

    /// What evicts every name that it could give.
    pub(super) fn evictions_of_all(&self) -> Vec<Eviction> {
        if self.placeholders.is_empty() {
            return evictions_of(&self.start).into();
        }
        vec![Eviction::Matching(Pattern::keys_and_tags(&self.start))]
    }
}

pub(super) fn evictions_of(name: &str) -> [Eviction; 2] {
    [Eviction::Key(name.into()), Eviction::Tag(name.into())]
}

impl Placeholder {
    fn parse(inside: &str, after: String) -> Result<Self, String> {
        let (column, case) = match inside.split_once(':') {
            None => (inside, Case::Kept),
            Some((column, "lower")) => (column, Case::Lower),
            Some((column, _)) => {
                return Err(format!(
                    "`{{{inside}}}` has an unknown format; write `{{{column}}}` or `{{{column}:lower}}`"
                ));
            }
        };
        if column.is_empty() {
            return Err("a placeholder must name a column, as in `{id}`".into());
        }
        Ok(Self { column: column.to_owned(), case, after })
    }
}

/// What the Rust value displays, with an inner `None` for NULL.
fn text(value: &Value, years: Years) -> Option<Option<String>> {
    Some(match value {
        Value::Null => None,
        Value::Bool(flag) => Some(flag.to_string()),
        Value::Number(number) => Some(number.as_i64()?.to_string()),
        Value::String(text) => Some(match (distant_date(text), years) {
            (None, _) | (_, Years::AsLogged) => text.clone(),
            (Some((0, day)), _) => format!("0000{day}"),
            (Some((year, day)), Years::FourDigits) => format!("{year:+05}{day}"),
            (Some((year, day)), Years::SixDigits) => format!("{year:+07}{day}"),
        }),
        Value::Array(_) | Value::Object(_) => return None,
    })
}

pub(super) fn has_distant_date(value: &Value) -> bool {
    match value {
        Value::String(text) => distant_date(text).is_some(),
        Value::Array(items) => items.iter().any(has_distant_date),
        _ => false,
    }
}

/// The year and the `-MM-DD` of a date before 1 or after 9999. 1 BC is the year 0.
fn distant_date(text: &str) -> Option<(i32, &str)> {
    let before_christ = text.strip_suffix(" BC");
    let date = before_christ.unwrap_or(text);
    let (year, day) = date.split_at_checked(date.len().checked_sub("-MM-DD".len())?)?;
    let [b'-', _, _, b'-', _, _] = day.as_bytes() else { return None };
    let year = i32::try_from(year.parse::<u32>().ok()?).ok()?;
    match before_christ {
        Some(_) => Some((1 - year, day)),
        None => (year > 9999).then_some((year, day)),
    }
}
