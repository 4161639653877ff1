//! Any frame, even one that an enrolled gateway has sealed, is refused or gives claims within the limits.

#![no_main]

use std::sync::LazyLock;

use gapless_proto::claim::Body;
use gapless_proto::frame::{Version, decompress, pack, unpack};
use gapless_model::layout::{Document, Layout, Notes};
use gapless_model::limits::{MAX_CELLS, MAX_DECOMPRESSED, MAX_SLOT};
use gapless_proto::seal::{KeyPair, Seal};
use gapless_proto::wire::{Request, request};
use prost::Message;

/// The gateway's and the server's.
static SEALS: LazyLock<[Seal; 2]> = LazyLock::new(|| {
    let [gateway, server] = [[1; 32], [2; 32]].map(KeyPair::from_secret);
    [Seal::for_gateway(&gateway, server.public()), Seal::for_server(&server, gateway.public())]
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [gateway, server] = &*SEALS;
    let _ = Seal::sender(bytes);
    assert!(server.open_request(bytes).is_err() && gateway.open_reply(bytes).is_err());

    // No fuzzer forges a seal, so the same bytes also stand for what is inside one.
    let Ok(request) = Request::decode(bytes) else { return };
    let (_, opened) = server.open_request(&gateway.seal_request(&request)).unwrap();
    assert_eq!(opened, request);
    match opened.body {
        Some(request::Body::Delivery(delivery)) => {
            let claims: Vec<_> = unpack(&delivery).into_iter().flatten().flatten().collect();
            let mut cells = 0;
            for claim in &claims {
                assert!(!claim.slots.is_empty() && claim.slots.end <= MAX_SLOT);
                if let Body::Scans(batch) = &claim.body {
                    cells += batch.raw.len();
                }
            }
            assert!(cells <= MAX_CELLS);
            let packed = pack(&claims, Version::V2);
            let again: Vec<_> = unpack(&packed).unwrap().into_iter().map(Result::unwrap).collect();
            // As bytes, in which NaN equals NaN.
            assert_eq!(pack(&again, Version::V2), packed);
        }
        Some(request::Body::Announce(announce)) => {
            for packed in &announce.documents {
                let document = decompress(packed, MAX_DECOMPRESSED).unwrap_or_else(|_| packed.clone());
                let _ = (Layout::decode(&document), Notes::decode(&document));
            }
        }
        _ => {}
    }
});
