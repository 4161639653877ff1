//! Files whose every row reads well, and that would still be stored wrongly.

use gapless_proto::config::Wrong;
use gapless_proto::limits::clip;

use super::row::Content;
use super::{Settings, headings, refusal};

/// The three numbers of a date such as 24-03-13, in which any could be the year.
pub fn short_date(time: &str) -> Option<[&str; 3]> {
    let date = time.trim().split([' ', 'T', ',']).next()?;
    let parts: [&str; 3] = date.split(['-', '/', '.']).collect::<Vec<_>>().try_into().ok()?;
    let is_short = |part: &&str| part.len() == 2 && part.bytes().all(|byte| byte.is_ascii_digit());
    parts.iter().all(is_short).then_some(parts)
}

#[derive(Default)]
pub struct Suspicion {
    last_time: String,
    /// The columns that are named like a device's, with their first values.
    sources: Option<Vec<(String, String)>>,
}

impl Suspicion {
    /// `has_order` if a flag or the heading gives the order of the date.
    pub fn check(&mut self, row: &Content, settings: &Settings, has_order: bool) -> Result<(), Wrong> {
        if let Some(date) = short_date(&row.time).filter(|_| !has_order) {
            let jumps_a_year =
                short_date(&self.last_time).is_some_and(|last| last[..2] == date[..2] && last != date);
            if jumps_a_year || row.time.trim().as_bytes()[2] == b'-' {
                let cause = format!("its time {:?} could have the year first", clip(&row.time, 60));
                return Err(refusal(cause, "set --year-first, --day-first or --month-first"));
            }
            self.last_time.clone_from(&row.time);
        }
        if settings.roles.device.is_some() || settings.one_device {
            return Ok(());
        }
        let named =
            || row.fields.iter().filter(|(name, _)| headings::names_a_device(name)).cloned().collect();
        for (name, first) in self.sources.get_or_insert_with(named) {
            let value = row.fields.iter().find(|(other, value)| other == name && !value.is_empty());
            match value {
                Some((_, value)) if first.is_empty() => first.clone_from(value),
                Some((_, value)) if value != first => {
                    let cause =
                        format!("`{name}` was {:?} and is now {:?}", clip(first, 40), clip(value, 40));
                    let help =
                        format!("set --devices-in {name:?} to keep their readings apart, or --one-device");
                    return Err(refusal(cause, help));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
