//! Namespaces, links, packet taps and a real gateway process.

mod gateway;
mod link;
mod netns;
mod tap;
mod wait;

pub use gateway::Gateway;
pub use link::{Link, Offload, Veth};
pub use netns::{Netns, Process, require_root};
pub use tap::{Frame, Tap, write_pcap};
pub use wait::{TIMEOUT, check_interrupt, interrupted, stop_on_signals, wait_for, wait_until};
