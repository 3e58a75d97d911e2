//! The real binary among simulated nodes: every scenario of `sgw demo`, and the signalling that no
//! scenario shows. tshark judges all that the gateway sends.

mod bearers;
mod captures;
mod ciot;
mod demo;
mod failures;
mod guards;
mod handovers;
mod harness;
mod idle;
mod ill_behaved;
mod paths;
mod peers;
mod sessions;
mod wire;
