//! The ingester's metrics, and its warnings about faults that repeat or last.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use gapless_model::throttled_fault::ThrottledFault;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::sync::Semaphore;

use crate::clock::wall_clock;

/// The most bytes of frames that may wait for the database. Beyond that the transports stop reading.
const QUEUED_BYTES: usize = 16 << 20;

/// Has a permit for each byte that the queue can still take.
pub struct Room(pub Arc<Semaphore>);

impl Default for Room {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(QUEUED_BYTES)))
    }
}

#[derive(Default)]
pub struct Counts {
    pub bytes: Counter,
    pub frames: Counter,
    pub deferred: Counter,
    pub connections: Gauge,
    pub broker_is_down: AtomicBool,
    /// See [`crate::store::latest::is_snapshot_old`].
    pub snapshot_is_old: AtomicBool,
    /// Set by intake, and cleared by the job that rolls up hours.
    pub stored_old_hours: AtomicBool,
    /// When the database last refused a write, unless a commit has worked since.
    write_failed: Mutex<Option<Instant>>,
    /// A bit for each kind of topic whose publisher cannot connect to the outside broker.
    publishers_down: AtomicU64,
    pub shards: Gauge,
    pub restore_unreviewed: Gauge,
    pub room: Room,
    pub retention_rounds: Counter,
    pub retention_seconds: Counter<f64, AtomicU64>,
    pub notifications_sent: Counter,
    pub notifications_failed: Counter,
    pub notifications_waiting: Gauge,
    pub channels_failing: Gauge,
    refused: Counter,
    commits: Counter,
    readings: Counter,
    repeated: Counter,
    quarantined: Counter,
    clashes: Counter,
    faults: Mutex<Faults>,
}

#[derive(Default)]
struct Faults {
    database: ThrottledFault,
    refusals: ThrottledFault,
    deferrals: ThrottledFault,
    quarantine: ThrottledFault,
    clashes: ThrottledFault,
}

/// For an event that may repeat often, as opposed to a fault that lasts.
fn warn_now_and_then(fault: &mut ThrottledFault, what: String) {
    if let Some(line) = fault.failed(wall_clock(), what) {
        tracing::warn!("{line}");
    }
    fault.recovered(wall_clock());
}

impl Counts {
    fn faults(&self) -> MutexGuard<'_, Faults> {
        self.faults.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_publisher_down(&self, kind: gapless_proto::topic::Kind, is_down: bool) {
        let bit = 1 << kind as u8;
        match is_down {
            true => self.publishers_down.fetch_or(bit, Relaxed),
            false => self.publishers_down.fetch_and(!bit, Relaxed),
        };
    }

    /// Whether the outside broker, if there is one, takes all of our connections.
    pub fn broker_works(&self) -> bool {
        !self.broker_is_down.load(Relaxed) && self.publishers_down.load(Relaxed) == 0
    }

    pub fn refuse(&self, what: &str) {
        self.refused.inc();
        warn_now_and_then(&mut self.faults().refusals, format!("refused {what}"));
    }

    pub fn defer(&self, why: &str) {
        self.deferred.inc();
        warn_now_and_then(&mut self.faults().deferrals, format!("left in the spool of {why}"));
    }

    pub fn clash(&self, gateway: &str) {
        self.clashes.inc();
        let help = "its card was cloned, so empty the data_dir of one and enrol it again";
        let what = format!("clash: two agents run with the key of {gateway}; {help}");
        warn_now_and_then(&mut self.faults().clashes, what);
    }

    pub fn committed(&self, readings: u64, repeated: u64, quarantined: u64) {
        *self.write_failed() = None;
        self.commits.inc();
        self.readings.inc_by(readings);
        self.repeated.inc_by(repeated);
        if quarantined > 0 {
            self.quarantined.inc_by(quarantined);
            let what = "data that cannot be stored is in gapless.quarantine";
            warn_now_and_then(&mut self.faults().quarantine, what.into());
        }
    }

    fn write_failed(&self) -> MutexGuard<'_, Option<Instant>> {
        self.write_failed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write_fails(&self) {
        *self.write_failed() = Some(Instant::now());
    }

    /// A failure expires, since a load balancer sends an unready ingester no frame that could prove it well again.
    pub fn writes_fail(&self) -> bool {
        self.write_failed().is_some_and(|when| when.elapsed() < Duration::from_secs(40))
    }

    pub fn database_fails(&self, cause: &str) {
        if let Some(line) = self.faults().database.failed(wall_clock(), cause) {
            tracing::error!("database: {line}; gateways keep their readings");
        }
    }

    pub fn database_works(&self) {
        if let Some(span) = self.faults().database.recovered(wall_clock()) {
            tracing::info!("database: back after {span}");
        }
    }

    /// Returns the page `/metrics`, in the OpenMetrics format.
    pub fn render(&self, ready: bool) -> Result<String, std::fmt::Error> {
        let mut registry = Registry::with_prefix("gapless_ingest");
        // The encoder adds `_total` to the name of each counter.
        for (name, help, counter) in [
            ("received_bytes", "Bytes of frames received", &self.bytes),
            ("frames", "Frames whose seal was good", &self.frames),
            ("frames_refused", "Messages that were malformed, forged, or not enrolled", &self.refused),
            ("frames_deferred", "Frames left in the gateway's spool, to be sent again", &self.deferred),
            ("commits", "Transactions that settled slots", &self.commits),
            ("readings_stored", "Readings written", &self.readings),
            ("slots_repeated", "Slots that came again after they were settled", &self.repeated),
            ("quarantined", "Rows written to the quarantine", &self.quarantined),
            ("clashes", "Times that two agents were found to have one key", &self.clashes),
            ("notifications_sent", "Messages that a channel took", &self.notifications_sent),
            ("notifications_failed", "Calls to a channel that failed", &self.notifications_failed),
            ("retention_rounds", "Rounds of deleting and compressing that ended", &self.retention_rounds),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("retention_seconds", "The time that they took", self.retention_seconds.clone());
        let queued = (QUEUED_BYTES - self.room.0.available_permits()) as i64;
        let (in_doubt, restored) = (crate::clock::read().is_in_doubt(), self.restore_unreviewed.get());
        for (name, help, value) in [
            ("connections", "Open connections to the MQTT and gRPC ports", self.connections.get()),
            ("shards", "How many of an outside broker's 16 shards this ingester takes", self.shards.get()),
            ("ready", "1 while readings can be stored", ready.into()),
            ("clock_in_doubt", "1 for five minutes after the clock has jumped", in_doubt.into()),
            ("restore_unreviewed", "1 from a restore of the database until `restore accept`", restored),
            ("channels_failing", "Channels whose last call failed", self.channels_failing.get()),
            ("notifications_waiting", "Events that wait for a channel", self.notifications_waiting.get()),
            ("queued_bytes", "Bytes of frames that wait for the database", queued),
        ] {
            registry.register(name, help, ConstGauge::new(value));
        }
        let mut page = String::new();
        prometheus_client::encoding::text::encode(&mut page, &registry).map(|()| page)
    }
}
