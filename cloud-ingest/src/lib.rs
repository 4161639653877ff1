//! Writes each reading from Gapless gateways to TimescaleDB exactly once.
