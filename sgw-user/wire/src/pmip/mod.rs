//! Proxy Mobile IPv6 as TS 29.275 uses it: RFC 5213, with IPv4 (RFC 5844), GRE keys (RFC 5845),
//! revocation (RFC 5846), heartbeats (RFC 5847) and 3GPP's own options (TS 29.282).
//!
//! The checksum is left at zero. Over IPv4 it stays so (RFC 5844 4), and over IPv6 the kernel
//! fills it in and checks it.

mod codes;
mod message;
mod options;

pub use codes::{AccessType, Handoff, RevocationStatus, Status, Trigger, Vendor};
pub use message::{Error, Header, Lifetime, Message, Scope};
pub use options::{Ipv4Reply, Options, Timestamp, nai};

/// The UDP port that carries the Mobility Header over IPv4.
pub const PORT: u16 = 5436;
/// The Mobility Header's number as an IPv6 next header.
pub const PROTOCOL: u8 = 135;
