//! What a configuration costs on the link and on the card, found by running made-up scans through the real
//! collector and packer. How well readings compress depends on how they move, so that is an input.

use gapless_config::Tag;
use gapless_delivery::clock::Offset;
use gapless_delivery::collect::{Collector, GroupSpec, LaneState};
use gapless_delivery::delivery::Settings;
use gapless_delivery::delivery::packer::Packer;
use gapless_delivery::sender::{HEADERS, REPLY, WRAPPING};
use gapless_drivers::Device;
use gapless_model::cell::{CellState, Scan};
use gapless_model::limits::USUAL_FRAME;
use gapless_model::time::{ClockOffset, MILLISECOND, MINUTE, SECOND, Uptime, ceil, micros};
use gapless_model::value::ValueType;
use gapless_proto::claim::{Body, Claim, Holdings, joined};
use gapless_proto::frame::{Version, pack};
use prost::Message;

use crate::runner::thin::Thinner;

/// The fields around a request's body, less the run that a short request leaves out.
const REQUEST: usize = 8 + WRAPPING;
/// Keeps `check` quick for the largest configurations.
const MOST_CELLS: f64 = 1e6;

/// How one tag's raw value moves from scan to scan.
#[derive(Clone, Debug)]
pub(crate) struct Motion {
    state: CellState,
    base: u64,
    text: String,
    /// The share of scans in which it changes, and the largest change.
    changes: f64,
    reach: u64,
}

impl Motion {
    /// Half of the floats are noisy and half drift; integers wander; bits and text stand still.
    pub(crate) fn typical(kind: ValueType, index: usize, rng: &mut fastrand::Rng) -> Self {
        let (value, changes) = (1.0 + 500.0 * rng.f64(), if index.is_multiple_of(2) { 1.0 } else { 0.02 });
        let (base, changes, reach) = match kind {
            ValueType::F32 => ((value as f32).to_bits().into(), changes, 1 << 17),
            ValueType::F64 => (value.to_bits(), changes, 1 << 46),
            ValueType::Bool => (0, 0.01, 1),
            ValueType::U8 | ValueType::I8 => (rng.u64(0..100), 0.1, 3),
            ValueType::Text | ValueType::Unknown => (0, 0.0, 0),
            _ => (rng.u64(0..5000), 0.3, 15),
        };
        let text = (0..12).filter(|_| kind == ValueType::Text).map(|_| rng.alphanumeric()).collect();
        Self { state: CellState::GOOD, base, text, changes, reach }
    }

    /// From some scans in a row.
    pub(crate) fn seen(scans: &[Scan], column: usize) -> Option<Self> {
        let last = scans.iter().rfind(|scan| scan.states[column] == CellState::GOOD).or(scans.last())?;
        let good: Vec<u64> = scans
            .iter()
            .filter(|scan| scan.states[column] == CellState::GOOD)
            .map(|scan| scan.raw[column])
            .collect();
        let steps = good.windows(2).map(|pair| pair[0].abs_diff(pair[1])).filter(|step| *step > 0);
        Some(Self {
            state: last.states[column],
            base: last.raw[column],
            text: last.texts[column].clone(),
            changes: steps.clone().count() as f64 / (good.len().max(2) - 1) as f64,
            reach: steps.max().unwrap_or(0),
        })
    }
}

pub(crate) struct Group {
    spec: GroupSpec,
    tags: Vec<Tag>,
    motions: Vec<Motion>,
}

impl Group {
    pub(crate) fn new(device: &Device, tags: Vec<Tag>, mut motions: Vec<Motion>) -> Self {
        let (spec, mut rng) = (crate::runner::work::spec(device, &tags), fastrand::Rng::with_seed(0));
        motions.extend(
            spec.columns[tags.len()..].iter().map(|derived| Motion::typical(derived.kind, 0, &mut rng)),
        );
        Self { spec, tags, motions }
    }
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Costs {
    /// As `status` counts it: with TLS, without TCP and IP.
    pub sent: f64,
    /// Requests a second.
    pub requests: f64,
    keep_alives: f64,
    /// While the link is down: the spool's growth, and what is written to the card for it.
    pub spooled: f64,
    pub written: f64,
}

impl Costs {
    /// Both ways and with all headers, as a mobile provider counts: a request, its reply, and TCP's ack of that.
    pub(crate) fn billed(&self) -> f64 {
        self.sent
            + self.requests * (REPLY + 3 * HEADERS) as f64
            + self.keep_alives * (2 * 24 + 3 * HEADERS) as f64
    }

    fn send(&mut self, bytes: usize, every: i64) {
        let per_second = SECOND as f64 / every as f64;
        self.sent += (bytes + REQUEST) as f64 * per_second;
        self.requests += per_second;
    }

    fn send_claims(&mut self, mut claims: Vec<Claim>, packer: &mut Packer, every: i64) {
        while !claims.is_empty() {
            let (delivery, packed): (_, Holdings) =
                packer.pack(claims.clone(), USUAL_FRAME - REQUEST - HEADERS);
            self.send(delivery.encoded_len(), every);
            let rest = |claim: &Claim| -> Vec<Claim> {
                packed
                    .lacking(&claim.account(), &claim.slots)
                    .ranges()
                    .iter()
                    .map(|slots| claim.part(slots.clone()))
                    .collect()
            };
            claims = claims.iter().flat_map(rest).collect();
        }
    }

