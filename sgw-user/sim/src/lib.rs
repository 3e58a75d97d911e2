//! Simulated peers that need no socket: what the lab, the benchmark and the tests send.

#![forbid(unsafe_code)]

pub mod messages;
