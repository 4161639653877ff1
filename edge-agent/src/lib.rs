//! Polls PLCs and ships every reading to Gapless, or the reason why not.
pub mod cli;
pub mod scan;
pub mod source;
