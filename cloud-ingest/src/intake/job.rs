//! A request on its way through a worker, and what every reply to one carries.

use gapless_proto::seal::Seal;
use gapless_proto::wire::{Outcome, Reply};

use super::open::Opened;
use super::queue::{Incoming, Outgoing};
use crate::clock;
use crate::metrics::Counts;
use crate::store::identities::Identity;

/// An opened frame that waits for its reply.
pub(super) struct Job {
    pub incoming: Incoming,
    pub opened: Opened,
    pub identity: Option<Identity>,
    pub answered: bool,
}

impl Job {
    pub(super) fn reply(&mut self, outcome: Outcome, mut reply: Reply) {
        if std::mem::replace(&mut self.answered, true) {
            return;
        }
        reply.set_outcome(outcome);
        (reply.session, reply.counter) = (self.opened.request.session, self.opened.request.counter);
        let (received, now) = (self.incoming.received, clock::read());
        reply.received = received.wall;
        reply.held_for = (now.wall - received.wall).clamp(0, u32::MAX.into()) as u32;
        reply.clock_in_doubt = received.is_in_doubt() || now.is_in_doubt();
        if let Some(identity) = &self.identity {
            (reply.need_status, reply.config, reply.question) =
                (identity.need_status, identity.config.clone(), identity.question.clone());
            reply.takes_short_frames = !Seal::is_short(&self.incoming.sealed)
                && self.incoming.reply_to.peer.get() == Some(&self.incoming.gateway);
            reply.release.clone_from(&identity.release);
        }
        let sealed = self.opened.seal.seal_reply(&reply);
        let outgoing =
            Outgoing { gateway: self.incoming.gateway, tenant: self.incoming.tenant.take(), sealed };
        let _ = self.incoming.reply_to.replies.try_send(outgoing);
    }

    /// For a problem that an operator can fix. The frame gets no ack, so it stays in the gateway's spool.
    pub(super) fn defer(&mut self, counts: &Counts, identity: &Identity, why: &str) {
        counts.defer(&format!("{}: {why}", identity.name));
        self.refuse(Outcome::Later, why);
    }

    pub(super) fn refuse(&mut self, outcome: Outcome, why: &str) {
        self.reply(outcome, Reply { why: gapless_model::limits::clip(why, 200), ..Reply::default() });
    }
}
