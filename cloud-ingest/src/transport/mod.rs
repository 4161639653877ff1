//! The ways in: our own MQTT listener, an outside broker, and gRPC. All bring the same bytes to intake.

pub mod broker;
pub mod door;
pub mod grpc;
pub mod listener;
