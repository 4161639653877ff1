//! The agent's reports on itself: the status for the ingester, and the health for `edge-agent status`.

use gapless_model::limits::MAX_LANES;
use gapless_model::slots::Slots;
use gapless_model::time::{MINUTE, SECOND, Uptime};
use gapless_proto::claim::{ClaimKind, Holdings, LaneId};
use gapless_proto::wire;
use serde::{Deserialize, Serialize};

use super::Purpose;
use super::budget::Budget;
use super::session::Session;
use super::settings::Settings;
use super::store::Store;
use crate::clock::ClockTracker;
use crate::disk::Disk;
use crate::run::{LaneRecord, RunRecord};
use crate::sender::Sender;
use crate::spool::scans_in;

/// A status lists the lanes of at most this many runs, with at most `RANGES` ranges each, so that it fits a frame.
const DETAILED_RUNS: usize = 16;
const RANGES: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    pub online: bool,
    /// Why the gateway is not online.
    pub link_trouble: Option<String>,
    pub round_trip_seconds: Option<f64>,
    /// This includes what MQTT and TLS add, but not the headers of TCP and IP.
    pub bytes_sent: u64,
    pub requests_lost: u64,
    /// Both ways and with all headers, in this calendar month.
    #[serde(default)]
    pub month_bytes: u64,
    pub budget_bytes: Option<u64>,
    /// Live readings are held back for the budget.
    #[serde(default)]
    pub readings_wait: bool,
    pub spool_bytes: u64,
    pub spool_max_bytes: u64,
    /// The spooled scans and gaps that wait for an ack, except those that only wait for their batch.
    pub backlog_slots: u64,
    pub scans_evicted: u64,
    pub scans_damaged: u64,
    pub disk_trouble: Option<String>,
    /// Devices whose readings wait in the spool, because the ingester accepts no more layouts from them.
    #[serde(default)]
    pub held_back: Vec<String>,
    /// The gateway's own clock minus the ingester's, once that is known.
    pub clock_skew_seconds: Option<f64>,
}

impl Health {
    pub(super) fn new(
        store: &Store<impl Disk>,
        session: &Session,
        sender: &Sender<Purpose>,
        clock: &ClockTracker,
        (settings, budget): (&Settings, &Budget),
    ) -> Self {
        let seconds = |micros: i64| micros as f64 / SECOND as f64;
        let mut backlog = store.spool().holdings();
        backlog.subtract(&store.outbox().holdings());
        Self {
            online: session.is_online(),
            link_trouble: session.fault().map(Into::into),
            round_trip_seconds: sender.pace().round_trip().map(seconds),
            bytes_sent: sender.bytes_sent(),
            requests_lost: sender.requests_lost(),
            month_bytes: budget.usage().bytes,
            budget_bytes: settings.budget,
            readings_wait: budget.usage().readings_wait,
            spool_bytes: store.spool().size(),
            spool_max_bytes: settings.max_size,
            backlog_slots: scans_in(&backlog),
            scans_evicted: store.spool().scans_evicted(),
            scans_damaged: store.spool().scans_damaged(),
            disk_trouble: store.disk_fault().map(Into::into),
            held_back: store.journal().unannounced().refused_devices().into_keys().map(Into::into).collect(),
            clock_skew_seconds: clock.offset().known.then(|| seconds(clock.skew())),
        }
    }
}

/// What the rest of the agent contributes to a status.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AgentState {
    pub version: String,
    pub upgrade: wire::UpgradeState,
    pub devices: u32,
    pub devices_up: u32,
    pub config: wire::ConfigState,
    /// See [`gapless_model::alarm::rule_key`].
    pub alarm_rules: Vec<u64>,
    /// `data_dir` is kept in memory.
    pub is_volatile: bool,
    /// The optional features of this build of the agent.
    pub capabilities: Vec<String>,
}

/// Decides when a status is due, and makes it.
#[derive(Default)]
pub(super) struct Reporter {
    agent_state: AgentState,
    /// Something has changed since the last status, or that status was lost.
    has_changes: bool,
    reported_at: Uptime,
    /// The last status said that the spool was empty.
    reported_empty: bool,
    /// The last status named a backlog, so the end of the backlog is worth a new one.
    reported_backlog: bool,
    /// The last status said that readings wait for the budget.
    reported_waiting: bool,
    reported_interval: i64,
    reported_config: wire::ConfigState,
}

impl Reporter {
    pub(super) fn new() -> Self {
        Self { has_changes: true, ..Self::default() }
    }

    pub(super) fn report_soon(&mut self) {
        self.has_changes = true;
    }

    pub(super) fn set_agent_state(&mut self, agent_state: AgentState) {
        self.has_changes |= agent_state != self.agent_state;
        self.agent_state = agent_state;
    }

    pub(super) fn has_changes(&self) -> bool {
        self.has_changes
    }

    pub(super) fn has_reported_empty(&self) -> bool {
        self.reported_empty
    }

    /// Counts everything as reported, for a replay, which sends no status.
    pub(super) fn skip(&mut self) {
        (self.has_changes, self.reported_empty) = (false, true);
    }

