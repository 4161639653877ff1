//! Set-up, demo, tests and builds. The test harness uses this library to find what was set up.

pub mod arm;
pub mod bench;
pub mod cache;
pub mod cargo;
pub mod chaos;
pub mod checks;
pub mod code_order;
pub mod command;
pub mod cross;
pub mod demo;
pub mod dist;
pub mod image;
pub mod imports;
pub mod packages;
mod released;
pub mod setup;
