//! Writes each reading from Gapless gateways to TimescaleDB exactly once.

pub mod database;
pub mod postgres;
