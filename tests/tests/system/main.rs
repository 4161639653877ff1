//! All whole-system tests, in one program so that they link once and share one TimescaleDB.

mod arm;
mod brokers;
mod chaos;
mod clocks;
mod connecting;
mod data_dir_format;
mod demo;
mod devices_commands;
mod devices_ledger;
mod devices_peers;
mod fleet_config;
mod harness;
mod intake;
mod joining;
mod known_values;
mod ledger;
mod links;
mod operations;
mod outage;
mod private_postgres;
mod refusals;
mod retention;
mod spool;
mod tenants;
