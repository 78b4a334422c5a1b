//! Durations: whole seconds, or text such as `500ms` or `1h30m`.

use std::time::Duration;

const ACCEPTED: &str = "seconds or a duration, such as 60, 500ms, 5 min or 1h30m";

const HOUR: u64 = 3_600;
const DAY: u64 = 24 * HOUR;

/// The error says what is accepted.
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    if let Ok(seconds) = text.parse() {
        return Ok(Duration::from_secs(seconds));
    }
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("`min` for minutes or `months`, since `M` could be either");
    }
    humantime::parse_duration(&text.to_lowercase()).map_err(|_| ACCEPTED)
}

/// `1.500` is fifteen hundred to some and one and a half to others.
pub fn has_ambiguous_dot(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_digit() && c != '.').any(|number| {
        number.split_once('.').is_some_and(|(whole, rest)| {
            rest.len() == 3 && !whole.trim_start_matches('0').is_empty()
        })
    })
}

/// What a duration is for, which says what numbers are likely.
#[derive(Clone, Copy, Debug)]
pub enum Span {
    /// What a request can afford to wait.
    Moment,
    /// A longer wait.
    Wait,
    /// How long an entry is kept, or how often something is done.
    Lifetime,
}

/// How `text` is read and how to make that plain, if it was probably meant otherwise.
pub fn doubt(text: &str, span: Span) -> Option<String> {
    let read = humantime::format_duration(parse(text).ok()?);
    if has_ambiguous_dot(text) {
        return Some(format!("is read as {read}; write it without the dot"));
    }
    let minutes = text.strip_suffix('m').filter(|it| it.parse().is_ok_and(|it: u64| it >= 20));
    if let (Some(number), Span::Moment) = (minutes, span) {
        return Some(format!(
            "is read as {read}; write \"{number}ms\", or \"{number}min\" if you mean it"
        ));
    }
    let number: u64 = text.parse().ok()?;
    let is_round = |unit, most| number % unit == 0 && number < most * unit;
    let may_be_milliseconds = match span {
        Span::Moment => number >= 20,
        Span::Wait => number >= 500,
        Span::Lifetime => {
            number >= 5_000 && number % 1_000 == 0 && !is_round(HOUR, 100) && !is_round(DAY, 1_000)
        }
    };
    may_be_milliseconds.then(|| {
        format!(
            "is read as seconds, which makes {read}; write \"{number}ms\", or \"{number}s\" if you \
             mean it"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::{Span, doubt};

    #[test]
    fn only_numbers_that_look_like_milliseconds_are_doubted() {
        for text in ["60", "3600", "36000", "86400", "432000", "2592000", "31536000", "60000s"] {
            assert_eq!(doubt(text, Span::Lifetime), None);
        }
        for text in ["5000", "60000", "300000", "1800000", "3600000", "86400000", "1.500s"] {
            assert!(doubt(text, Span::Lifetime).is_some(), "{text}");
        }
        assert_eq!((doubt("5", Span::Moment), doubt("120", Span::Wait)), (None, None));
        assert!(doubt("500", Span::Moment).unwrap().contains("8m 20s"));
        assert!(doubt("500m", Span::Moment).unwrap().contains("8h 20m"));
    }
}
