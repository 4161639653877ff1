//! rumqttd's router, which fans consumers' topics out to the subscribers of our own listener.
//!
//! It keeps a log for every filter for good, and has no ACL. So it never sees a client's filter: each subscriber
//! is linked to the four logs of its key's tenant, and its own filters pick from those.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::FutureExt;
use gapless_proto::topic::{Kind, Topics};
use rumqttd::local::{LinkBuilder, LinkError, LinkRx, LinkTx};
use rumqttd::protocol::{
    Disconnect, DisconnectReasonCode, Filter, Packet, QoS, RetainForwardRule, Subscribe,
};
use rumqttd::{Notification, RouterConfig};
use tokio::sync::Notify;

use crate::database::Database;
use crate::fleet::access::{self, Bearer};
use crate::store::Store;

const MOST_SUBSCRIBERS: usize = 1000;
/// Each log has so many segments of 1 MiB. A subscriber that falls further behind is cut off.
const SEGMENTS: usize = 8;

type Links = dyn Fn(&str) -> Result<(LinkTx, LinkRx, Notification), Box<LinkError>> + Send + Sync;

pub struct Router {
    pub topics: Topics,
    /// The router's sender has no type that can be named.
    link: Box<Links>,
    publisher: Mutex<LinkTx>,
    seats: Mutex<BTreeMap<usize, Arc<Seat>>>,
    subscriptions: AtomicU64,
    database: Database,
    /// For logins.
    connection: tokio::sync::Mutex<Option<Store>>,
}

struct Seat {
    bearer: Bearer,
    wants: [AtomicBool; 4],
    revoked: AtomicBool,
    wake: Notify,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How the router's topics begin. With a digit, since it panics on a first character that is not ASCII.
fn log(kind: Kind, tenant: &str) -> String {
    format!("{}/{tenant}/", kind as u8)
}

impl Router {
    pub fn start(topics: Topics, database: Database) -> Result<Arc<Self>> {
        let config = RouterConfig {
            max_connections: MOST_SUBSCRIBERS + 1,
            max_outgoing_packet_count: 200,
            max_segment_size: 1 << 20,
            max_segment_count: SEGMENTS,
            ..Default::default()
        };
        let sender = rumqttd::Router::new(0, config).spawn();
        let link: Box<Links> =
            Box::new(move |id| LinkBuilder::new(id, sender.clone()).build().map_err(Box::new));
        let publisher = link("publisher")?.0.into();
        let (seats, subscriptions, connection) = Default::default();
        Ok(Self { topics, link, publisher, seats, subscriptions, database, connection }.into())
    }

    /// Returns if the router's thread has died.
    pub async fn watch(self: Arc<Self>) -> Result<()> {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            lock(&self.publisher).publish("alive", "?").context("the MQTT router has stopped")?;
        }
    }

    /// Waits for the router's thread, but never for a subscriber.
    pub fn publish(&self, kind: Kind, tenant: &str, topic: &str, payload: String) -> Result<()> {
        lock(&self.publisher).publish(log(kind, tenant) + topic, payload)?;
        Ok(())
    }

