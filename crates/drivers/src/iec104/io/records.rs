//! The points of a station that has no tags, as records whose fields are named by the addresses.

use gapless_config::DataType;
use gapless_model::cell::Quality;
use gapless_model::limits::MAX_COLUMNS;
use gapless_model::value::Scaling;

use super::asdu::Point;
use super::dating::Dated;
use super::listener::Consumer;
use crate::driver::Sink;
use crate::records::{Cell, Datum, Message, Record, Time};

pub(super) struct All;

impl Consumer for All {
    fn take(&mut self, points: Vec<(Point, Dated)>, _: bool, sink: &dyn Sink) {
        let messages = messages(points);
        sink.prepare(&messages);
        messages.iter().for_each(|message| _ = sink.admit(message));
    }
}

/// Neighbours with the same time share a record.
pub(super) fn messages(points: impl IntoIterator<Item = (Point, Dated)>) -> Vec<Message> {
    let mut records = Vec::<Record>::new();
    for (Point { address, data_type, raw, quality, stamp, is_interrogated }, dated) in points {
        let datum = match data_type {
            DataType::Bool => Datum::Truth(raw != 0),
            _ => Datum::Numeral(Scaling::new(data_type.travels_as(), 1.0, 0.0).value(raw).to_string().into()),
        };
        let cell = Cell {
            name: address.to_string().into(),
            datum,
            unit: Default::default(),
            is_uncertain: quality != Quality::GOOD,
        };
        let time = match dated {
            Dated::Own(time) | Dated::After(time) => Time::Own(time),
            Dated::Arrival if stamp.is_some() && !is_interrogated => Time::Estimated,
            Dated::Arrival => Time::Arrival,
        };
        let has_room = |last: &&mut Record| {
            last.time == time
                && last.cells.len() < MAX_COLUMNS
                && last.cells.iter().all(|own| own.name != cell.name)
        };
        match records.last_mut().filter(has_room) {
            Some(last) => last.cells.push(cell),
            None => records.push(Record { time, cells: vec![cell], ..Record::default() }),
        }
    }
    let message = |record: Record| {
        let text =
            Vec::from_iter(record.cells.iter().map(|cell| format!("{}={}", cell.name, cell.datum.text())))
                .join(" ");
        Message { records: Ok(vec![record]), text, origin: None, device: None }
    };
    records.into_iter().map(message).collect()
}
