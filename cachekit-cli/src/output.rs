//! What reaches the terminal. Keys and values are users' text, so none goes out unescaped.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    Text,
    Json,
}

impl Format {
    /// One report, in whichever form was asked for.
    pub(crate) fn render(
        self,
        json: impl FnOnce() -> serde_json::Value,
        text: impl FnOnce() -> String,
    ) -> String {
        match self {
            Self::Json => harmless_json(&json().to_string()),
            Self::Text => text(),
        }
    }
}

pub(crate) fn print(line: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

/// For remarks beside the report, which nothing depends on.
pub(crate) fn remark(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Control characters, and those that reorder or hide the text around them.
fn is_harmful(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

pub(crate) fn escaped(text: &str) -> String {
    text.chars()
        .map(|character| {
            if is_harmful(character) {
                character.escape_default().to_string()
            } else {
                character.into()
            }
        })
        .collect()
}

/// JSON escapes only the ASCII controls. A line break left in it is its own formatting.
fn harmless_json(json: &str) -> String {
    let escape = |character| {
        if character != '\n' && is_harmful(character) {
            format!("\\u{:04x}", character as u32)
        } else {
            character.into()
        }
    };
    json.chars().map(escape).collect()
}

pub(crate) fn json(value: &impl Serialize, format: Format) -> serde_json::Result<String> {
    let text = if format == Format::Text {
        serde_json::to_string_pretty(value)
    } else {
        serde_json::to_string(value)
    };
    text.map(|text| harmless_json(&text))
}

/// The two largest units, as in `1h 30m`.
pub(crate) fn time_left(ttl: Option<Duration>) -> String {
    let Some(ttl) = ttl else { return "never".to_owned() };
    let text = humantime::format_duration(Duration::from_secs(ttl.as_secs().max(1))).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// A line on standard error that shows only at a terminal and goes when dropped.
pub(crate) fn progress(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{spinner}} {template} ({{elapsed}})"));
    let bar = ProgressBar::new_spinner()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}
