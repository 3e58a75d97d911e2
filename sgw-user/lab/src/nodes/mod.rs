//! The control plane of the simulated nodes.

mod handover;
mod mme;
mod peer;
mod pgw;
mod received;
mod ue;

pub use handover::Handover;
pub use mme::{Context, Mme};
pub use peer::{Peer, Pending};
pub use pgw::Pgw;
pub use received::Received;
pub use ue::{Bearer, Connect, Pdn, Ue};
