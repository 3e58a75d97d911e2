//! The control plane of the simulated nodes.

mod handover;
mod misbehaviour;
mod mme;
mod peer;
mod pgw;
mod transport;
mod ue;

pub use handover::Handover;
pub use misbehaviour::Misbehaviour;
pub use mme::{Context, Mme};
pub use peer::{Peer, Pending};
pub use pgw::Pgw;
pub use sgw_sim::Received;
pub use ue::{Bearer, Pdn, PdnRequest, Ue};
