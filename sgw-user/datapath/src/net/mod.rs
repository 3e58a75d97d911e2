//! The kernel's network configuration: reading it, following it, and the little that we add to it.

mod devices;
pub mod drivers;
pub mod ethtool;
mod features;
pub mod interrupts;
mod links;
pub mod namespace;
mod netlink;
mod obstacles;
mod route;
mod vrf;
mod watch;
mod xfrm;

pub use ethtool::Channels;
pub use features::Features;
pub use links::{Balancing, Kind, Link, Network};
pub use netlink::Netlink;
pub use obstacles::Obstacle;
pub use route::{Exit, Resolution, Resolver};
pub use vrf::{Vrf, Vrfs, join_vrf};
pub use watch::Watch;
