//! Packs claims into a [`wire::Delivery`] and back. Each decodes on its own.

use std::cell::RefCell;
use std::iter::once;

use gapless_model::alarm::AlarmChange;
use gapless_model::cell::Fault;
use gapless_model::decode::DecodeError;
use gapless_model::limits::{
    MAX_CELLS, MAX_CLAIMS, MAX_COLUMNS, MAX_DECOMPRESSED, MAX_NOTE, MAX_RECORD, MAX_SLOT, is_name,
};
use gapless_model::outage::Outage;
use gapless_model::tally::Tally;
use prost::Message;

use crate::batch::values::{ValueReader, ValueWriter};
use crate::batch::{Batch, Stamp};
use crate::claim::{Body, Claim, ClaimKind, LaneId};
use crate::wire::{self, BodyFormat, Codec};

/// A claim whose lane and slots are known, but whose body cannot be decoded.
#[derive(Clone, Debug, PartialEq)]
pub struct BadClaim {
    pub lane: LaneId,
    pub slots: std::ops::Range<u64>,
    pub claim_kind: ClaimKind,
    pub why: &'static str,
    pub bytes: Vec<u8>,
}

/// The body format of scans and records.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Version {
    /// For an ingester that knows no other. The spool has it too, so that an agent can go back to an earlier release.
    V1,
    #[default]
    V2,
}

/// A body that stands alone, as the quarantine keeps it.
pub fn encode_body(body: &Body, out: Vec<u8>) -> (BodyFormat, Vec<u8>) {
    encode(body, None, out)
}

fn encode(body: &Body, values: Option<&mut ValueWriter>, out: Vec<u8>) -> (BodyFormat, Vec<u8>) {
    let (scans, records) = match values {
        None => (BodyFormat::ScansV1, BodyFormat::RecordsV1),
        Some(_) => (BodyFormat::ScansV2, BodyFormat::RecordsV2),
    };
    let (format, written) = match body {
        Body::Scans(batch) if batch.stamps.is_empty() => (scans, Ok(batch.encode(values, out))),
        Body::Scans(batch) => {
            (records, postcard::to_extend(&batch.stamps, out).map(|out| batch.encode(values, out)))
        }
        Body::Alarm(change) => (BodyFormat::AlarmV1, postcard::to_extend(change, out)),
        Body::Outage(outage) => (BodyFormat::OutageV1, postcard::to_extend(outage, out)),
        Body::Rejected(why, record, None) => {
            (BodyFormat::RejectedV1, postcard::to_extend(&(why, record), out))
        }
        Body::Rejected(why, record, Some(device)) => {
            (BodyFormat::RejectedV2, postcard::to_extend(&(why, record, device), out))
        }
        Body::Gap(fault) => (BodyFormat::GapV1, postcard::to_extend(fault, out)),
        Body::Minute(tallies) => (BodyFormat::MinuteV1, postcard::to_extend(tallies, out)),
    };
    (format, written.expect("writing to a vector cannot fail"))
}

/// The header that one of the `alike` claims after `first` would have.
fn nth_after(first: &wire::Claim, n: u32) -> wire::Claim {
    wire::Claim { run: 0, lane: first.lane.wrapping_add(n), alike: 0, ..*first }
}