    pub(super) fn is_due(
        &self,
        now: Uptime,
        store: &Store<impl Disk>,
        (settings, budget): (&Settings, &Budget),
        has_backlog: bool,
    ) -> bool {
        let has_emptied = store.spool().is_empty() && !self.reported_empty;
        let every = if store.journal().current().ended {
            // The last status of a run is sent as soon as everything is acknowledged.
            let is_last =
                store.outbox().is_empty() && store.spool().is_empty() && (self.has_changes || has_emptied);
            if is_last { 0 } else { SECOND }
        } else if budget.usage().readings_wait != self.reported_waiting {
            SECOND
        } else if settings.interval() != self.reported_interval
            || self.agent_state.config != self.reported_config
        {
            // The ingester would take a longer interval for silence, and a rollout waits to hear of its config.
            SECOND
        } else if settings.budget.is_some() && (has_backlog || (self.has_changes && !budget.has_surplus(0))) {
            settings.interval().max(10 * SECOND)
        } else if self.has_changes || (has_emptied && settings.batch < settings.durability) {
            SECOND
        } else if has_backlog {
            10 * SECOND
        } else if self.reported_backlog && store.spool().backlog(&store.outbox().holdings()) == 0 {
            SECOND
        } else {
            // After a crash, the last status is the proof that records were still being taken.
            let has_records = || store.journal().current().lanes.iter().any(LaneRecord::is_for_records);
            let is_needed = settings.budget.is_none() && now - self.reported_at >= MINUTE && has_records();
            if is_needed { MINUTE.max(settings.interval()) } else { settings.status_every() }
        };
        now - self.reported_at >= every
    }

    pub(super) fn status(
        &mut self,
        now: Uptime,
        store: &mut Store<impl Disk>,
        clock: &ClockTracker,
        (settings, budget): (&Settings, &Budget),
    ) -> wire::Status {
        store.note_safe();
        let (journal, held, live) = (store.journal(), store.holdings(), store.outbox().holdings());
        let backlog_bytes = store.spool().backlog(&live);
        (self.has_changes, self.reported_at, self.reported_backlog) = (false, now, backlog_bytes > 0);
        self.reported_waiting = budget.usage().readings_wait;
        (self.reported_interval, self.reported_config) =
            (settings.interval(), self.agent_state.config.clone());
        self.reported_empty =
            store.spool().is_empty() && (store.outbox().is_empty() || !journal.current().ended);
        let (mut detailed, mut named) = (0, 0);
        let runs = journal.runs().iter().rev().map(|run| {
            let is_scanning = run.id == journal.current().id && !run.ended;
            let lanes = lane_states(run, is_scanning, &held, &live);
            detailed += usize::from(!lanes.is_empty());
            let holds_all =
                !lanes.is_empty() && (detailed > DETAILED_RUNS || named + lanes.len() > MAX_LANES);
            named += if holds_all { 0 } else { lanes.len() };
            wire::RunState {
                id: run.id,
                // Revision 0 keeps the ingester from asking for lanes that are about to be announced anyway.
                revision: if journal.unannounced().has_run(run.id) { 0 } else { run.revision },
                lanes: if holds_all { Vec::new() } else { lanes },
                holds_all,
            }
        });
        wire::Status {
            runs: runs.collect(),
            now: (now + clock.offset().value).micros(),
            clock_skew: clock.skew(),
            interval: settings.interval(),
            version: self.agent_state.version.clone(),
            target: std::env::consts::ARCH.into(),
            capabilities: self.agent_state.capabilities.clone(),
            devices: self.agent_state.devices,
            devices_up: self.agent_state.devices_up,
            backlog_bytes,
            config: Some(self.agent_state.config.clone()),
            alarm_rules: self.agent_state.alarm_rules.clone(),
            volatile: self.agent_state.is_volatile,
            usage: Some(budget.usage().into()),
            upgrade: Some(self.agent_state.upgrade.clone().into()),
        }
    }
}

fn lane_states(run: &RunRecord, is_scanning: bool, held: &Holdings, live: &Holdings) -> Vec<wire::LaneState> {
    let mut states = Vec::new();
    for lane in &run.lanes {
        let id = LaneId { run: run.id, number: lane.number };
        let open = is_scanning && !lane.retired;
        let readings = held.get(&(id, ClaimKind::Readings));
        let holds_minutes = held.get(&(id, ClaimKind::Minutes)).is_some();
        if !open && readings.is_none() && !holds_minutes {
            continue;
        }
        // Live data is about to arrive. If it were reported as scheduled, every healthy lane would show a gap.
        let live_from =
            live.get(&(id, ClaimKind::Readings)).filter(|_| open).map(|slots| slots.ranges()[0].start);
        let scheduled = live_from.unwrap_or(lane.scheduled);
        let ranges =
            readings.map_or_else(Slots::default, |slots| slots.within(&(0..scheduled)).coarsened(RANGES));
        let held = ranges.ranges().iter().flat_map(|range| [range.start, range.end - range.start]).collect();
        states.push(wire::LaneState {
            number: lane.number,
            scheduled,
            safe: lane.safe,
            held,
            holds_minutes,
            open,
        });
    }
    states
}
