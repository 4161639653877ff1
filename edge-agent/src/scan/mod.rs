//! Scans: when they happen, and what their bytes mean.

pub mod decode;
mod encoded;
pub mod task;
mod text;
pub mod thin;
mod timer;
pub mod work;
