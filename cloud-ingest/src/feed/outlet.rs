//! Where consumers' topics are published: our own router, or a connection to the outside broker.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use gapless_proto::topic::{Kind, Topics};
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Packet, QoS};
use serde_json::Value;
use tokio::time::timeout;

use crate::transport::broker::Broker;
use crate::transport::router::Router;

/// Messages that the broker has not acknowledged yet.
const IN_FLIGHT: usize = 64;
const ANSWER_WITHIN: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub enum Audience {
    Own(Arc<Router>),
    Outside(Arc<Broker>),
}

pub enum Outlet {
    Own(Arc<Router>),
    Outside(Topics, AsyncClient, Box<EventLoop>),
}

impl Audience {
    /// A connection of its own, so that a message which the broker hangs up on costs gateways nothing.
    pub async fn connect(&self) -> Result<Outlet> {
        match self {
            Self::Own(router) => Ok(Outlet::Own(router.clone())),
            Self::Outside(broker) => {
                let tune = |options: &mut MqttOptions| {
                    // It is polled only while it publishes.
                    options.set_keep_alive(Duration::ZERO).set_max_packet_size(1024, 64 << 20);
                };
                let (_, client, events) = broker.connect(IN_FLIGHT, tune).await?;
                Ok(Outlet::Outside(broker.topics.clone(), client, events.into()))
            }
        }
    }
}

fn message(topics: &Topics, kind: Kind, event: &Value) -> (String, String) {
    let text = |key| event[key].as_str().unwrap_or_default();
    (topics.consumer(text("tenant"), kind, text("gateway"), event["device"].as_str()), event.to_string())
}

impl Outlet {
    /// The tenants that someone listens for. `None`: a broker does not tell.
    pub fn tenants(&self, kind: Kind) -> Option<Vec<String>> {
        match self {
            Self::Own(router) => Some(router.tenants(kind)),
            Self::Outside(..) => None,
        }
    }

    /// Returns when the router or the broker has them all.
    pub async fn publish(&mut self, kind: Kind, events: &[Value]) -> Result<()> {
        match self {
            Self::Own(router) => tokio::task::block_in_place(|| {
                events.iter().try_for_each(|event| {
                    let (topic, payload) = message(&router.topics, kind, event);
                    router.publish(kind, event["tenant"].as_str().unwrap_or_default(), &topic, payload)
                })
            }),
            Self::Outside(topics, client, connection) => {
                for events in events.chunks(IN_FLIGHT) {
                    for (topic, payload) in events.iter().map(|event| message(topics, kind, event)) {
                        client.try_publish(topic, QoS::AtLeastOnce, false, payload)?;
                    }
                    let mut open = events.len();
                    while open > 0 {
                        let event = timeout(ANSWER_WITHIN, connection.poll()).await;
                        if let Event::Incoming(Packet::PubAck(_)) =
                            event.context("the broker does not answer")??
                        {
                            open -= 1;
                        }
                    }
                }
                Ok(())
            }
        }
    }
}
