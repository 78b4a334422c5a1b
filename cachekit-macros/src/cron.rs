//! Checks a schedule by the rules that cachekit applies at run time.

use croner::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;

pub(crate) fn check(text: &str) -> Result<(), String> {
    let mut fields: Vec<_> = text.split_whitespace().collect();
    let zone = fields.last().and_then(|name| TimeZone::get(name).ok());
    fields.truncate(fields.len() - usize::from(zone.is_some()));
    if !matches!(fields.len(), 5 | 6) {
        return Err("it takes five fields, or six with seconds first, and then an optional time \
                    zone such as Europe/Berlin"
            .into());
    }
    let cron: Cron = fields.join(" ").parse().map_err(|error| match fields.last() {
        Some(last) if last.contains('/') && last.contains(char::is_alphabetic) => {
            format!("{last} is no known time zone, and no field: {error}")
        }
        _ => format!("{error}"),
    })?;
    cron.find_next_occurrence(&Timestamp::now().to_zoned_datetime(TimeZone::UTC), false)
        .map(drop)
        .map_err(|_| "it never fires".into())
}
