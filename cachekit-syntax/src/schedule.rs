//! Cron schedules, with an optional time zone.

use croner::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;

const NICKNAMES: [(&str, &str); 7] = [
    ("@hourly", "0 * * * *"),
    ("@daily", "0 0 * * *"),
    ("@midnight", "0 0 * * *"),
    ("@weekly", "0 0 * * SUN"),
    ("@monthly", "0 0 1 * *"),
    ("@yearly", "0 0 1 1 *"),
    ("@annually", "0 0 1 1 *"),
];

/// From the last field to the first: what it counts, how many there are, and what they make.
const FIELDS: [(&str, u32, &str); 6] = [
    ("weekdays", 7, "week"),
    ("months", 12, "year"),
    ("days", 31, "month"),
    ("hours", 24, "day"),
    ("minutes", 60, "hour"),
    ("seconds", 60, "minute"),
];

const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// A schedule that is well formed.
pub struct Schedule {
    cron: Cron,
    zone: TimeZone,
    /// How it is read and what to write, if it was probably meant otherwise.
    pub doubt: Option<String>,
}

impl Schedule {
    /// The error names the cause.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut fields = Vec::from_iter(text.split_whitespace().flat_map(spelt_out));
        let zone = fields.last().and_then(|name| TimeZone::get(name).ok());
        fields.truncate(fields.len() - usize::from(zone.is_some()));
        if let Some((_, name)) = fields.first().and_then(|first| first.split_once("TZ=")) {
            return Err(format!("the time zone goes last, as in \"0 6 * * * {name}\""));
        }
        if let [_, _, _, _, _, .., last] = fields[..] {
            if is_meant_as_a_zone(last) {
                return Err(unknown_zone(last));
            }
        }
        if !matches!(fields.len(), 5 | 6) {
            return Err(
                "it takes five fields, or six with seconds first, or a name such as @daily, \
                        and then an optional time zone such as Europe/Berlin"
                    .into(),
            );
        }
        Ok(Self {
            cron: fields.join(" ").parse().map_err(|error| format!("{error}"))?,
            zone: zone.unwrap_or(TimeZone::UTC),
            doubt: oversized_step(&fields).or_else(|| weekdays_of_quartz(&fields)),
        })
    }

    /// Both are milliseconds since 1970. `None` if it never fires again.
    pub fn next_after(&self, time: u64) -> Option<u64> {
        let after = Timestamp::from_second(i64::try_from(time / 1000).ok()?).ok()?;
        let after = after.to_zoned_datetime(self.zone.clone());
        let next = self.cron.find_next_occurrence(&after, false).ok()?;
        next.timestamp().as_millisecond().try_into().ok()
    }
}

fn spelt_out(field: &str) -> impl Iterator<Item = &str> {
    let nickname = NICKNAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(field));
    nickname.map_or(field, |(_, fields)| fields).split(' ')
}

/// The last field is otherwise one of weekdays.
fn is_meant_as_a_zone(field: &str) -> bool {
    let is_weekday = |word: &str| {
        let word = word.to_ascii_uppercase();
        word.len() < 2 || WEEKDAYS.iter().any(|day| word.starts_with(day))
    };
    field.contains(':') || !field.split(|c: char| !c.is_alphabetic()).all(is_weekday)
}

fn unknown_zone(name: &str) -> String {
    let known = Vec::from_iter(jiff::tz::db().available().map(|zone| zone.as_str().to_owned()));
    let lowered = Vec::from_iter(known.iter().map(|zone| zone.to_lowercase()));
    let city = format!("/{}", name.to_lowercase());
    let meant = lowered.iter().map(String::as_str).find(|zone| zone.ends_with(&city));
    // An offset or a weekday is near the short names, and means none of them.
    let in_regions =
        lowered.iter().map(String::as_str).filter(|it| it.contains('/') && !it.starts_with("etc"));
    let meant = meant.or_else(|| crate::closest(name, in_regions));
    match known.iter().find(|zone| meant.is_some_and(|meant| zone.eq_ignore_ascii_case(meant))) {
        Some(meant) => format!("the time zone {name} is unknown; did you mean {meant}?"),
        None => format!("{name} is no weekday, and no known time zone such as Europe/Berlin"),
    }
}

/// A step does not carry over into the next field.
fn oversized_step(fields: &[&str]) -> Option<String> {
    fields.iter().rev().zip(FIELDS).find_map(|(field, (units, count, whole))| {
        let step = |part: &str| part.split_once('/')?.1.parse::<u32>().ok();
        let step = field.split(',').filter_map(step).find(|&step| step > count / 2 && step != count)?;
        let how = match step < count {
            true if field.starts_with("*/") && count >= 24 && units != "days" => "twice",
            true => return None,
            false => "once",
        };
        Some(format!(
            "`{field}` fires {how} every {whole}, and not every {step} {units}, since a step starts \
             again each {whole}; step in another unit, or list the values if you mean it"
        ))
    })
}

/// Quartz, which requires a `?`, counts from Sunday as 1.
fn weekdays_of_quartz(fields: &[&str]) -> Option<String> {
    let [.., "?", _, weekdays] = fields else { return None };
    let named = |sunday: u32| {
        let mut previous = ' ';
        let name = |character: char| {
            let is_day = !matches!(std::mem::replace(&mut previous, character), '/' | '#');
            match character.to_digit(8).filter(|_| is_day) {
                Some(number) => WEEKDAYS[(number + 7 - sunday) as usize % 7].to_owned(),
                None => character.to_string(),
            }
        };
        weekdays.chars().map(name).collect::<String>()
    };
    let (ours, theirs) = (named(0), named(1));
    (ours != theirs && !weekdays.contains('0')).then(|| {
        format!(
            "`{weekdays}` is read as {ours}, where Quartz reads {theirs}; write the days' names, or \
             `*` for `?` if you mean it"
        )
    })
}
