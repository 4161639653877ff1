//! The wire format: what is packed comes back, nothing panics, and version 1 stays as it is.

use gapless_model::alarm::{AlarmChange, EventTime, Severity};
use gapless_model::bundle::FleetBundle;
use gapless_model::cell::{CellState, Fault, Quality, Reason};
use gapless_model::decode::DecodeError;
use gapless_model::layout::{Column, Document, Layout, Notes, hex};
use gapless_model::limits::{MAX_CELLS, MAX_DECOMPRESSED};
use gapless_model::outage::Outage;
use gapless_model::tally::{Accrual, Counter, Tally};
use gapless_model::time::Timestamp;
use gapless_model::value::ValueType;
use gapless_proto::assignment::{self, Header};
use gapless_proto::batch::{Batch, Count, Stamp, Totals};
use gapless_proto::claim::{Body, Claim, LaneId, joined};
use gapless_proto::frame::{Version, compress, decompress, pack, unpack};
use gapless_proto::seal::{KeyPair, Seal};
use gapless_proto::token::Token;
use gapless_proto::wire::{self, request};
use prost::Message;

const LANE: LaneId = LaneId { run: 0x1122_3344_5566_7788, number: 3 };

const VERSIONS: [Version; 2] = [Version::V1, Version::V2];

/// The raw values of a column, of each kind that version 2 treats in its own way and at the edges between them.
fn any_column(rng: &mut fastrand::Rng, scans: usize) -> Vec<u64> {
    let (kind, shift, power) = (rng.u8(0..8), rng.u32(0..64), 10f64.powi(rng.i32(0..9)));
    let (mut number, step, spread) = (rng.i64(..) >> shift, rng.i64(..) >> rng.u32(0..64), rng.u32(0..64));
    let odd = [0, 1 << 31, 1 << 63, u64::MAX, 0x7FC0_0000, 0x7F80_0000, 0x7FF0 << 48, 1 << 32, 1];
    let (has_odd_ones, one_in) = (rng.u8(0..4) == 0, rng.u8(1..30));
    let value = |_| {
        let change = if rng.u8(..one_in) == 0 { rng.i64(..) >> spread.max(shift) } else { 0 };
        number = number.wrapping_add(change);
        match kind {
            _ if has_odd_ones && rng.u8(0..5) == 0 => rng.choice(odd).unwrap(),
            0 => rng.u64(..) >> shift,
            1 => number as u64,
            2 => (number << 4) as u64,
            3 => {
                number = number.wrapping_add(step);
                number as u64
            }
            4 => rng.u32(..).into(),
            5 | 6 => (((number >> 36) as f64 / power) as f32).to_bits().into(),
            _ => (number as f64 / power).to_bits(),
        }
    };
    (0..scans).map(value).collect()
}

fn any_batch(rng: &mut fastrand::Rng) -> Batch {
    let mut batch = Batch::new(rng.usize(1..12));
    let scans = if rng.bool() { rng.u32(1..4) } else { rng.u32(1..80) };
    let columns = Vec::from_iter((0..batch.width).map(|_| any_column(rng, scans as usize)));
    for scan in 0..scans {
        batch.delays.push(rng.u32(..));
        for column in &columns {
            let other = if rng.bool() { CellState(rng.u8(..)) } else { CellState::stored(Quality::NAN) };
            let state = if rng.u8(0..8) == 0 { other } else { CellState::GOOD };
            if state.is_stored() && rng.u8(0..10) == 0 {
                batch.texts.push((batch.states.len() as u32, "Grün".repeat(rng.usize(0..3))));
            }
            batch.states.push(state);
            batch.raw.push(if state.is_stored() { column[scan as usize] } else { 0 });
        }
        if rng.bool() {
            let [nan, invalid] = [(); 2].map(|()| {
                let (columns, shift) = (rng.usize(..=batch.width), rng.u32(2..64));
                let totals: Vec<u64> = (0..columns).map(|_| rng.u64(..) >> shift).collect();
                totals.into_iter().map(|total| Count { total, new: rng.u64(..=total) as u32 }).collect()
            });
            batch.totals.push(Totals { scan, nan, invalid });
        }
    }
    batch.note_fault(&Fault::new(Reason(rng.u8(..)), "why"), [0]);
    batch
}

