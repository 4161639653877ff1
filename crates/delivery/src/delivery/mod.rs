//! Holds every claim until the database has it.
//!
//! The caller calls [`Delivery::tick`] every [`Settings::tick`] and after each reply, and sends what that returns.
//! [`Delivery`] only connects its parts, each of which owns its state.

mod announcer;
mod budget;
mod left_out;
mod outbox;
pub mod packer;
mod release;
mod remote;
mod replies;
mod reporter;
mod session;
mod settings;
mod shipper;
mod store;
mod tickets;

use std::io;

use gapless_model::limits::MAX_WAITING_LANES;
use gapless_model::receipts::Receipts;
use gapless_model::time::{ClockOffset, SECOND, Uptime};
use gapless_proto::claim::{ClaimKind, Holdings};
use gapless_proto::seal::PublicKey;
use gapless_proto::wire::{self, Request, request::Body};

use self::announcer::Announcer;
use self::budget::Budget;
pub use self::budget::USABLE_BUDGET;
pub use self::left_out::LeftOut;
use self::left_out::LeftOutByLane;
use self::release::ReleaseFetch;
use self::remote::RemoteRequests;
use self::reporter::Reporter;
pub use self::reporter::{AgentState, Health};
pub use self::session::Phase;
use self::session::Session;
pub use self::settings::Settings;
use self::shipper::Shipper;
use self::store::Store;
use self::tickets::Tickets;
use crate::clock::{ClockTracker, Offset};
use crate::collect::CollectedClaims;
use crate::disk::Disk;
use crate::journal::{Page, Start};
use crate::run::RunRecord;
use crate::sender::Sender;

/// What a request was sent for, which decides what its reply means.
#[derive(Clone, Debug, PartialEq)]
enum Purpose {
    Claims,
    Ping,
    Hello,
    Enrol,
    /// Sends the documents with these hashes.
    Documents(Vec<Vec<u8>>),
    Runs(Page),
    Status,
    Fetch(wire::Fetch),
    Release(wire::Fetch),
    /// Answers the question with this id.
    Answer(u64),
}

/// Something from the ingester that the rest of the agent must act on.
#[derive(Debug, PartialEq)]
pub enum IngesterEvent {
    /// The ingester knows this gateway, by this name.
    Welcome { name: String, newer_key: Option<PublicKey> },
    /// A fleet config has been fetched completely.
    Config(Vec<u8>),
    /// With the fetched bytes of its `device`, if it has one.
    Question(wire::Question, Vec<u8>),
    /// The server wants the gateway to run another release than before, or none.
    Release(Option<wire::WantedRelease>),
    /// The bytes that [`Delivery::fetch_release`] has asked for.
    Piece(wire::Fetch, Vec<u8>),
}

pub struct Delivery<D> {
    settings: Settings,
    store: Store<D>,
    tickets: Tickets,
    budget: Budget,
    clock: ClockTracker,
    sender: Sender<Purpose>,
    session: Session,
    announcer: Announcer,
    reporter: Reporter,
    remote: RemoteRequests,
    was_status_last: bool,
    release: ReleaseFetch,
    shipper: Shipper,
    left_out: LeftOutByLane,
    events: Vec<IngesterEvent>,
}

impl<D: Disk> Delivery<D> {
    /// `start` is called only once the spool is open, because that can take a while after a crash.
    pub fn open(disk: D, settings: Settings, start: impl FnOnce() -> Start) -> io::Result<Self> {
        let (mut store, start) = Store::open(disk, settings.max_size, start)?;
        Ok(Self {
            settings,
            clock: ClockTracker::new(store.journal().current().first_offset, start.uptime, start.guess),
            budget: Budget::open(store.disk(), settings.budget, start.uptime),
            store,
            tickets: Tickets::default(),
            sender: Sender::new(start.run, settings.max_rate),
            session: Session::default(),
            announcer: Announcer::default(),
            reporter: Reporter::new(),
            remote: RemoteRequests::default(),
            was_status_last: false,
            release: ReleaseFetch::default(),
            shipper: Shipper::default(),
            left_out: LeftOutByLane::default(),
            events: Vec::new(),
        })
    }

    /// The journal's record of this run.
    pub fn run(&self) -> &RunRecord {
        self.store.journal().current()
    }

