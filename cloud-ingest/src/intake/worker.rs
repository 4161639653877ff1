//! Handles frames in groups, on a database connection of its own.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::FutureExt;
use gapless_model::decode::DecodeError;
use gapless_model::layout::hex;
use gapless_proto::claim::Claim;
use gapless_proto::frame::{BadClaim, encode_body, unpack};
use gapless_proto::seal::VERSION;
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{self, Outcome, Reply};
use prost::Message;
use tokio::sync::{mpsc, watch};

use super::commit::{self, Frame};
use super::job::Job;
use super::open::{Opened, Opener};
use super::pieces::Pieces;
use super::queue::Incoming;
use super::statuses;
use crate::auth::{self, server_keys::ServerKey};
use crate::database::Database;
use crate::metrics::Counts;
use crate::store::errors::{cannot_write, is_of_database, is_unstorable};
use crate::store::identities::{self, Identity};
use crate::store::layouts::Shapes;
use crate::store::{Store, chunks, explain, remote_requests, runs};

const MAX_FRAMES: usize = 256;
/// The most bytes of decoded claims in one transaction.
const MAX_WEIGHT: usize = 8 << 20;
/// If one group of frames takes longer than this, the database counts as unavailable.
const TIMEOUT: Duration = Duration::from_secs(60);
/// After so many new lanes and documents, all statements are planned anew. A plan that was made for the small tables of a
/// young database reads all their rows.
const REPLAN_AFTER: usize = 100;

pub struct Setup {
    pub database: Database,
    pub keys: watch::Receiver<Vec<ServerKey>>,
    pub max_layouts: i64,
    pub counts: Arc<Counts>,
}

struct Worker {
    setup: Arc<Setup>,
    shapes: Shapes,
    pieces: Pieces,
    /// The lanes and documents since the last plans were made.
    announced: usize,
}

