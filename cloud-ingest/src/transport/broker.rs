//! Takes frames from an outside broker. It is only a pipe: whatever it drops, the gateways send again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};
use gapless_proto::config::UplinkUrl;
use gapless_proto::layout::hex;
use gapless_proto::limits::MAX_FRAME;
use gapless_proto::time::wall_clock;
use gapless_proto::tls::Trust;
use gapless_proto::topic::{SHARDS, Topics};
use gapless_proto::trouble::Trouble;
use rumqttc::{
    AsyncClient, Event, MqttOptions, Packet, QoS, SubscribeFilter, SubscribeReasonCode, TlsConfiguration,
    Transport,
};
use tokio::time::{sleep, timeout};

use crate::intake::{Intake, ReplyTo};

/// MQTT's own limit. Refusing a packet would cost the connection, and so let one client cut off all others.
const LARGEST_PACKET: usize = 268_435_455;

pub struct Broker {
    pub url: UplinkUrl,
    pub trust: Trust,
    pub topics: Topics,
}

impl Broker {
    /// For a connection with a client id of its own.
    pub fn options(&self) -> MqttOptions {
        let url = &self.url;
        let mut options = MqttOptions::new(
            format!("gapless-ingest-{}", hex(&gapless_proto::seal::random::<4>())),
            &url.host,
            url.port,
        );
        options.set_max_packet_size(LARGEST_PACKET, MAX_FRAME).set_keep_alive(Duration::from_secs(10));
        if let Some(username) = &url.username {
            options.set_credentials(username, url.password.as_ref().map_or("", |password| password.expose()));
        }
        if url.tls {
            options.set_transport(Transport::Tls(TlsConfiguration::Rustls(self.trust.client_config(&[]))));
        }
        options
    }
}

pub async fn serve(broker: Arc<Broker>, intake: Intake) -> Result<()> {
    let mut trouble = Trouble::default();
    loop {
        let Err(error) = converse(&broker, &intake, &mut trouble).await;
        intake.counts.broker_is_down.store(true, Relaxed);
        if let Some(line) = trouble.failed(wall_clock(), error) {
            tracing::error!("broker {}: {line}", broker.url);
        }
        sleep(Duration::from_millis(fastrand::u64(200..800))).await;
    }
}

async fn converse(
    broker: &Broker,
    intake: &Intake,
    trouble: &mut Trouble,
) -> Result<std::convert::Infallible> {
    let url = &broker.url;
    let (client, mut events) = AsyncClient::new(broker.options(), 1024);
    events.network_options.set_connection_timeout(15).set_tcp_nodelay(true);
    client.try_subscribe_many(
        (0..SHARDS).map(|shard| SubscribeFilter::new(broker.topics.shard_filter(shard), QoS::AtMostOnce)),
    )?;

    let (reply_to, mut replies) = ReplyTo::new(Arc::default(), 4096);
    let topics = broker.topics.clone();
    // Ends when this connection's `reply_to` and all its frames are gone, or its client is.
    tokio::spawn(async move {
        while let Some(reply) = replies.recv().await {
            let topic = topics.down(&reply.tenant.unwrap_or_default(), &reply.gateway);
            if client.publish(topic, QoS::AtMostOnce, false, reply.sealed).await.is_err() {
                return;
            }
        }
    });
    loop {
        match events.poll().await? {
            Event::Incoming(Packet::SubAck(granted)) => {
                if granted.return_codes.contains(&SubscribeReasonCode::Failure) {
                    bail!("it refuses the subscription to {}; see its ACL", broker.topics.shard_filter(0));
                }
                intake.counts.broker_is_down.store(false, Relaxed);
                let after =
                    trouble.mended(wall_clock()).map(|span| format!(" after {span}")).unwrap_or_default();
                tracing::info!("broker {url}: subscribed{after}");
            }
            Event::Incoming(Packet::Publish(publish)) if !publish.retain => {
                // A broker cannot be pushed back for long: our keep-alives and replies would stop too.
                let submit =
                    intake.submit(publish.payload, Some((&broker.topics, &publish.topic)), &reply_to);
                if timeout(Duration::from_millis(100), submit).await.is_err() {
                    intake.counts.deferred.fetch_add(1, Relaxed);
                }
            }
            _ => {}
        }
    }
}
