//! All whole-system tests, in one program so that they link once and share one TimescaleDB.

mod arm;
mod connecting;
mod demo;
mod harness;
mod known_values;
mod outage;
mod private_postgres;
