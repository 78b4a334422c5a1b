//! Templates over columns, and the names that they give for a row.
//!
//! The trigger logs a row's values as JSON, which no setting of the writer's session alters. They
//! are rendered here, by the code that renders keys.

use cachekit_syntax::template::{self as syntax, Format, Placeholder, Segment};
use serde_json::Value;

use crate::key::KeySet;
use crate::names::{Eviction, Pattern};

/// Arrays multiply a row's names. Past this many, the row counts as a change to all.
const MOST_NAMES: usize = 10_000;

#[derive(Clone)]
pub(super) struct Template(pub(super) syntax::Template);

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
        let template = syntax::Template::parse(text)?;
        if let Some(hashed) = template.placeholders().find(|it| it.format == Format::Hash) {
            let column = &hashed.source;
            return Err(format!(
                "a column has no digest; write `{{{column}}}` or `{{{column}:lower}}`"
            ));
        }
        Ok(Self(template))
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &str> {
        self.0.placeholders().map(|placeholder| placeholder.source.as_str())
    }

    /// `None` if a value cannot be rendered, or the names are too many.
    pub(super) fn names<'a>(
        &self,
        value_of: impl Fn(&str) -> Option<&'a Value>,
        years: Years,
    ) -> Option<KeySet> {
        let (mut names, mut count) = (KeySet::of(""), 1_usize);
        for segment in &self.0.segments {
            let Placeholder { source, format } = match segment {
                Segment::Placeholder(placeholder) => placeholder,
                Segment::Text(text) => {
                    names = names.literal(text);
                    continue;
                }
            };
            let texts = match value_of(source)? {
                Value::Array(items) => {
                    count = count.checked_mul(items.len() + 1).filter(|&all| all <= MOST_NAMES)?;
                    let items = items.iter().map(|item| text(item, years));
                    KeySet::of_part(&items.collect::<Option<Vec<_>>>()?)
                }
                value => KeySet::of_part(&text(value, years)?),
            };
            names = names.then(&if *format == Format::Lower { texts.lowered() } else { texts });
        }
        Some(names)
    }

    /// What evicts every name that it could give.
    pub(super) fn evictions_of_all(&self) -> Vec<Eviction> {
        if self.0.is_constant() {
            return evictions_of(self.0.start()).into();
        }
        vec![Eviction::Matching(Pattern::keys_and_tags(self.0.start()))]
    }
}

pub(super) fn evictions_of(name: &str) -> [Eviction; 2] {
    [Eviction::Key(name.into()), Eviction::Tag(name.into())]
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
