//! Fills a frame with as many claims as fit once they are compressed.

use gapless_model::limits::MAX_CLAIMS;
use gapless_proto::claim::{Body, Claim, Holdings, joined};
use gapless_proto::frame::{Version, pack};
use gapless_proto::wire::Delivery;
use prost::Message;

/// The most weight in one frame. It keeps data that compresses very well within the ingester's limits on cells and
/// on decompressed size.
const MAX_WEIGHT: usize = 1 << 20;
/// From this many scans in a batch, both versions are tried.
const LONG: usize = 8;
/// The frames from one trial of version 1 to the next, while it takes twice the bytes.
const RARE_TRIALS: u8 = 16;

pub struct Packer {
    /// The compressed bytes for each unit of weight, as seen in the last frame.
    ratio: f64,
    pub version: Version,
    trial_in: u8,
}

impl Default for Packer {
    fn default() -> Self {
        Self { ratio: 0.4, version: Version::default(), trial_in: 0 }
    }
}

impl Packer {
    /// The weight of the claims that probably fill a frame of `bytes`.
    pub fn weight_for(&self, bytes: usize) -> usize {
        ((bytes as f64 * 0.9 / self.ratio) as usize).clamp(1, MAX_WEIGHT)
    }

    /// Version 1 is under zstd, which wins if long columns repeat a few values or each other.
    fn smallest(&mut self, claims: &[Claim]) -> Delivery {
        let is_long = |claim: &Claim| matches!(&claim.body, Body::Scans(batch) if batch.scans() >= LONG);
        let delivery = pack(claims, self.version);
        self.trial_in = self.trial_in.saturating_sub(1);
        if self.version == Version::V1 || self.trial_in > 0 || !claims.iter().any(is_long) {
            return delivery;
        }
        let other = pack(claims, Version::V1);
        if other.encoded_len() > 2 * delivery.encoded_len() {
            self.trial_in = RARE_TRIALS;
        }
        std::cmp::min_by_key(delivery, other, Message::encoded_len)
    }

    /// Packs as many of the first `claims` as fit into `bytes`, but at least one scan, gap or minute.
    pub fn pack(&mut self, mut claims: Vec<Claim>, bytes: usize) -> (Delivery, Holdings) {
        claims.truncate(MAX_CLAIMS);
        let mut allowed = self.weight_for(bytes);
        loop {
            keep_within(&mut claims, allowed);
            claims = joined(claims);
            let delivery = self.smallest(&claims);
            let (length, weight) = (delivery.encoded_len(), claims.iter().map(Claim::weight).sum::<usize>());
            if length > bytes / 4 || weight > allowed / 2 {
                self.ratio = length as f64 / weight as f64;
            }
            let can_shrink = match claims.as_slice() {
                [Claim { body: Body::Scans(batch), .. }] => batch.scans() > 1,
                several => several.len() > 1,
            };
            if length <= bytes || !can_shrink {
                return (delivery, Holdings::of(&claims));
            }
            allowed = self.weight_for(bytes).min(allowed.min(weight) * 9 / 10);
        }
    }
}

fn keep_within(claims: &mut Vec<Claim>, mut allowed: usize) {
    for (index, claim) in claims.iter_mut().enumerate() {
        let weight = claim.weight();
        if weight > allowed {
            let scans = if let Body::Scans(batch) = &claim.body { batch.scans() } else { 0 };
            let fitting =
                (scans as u64 * allowed as u64 / weight as u64).max((index == 0 && scans > 0).into());
            if fitting > 0 {
                *claim = claim.part(claim.slots.start..claim.slots.start + fitting);
            }
            return claims.truncate(index + usize::from(fitting > 0 || index == 0));
        }
        allowed -= weight;
    }
}

#[test]
fn long_columns_go_in_the_version_that_is_smaller_if_the_ingester_knows_it() {
    use gapless_model::cell::CellState;
    use gapless_proto::wire::BodyFormat::{ScansV1, ScansV2};

    let format = |version, value: fn(u64) -> u64| {
        let (delays, states, raw) =
            (vec![0; 60], vec![CellState::GOOD; 3000], (0..3000).map(value).collect());
        let body =
            Body::Scans(gapless_proto::batch::Batch { width: 50, delays, states, raw, ..Default::default() });
        let claim = Claim { lane: gapless_proto::claim::LaneId { run: 1, number: 0 }, slots: 0..60, body };
        Packer { version, ratio: 0.01, trial_in: 0 }.pack(vec![claim], 1 << 16).0.claims[0].format()
    };
    let decimals = |cell| (fastrand::Rng::with_seed(cell).u16(..1000) as f64 / 10.0).to_bits();
    assert_eq!([Version::V1, Version::V2].map(|version| format(version, decimals)), [ScansV1, ScansV2]);
    assert_eq!(format(Version::V2, |cell| [0x8001, 0x0403, 0x8401][cell as usize / 50 % 3]), ScansV1);
}