fn scans(first: u64, batch: Batch) -> Claim {
    Claim { lane: LANE, slots: first..first + batch.scans() as u64, body: Body::Scans(batch) }
}

#[test]
fn claims_come_back_as_they_were_packed() {
    let mut rng = fastrand::Rng::with_seed(4);
    for version in [Version::V1, Version::V2, Version::V2].repeat(400) {
        let claims: Vec<_> = (0..rng.usize(1..5))
            .map(|_| Claim {
                lane: LaneId { run: rng.u64(1..3), number: rng.u32(..) },
                ..scans(rng.u64(0..1 << 39), any_batch(&mut rng))
            })
            .collect();
        assert_eq!(unpack(&pack(&claims, version)), Ok(claims.into_iter().map(Ok).collect()));
    }
}

#[test]
fn a_claim_that_is_cut_joins_up_again() {
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..300 {
        let whole = scans(100, any_batch(&mut rng));
        let cut = rng.u64(whole.slots.clone());
        let parts = [cut..whole.slots.end, 100..cut].into_iter().filter(|slots| !slots.is_empty());
        assert_eq!(joined(parts.map(|slots| whole.part(slots)).collect()), [whole]);
    }
}

#[test]
fn a_garbled_body_never_panics_and_what_decodes_is_usable() {
    let mut rng = fastrand::Rng::with_seed(6);
    let mut refused = 0;
    for version in VERSIONS.repeat(1500) {
        let mut delivery = pack(&[scans(0, any_batch(&mut rng))], version);
        if delivery.codec() == wire::Codec::Zstd {
            delivery.bodies = decompress(&delivery.bodies, MAX_DECOMPRESSED).unwrap();
            delivery.set_codec(wire::Codec::Plain);
        }
        let parts = [&mut delivery.bodies, &mut delivery.value_flags, &mut delivery.value_bits];
        let bytes = rng.choice(Vec::from_iter(parts.into_iter().filter(|bytes| !bytes.is_empty()))).unwrap();
        let at = rng.usize(..bytes.len());
        if rng.bool() {
            bytes[at] = rng.u8(..)
        } else {
            bytes.truncate(at)
        }
        delivery.claims[0].body_length = delivery.bodies.len() as u32;
        match &unpack(&delivery).unwrap()[0] {
            Ok(Claim { body: Body::Scans(batch), .. }) => {
                assert_eq!(batch.slice(0..batch.scans()).raw, batch.raw)
            }
            _ => refused += 1,
        }
    }
    assert!(refused > 1500, "{refused}");
}

#[test]
fn a_rejected_record_keeps_the_device_that_it_names() {
    for device in [None, Some("van ü".to_owned())] {
        let claim = Claim { lane: LANE, slots: 0..1, body: Body::Rejected("why".into(), "{".into(), device) };
        assert_eq!(unpack(&pack(std::slice::from_ref(&claim), Version::V2)).unwrap(), [Ok(claim)]);
    }
}

#[test]
fn a_damaged_body_fails_only_its_own_claim() {
    let mut rng = fastrand::Rng::with_seed(7);
    let claims = [0, 100, 200].map(|first| scans(first, any_batch(&mut rng)));
    let mut delivery = pack(&claims, Version::V1);
    delivery.claims[1].slots += 1;
    let unpacked = unpack(&delivery).unwrap();
    assert_eq!([&unpacked[0], &unpacked[2]], [&Ok(claims[0].clone()), &Ok(claims[2].clone())]);
    assert_eq!(unpacked[1].as_ref().unwrap_err().why, "a body that does not fit its slots");
}

