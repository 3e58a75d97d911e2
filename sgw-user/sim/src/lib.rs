//! Simulated peers that need no socket.
//!
//! - [`messages`] builds what an MME, an SGSN and a PGW send. The lab, the benchmark and the tests
//!   all use these builders.
//! - [`rig`] runs the controller in virtual time, for its tests and its fuzz target.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod messages;
mod received;
pub mod rig;

pub use received::Received;
