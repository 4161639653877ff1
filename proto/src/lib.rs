//! What crosses the wire between the agent and the ingester.

pub mod assignment;
pub mod batch;
pub mod claim;
pub mod frame;
pub mod release;
pub mod seal;
pub mod token;
pub mod topic;

/// The messages of `schema/gapless.proto`. Their code is committed, which spares each first build its generator.
pub mod wire {
    include!("../schema/gapless.v1.rs");
}