    /// The factors are sled's, measured on ext4 with records of 40 bytes to 50 kB.
    fn spool(&mut self, claims: Vec<Claim>, every: i64) {
        if !claims.is_empty() {
            let (bytes, per_second) =
                (pack(&joined(claims), Version::V1).encoded_len() as f64, SECOND as f64 / every as f64);
            self.spooled += (2.0 * bytes + 180.0) * per_second;
            self.written += (5.0 * bytes + 4300.0) * per_second;
        }
    }
}

pub(crate) fn estimate(groups: Vec<Group>, settings: Settings, is_slow: bool) -> Costs {
    let (mut costs, mut groups) = (Costs::default(), groups);
    let lanes: usize =
        groups.iter().map(|group| group.tags.len().div_ceil(gapless_model::limits::MAX_COLUMNS)).sum();
    let quiet = groups.iter().map(|group| group.spec.period).min().unwrap_or(MINUTE).max(settings.batch);
    let pings = (quiet - 1) / (settings.interval() + settings.tick());
    if pings > 0 {
        costs.send(0, quiet / pings);
    }
    costs.send(180 + 12 * lanes, settings.status_every());
    let keep_alives = (settings.interval() - 1) / (300 * SECOND);
    costs.keep_alives = (keep_alives * SECOND) as f64 / settings.interval() as f64;
    // Fast groups are simulated first. Groups that are too slow to show in that time get a longer simulation of
    // their own.
    while let Some(fastest) = groups.iter().map(|group| group.spec.period).min() {
        let cells_a_second: f64 = groups
            .iter()
            .map(|group| group.tags.len() as f64 * SECOND as f64 / group.spec.period as f64)
            .sum();
        let affordable = (MOST_CELLS / cells_a_second * SECOND as f64) as i64;
        let span =
            ceil((4 * fastest).max(2 * settings.batch).max(MINUTE).min(affordable).max(fastest), fastest);
        simulate(
            &groups.extract_if(.., |group| group.spec.period <= span).collect::<Vec<_>>(),
            settings,
            (span, is_slow),
            &mut costs,
        );
    }
    costs
}

fn simulate(groups: &[Group], settings: Settings, (span, is_slow): (i64, bool), costs: &mut Costs) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut collector = Collector::new(u64::MAX, Offset { value: ClockOffset::ZERO, known: true });
    collector.is_slow = is_slow;
    let start = |group: &Group| {
        let (motions, id) = (&group.motions, collector.add(group.spec.clone(), Uptime::ZERO));
        let scan = Scan {
            raw: motions.iter().map(|m| m.base).collect(),
            texts: motions.iter().map(|m| m.text.clone()).collect(),
            ..Scan::new(motions.len())
        };
        (id, Thinner::new(&group.tags), scan, 0)
    };
    let mut scans: Vec<_> = groups.iter().map(start).collect();
    let (mut packer, mut unsent, mut unspooled, mut minutes) =
        (Packer::default(), Vec::new(), Vec::new(), Vec::new());
    let (tick, mut sent_at, mut born) = (settings.tick(), 0, 0);
    let spool_every = ceil(settings.spool_after(0), tick).max(tick);
    while let Some(next) = scans.iter().map(|(.., due)| *due).min().filter(|next| *next < span) {
        let now = ceil(next + 1, tick);
        for (group, (id, thinner, scan, due)) in groups.iter().zip(&mut scans) {
            while *due < now.min(span) {
                for (column, motion) in group.motions.iter().enumerate() {
                    scan.states[column] = motion.state;
                    if rng.f64() < motion.changes {
                        scan.raw[column] = motion.base.wrapping_add(rng.u64(0..=motion.reach));
                    }
                }
                let time = Uptime::from_micros(*due);
                collector.record(*id, time + rng.i64(0..5 * MILLISECOND), Ok(scan), |scan| {
                    thinner.apply(time, scan)
                });
                *due += group.spec.period;
            }
        }
        if now - sent_at > settings.batch {
            costs.send_claims(std::mem::take(&mut unsent), &mut packer, span);
            sent_at = now - tick;
        }
        if now - born > spool_every {
            costs.spool(std::mem::take(&mut unspooled), span);
            born = now - tick;
        }
        let mut claims = collector.take().claims;
        minutes.extend(claims.extract_if(.., |claim| matches!(claim.body, Body::Minute(_))));
        unspooled.extend(claims.iter().cloned());
        unsent.extend(claims);
    }
    costs.send_claims(unsent, &mut packer, span);
    costs.spool(unspooled, span);

    scans
        .iter()
        .for_each(|(id, ..)| drop(collector.close(*id, LaneState::Stopped, Uptime::from_micros(span))));
    minutes.extend(collector.take().claims);
    minutes.sort_by_key(|claim| claim.lane);
    minutes.dedup_by_key(|claim| claim.lane);
    let every = groups.iter().map(|group| micros(group.tags[0].every)).min().unwrap_or(MINUTE).max(MINUTE);
    let requests = costs.requests;
    costs.send_claims(minutes.clone(), &mut packer, every);
    if settings.batch >= every {
        // Minutes then share the requests of the readings.
        costs.sent -= (costs.requests - requests) * REQUEST as f64;
        costs.requests = requests;
    }
    costs.spool(minutes, every);
}
