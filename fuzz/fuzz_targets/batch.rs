//! Any body is refused, or gives scans that can be cut, joined and encoded without changing a value.

#![no_main]

use gapless_proto::claim::Body;
use gapless_proto::frame::{decode_body, encode_body};
use gapless_proto::wire::BodyFormat;

/// Fewer than a frame may have, so that each input is quick.
const CELLS: usize = 4096;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // A body of scans begins with their number.
    let slots = bytes.first().copied().unwrap_or(1).max(1).into();
    for format in [BodyFormat::GapV1, BodyFormat::MinuteV1, BodyFormat::ScansV1] {
        let Ok(Body::Scans(batch)) = decode_body(format, bytes, slots, &mut CELLS.clone()) else { continue };
        let cells = batch.scans() * batch.width;
        assert!(cells <= CELLS && batch.raw.len() == cells && batch.states.len() == cells);

        let cut = batch.scans().div_ceil(2);
        let mut joined = batch.slice(0..cut);
        joined.append(&batch, cut..batch.scans());
        assert_eq!((&joined.raw, &joined.states, &joined.texts), (&batch.raw, &batch.states, &batch.texts));

        let body = Body::Scans(batch);
        let (_, encoded) = encode_body(&body, Vec::new());
        assert_eq!(decode_body(format, &encoded, slots, &mut CELLS.clone()), Ok(body));
    }
});
