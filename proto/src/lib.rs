//! What the Gapless agent and ingester share: frames, layouts, limits and the configuration.

pub mod alarm;
pub mod assignment;
pub mod batch;
pub mod cell;
pub mod claim;
pub mod config;
pub mod dates;
pub mod expression;
pub mod frame;
pub mod layout;
pub mod limits;
pub mod metrics;
pub mod outage;
pub mod output;
pub mod seal;
pub mod slots;
pub mod tally;
pub mod time;
pub mod tls;
pub mod token;
pub mod topic;
pub mod trouble;
pub mod value;

/// The messages of `schema/gapless.proto`.
pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/gapless.v1.rs"));
}
