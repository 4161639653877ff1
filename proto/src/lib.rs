//! What the Gapless agent and ingester share: frames, layouts, limits and the configuration.

pub mod cell;
pub mod layout;
pub mod limits;
pub mod value;