pub fn pack(claims: &[Claim], version: Version) -> wire::Delivery {
    let has_scans = claims.iter().any(|claim| matches!(claim.body, Body::Scans(_)));
    let mut values = (version == Version::V2 && has_scans).then(ValueWriter::default);
    let (mut headers, mut bodies, mut run) = (Vec::<wire::Claim>::new(), Vec::new(), 0);
    for claim in claims {
        let start = bodies.len();
        let format;
        (format, bodies) = encode(&claim.body, values.as_mut(), bodies);
        let header = wire::Claim {
            run: if std::mem::replace(&mut run, claim.lane.run) == claim.lane.run { 0 } else { run },
            lane: claim.lane.number,
            first_slot: claim.slots.start,
            slots: claim.slots.end - claim.slots.start,
            format: format.into(),
            body_length: (bodies.len() - start) as u32,
            alike: 0,
        };
        match headers.last_mut() {
            Some(last) if is_v2(format) && nth_after(last, last.alike + 1) == header => last.alike += 1,
            _ => headers.push(header),
        }
    }
    let decompressed_length = bodies.len() as u32;
    let (codec, bodies) = match compress(&bodies) {
        packed if packed.len() < bodies.len() => (Codec::Zstd, packed),
        _ => (Codec::Plain, bodies),
    };
    let (value_flags, value_bits) = values.map(ValueWriter::finish).unwrap_or_default();
    let (claims, codec) = (headers, codec.into());
    wire::Delivery { claims, codec, decompressed_length, bodies, unannounced: false, value_flags, value_bits }
}

/// A body that cannot be decoded fails only its own claim, unless it is of version 2. Then it also fails the later ones
/// of that version, since nothing says where their values begin, and its bytes are the whole frame.
pub fn unpack(delivery: &wire::Delivery) -> Result<Vec<Result<Claim, BadClaim>>, DecodeError> {
    use DecodeError::{Malformed, Newer};
    if delivery.claims.iter().map(|header| 1 + u64::from(header.alike)).sum::<u64>() > MAX_CLAIMS as u64 {
        return Err(Malformed("more claims than a frame may have"));
    }
    let decompressed;
    let mut rest = match Codec::try_from(delivery.codec).map_err(|_| Newer("codec", delivery.codec.into()))? {
        Codec::Plain => Ok(delivery.bodies.as_slice()),
        Codec::Zstd => {
            decompressed = decompress(&delivery.bodies, delivery.decompressed_length as usize);
            decompressed.as_deref().map_err(|_| "bodies that do not decompress to their stated length")
        }
    };
    let (mut run, mut cells_left) = (0, MAX_CELLS);
    let mut values = Some(ValueReader::new(&delivery.value_flags, &delivery.value_bits));
    let unpack_one = |header: wire::Claim| {
        let format =
            BodyFormat::try_from(header.format).map_err(|_| Newer("body format", header.format.into()))?;
        run = if header.run == 0 { run } else { header.run };
        let end = header.first_slot.saturating_add(header.slots);
        if run == 0 || header.slots == 0 || end > MAX_SLOT {
            return Err(Malformed("a claim without a run, or on impossible slots"));
        }
        let (lane, slots) = (LaneId { run, number: header.lane }, header.first_slot..end);
        let split = rest.and_then(|rest| {
            rest.split_at_checked(header.body_length as usize).ok_or("a body that is missing")
        });
        rest = split.map(|(_, after)| after);
        let bytes = split.map(|(bytes, _)| bytes);
        let body = bytes.map_err(Malformed);
        match body
            .and_then(|bytes| decode_body(format, bytes, values.as_mut(), header.slots, &mut cells_left))
        {
            Ok(body) => Ok(Ok(Claim { lane, slots, body })),
            Err(Malformed(why)) => {
                let claim_kind = match format {
                    BodyFormat::MinuteV1 => ClaimKind::Minutes,
                    BodyFormat::AlarmV1 | BodyFormat::OutageV1 => ClaimKind::Alarms,
                    _ => ClaimKind::Readings,
                };
                let bytes = match values.take_if(|_| is_v2(format)) {
                    Some(_) => delivery.encode_to_vec(),
                    None => bytes.unwrap_or_default().to_vec(),
                };
                Ok(Err(BadClaim { lane, slots, claim_kind, why, bytes }))
            }
            Err(newer) => Err(newer),
        }
    };
    let with_alike =
        |&first: &wire::Claim| once(first).chain((1..=first.alike).map(move |n| nth_after(&first, n)));
    delivery.claims.iter().flat_map(with_alike).map(unpack_one).collect()
}

