//! A record, and the message that it came in.

use compact_str::CompactString;
use gapless_model::time::Timestamp;

use super::datum::Datum;

/// Its texts are mostly short enough to need no allocation, which would cost more than all else that is done with a cell.
#[derive(Clone, Debug, PartialEq)]
pub struct Cell {
    pub name: CompactString,
    pub datum: Datum,
    /// Empty unless a replayed file or the device itself gives one.
    pub unit: CompactString,
    /// Its source says that it is not good.
    pub is_uncertain: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    /// `None` for the name of its `[[device]]` table.
    pub device: Option<String>,
    pub time: Time,
    pub id: Option<String>,
    pub cells: Vec<Cell>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Time {
    #[default]
    Arrival,
    /// The record gets its time of arrival, marked as estimated, since its own is unknown or cannot be believed.
    Estimated,
    Own(Timestamp),
    /// The time names no zone, and none is set. It was read as UTC, and is accepted only if that is close to its
    /// arrival.
    Zoneless(Timestamp),
}

impl Time {
    pub fn own(self) -> Option<Timestamp> {
        match self {
            Self::Own(time) | Self::Zoneless(time) => Some(time),
            Self::Arrival | Self::Estimated => None,
        }
    }
}

/// One JSON object, bare value or row, which goes to the quarantine whole if any of its records cannot be stored.
pub struct Message {
    pub records: Result<Vec<Record>, Rejection>,
    pub text: String,
    /// The topic or line that it came from, for the quarantine's reason.
    pub origin: Option<String>,
    /// The device that its topic names.
    pub device: Option<String>,
}

/// Why a message goes to the quarantine, in the words that are stored with it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Rejection(pub String);

impl From<String> for Rejection {
    fn from(why: String) -> Self {
        Self(why)
    }
}

impl From<&str> for Rejection {
    fn from(why: &str) -> Self {
        Self(why.into())
    }
}
