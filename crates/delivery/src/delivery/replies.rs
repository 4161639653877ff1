//! Passes each reply of the ingester to the parts of delivery that it concerns.

use gapless_model::time::{SECOND, Timestamp, Uptime};
use gapless_proto::claim::Holdings;
use gapless_proto::frame::Version;
use gapless_proto::wire::{Outcome, Reply};

use super::{Delivery, IngesterEvent, Phase, Purpose};
use crate::disk::Disk;
use crate::sender::Answered;

impl<D: Disk> Delivery<D> {
    pub fn receive(&mut self, now: Uptime, reply: Reply) {
        let Some(Answered { purpose, slots, sample, was_quick }) = self.sender.receive(now, &reply) else {
            return;
        };
        if let Some(sample) = sample.and_then(|sample| self.clock.observe(sample, now)) {
            self.store.journal_mut().learn_time(self.clock.offset().value, sample);
        }
        if reply.need_status || (reply.outcome() == Outcome::Need && purpose == Purpose::Status) {
            self.reporter.report_soon();
        }
        if reply.need_status || purpose == Purpose::Hello {
            self.store.journal_mut().distrust_announcements();
        }
        match reply.outcome() {
            Outcome::Done => self.done(now, purpose, &slots, reply, was_quick),
            Outcome::Need => {
                self.announcer.note_wanted(reply.need_documents);
                reply.need_runs.iter().for_each(|run| self.store.journal_mut().announce_again(*run));
            }
            Outcome::NotEnrolled => self.session.note_not_enrolled(now),
            Outcome::Denied => {
                let cause = format!("the ingester refuses this gateway: {}", reply.why);
                self.session.back_off(now, &cause, 30 * SECOND);
            }
            Outcome::Later if !reply.refused_layouts.is_empty() => {
                self.store.note_refused(&reply.refused_layouts, &reply.why);
                if let Purpose::Documents(sent) = purpose {
                    self.announcer.note_answered(&mut self.store, &sent, &reply.refused_layouts);
                }
            }
            Outcome::Later => {
                // A refused greeting usually means that the database is restarting. Any other refusal needs an
                // operator, which takes longer.
                let longest = if purpose == Purpose::Hello { 2 * SECOND } else { 30 * SECOND };
                self.session.back_off(now, &format!("the ingester cannot store now: {}", reply.why), longest);
            }
        }
    }

    fn done(&mut self, now: Uptime, purpose: Purpose, slots: &Holdings, reply: Reply, was_quick: bool) {
        self.events.extend(self.remote.note_reply(&reply));
        self.events.extend(self.release.note_reply(&reply));
        self.left_out.note(&mut self.store, &reply);
        match purpose {
            Purpose::Ping => self.session.reset_back_off(),
            Purpose::Claims => {
                self.session.reset_back_off();
                self.store.release(slots);
            }
            Purpose::Enrol => self.session.note_enrolled(),
            Purpose::Hello if self.phase() == Phase::Greeting && self.offset().known => {
                self.session.note_greeted();
                // An older ingester refuses version 2, and each refusal leads to a new greeting.
                self.shipper.set_version(if reply.takes_v2 { Version::V2 } else { Version::V1 });
                self.events.push(IngesterEvent::Welcome {
                    name: reply.name,
                    newer_key: reply.server_key.try_into().ok(),
                });
                self.store.journal_mut().place_boots(Timestamp::from_micros(reply.heard_until));
            }
            Purpose::Hello if reply.clock_in_doubt => {
                let cause = "the ingester's clock has jumped; waiting to learn the time";
                self.session.back_off(now, cause, 2 * SECOND);
            }
            Purpose::Status if self.phase() == Phase::Reporting => {
                if let Some(span) = self.session.go_online(now) {
                    tracing::info!("uplink: online after {span}");
                }
            }
            Purpose::Hello | Purpose::Status => {}
            Purpose::Documents(sent) => self.announcer.note_answered(&mut self.store, &sent, &[]),
            Purpose::Runs(page) => {
                self.store.journal_mut().note_announced(&page);
                self.reporter.report_soon();
            }
            Purpose::Answer(id) => self.remote.note_answered(id),
            Purpose::Release(asked) => {
                self.sender.count_download(now, reply.fetched.len());
                self.events.extend(self.release.note_fetched(&asked, reply.fetched, was_quick));
            }
            Purpose::Fetch(asked) => self.events.extend(self.remote.note_fetched(&asked, &reply.fetched)),
        }
    }
}