    pub fn offset(&self) -> Offset {
        self.clock.offset()
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn set_settings(&mut self, settings: Settings) {
        self.settings = settings;
        self.store.set_max_size(settings.max_size);
        self.sender.set_max_rate(settings.max_rate);
        self.budget.set_limit(settings.budget);
        self.reporter.report_soon();
    }

    pub fn set_agent_state(&mut self, agent_state: AgentState) {
        self.reporter.set_agent_state(agent_state);
    }

    /// Makes this run a replay, which is outside the agent's chain of runs and sends no status.
    pub fn mark_as_replay(&mut self) {
        self.store.journal_mut().mark_as_replay();
    }

    /// Takes over what the collector has collected. `guess` is the offset by the gateway's own wall clock.
    pub fn add_collected(&mut self, collected: CollectedClaims, now: Uptime, guess: ClockOffset) {
        self.clock.set_guess(guess);
        let ticket = collected.ticket;
        let created = self.store.add(collected, now, guess);
        self.tickets.add(ticket, created);
    }

    pub fn receipts(&mut self) -> Receipts {
        self.tickets.receipts(self.store.at_risk_since())
    }

    /// Whether the journal has so many lanes that no device may add more than its share.
    pub fn is_journal_full(&self) -> bool {
        self.store.journal().lanes() > MAX_WAITING_LANES
    }

    pub fn phase(&self) -> Phase {
        self.session.phase()
    }

    /// Counts bytes that have crossed the link, either way and with all headers.
    pub fn count_traffic(&mut self, bytes: u64) {
        self.budget.spend(bytes);
    }

    /// Counts an attempt to connect, or returns false if the budget allows none now.
    pub fn take_dial(&mut self, now: Uptime) -> bool {
        self.budget.take_dial(now, self.settings.interval())
    }

    /// `enrol` is the request to send if the ingester does not know this gateway.
    pub fn connected(&mut self, enrol: Option<wire::Enrol>) {
        self.session.connected(enrol);
    }

    /// `cause` is `None` if the agent closed the connection itself.
    pub fn disconnected(&mut self, now: Uptime, cause: Option<&str>) {
        self.sender.disconnect(now);
        self.release.note_loss();
        self.session.disconnected(now, cause);
    }

    /// Whether the last attempt to reach the ingester has failed.
    pub fn has_link_fault(&self) -> bool {
        self.session.fault().is_some() && self.phase() != Phase::Reporting
    }

    /// Whether the caller should drop the connection, because no reply has come for a long time.
    pub fn is_link_dead(&self, now: Uptime) -> bool {
        self.sender.is_dead(now)
    }

    /// Whether the caller should drop the connection, because the budget cannot pay for keeping it open.
    pub fn must_hang_up(&self) -> bool {
        self.budget.must_hang_up()
    }

    /// Queues the answer to a [`IngesterEvent::Question`].
    pub fn answer(&mut self, answer: wire::Answer) {
        self.remote.answer(answer);
    }

    /// Asks for one piece of the wanted release. It is fetched when no data waits.
    pub fn fetch_release(&mut self, hash: Vec<u8>, offset: u32) {
        self.release.ask(hash, offset);
    }

    pub fn take_events(&mut self) -> Vec<IngesterEvent> {
        std::mem::take(&mut self.events)
    }

    pub fn health(&self) -> Health {
        Health::new(&self.store, &self.session, &self.sender, &self.clock, (&self.settings, &self.budget))
    }

    pub fn left_out(&self) -> LeftOut {
        self.left_out.total()
    }

    /// Returns the requests to send. Send them before calling [`persist`](Self::persist), which may block on the disk.
    pub fn tick(&mut self, now: Uptime) -> Vec<Request> {
        let offset = self.clock.offset();
        self.budget.update(now, offset.known.then(|| now + offset.value));
        let may_spend = self.budget.allows_essentials(self.sender.waiting());
        let awaits_status =
            |sender: &Sender<Purpose>| sender.purposes().any(|purpose| *purpose == Purpose::Status);
        let awaited_status = awaits_status(&self.sender);
        if self.sender.expire(now) {
            // A status costs the ingester far more than a frame, so one for each loss would prolong an overload.
            if awaited_status && !awaits_status(&self.sender) {
                self.reporter.report_soon();
            }
            self.release.note_loss();
            self.session.note_silence(now, self.sender.silence(now));
        }
        // Only one control request is in flight at a time. If it is lost, the same state leads to it again.
        if self.has_no_control_request()
            && may_spend
            && self.session.may_send(now)
            && let Some((body, purpose)) = self.next_control_request(now)
        {
            self.sender.send(now, body, purpose, Holdings::default());
        }
        if self.session.is_online() {
            self.shipper.ship(
                now,
                &mut self.store,
                &mut self.sender,
                (&self.settings, &self.budget),
                self.tickets.is_awaited(),
            );
            if self.has_no_control_request()
                && !self.shipper.has_backlog()
                && self.sender.has_room(now)
                && self.budget.has_surplus(self.sender.waiting())
                && let Some((body, purpose)) = self.release.next_request(&self.sender)
            {
                self.sender.send(now, body, purpose, Holdings::default());
            }
            if may_spend && now >= self.ping_at() {
                self.sender.send(now, Body::Ping(wire::Ping {}), Purpose::Ping, Holdings::default());
            }
        }
        self.sender.take_outgoing()
    }

    fn has_no_control_request(&self) -> bool {
        self.sender.purposes().all(|purpose| matches!(purpose, Purpose::Claims | Purpose::Ping))
    }

    fn next_control_request(&mut self, now: Uptime) -> Option<(Body, Purpose)> {
        if !matches!(self.phase(), Phase::Reporting | Phase::Online) {
            return self
                .session
                .handshake()
                .filter(|_| self.budget.take_greeting(now, self.settings.interval()));
        }
        let (frame, is_urgent) = (self.sender.frame(), self.store.journal().unannounced().is_urgent());
        // Lanes of records come last, so that a flood of them does not keep the gateway from going online.
        self.announcer
            .documents(now, &mut self.store, frame)
            .or_else(|| is_urgent.then(|| announcer::runs(&mut self.store, frame))?)
            .or_else(|| self.status_or_remote_request(now))
            .or_else(|| announcer::runs(&mut self.store, frame))
    }

    fn status_or_remote_request(&mut self, now: Uptime) -> Option<(Body, Purpose)> {
        if self.run().is_replay() {
            self.session.go_online(now);
            self.reporter.skip();
            return None;
        }
        let (remote, limits) =
            (self.remote.next_request(self.sender.reply_room()), (&self.settings, &self.budget));
        // They take turns. With slow replies a status may always be due, and a config would never be fetched.
        let is_turn = !(self.was_status_last && remote.is_some());
        let is_due = is_turn && self.reporter.is_due(now, &self.store, limits, self.shipper.has_backlog());
        self.was_status_last = is_due || self.phase() == Phase::Reporting;
        if !self.was_status_last {
            return remote;
        }
        Some((Body::Status(self.reporter.status(now, &mut self.store, &self.clock, limits)), Purpose::Status))
    }

    /// Half a tick is added, so that a ping is not sent just ahead of a batch.
    fn ping_at(&self) -> Uptime {
        self.sender.last_sent() + self.settings.interval() + self.settings.tick() / 2
    }

    /// If there is nothing to send or wait for, the time until which the caller may skip ticks.
    pub fn idle_until(&self, now: Uptime) -> Option<Uptime> {
        let is_idle = self.is_settled() && self.sender.purposes().next().is_none();
        is_idle.then(|| self.ping_at().min(now + SECOND / 2))
    }

    fn is_settled(&self) -> bool {
        self.session.is_online() && self.store.is_delivered() && !self.reporter.has_changes()
    }

    /// Spools the claims that have waited too long for their acknowledgement.
    pub fn persist(&mut self, now: Uptime) {
        let (is_online, is_replay) = (self.session.is_online(), self.run().is_replay());
        let mut spool_after = self.settings.spool_after(self.store.sync_time());
        if self.tickets.is_awaited() && !is_replay {
            // A client waits to hear that its records are safe. Writing is the quicker way, unless an ack is near.
            let is_ack_near = is_online && self.settings.batch < SECOND;
            spool_after = spool_after.min(if is_ack_near { SECOND } else { 0 });
        }
        let is_full = self.store.outbox().is_full() && !is_replay;
        let oldest = self.store.outbox().at_risk_since();
        self.store.save(now, oldest.is_some_and(|oldest| is_full || now - oldest >= spool_after), is_online);
        if self.budget.has_stopped(ClaimKind::Readings) {
            self.store.hold_back(|kind| self.budget.has_stopped(kind));
        }
        self.shipper.move_to_backlog(
            now,
            &mut self.store,
            &self.sender,
            &self.settings,
            is_full || !is_online,
        );
        if is_full && self.store.outbox().is_full() {
            self.tickets.note_dropped();
            self.store.drop_at_risk();
        }
        self.store.tidy(now, is_online);
        self.budget.save_if_due(self.store.disk(), now, is_online);
    }

    /// Makes the time after this run count as an upgrade in the ledger.
    pub fn mark_for_upgrade(&mut self) {
        self.store.mark_for_upgrade();
    }

    /// Begins the end of the run. The caller must have passed the last claims to [`add_collected`](Self::add_collected).
    pub fn stop(&mut self) {
        self.store.end_run();
        self.reporter.report_soon();
    }

    /// After [`stop`](Self::stop): whether the ingester has everything, and knows that the run has ended.
    pub fn is_delivered(&self) -> bool {
        self.is_settled()
            && self.reporter.has_reported_empty()
            && self.sender.purposes().all(|purpose| *purpose == Purpose::Ping)
    }

    /// Spools what is left, and gives the disk back.
    pub fn finish(mut self, now: Uptime) -> D {
        self.store.close(now, self.session.is_online());
        self.budget.save(self.store.disk());
        self.store.into_disk()
    }

    /// Gives the disk back without writing anything, as after a crash.
    pub fn abandon(self) -> D {
        self.store.into_disk()
    }

    pub fn disk(&mut self) -> &mut D {
        self.store.disk()
    }
}
