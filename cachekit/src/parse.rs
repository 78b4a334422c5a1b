//! Values as people type them. Each error says what is accepted.

use std::time::Duration;

use cachekit_syntax::duration::has_ambiguous_dot;

pub(crate) type Parsed<T> = Result<T, &'static str>;

/// Without surrounding white space, a byte-order mark or one pair of quotes.
pub(crate) fn clean(text: &str) -> &str {
    unquoted(text).map_or(trimmed(text), str::trim)
}

pub(crate) fn is_quoted(text: &str) -> bool {
    unquoted(text).is_some()
}

fn unquoted(text: &str) -> Option<&str> {
    ['"', '\''].into_iter().find_map(|quote| trimmed(text).strip_prefix(quote)?.strip_suffix(quote))
}

fn trimmed(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim()
}

pub(crate) fn flag(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" | "enabled" => Ok(true),
        "false" | "off" | "no" | "0" | "disabled" => Ok(false),
        _ => Err("true or false (also on, off, yes, no, 1, 0)"),
    }
}

pub(crate) fn duration(text: &str) -> Parsed<Duration> {
    let duration = cachekit_syntax::duration::parse(text)?;
    if has_ambiguous_dot(text) {
        return Err(
            "a number whose dot cannot be taken to mark thousands, such as 60, 1.5s or 1500ms",
        );
    }
    Ok(duration)
}

pub(crate) fn timeout(text: &str) -> Parsed<Duration> {
    Some(duration(text)?)
        .filter(|timeout| !timeout.is_zero())
        .ok_or("a duration above zero, such as 500ms")
}

pub(crate) fn ttl(text: &str) -> Parsed<Option<Duration>> {
    if ["never", "none"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
        return Ok(None);
    }
    match duration(text)? {
        Duration::ZERO => {
            Err("a duration above zero, or `never`; 0 could mean either no expiry or no caching")
        }
        ttl => Ok(Some(ttl)),
    }
}

pub(crate) fn count(text: &str) -> Parsed<u64> {
    text.replace('_', "")
        .parse()
        .ok()
        .filter(|&count| count > 0)
        .ok_or("a whole number above zero, such as 100000")
}

pub(crate) fn fraction(text: &str) -> Parsed<f64> {
    let (number, whole) =
        text.strip_suffix('%').map_or((text, 1.0), |number| (number.trim_end(), 100.0));
    let fraction = number.parse::<f64>().ok().map(|number| number / whole);
    fraction
        .filter(|fraction| (0.0..=1.0).contains(fraction))
        .ok_or("a share from 0 to 1, such as 0.01 or 1%")
}

pub(crate) fn size(text: &str) -> Parsed<u64> {
    const ACCEPTED: &str = "a size above zero in bytes, kB, MB, GB, KiB, MiB or GiB, such as 64MB";
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" | "bytes" => 1,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "kib" | "ki" => 1 << 10,
        "mib" | "mi" => 1 << 20,
        "gib" | "gi" => 1 << 30,
        _ => return Err(ACCEPTED),
    };
    let number = number.trim().replace('_', "");
    let bytes = match number.parse::<u64>() {
        Ok(whole) => whole.checked_mul(unit),
        Err(_) if unit == 1 || has_ambiguous_dot(&number) => None,
        Err(_) => number.parse::<f64>().ok().map(|number| (number * unit as f64) as u64),
    };
    bytes.filter(|bytes| (1..u64::MAX).contains(bytes)).ok_or(ACCEPTED)
}
