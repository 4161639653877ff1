//! Polls PLCs and ships every reading to Gapless, or the reason why not.