#[test]
fn after_a_damaged_body_of_version_2_no_value_is_guessed_and_the_frame_is_kept_once() {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut claims = Vec::from([0, 100, 200].map(|first| scans(first, any_batch(&mut rng))));
    claims.push(Claim { lane: LANE, slots: 300..309, body: Body::Gap(Fault::new(Reason::TIMEOUT, "")) });
    let mut delivery = pack(&claims, Version::V2);
    delivery.claims[1].slots += 1;
    let [Ok(first), Err(damaged), Err(later), Ok(gap)] = &unpack(&delivery).unwrap()[..] else { panic!() };
    assert_eq!([first, gap], [&claims[0], &claims[3]]);
    assert_eq!(damaged.bytes, delivery.encode_to_vec());
    assert_eq!(later.why, "values that follow those of a damaged body");
    assert_eq!(later.bytes.len(), delivery.claims[2].body_length as usize);
}

/// Scans of a plant's usual values. The numbers come from a formula, since a golden sample has them too.
fn plant(scans: u32, device: u32) -> Batch {
    let mut batch = Batch::new(40);
    for scan in 0..scans {
        batch.delays.push(400);
        for column in 0..40 {
            let mixed = |seed: u32| (seed.wrapping_mul(0x9E37_79B9) >> 7).wrapping_mul(0x85EB_CA6B) >> 8;
            let (own, noise) = (mixed(device * 40 + column), mixed((device * 40 + column) * 1000 + scan));
            let is_nan = column == 39 && noise % 4 == 0;
            batch.states.push(if is_nan { CellState::stored(Quality::NAN) } else { CellState::GOOD });
            batch.raw.push(match column / 5 {
                _ if is_nan => f32::NAN.to_bits().into(),
                0 => (200.0 + noise as f32 / 1e6).to_bits().into(),
                1 | 7 => ((2300 + noise % 16) as f32 / 10.0).to_bits().into(),
                2 => ((f64::from(noise % 1000) - 500.0) / 100.0).to_bits(),
                3 => (own + 7 * scan).into(),
                4 => ((own + scan / 20) % 2).into(),
                5 => (16 * (1000 + noise % 8)).into(),
                _ => (f64::from(own) / 3.0).to_bits(),
            });
        }
    }
    batch
}

fn devices(scans_of_each: u32) -> Vec<Claim> {
    let claim = |number| Claim { lane: LaneId { number, ..LANE }, ..scans(0, plant(scans_of_each, number)) };
    (0..4).map(claim).collect()
}

#[test]
fn version_2_takes_fewer_bytes_for_any_number_of_scans() {
    for scans in [1, 2, 3, 10, 100] {
        let [old, new] = VERSIONS.map(|version| pack(&devices(scans), version).encoded_len());
        assert!(new < old * 8 / 10, "{scans} scans: {new} against {old}");
    }
}

#[test]
fn claims_that_are_alike_share_a_header_in_version_2_alone() {
    let claim = |(run, number, slot)| Claim { lane: LaneId { run, number }, ..scans(slot, plant(3, 0)) };
    let claims = [(1, 0, 7), (1, 1, 7), (1, 2, 7), (1, 4, 7), (1, 5, 8), (2, 6, 8), (2, 7, 8)].map(claim);
    for (version, alike) in VERSIONS.into_iter().zip([&[0; 7][..], &[2, 0, 0, 1]]) {
        let mut delivery = pack(&claims, version);
        assert_eq!(Vec::from_iter(delivery.claims.iter().map(|header| header.alike)), alike);
        assert_eq!(unpack(&delivery).unwrap(), claims.clone().map(Ok));
        delivery.claims[0].alike = u32::MAX;
        assert_eq!(unpack(&delivery), Err(DecodeError::Malformed("more claims than a frame may have")));
    }
}

