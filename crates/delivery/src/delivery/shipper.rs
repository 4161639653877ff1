//! Decides which claims are sent next: alarms, then gaps, then live data, then the backlog.

use gapless_model::time::{MINUTE, SECOND, Uptime};
use gapless_proto::claim::{Claim, ClaimKind};
use gapless_proto::frame::Version;
use gapless_proto::wire::request::Body;

use super::Purpose;
use super::budget::Budget;
use super::packer::Packer;
use super::settings::Settings;
use super::store::Store;
use crate::disk::Disk;
use crate::sender::Sender;

#[derive(Default)]
pub(super) struct Shipper {
    live: Packer,
    /// The backlog has long columns, and so compresses better than live data.
    backlog: Packer,
    /// Live claims up to this time may be sent. Later ones wait for the next batch.
    released: Uptime,
    /// The bytes that the backlog may send ahead of live data. It earns a third of what live data sends.
    credit: i64,
    has_backlog: bool,
    /// On a link that is slower than the PLCs, live data pauses for longer and longer. If it alternated with the
    /// backlog frame by frame, the lanes would break into ever more ranges.
    pause: i64,
    paused_until: Uptime,
}

impl Shipper {
    pub(super) fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    pub(super) fn set_version(&mut self, version: Version) {
        (self.live.version, self.backlog.version) = (version, version);
    }

    /// Sends as much as the link has room for. `is_awaited` says that a client waits until its records are safe.
    pub(super) fn ship(
        &mut self,
        now: Uptime,
        store: &mut Store<impl Disk>,
        sender: &mut Sender<Purpose>,
        (settings, budget): (&Settings, &Budget),
        is_awaited: bool,
    ) {
        // Small frames waste a slow link on headers, so while there is a backlog live data waits for fuller ones.
        let full_frame = if self.has_backlog { sender.pace().time_for(sender.frame()) } else { 0 };
        let batch = settings.batch.max(full_frame.min(SECOND / 2));
        // If a client waits, a short `batch` is cut short. A long one is kept, because it was set to save bytes.
        let is_due =
            (is_awaited && batch <= SECOND / 10) || now - self.released >= batch - settings.tick() / 2;
        let has_new = store.outbox().newest().is_some_and(|created| created > self.released);
        if store.journal().current().ended || (is_due && has_new && now >= self.paused_until) {
            self.released = now;
        }
        let mut round = Round { now, store, sender, budget };
        while round.sender.has_room_for_an_alarm(now)
            && budget.allows_essentials(round.sender.waiting())
            && self.ship_alarms(&mut round)
        {}
        while round.sender.has_room(now)
            && (self.ship_gaps(&mut round)
                || (self.credit > 0 && self.ship_backlog(&mut round))
                || self.ship_live(&mut round)
                || self.ship_backlog(&mut round))
        {}
    }

    /// Alarms do not wait for the batch. Spooled ones go first, so that all arrive in order.
    fn ship_alarms(&mut self, round: &mut Round<impl Disk>) -> bool {
        let mut claims = round.backlog(&[ClaimKind::Alarms], &self.live);
        claims.extend(round.live(&[ClaimKind::Alarms], Uptime::MAX, &self.live));
        round.send(claims, &mut self.live) > 0
    }

    fn ship_gaps(&mut self, round: &mut Round<impl Disk>) -> bool {
        round.budget.allows_backlog(ClaimKind::Minutes, round.sender.waiting())
            && round.send(round.store.spooled_gaps(round.sender.in_flight(), 500), &mut self.live) > 0
    }

    fn ship_live(&mut self, round: &mut Round<impl Disk>) -> bool {
        let mut kinds = vec![ClaimKind::Readings, ClaimKind::Minutes];
        kinds.retain(|kind| round.budget.allows_live(*kind, round.sender.waiting()));
        let claims = round.live(&kinds, self.released, &self.live);
        let sent = round.send(claims, &mut self.live);
        self.credit = (self.credit + sent / 3).min(round.sender.frame() as i64);
        sent > 0
    }

    fn ship_backlog(&mut self, round: &mut Round<impl Disk>) -> bool {
        let mut kinds = vec![ClaimKind::Minutes, ClaimKind::Readings];
        kinds.retain(|kind| round.budget.allows_backlog(*kind, round.sender.waiting()));
        let claims = round.backlog(&kinds, &self.backlog);
        let sent = round.send(claims, &mut self.backlog);
        self.has_backlog = sent > 0;
        self.credit = if sent > 0 { (self.credit - sent).max(-sent) } else { 0 };
        sent > 0
    }

    /// Moves to the backlog the spooled claims that are too old to count as live, or else `all` of them.
    pub(super) fn move_to_backlog(
        &mut self,
        now: Uptime,
        store: &mut Store<impl Disk>,
        sender: &Sender<Purpose>,
        settings: &Settings,
        all: bool,
    ) {
        let too_old = now - settings.batch - sender.pace().round_trip().unwrap_or(0) - 2 * SECOND;
        if all || now < self.paused_until {
            store.move_to_backlog(Uptime::MAX, sender.in_flight());
        } else if store.move_to_backlog(too_old, sender.in_flight()) {
            store.move_to_backlog(Uptime::MAX, sender.in_flight());
            let is_repeat = now - self.paused_until < settings.batch + 15 * SECOND;
            self.pause = if is_repeat { (self.pause * 2).clamp(SECOND / 2, MINUTE) } else { 0 };
            self.paused_until = now + self.pause;
        }
    }
}

/// Where claims come from and go to during one call of [`Shipper::ship`].
struct Round<'a, D> {
    now: Uptime,
    store: &'a mut Store<D>,
    sender: &'a mut Sender<Purpose>,
    budget: &'a Budget,
}

impl<D: Disk> Round<'_, D> {
    /// About a frame of live claims up to `until`, from lanes that the ingester knows.
    fn live(&self, kinds: &[ClaimKind], until: Uptime, packer: &Packer) -> Vec<Claim> {
        let unannounced = self.store.journal().unannounced();
        let is_due = |claim: &Claim, created| created <= until && !unannounced.has_lane(claim.lane);
        self.store.outbox().unsent(
            kinds,
            self.sender.in_flight(),
            is_due,
            packer.weight_for(self.sender.frame()),
        )
    }

    fn backlog(&mut self, kinds: &[ClaimKind], packer: &Packer) -> Vec<Claim> {
        self.store.backlog(self.now, kinds, self.sender.in_flight(), packer.weight_for(self.sender.frame()))
    }

    /// Sends one frame, and returns its bytes.
    fn send(&mut self, mut claims: Vec<Claim>, packer: &mut Packer) -> i64 {
        let (journal, Some(first)) = (self.store.journal(), claims.first()) else { return 0 };
        let is_known = journal.knows(first.lane);
        claims.retain(|claim| journal.knows(claim.lane) == is_known);
        // The request around the claims takes some bytes too.
        let (mut frame, slots) = packer.pack(claims, self.sender.frame() - 24);
        frame.unannounced = !is_known;
        self.sender.send(self.now, Body::Delivery(frame), Purpose::Claims, slots) as i64
    }
}
