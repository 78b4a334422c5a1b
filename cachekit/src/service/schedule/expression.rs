use croner::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::Error;
use crate::clock::Millis;

pub(super) struct Expression {
    cron: Cron,
    zone: TimeZone,
}

impl Expression {
    /// The macros check literals by the same rules.
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        let wrong = |cause: &dyn std::fmt::Display| {
            Error::config(format!("the schedule {text:?} is wrong: {cause}"))
        };
        let mut fields: Vec<_> = text.split_whitespace().collect();
        let zone = fields.last().and_then(|name| TimeZone::get(name).ok());
        fields.truncate(fields.len() - usize::from(zone.is_some()));
        if !matches!(fields.len(), 5 | 6) {
            return Err(wrong(
                &"it takes five fields, or six with seconds first, and then an optional time zone \
                  such as Europe/Berlin",
            ));
        }
        Ok(Self {
            cron: fields.join(" ").parse().map_err(|error| wrong(&error))?,
            zone: zone.unwrap_or(TimeZone::UTC),
        })
    }

    pub(super) fn next_after(&self, wall: Millis) -> Option<Millis> {
        let after = Timestamp::from_second(i64::try_from(wall / 1000).ok()?)
            .ok()?
            .to_zoned_datetime(self.zone.clone());
        Millis::try_from(
            self.cron.find_next_occurrence(&after, false).ok()?.timestamp().as_millisecond(),
        )
        .ok()
    }
}