#[test]
fn values_of_version_2_keep_their_bytes() {
    let stamp = |after| Stamp { time: EventTime::InLane(after), id: None, unchecked_skew: None };
    let records = scans(50, Batch { stamps: vec![stamp(1), stamp(2)], ..plant(2, 8) });
    let claims = [&devices(1)[..], &[scans(1, plant(30, 9)), records]].concat();
    let packed = pack(&claims, Version::V2);
    let golden = wire::Delivery::decode(&golden("delivery-v2.hex")[..]).unwrap();
    assert!(golden.claims.iter().any(|header| header.alike > 0));
    assert_eq!((&packed.value_flags, &packed.value_bits), (&golden.value_flags, &golden.value_bits));
    assert_eq!(unpack(&golden), Ok(claims.into_iter().map(Ok).collect()));
}

#[test]
fn newer_formats_and_bombs_are_told_apart() {
    let gap = Claim { lane: LANE, slots: 0..9, body: Body::Gap(Fault::new(Reason::TIMEOUT, "")) };
    let good = pack(&[gap], Version::V2);
    assert_eq!(unpack(&wire::Delivery { codec: 9, ..good.clone() }), Err(DecodeError::Newer("codec", 9)));
    let mut newer = good.clone();
    newer.claims[0].format = 40;
    assert_eq!(unpack(&newer), Err(DecodeError::Newer("body format", 40)));

    let length = MAX_DECOMPRESSED + 1;
    let bomb = wire::Delivery {
        codec: 1,
        bodies: compress(&vec![0; length]),
        decompressed_length: length as u32,
        ..good
    };
    assert!(unpack(&bomb).unwrap()[0].as_ref().unwrap_err().why.contains("decompress"));

    let mut wide = Batch::new(200);
    wide.delays = vec![0; MAX_CELLS / 200 + 1];
    wide.states = vec![CellState::THINNED; wide.delays.len() * 200];
    wide.raw = vec![0; wide.states.len()];
    for delivery in VERSIONS.map(|version| pack(&[scans(0, wide.clone())], version)) {
        assert!(unpack(&delivery).unwrap()[0].as_ref().unwrap_err().why.contains("more cells"));
    }
}

