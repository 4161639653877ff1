//! Where every transport's frames go: they are opened, checked, stored, and only then answered.
//!
//! Frames are divided among workers by gateway, so each gateway's are handled in order. A worker takes all
//! that wait and commits them together.

mod commit;
mod job;
mod open;
pub mod pieces;
mod queue;
mod records;
pub mod settle;
mod statuses;
mod worker;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use gapless_proto::seal::Seal;
use tokio::sync::mpsc;

use self::queue::Incoming;
use crate::clock;
use crate::metrics::Counts;

pub(crate) use self::queue::{Outgoing, ReplyTo};
pub(crate) use self::worker::Setup;

const WORKERS: usize = 4;
const QUEUED_FRAMES: usize = 4096;

#[derive(Clone)]
pub struct Intake {
    workers: Vec<mpsc::Sender<Incoming>>,
    pub counts: Arc<Counts>,
}

/// The message is not a Gapless frame, or it came on a topic that is not its sender's.
#[derive(Debug)]
pub struct NotAFrame;

impl Intake {
    /// The workers join `tasks`.
    pub fn start(setup: Setup, tasks: &mut tokio::task::JoinSet<anyhow::Result<()>>) -> Self {
        let (counts, setup, mut workers) = (setup.counts.clone(), Arc::new(setup), Vec::new());
        for (sender, receiver) in (0..WORKERS).map(|_| mpsc::channel(QUEUED_FRAMES)) {
            tasks.spawn(worker::run(setup.clone(), receiver).map(Ok));
            workers.push(sender);
        }
        Self { workers, counts }
    }

    /// Waits while the queue is full. `topic` is the MQTT topic that it came on, if any.
    pub async fn submit(
        &self,
        sealed: Bytes,
        topic: Option<(&gapless_proto::topic::Topics, &str)>,
        reply_to: &ReplyTo,
    ) -> Result<(), NotAFrame> {
        if sealed.is_empty() && topic.is_some() {
            // With this a gateway asks a broker whether it may publish.
            return Ok(());
        }
        let received = clock::read();
        self.counts.bytes.inc_by(sealed.len() as u64);
        let named = |gateway| match topic {
            Some((topics, topic)) => Some((gateway, Some(topics.tenant_of_up(topic, &gateway)?.to_owned()))),
            None => {
                reply_to.peer.get_or_init(|| gateway);
                Some((gateway, None))
            }
        };
        let sender = match reply_to.peer.get() {
            Some(peer) if Seal::is_short(&sealed) => Some((*peer, None)),
            _ => Seal::sender(&sealed).ok().and_then(named),
        };
        let Some((gateway, tenant)) = sender else {
            self.counts.refuse("a message that is not a gateway's frame on its own topic");
            return Err(NotAFrame);
        };
        if let Ok(room) = self.counts.room.0.clone().acquire_many_owned(sealed.len() as u32).await {
            let incoming =
                Incoming { gateway, tenant, sealed, received, reply_to: reply_to.clone(), _room: room };
            let _ = self.workers[usize::from(gateway[1]) % WORKERS].send(incoming).await;
        }
        Ok(())
    }
}
