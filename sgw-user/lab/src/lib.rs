//! A mobile core in network namespaces, for the demo, the benchmark and the tests.
//!
//! | To | Start at |
//! |---|---|
//! | run a real gateway among an MME, a PGW and eNodeBs | [`Lab`], [`Setup`] |
//! | attach a UE and hand it over | [`Ue`] |
//! | send numbered packets and count them | [`Traffic`] |
//! | play a scenario of `sgw demo` | [`Scenario`], [`Outcome`] |
//! | add an LMA, a PCRF or a server for local breakout | [`embedded`] |
//! | run an active and a standby, with keepalived and a store | [`Pair`] |
//! | build another topology | [`Netns`], [`Veth`], [`Tap`], [`Gateway`] |
//! | measure | [`mod@bench`] |

#![warn(missing_docs)]

pub mod bench;
mod call_flow;
mod demo;
pub mod embedded;
mod faults;
mod harness;
mod lab;
mod network;
mod nodes;
mod pair;
mod renamed;
mod scenarios;
mod traffic;
mod worker;

pub(crate) use call_flow::CallFlow;
pub use demo::Outcome;
pub use faults::Faults;
pub use harness::*;
pub use lab::{Lab, Setup};
pub use network::{Capture, Family, Host, Net, Network};
pub use nodes::*;
pub use pair::{Failover, Machine, Pair, Store};
pub use renamed::*;
pub(crate) use scenarios::Describe;
pub use scenarios::{Scenario, steps};
pub use sgw_sim::messages;
pub use traffic::*;
pub(crate) use worker::Worker;
