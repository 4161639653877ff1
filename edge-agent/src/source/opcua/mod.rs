//! A read-only OPC UA client on async-opcua's types, framing and cryptography.

pub mod browse;
mod certificate;
mod channel;
mod failure;
mod handshake;
pub mod nodes;
mod poll;
pub mod reply;
mod request;
pub mod session;
pub mod subscription;

pub(super) use self::poll::{Reader, Server};
