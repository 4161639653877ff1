//! A gateway that says exactly what a test tells it to, over the agent's own transports.

use std::sync::LazyLock;

use edge_agent::uplink::{Event, Link, Route};
use gapless_config::tls::Trust;
use gapless_model::alarm::{AlarmChange, EventTime, Severity};
use gapless_model::cell::{CellState, Quality};
use gapless_model::layout::{Column, Document, Layout, Notes, hash};
use gapless_model::time::{Grid, SECOND, Timestamp};
use gapless_model::value::ValueType;
use gapless_proto::batch::Batch;
use gapless_proto::claim::{self, Claim, LaneId};
use gapless_proto::frame::{Version, compress, pack};
use gapless_proto::seal::{KeyPair, Seal};
use gapless_proto::token::Token;
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{self, Outcome, Reply, Request};
use tokio::runtime::Runtime;

use crate::ingester::Ingester;
use crate::wait::PATIENCE;
use crate::wall_clock;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub struct FakeGateway {
    pub route: Route,
    pub run: wire::Run,
    link: Link,
    counter: u64,
}

/// A new key, and all else from the token.
pub fn route(token: &str, name: &str) -> Route {
    let token = Token::from_text(token).unwrap();
    let authorities = token.trusted_cas.iter().cloned().map(Into::into).collect();
    Route {
        urls: token.urls.iter().map(|url| url.parse().unwrap()).collect(),
        proxying: Default::default(),
        trust: Trust { pinned_ca: token.pinned_ca.clone(), authorities, ..Trust::default() },
        own_key: KeyPair::generate(),
        server_key: token.server_public_key(),
        enrol: Some(wire::Enrol { secret: token.secret, name: name.into() }),
        tenant: token.tenant,
        is_second: false,
    }
}

fn next(link: &mut Link) -> Event {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, link.next()).await }).expect("nothing came")
}

impl FakeGateway {
    pub fn connect(route: Route) -> Self {
        let mut link = RUNTIME.block_on(async { Link::open(&route, &route.urls[0]) });
        if let Event::Down(cause) = next(&mut link) {
            panic!("cannot connect: {cause}");
        }
        let now = wall_clock().micros();
        let run = wire::Run {
            id: fastrand::u64(1..),
            sequence: 1,
            started: now,
            alive_until: now,
            ..Default::default()
        };
        Self { route, run, link, counter: 0 }
    }

    pub fn enrolled(token: &str, name: &str) -> Self {
        let mut fake_gateway = Self::connect(route(token, name));
        let reply = fake_gateway.enrol();
        assert_eq!(reply.outcome(), Outcome::Done, "{reply:?}");
        fake_gateway
    }

    pub fn enrol(&mut self) -> Reply {
        self.ask(Body::Enrol(self.route.enrol.clone().unwrap()))
    }

    /// The same gateway and run on another connection.
    pub fn via(&self, url: &str) -> Self {
        let route = Route { urls: vec![url.parse().unwrap()], ..self.route.clone() };
        Self { run: self.run.clone(), counter: self.counter + 1000, ..Self::connect(route) }
    }

    pub fn seal(&self) -> Seal {
        Seal::for_gateway(&self.route.own_key, self.route.server_key)
    }

    pub fn request(&mut self, body: Body) -> Request {
        self.counter += 1;
        Request { session: self.run.id, counter: self.counter, body: Some(body) }
    }

    pub fn post_bytes(&self, bytes: Vec<u8>) {
        self.link.send(bytes);
    }

    /// Sends without waiting for the reply.
    pub fn post(&mut self, body: Body) {
        let request = self.request(body);
        self.post_bytes(self.seal().seal_request(&request));
    }

    /// The next message, or `None` if the connection has ended.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        match next(&mut self.link) {
            Event::Frame(sealed) => Some(sealed.into()),
            Event::Up | Event::Down(_) => None,
        }
    }

    pub fn reply(&mut self) -> Reply {
        let sealed = self.receive().expect("the connection has ended");
        self.seal().open_reply(&sealed).unwrap()
    }

    pub fn ask(&mut self, body: Body) -> Reply {
        self.post(body);
        self.reply()
    }

    /// Adds a lane of f32 tags to the run, and returns what announces it.
    pub fn plan_lane(
        &mut self,
        device: &str,
        tags: &[&str],
        grid: Grid<Timestamp>,
    ) -> (LaneId, wire::Announce) {
        let column = |tag: &&str| Column {
            tag: (*tag).into(),
            address: "holding:0".into(),
            kind: ValueType::F32,
            scale: 1.0,
            offset: 0.0,
            unit: String::new(),
            thinned: false,
            counter: None,
        };
        let documents = [
            Layout { device: device.into(), columns: tags.iter().map(column).collect() }.encode(),
            Notes::default().encode(),
        ];
        let [layout, notes] = [0, 1].map(|index| hash(&documents[index]).into());
        let number = self.run.lanes.len() as u32;
        self.run.lanes.push(wire::Lane {
            number,
            layout,
            notes,
            period: grid.period,
            origin: grid.origin.micros(),
            ..Default::default()
        });
        self.run.revision += 1;
        let announce = wire::Announce {
            runs: vec![self.run.clone()],
            documents: documents.iter().map(|bytes| compress(bytes)).collect(),
        };
        (LaneId { run: self.run.id, number }, announce)
    }

    pub fn open_lane(&mut self, device: &str, tags: &[&str], grid: Grid<Timestamp>) -> LaneId {
        let (lane, announce) = self.plan_lane(device, tags, grid);
        let reply = self.ask(Body::Announce(announce));
        assert_eq!(reply.outcome(), Outcome::Done, "{reply:?}");
        lane
    }

    pub fn deliver(&mut self, claims: &[Claim]) -> Outcome {
        self.ask(Body::Delivery(pack(claims, Version::V2))).outcome()
    }
}

/// A claim on a lane of one tag, with a scan for each value.
pub fn scans(lane: LaneId, first_slot: u64, values: &[f32]) -> Claim {
    let state = |value: &f32| CellState::stored(if value.is_nan() { Quality::NAN } else { Quality::GOOD });
    let batch = Batch {
        delays: vec![1000; values.len()],
        states: values.iter().map(state).collect(),
        raw: values.iter().map(|value| value.to_bits().into()).collect(),
        ..Batch::new(1)
    };
    Claim { lane, slots: first_slot..first_slot + values.len() as u64, body: claim::Body::Scans(batch) }
}

/// A claim that an alarm of the lane's device is on or off, so many seconds into the lane.
pub fn alarm(lane: LaneId, name: &str, second: i64, is_on: bool) -> Claim {
    let (time, message) = (EventTime::InLane(second * SECOND), format!("{name} at {second}"));
    let change = AlarmChange { name: name.into(), severity: Severity::WARNING, is_on, time, message };
    Claim { lane, slots: 0..1, body: claim::Body::Alarm(change) }
}

/// The gateway `line-1` of a tenant, with one tag each second since half a minute ago.
pub fn gateway_of(ingester: &Ingester, url: &str, tenant: &str, device: &str) -> (FakeGateway, LaneId) {
    let token = ingester.command(&["token", "create", "--tenant", tenant, "--url", url]).ok();
    let mut fake_gateway = FakeGateway::enrolled(&token, "line-1");
    let origin = wall_clock().floor(SECOND) - 30 * SECOND;
    let lane = fake_gateway.open_lane(device, &["level"], Grid { origin, period: SECOND });
    (fake_gateway, lane)
}