    /// Those with a subscriber for this kind.
    pub fn tenants(&self, kind: Kind) -> Vec<String> {
        let seats = lock(&self.seats);
        let listening = seats.values().filter(|seat| seat.wants[kind as usize].load(Relaxed));
        listening.map(|seat| seat.bearer.tenant.clone()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// How often subscriptions have changed.
    pub fn subscriptions(&self) -> u64 {
        self.subscriptions.load(std::sync::atomic::Ordering::Acquire)
    }

    pub async fn cut_off_revoked(&self, store: &Store) -> Result<()> {
        let seats: Vec<_> = lock(&self.seats).values().cloned().collect();
        if seats.is_empty() {
            return Ok(());
        }
        let ids: Vec<i32> = seats.iter().map(|seat| seat.bearer.key_id).collect();
        let sql = "select id, tenant from gapless_store.api_key where id = any ($1) and revoked is null";
        let rows = store.query(sql, &[&ids]).await?;
        let good: BTreeSet<(i32, &str)> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        for seat in seats.iter().filter(|seat| !good.contains(&(seat.bearer.key_id, &seat.bearer.tenant))) {
            seat.revoked.store(true, Relaxed);
            seat.wake.notify_one();
        }
        Ok(())
    }

    /// `None` if the key is not good.
    pub async fn log_in(self: &Arc<Self>, key: &str) -> Result<Option<Link>> {
        let mut connection = self.connection.lock().await;
        let store = Store::reuse(connection.take(), &self.database).await?;
        let bearer = access::bearer(&store, key).await?;
        *connection = Some(store);
        drop(connection);
        let (router, Some(bearer)) = (self.clone(), bearer) else { return Ok(None) };
        tokio::task::spawn_blocking(move || router.seat(bearer)).await?.map(Some)
    }

    fn seat(self: Arc<Self>, bearer: Bearer) -> Result<Link> {
        let (wants, revoked, wake) = Default::default();
        let seat = Arc::new(Seat { bearer, wants, revoked, wake });
        let mut seats = lock(&self.seats);
        // Numbers are used again, since the router remembers every client id.
        let Some(number) = (0..MOST_SUBSCRIBERS).find(|number| !seats.contains_key(number)) else {
            bail!("there are {MOST_SUBSCRIBERS} subscribers already")
        };
        let (tx, rx, _) = (self.link)(&number.to_string())?;
        seats.insert(number, seat.clone());
        drop(seats);
        let logs = Kind::ALL.map(|kind| log(kind, &seat.bearer.tenant));
        let mut link = Link { router: self, number, seat, tx, rx, logs, offsets: [None; 4] };
        // One packet, and waited for: were it still queued, the goodbye could overtake a `ready`, and the router panic.
        let filter = |log: &String| Filter {
            path: format!("{log}#"),
            qos: QoS::AtMostOnce,
            nolocal: false,
            preserve_retain: false,
            retain_forward_rule: RetainForwardRule::Never,
        };
        let subscribe = Subscribe { pkid: 0, filters: link.logs.iter().map(filter).collect() };
        link.send(Packet::Subscribe(subscribe, None))?;
        while !matches!(link.rx.recv()?, Some(Notification::DeviceAck(_))) {}
        Ok(link)
    }
}

/// One subscriber's end of the router.
pub struct Link {
    router: Arc<Router>,
    number: usize,
    seat: Arc<Seat>,
    tx: LinkTx,
    rx: LinkRx,
    logs: [String; 4],
    /// Of the last message from each log.
    offsets: [Option<u64>; 4],
}

impl Link {
    fn send(&mut self, packet: Packet) -> Result<()> {
        // It is async in name only.
        self.tx.send(packet).now_or_never().transpose()?;
        Ok(())
    }

    /// Says what its filters are now.
    pub fn want(&self, filters: &BTreeSet<String>) {
        for kind in Kind::ALL {
            let wanted = filters.iter().any(|filter| self.reaches(filter, kind));
            self.seat.wants[kind as usize].store(wanted, Relaxed);
        }
        self.router.subscriptions.fetch_add(1, std::sync::atomic::Ordering::Release);
    }

    pub fn reaches(&self, filter: &str, kind: Kind) -> bool {
        self.router.topics.reaches(filter, &self.seat.bearer.tenant, kind)
    }

    /// The next topic and payload of a kind that it wants. It may be cancelled.
    pub async fn next(&mut self) -> Result<(Bytes, Bytes)> {
        loop {
            let notification = tokio::select! {
                notification = self.rx.next() => notification?,
                () = self.seat.wake.notified() => None,
            };
            if self.seat.revoked.load(Relaxed) {
                bail!("its key {} is revoked", self.seat.bearer.key_id);
            }
            match notification {
                Some(Notification::Unschedule) => self.rx.ready()?,
                Some(Notification::Forward(forward)) => {
                    let topic = forward.publish.topic;
                    let Some(kind) = self.logs.iter().position(|log| topic.starts_with(log.as_bytes()))
                    else {
                        continue;
                    };
                    let offset = forward.cursor.map(|(_, offset)| offset);
                    let last = std::mem::replace(&mut self.offsets[kind], offset);
                    if self.seat.wants[kind].load(Relaxed) {
                        // The router would skip them in silence.
                        if last.zip(offset).is_some_and(|(last, offset)| offset > last + 1) {
                            bail!("it reads too slowly, and has missed messages");
                        }
                        return Ok((topic.slice(self.logs[kind].len()..), forward.publish.payload));
                    }
                }
                _ => {}
            }
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // Or the router would keep its slot.
        let goodbye = Disconnect { reason_code: DisconnectReasonCode::NormalDisconnection };
        let _ = self.send(Packet::Disconnect(goodbye, None));
        lock(&self.router.seats).remove(&self.number);
    }
}
