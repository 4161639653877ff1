//! Any body is refused, or gives scans that can be cut, joined and encoded without changing a value.

#![no_main]

use gapless_proto::claim::{Body, Claim};
use gapless_proto::frame::{Version, pack, unpack};
use gapless_proto::wire::{self, BodyFormat};

/// Fewer than a frame may have, so that each input is quick.
const CELLS: usize = 4096;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // A body of scans begins with their number.
    let slots = bytes.first().copied().unwrap_or(1).max(1).into();
    for format in [BodyFormat::GapV1, BodyFormat::MinuteV1, BodyFormat::ScansV1, BodyFormat::ScansV2] {
        // It is not compressed, since random bytes would seldom get through zstd.
        let delivery = wire::Delivery {
            claims: vec![wire::Claim { run: 1, slots, format: format.into(), body_length: bytes.len() as u32, ..Default::default() }],
            bodies: bytes.into(),
            value_flags: bytes.iter().rev().copied().collect(),
            value_bits: bytes.repeat(4),
            ..Default::default()
        };
        let claims = Vec::from_iter(unpack(&delivery).unwrap().into_iter().flatten());
        let [claim @ Claim { body: Body::Scans(batch), .. }] = &claims[..] else { continue };
        let cells = batch.scans() * batch.width;
        assert!(batch.raw.len() == cells && batch.states.len() == cells);
        if cells > CELLS {
            continue;
        }

        let cut = batch.scans().div_ceil(2);
        let mut joined = batch.slice(0..cut);
        joined.append(batch, cut..batch.scans());
        assert_eq!((&joined.raw, &joined.states, &joined.texts), (&batch.raw, &batch.states, &batch.texts));
        for version in [Version::V1, Version::V2] {
            assert_eq!(unpack(&pack(&claims, version)), Ok(vec![Ok(claim.clone())]));
        }
    }
});