pub(super) async fn run(setup: Arc<Setup>, mut queue: mpsc::Receiver<Incoming>) {
    let mut opener = Opener::new(setup.keys.clone());
    let mut worker =
        Worker { setup: setup.clone(), shapes: Shapes::default(), pieces: Pieces::default(), announced: 0 };
    let (mut connection, mut frames): (Option<Store>, _) = (None, Vec::new());
    while queue.recv_many(&mut frames, MAX_FRAMES).await > 0 {
        let open = |incoming: Incoming| match opener.open(incoming.gateway, &incoming.sealed) {
            Ok(opened) => Some(Job { incoming, opened, identity: None, answered: false }),
            Err(error) => {
                setup.counts.refuse(&format!("a frame that cannot be opened: {error}"));
                None
            }
        };
        let mut jobs: Vec<Job> = frames.drain(..).filter_map(open).collect();
        if jobs.is_empty() {
            continue;
        }
        let work = async {
            let store = match connection.take().filter(|store| !store.is_closed()) {
                Some(store) => store,
                None => Store::connect(&setup.database).await?.with_generic_plans().await?,
            };
            worker.handle(&store, &mut jobs).await.map(|()| store)
        };
        // Whatever goes wrong, the connection is dropped with its transaction, and nothing more is acknowledged.
        let outcome = tokio::time::timeout(TIMEOUT, std::panic::AssertUnwindSafe(work).catch_unwind()).await;
        let cause = match outcome {
            Ok(Ok(Ok(store))) => {
                connection = Some(store);
                setup.counts.database_works();
                continue;
            }
            Ok(Ok(Err(error))) => {
                if cannot_write(&error) {
                    setup.counts.write_fails();
                }
                explain(&error)
            }
            Ok(Err(_)) => "a bug in cloud-ingest; its log says where".into(),
            Err(_) => "it does not answer".into(),
        };
        setup.counts.database_fails(&cause);
        setup.counts.deferred.inc_by(jobs.iter().filter(|job| !job.answered).count() as u64);
        jobs.iter_mut().for_each(|job| job.refuse(Outcome::Later, "its database is not available"));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

impl Worker {
    async fn handle(&mut self, store: &Store, jobs: &mut [Job]) -> Result<()> {
        let keys: Vec<&[u8]> = jobs.iter().map(|job| &job.incoming.gateway[..]).collect();
        let identities = identities::find(store, &keys).await?;
        let (mut waiting, mut frames, mut weight, mut statuses) = (Vec::new(), Vec::new(), 0, Vec::new());
        for index in 0..jobs.len() {
            let job = &mut jobs[index];
            let known = identities.get(&job.incoming.gateway);
            match self.admit(store, job, known).await? {
                None => {}
                Some((identity, Body::Delivery(delivery))) => {
                    if let Some(frame) = self.unpack(job, identity, &delivery) {
                        weight += frame.claims.iter().flatten().map(Claim::weight).sum::<usize>()
                            + delivery.encoded_len();
                        waiting.push(index);
                        frames.push(frame);
                    }
                    if weight > MAX_WEIGHT {
                        weight = 0;
                        self.deliver(store, jobs, take(&mut waiting), take(&mut frames)).await?;
                    }
                }
                Some((identity, Body::Status(status))) => statuses.push((index, identity, status)),
                Some((identity, body)) => match self.answer(store, identity, &job.opened, body).await {
                    Ok((outcome, reply)) => job.reply(outcome, reply),
                    Err(error) if is_of_database(&error) => return Err(error),
                    Err(error) => job.defer(&self.setup.counts, identity, &explain(&error)),
                },
            }
        }
        self.deliver(store, jobs, waiting, frames).await?;
        statuses::store_all(store, &self.setup.counts, jobs, statuses).await
    }

    /// Returns the request if it comes from an enrolled gateway. Every other request is answered here.
    async fn admit<'a>(
        &mut self,
        store: &Store,
        job: &mut Job,
        identity: Option<&'a Identity>,
    ) -> Result<Option<(&'a Identity, Body)>> {
        let counts = &self.setup.counts;
        counts.frames.inc();
        let tenant = job.incoming.tenant.as_deref();
        if let Some((identity, why)) = identity.and_then(|own| Some((own, own.denial(tenant)?))) {
            counts.refuse(&format!("a frame from {}: {why}", identity.name));
            job.refuse(Outcome::Denied, &why);
            return Ok(None);
        }
        if job.opened.version != VERSION {
            counts.deferred.inc();
            let why = DecodeError::Newer("message version", job.opened.version.into());
            job.refuse(Outcome::Later, &why.to_string());
            return Ok(None);
        }
        let (session, counter) = (job.opened.request.session, job.opened.request.counter);
        let body = match (identity, job.opened.request.body.take()) {
            (_, Some(Body::Enrol(enrol))) => {
                let (key, server_key) = (job.incoming.gateway, job.opened.server_key_id);
                match store.durably(auth::enrol::enrol(store, &key, server_key, tenant, &enrol)).await? {
                    Ok(()) => job.reply(Outcome::Done, Reply::default()),
                    Err(why) => {
                        counts.refuse(&format!("an enrolment: {why}"));
                        job.refuse(Outcome::Denied, &why.to_string());
                    }
                }
                return Ok(None);
            }
            (Some(identity), Some(Body::Piece(piece))) => {
                let whole = self.pieces.add(identity.id, session, counter, piece);
                job.answered = whole.is_none();
                let Some(whole) = whole else { return Ok(None) };
                whole.body
            }
            (_, body) => body,
        };
        let Some(identity) = identity else {
            if !matches!(body, Some(Body::Hello(_))) {
                counts.refuse("a frame from a gateway that is not enrolled");
            }
            job.refuse(Outcome::NotEnrolled, "");
            return Ok(None);
        };
        job.incoming.reply_to.admitted.store(true, Relaxed);
        job.identity = Some(identity.clone());
        if identity.server_key_id != job.opened.server_key_id && matches!(body, Some(Body::Hello(_))) {
            identities::set_server_key(store, identity.id, job.opened.server_key_id).await?;
        }
        if body.is_none() {
            job.defer(
                &self.setup.counts,
                identity,
                "a request that this release does not know; upgrade cloud-ingest",
            );
        }
        Ok(body.map(|body| (identity, body)))
    }

    fn unpack(&self, job: &mut Job, identity: &Identity, delivery: &wire::Delivery) -> Option<Frame> {
        let (claims, unreadable) = match unpack(delivery) {
            Ok(claims) => (claims, None),
            Err(DecodeError::Malformed(why)) => {
                (Vec::new(), Some((why.into(), hex(&delivery.encode_to_vec()))))
            }
            Err(newer) => {
                job.defer(&self.setup.counts, identity, &newer.to_string());
                return None;
            }
        };
        let (gateway_id, unannounced) = (identity.gateway_id, delivery.unannounced);
        Some(Frame { gateway_id, identity_id: identity.id, claims, unannounced, unreadable })
    }

    async fn deliver(
        &mut self,
        store: &Store,
        jobs: &mut [Job],
        waiting: Vec<usize>,
        mut frames: Vec<Frame>,
    ) -> Result<()> {
        match self.commit(store, jobs, &waiting, &frames).await {
            Err(error) if is_unstorable(&error) => {}
            other => return other,
        }
        // One of the frames has data that the database will never accept. Committing each alone saves the others.
        for (index, frame) in waiting.iter().zip(&mut frames) {
            let index = std::slice::from_ref(index);
            match self.commit(store, jobs, index, std::slice::from_ref(frame)).await {
                Err(error) if is_unstorable(&error) => {
                    tracing::warn!("a frame goes to quarantine: {}", explain(&error));
                    let claims = take(&mut frame.claims).into_iter();
                    frame.claims = claims.map(|claim| claim.and_then(as_refused)).collect();
                    self.commit(store, jobs, index, std::slice::from_ref(frame)).await?;
                }
                other => other?,
            }
        }
        Ok(())
    }

    async fn commit(
        &mut self,
        store: &Store,
        jobs: &mut [Job],
        waiting: &[usize],
        frames: &[Frame],
    ) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        chunks::prepare_for(store, commit::stamps(frames)).await?;
        let snapshot_is_old = self.setup.counts.snapshot_is_old.load(Relaxed);
        let committed =
            store.durably(commit::write(store, &mut self.shapes, frames, snapshot_is_old)).await?;
        self.setup.counts.committed(committed.readings, committed.repeated, committed.quarantined);
        self.setup.counts.stored_old_hours.fetch_or(committed.has_old_hours, Relaxed);
        for ((index, needs), told) in waiting.iter().zip(committed.needs).zip(committed.left_out) {
            let outcome = if needs.is_empty() { Outcome::Done } else { Outcome::Need };
            jobs[*index].reply(outcome, Reply { need_runs: needs.into_iter().take(16).collect(), ..told });
        }
        Ok(())
    }

    /// Handles each kind of request that is not stored in a group.
    async fn answer(
        &mut self,
        store: &Store,
        identity: &Identity,
        opened: &Opened,
        body: Body,
    ) -> Result<(Outcome, Reply)> {
        let (request, mut reply) = (&opened.request, Reply::default());
        match body {
            Body::Hello(_) => {
                (reply.name, reply.takes_v2) = (identity.name.clone(), true);
                reply.server_key =
                    auth::server_keys::successor(&self.setup.keys.borrow(), opened.server_key_id);
                reply.heard_until = runs::heard_until(store, identity.id, request.session).await?.0;
            }
            Body::Announce(announce) => {
                self.announced +=
                    announce.documents.len() + announce.runs.iter().map(|run| run.lanes.len()).sum::<usize>();
                if self.announced >= REPLAN_AFTER {
                    self.announced = 0;
                    store.discard_plans().await?;
                }
                let most = self.setup.max_layouts;
                let work = runs::announce(store, identity.id, request, &announce, most);
                let runs::Blockers { missing, refused } = store.atomically(work).await?;
                (reply.need_documents, reply.refused_layouts) = (missing, refused);
                if !reply.refused_layouts.is_empty() {
                    reply.why = format!("this gateway has had {most} layouts; raise --max-layouts");
                    self.setup.counts.defer(&format!("{}: {}", identity.name, reply.why));
                    return Ok((Outcome::Later, reply));
                }
            }
            Body::Fetch(fetch) => {
                reply.fetched = remote_requests::fetch(store, identity.gateway_id, &fetch).await?
            }
            Body::Answer(answer) => remote_requests::answer(store, identity.gateway_id, &answer).await?,
            Body::Ping(_) => {}
            Body::Enrol(_) | Body::Piece(_) | Body::Delivery(_) | Body::Status(_) => {
                bail!("this request cannot come in pieces")
            }
        }
        Ok((if reply.need_documents.is_empty() { Outcome::Done } else { Outcome::Need }, reply))
    }
}

fn as_refused(claim: Claim) -> Result<Claim, BadClaim> {
    let claim_kind = claim.account().1;
    let bytes = encode_body(&claim.body, Vec::new()).1;
    Err(BadClaim { lane: claim.lane, slots: claim.slots, claim_kind, why: "the database refuses it", bytes })
}
