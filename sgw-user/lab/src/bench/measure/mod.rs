//! The measurements: a file for each, with the type of its result.

pub mod churn;
pub mod forwarding;
pub mod order;
pub mod restart;
pub mod signalling;
pub mod statistics;
pub mod throughput;
