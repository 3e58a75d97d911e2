//! A mobile core in network namespaces, for the demo, the benchmark and the tests.
//!
//! [`Lab`] is the place to start. It plugs simulated nodes and real gateways into a [`Network`].

pub mod anchor;
pub mod bench;
mod demo;
mod faults;
mod harness;
mod network;
mod nodes;
mod scenarios;
mod story;
mod topology;
mod traffic;
mod worker;

pub use demo::Outcome;
pub use faults::Faults;
pub use harness::*;
pub use network::{Capture, Family, Host, Net, Network};
pub use nodes::*;
pub use scenarios::{Describe, Scenario, steps};
pub use sgw_sim::messages;
pub use story::Story;
pub use topology::{Lab, Setup};
pub use traffic::*;
pub use worker::Worker;