fn is_v2(format: BodyFormat) -> bool {
    matches!(format, BodyFormat::ScansV2 | BodyFormat::RecordsV2)
}

fn decode_body(
    format: BodyFormat,
    bytes: &[u8],
    values: Option<&mut ValueReader>,
    slots: u64,
    cells_left: &mut usize,
) -> Result<Body, DecodeError> {
    let values = values.ok_or(DecodeError::Malformed("values that follow those of a damaged body"));
    let values = is_v2(format).then_some(values).transpose()?;
    let (body, fits) = match format {
        BodyFormat::ScansV1 | BodyFormat::ScansV2 => {
            let batch = Batch::decode(bytes, values, cells_left)?;
            let fits = batch.scans() as u64 == slots;
            (Body::Scans(batch), fits)
        }
        BodyFormat::RecordsV1 | BodyFormat::RecordsV2 => {
            let (stamps, rest): (Vec<Stamp>, _) = postcard::take_from_bytes(bytes)?;
            let batch = Batch { stamps, ..Batch::decode(rest, values, cells_left)? };
            let ids_fit = batch.stamps.iter().filter_map(|stamp| stamp.id.as_deref()).all(is_name);
            let fits = ids_fit && batch.scans() as u64 == slots && batch.stamps.len() == batch.scans();
            (Body::Scans(batch), fits)
        }
        BodyFormat::AlarmV1 => {
            let change: AlarmChange = postcard::from_bytes(bytes)?;
            let fits = slots == 1 && change.is_possible();
            (Body::Alarm(change), fits)
        }
        BodyFormat::OutageV1 => {
            let outage: Outage = postcard::from_bytes(bytes)?;
            let fits = slots == 1 && outage.is_possible();
            (Body::Outage(outage), fits)
        }
        BodyFormat::RejectedV1 | BodyFormat::RejectedV2 => {
            let ((why, record), rest): ((String, String), _) = postcard::take_from_bytes(bytes)?;
            let has_device = format == BodyFormat::RejectedV2;
            let device: Option<String> = has_device.then(|| postcard::from_bytes(rest)).transpose()?;
            let fits = slots == 1 && why.len() <= MAX_NOTE && record.len() <= 3 * MAX_RECORD;
            let fits = fits && device.as_deref().is_none_or(is_name);
            (Body::Rejected(why, record, device), fits)
        }
        BodyFormat::GapV1 => {
            let fault: Fault = postcard::from_bytes(bytes)?;
            let fits = fault.detail.len() <= MAX_NOTE;
            (Body::Gap(fault), fits)
        }
        BodyFormat::MinuteV1 => {
            let tallies: Vec<Tally> = postcard::from_bytes(bytes)?;
            let fits = tallies.len() <= MAX_COLUMNS && tallies.iter().all(|tally| tally.is_possible(slots));
            (Body::Minute(tallies), fits)
        }
    };
    if fits { Ok(body) } else { Err(DecodeError::Malformed("a body that does not fit its slots")) }
}

thread_local! {
    // Making a zstd context costs more than using it on a small frame.
    static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> =
        RefCell::new(zstd::bulk::Compressor::new(1).expect("level 1 exists"));
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

pub fn compress(bytes: &[u8]) -> Vec<u8> {
    COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(bytes)).expect("the buffer has zstd's own bound")
}

/// Fails without doing the work if the result would have more than `limit` bytes.
pub fn decompress(bytes: &[u8], limit: usize) -> Result<Vec<u8>, DecodeError> {
    let length = zstd::zstd_safe::get_frame_content_size(bytes).ok().flatten();
    let length = length.filter(|length| *length <= limit.min(MAX_DECOMPRESSED) as u64);
    length
        .and_then(|length| DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(bytes, length as usize)).ok())
        .ok_or(DecodeError::Malformed("bytes that do not decompress within their limit"))
}
