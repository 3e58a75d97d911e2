//! The kernel's network configuration: reading it, following it, and the little that we add to it.

mod devices;
pub mod ethtool;
mod features;
mod links;
mod netlink;
mod route;
mod watch;
mod xfrm;

pub use features::Features;
pub use links::{Kind, Link, Network};
pub use netlink::Netlink;
pub use route::{Exit, Resolution, Resolver};
pub use watch::Watch;
