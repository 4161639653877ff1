//! Our own MQTT listener, on rumqttd's codec. Stock rumqttd has no ACL and acknowledges what it then drops.
//!
//! Nothing is routed between clients: a frame goes to intake, and its reply goes back on the connection that
//! it came on. So no subscription can overhear another gateway.

use std::time::Duration;

use anyhow::{Result, bail};
use bytes::{Bytes, BytesMut};
use gapless_proto::limits::MAX_FRAME;
use gapless_proto::topic::Topics;
use rumqttd::protocol::v4::V4;
use rumqttd::protocol::{
    self, ConnAck, ConnectReturnCode, Packet, PingResp, Protocol, Publish, SubAck, SubscribeReasonCode,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::listener::{Connection, Listener};
use crate::intake::{Intake, Outgoing, ReplyTo};

/// The largest packet from a client that has not shown itself to be an enrolled gateway.
const STRANGERS_PACKET: usize = 4096;
const CONNECT_WITHIN: Duration = Duration::from_secs(15);
const WRITE_WITHIN: Duration = Duration::from_secs(60);
/// For a client that asks for no keep-alive. A gateway speaks at least once an hour.
const LONGEST_SILENCE: Duration = Duration::from_secs(2 * 3600 + 60);

pub async fn serve(listener: Listener, intake: Intake, topics: Topics) -> Result<()> {
    listener
        .serve(move |connection| {
            let (intake, topics) = (intake.clone(), topics.clone());
            async move {
                if let Err(error) = converse(connection, &intake, &topics).await
                    && !error.is::<std::io::Error>()
                {
                    intake.counts.refuse(&format!("an MQTT client: {error}"));
                }
            }
        })
        .await;
    Ok(())
}

struct Session<'a> {
    intake: &'a Intake,
    topics: &'a Topics,
    reply_to: ReplyTo,
    /// `None` until CONNECT.
    silence: Option<Duration>,
    out: BytesMut,
}

async fn converse(mut connection: Connection, intake: &Intake, topics: &Topics) -> Result<()> {
    let (reply_to, mut replies) = connection.reply_to();
    let mut session = Session { intake, topics, reply_to, silence: None, out: BytesMut::new() };
    let mut input = BytesMut::new();
    let mut deadline = Instant::now() + CONNECT_WITHIN;
    loop {
        input.reserve(2048);
        tokio::select! {
            read = connection.read_buf(&mut input) => if read? == 0 { return Ok(()) },
            Some(reply) = replies.recv() => session.reply(reply)?,
            () = sleep_until(deadline) => return Ok(()),
        }
        loop {
            let largest = if session.reply_to.is_admitted() { MAX_FRAME + 1024 } else { STRANGERS_PACKET };
            let header = input.first().copied().unwrap_or(0);
            match V4.read_mut(&mut input, largest) {
                Ok(Packet::Disconnect(..)) => return Ok(()),
                Ok(packet) => session.take(header, packet).await?,
                Err(protocol::Error::InsufficientBytes(_)) => break,
                Err(error) => bail!("{error}"),
            }
            deadline = Instant::now() + session.silence.unwrap_or(CONNECT_WITHIN);
        }
        while let Ok(reply) = replies.try_recv() {
            session.reply(reply)?;
        }
        if !session.out.is_empty() {
            let out = session.out.split();
            let write = async {
                connection.write_all(&out).await?;
                connection.flush().await
            };
            timeout(WRITE_WITHIN, write).await.map_err(std::io::Error::from)??;
        }
    }
}

impl Session<'_> {
    fn write(&mut self, packet: Packet) -> Result<()> {
        V4.write(packet, &mut self.out)?;
        Ok(())
    }

    fn reply(&mut self, reply: Outgoing) -> Result<()> {
        let topic = self.topics.down(&reply.tenant.unwrap_or_default(), &reply.gateway);
        self.write(Packet::Publish(Publish::new(Bytes::from(topic), Bytes::from(reply.sealed), false), None))
    }

    /// `header` is the packet's first byte.
    async fn take(&mut self, header: u8, packet: Packet) -> Result<()> {
        match (self.silence, packet) {
            (None, Packet::Connect(connect, ..)) => {
                let keep_alive = Duration::from_secs(connect.keep_alive.into());
                self.silence = Some(if keep_alive.is_zero() { LONGEST_SILENCE } else { keep_alive * 2 });
                self.write(Packet::ConnAck(
                    ConnAck { session_present: false, code: ConnectReturnCode::Success },
                    None,
                ))
            }
            (None, _) => bail!("its first packet is not CONNECT"),
            (_, Packet::PingReq(_)) => self.write(Packet::PingResp(PingResp)),
            (_, Packet::Subscribe(subscribe, _)) => {
                let verdict = |filter: &protocol::Filter| {
                    if self.topics.is_down(&filter.path) {
                        SubscribeReasonCode::QoS0
                    } else {
                        SubscribeReasonCode::Failure
                    }
                };
                let return_codes = subscribe.filters.iter().map(verdict).collect();
                self.write(Packet::SubAck(SubAck { pkid: subscribe.pkid, return_codes }, None))
            }
            (_, Packet::Publish(publish, _)) => {
                // A PUBACK would promise what only the database can.
                if header & 0b110 != 0 {
                    bail!("frames are published with QoS 0");
                }
                let topic = std::str::from_utf8(&publish.topic).unwrap_or_default();
                if self
                    .intake
                    .submit(publish.payload, Some((self.topics, topic)), &self.reply_to)
                    .await
                    .is_err()
                {
                    return Err(std::io::Error::from(std::io::ErrorKind::InvalidData).into());
                }
                Ok(())
            }
            _ => bail!("it sent a kind of packet that is not served"),
        }
    }
}
