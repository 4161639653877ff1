//! Whole-system tests: real binaries against real servers.
