//! The ways in: our own MQTT listener, an outside broker, and gRPC. All bring the same bytes to intake.

pub mod broker;
mod codec;
pub mod door;
pub mod grpc;
pub mod listener;
pub mod router;
mod shards;
mod subscriber;
