//! Scans: when they happen, and what their bytes mean.

pub mod decode;
mod encoded;
mod text;
pub mod thin;
