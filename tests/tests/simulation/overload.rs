//! The real delivery before an ingester that is slow to answer.

use std::collections::VecDeque;

use gapless_delivery::collect::Collector;
use gapless_delivery::delivery::{AgentState, Delivery, IngesterEvent, Settings};
use gapless_delivery::journal::Start;
use gapless_model::layout::hash;
use gapless_model::time::{MILLISECOND, MINUTE, SECOND, Uptime};
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{Reply, WantedConfig};
use gapless_tests::MemoryDisk;

use crate::cloud::Cloud;
use crate::gateway::EPOCH;

const TICK: i64 = 100 * MILLISECOND;

/// Runs a gateway without devices for a minute. `each_tick` may change it, and `answer` gives the delay of a reply.
fn run(
    mut each_tick: impl FnMut(&mut Delivery<MemoryDisk>, i64),
    mut answer: impl FnMut(&Body, &mut Reply) -> i64,
) -> Vec<IngesterEvent> {
    let settings = Settings {
        batch: TICK,
        heartbeat: SECOND,
        durability: SECOND,
        max_rate: None,
        max_size: 1 << 30,
        budget: None,
    };
    let start = Start { run: 1, boot: [0; 16], uptime: Uptime::ZERO, guess: EPOCH - Uptime::ZERO };
    let mut delivery = Delivery::open(MemoryDisk::default(), settings, || start).unwrap();
    let (mut cloud, mut replies) = (Cloud::default(), VecDeque::new());
    let mut collector = Collector::new(start.run, delivery.offset());
    delivery.connected(None);
    for tick in 0..MINUTE / TICK {
        let now = Uptime::ZERO + tick * TICK;
        each_tick(&mut delivery, tick);
        delivery.add_collected(collector.take(), now, start.guess);
        replies.make_contiguous().sort_by_key(|(arrival, _)| *arrival);
        while let Some((_, reply)) = replies.pop_front_if(|(arrival, _)| *arrival <= now) {
            delivery.receive(now, reply);
        }
        for request in delivery.tick(now) {
            let body = request.body.clone().unwrap();
            let mut reply = cloud.handle(now + start.guess, request, true).unwrap();
            replies.push_back((now + answer(&body, &mut reply), reply));
        }
    }
    delivery.take_events()
}

#[test]
fn a_config_is_fetched_although_a_status_is_always_due() {
    let config = b"[spool]";
    let flapping = |delivery: &mut Delivery<_>, tick: i64| {
        delivery.set_agent_state(AgentState {
            devices: 1,
            devices_up: tick as u32 % 2,
            ..AgentState::default()
        });
    };
    let events = run(flapping, |request, reply| {
        reply.config = Some(WantedConfig { hash: hash(config).into(), length: config.len() as u32 });
        reply.fetched.extend(config.iter().filter(|_| matches!(request, Body::Fetch(_))));
        1500 * MILLISECOND
    });
    assert!(events.contains(&IngesterEvent::Config(config.into())), "{events:?}");
}

#[test]
fn only_the_loss_of_a_status_brings_another() {
    let (mut pings, mut statuses) = (0, 0);
    run(
        |_, _| {},
        |request, _| {
            let is_lost = match request {
                Body::Ping(_) => {
                    pings += 1;
                    pings % 2 == 0
                }
                Body::Status(_) => {
                    statuses += 1;
                    statuses == 1
                }
                _ => false,
            };
            if is_lost { MINUTE } else { TICK }
        },
    );
    assert!(pings > 20);
    assert_eq!(statuses, 2);
}