fn golden(name: &str) -> Vec<u8> {
    let text =
        std::fs::read_to_string(format!("{}/tests/golden/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn a_frame_of_version_1_still_opens() {
    let nan = CellState::stored(Quality::NAN);
    let mut batch = Batch {
        width: 3,
        delays: vec![1500, 900],
        states: vec![
            CellState::GOOD,
            nan,
            CellState::GOOD,
            CellState::GOOD,
            CellState::failed(Reason::REFUSED),
            CellState::THINNED,
        ],
        raw: vec![0x4366_199A, 0x7FC0_0000, 0, 0x4365_4CCD, 0, 0],
        texts: vec![(2, "OK".repeat(40))],
        faults: Vec::new(),
        stamps: Vec::new(),
        totals: vec![Totals {
            scan: 0,
            nan: vec![Count::default(), Count { total: 300, new: 1 }],
            invalid: vec![Count { total: 2, new: 0 }],
        }],
    };
    batch.note_fault(&Fault::new(Reason::REFUSED, "illegal data address"), [1]);
    let mut tally = Tally::default();
    [230.1, 229.3]
        .into_iter()
        .for_each(|value| tally.add(Quality::GOOD, value, Accrual::Increase(Counter { wraps: None })));
    let stamps = vec![
        Stamp {
            time: EventTime::Own(Timestamp::from_micros(1_496_141_661_000_000)),
            id: Some("7".into()),
            unchecked_skew: Some((5, 600_000_000)),
        },
        Stamp { time: EventTime::Corrected(9), id: None, unchecked_skew: None },
    ];
    let alarm = AlarmChange {
        name: "jam".into(),
        severity: Severity::CRITICAL,
        is_on: true,
        time: EventTime::InLane(100),
        message: "valve 3".into(),
    };
    let fault = Fault::new(Reason::TIMEOUT, "no reply");
    let outage = Outage {
        number: 2,
        device: "oven".into(),
        tag: Some("door".into()),
        since: 7,
        until: Some(90),
        fault: fault.clone(),
    };
    let claims = vec![
        scans(0, Batch { stamps, ..batch.clone() }),
        Claim { lane: LANE, slots: 2..3, body: Body::Rejected("it is not JSON".into(), "{".into(), None) },
        Claim { lane: LANE, slots: 3..4, body: Body::Outage(outage) },
        Claim { lane: LANE, slots: 0..1, body: Body::Alarm(alarm) },
        scans(10, batch),
        Claim { lane: LANE, slots: 12..500, body: Body::Gap(fault) },
        Claim { lane: LANE, slots: 0..600, body: Body::Minute(vec![tally]) },
    ];
    let (gateway, server) = (KeyPair::from_secret([1; 32]), KeyPair::from_secret([2; 32]));
    let frame = golden("frame-v1.hex");
    assert_eq!(Seal::sender(&frame), Ok(gateway.public()));
    let (version, request) = Seal::for_server(&server, gateway.public()).open_request(&frame).unwrap();
    assert_eq!((version, request.session, request.counter), (1, LANE.run, 42));
    let Some(request::Body::Delivery(delivery)) = request.body else { panic!("{request:?}") };
    assert_eq!(unpack(&delivery), Ok(claims.into_iter().map(Ok).collect()));
}

#[test]
fn documents_and_tokens_of_version_1_keep_their_bytes() {
    let column = Column {
        tag: "oil_temp".into(),
        address: "input:7".into(),
        kind: ValueType::I16,
        scale: 0.1,
        offset: -40.0,
        unit: "°C".into(),
        thinned: true,
        counter: Some(Counter { wraps: Some((0.0, 6553.6)) }),
    };
    let layout = Layout { device: "press-1".into(), columns: vec![column] };
    let labels = [("site".to_string(), "graz".to_string())];
    let notes = Notes { device_labels: labels.clone().into(), columns: vec![("Sump".into(), labels.into())] };
    let header = Header { nonce: 7, version: 3, variables: [("site".into(), "graz".into())].into() };
    let bundle = FleetBundle {
        name: "fleet.toml".into(),
        text: "[spool]\n".into(),
        files: [("a.csv".into(), vec![1, 2])].into(),
    };
    let token = Token {
        secret: vec![3; 16],
        server_key: vec![4; 32],
        pinned_ca: vec![5; 32],
        urls: vec!["mqtts://ingest.example.com:8883".into()],
        tenant: "acme".into(),
        trusted_cas: Vec::new(),
    };
    assert_eq!(assignment::decode(&golden("fleet-config-v1.hex")), Ok((header, bundle)));
    assert_eq!(hex(&layout.encode()), hex(&golden("layout-v1.hex")));
    assert_eq!(Layout::decode(&golden("layout-v1.hex")), Ok(layout));
    assert_eq!(Notes::decode(&golden("notes-v1.hex")), Ok(notes));
    assert_eq!(Token::from_text(include_str!("golden/token-v1.txt")), Ok(token));
}

/// Each field and enum value of the schema, after the name of the top-level block that holds it.
fn fields(schema: &str) -> Vec<String> {
    let mut block = "";
    let field = |line: &'_ str| {
        let text = line.trim();
        (line.starts_with(' ') && text.ends_with(';') && !text.starts_with("//")).then(|| text.to_owned())
    };
    let mut fields = Vec::new();
    for line in schema.lines() {
        if !line.starts_with(' ') {
            block = line.split(' ').nth(1).unwrap_or_default();
        }
        fields.extend(field(line).map(|field| format!("{block}: {field}")));
    }
    fields
}

#[test]
fn every_field_of_version_1_keeps_its_number_and_type() {
    let fields = fields(include_str!("../schema/gapless.proto"));
    for field in include_str!("golden/fields-v1.txt").lines() {
        assert!(fields.iter().any(|known| known == field), "{field}");
    }
}
