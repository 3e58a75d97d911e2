//! Settings that are fixed when the programs are loaded. The verifier knows their values, and
//! removes the code of every feature that is off.

use crate::Address;

/// Bits of [`Config::features`].
pub mod feature {
    /// Plain packets may come: there is an IPv4 address, and no setting asks for more than a relay.
    pub const COMMON_PATH: u32 = 1;
    /// No longer read.
    #[deprecated = "see `CpuState::HAS_ALLOW_LISTS`"]
    pub const ALLOW_LISTS: u32 = 1 << 1;
    /// IPv4 packets get a UDP checksum even when they came without one.
    pub const UDP_CHECKSUMS: u32 = 1 << 2;
    /// No longer read.
    #[deprecated = "the source port is chosen for each peer: see `UdpPorts`"]
    pub const FIXED_SOURCE_PORT: u32 = 1 << 3;
    /// Downlink is accepted in GRE from LMAs.
    pub const GRE: u32 = 1 << 4;
    /// Some tunnels may have a bit rate limit.
    pub const BIT_RATES: u32 = 1 << 12;
    /// In place of [`COMMON_PATH`], where plain packets are policed or counted for usage records too.
    pub const METERED_PATH: u32 = 1 << 10;
    /// Some APN has local breakout.
    pub const BREAKOUT: u32 = 1 << 5;
    /// Breakout traffic goes between tunnels and ports without the kernel.
    pub const ROUTING: u32 = 1 << 6;
    /// No longer read.
    #[deprecated = "see `CpuState::LOGS_PACKETS`"]
    pub const LOG: u32 = 1 << 7;
    /// There are addresses for PGWs on this host.
    pub const SAME_HOST_PGW: u32 = 1 << 15;
    /// Some port is a member of a bond or bridge.
    pub const MEMBER_PORTS: u32 = 1 << 8;
    /// Usage records are made from the tunnels' counters, so no packet may go uncounted.
    pub const USAGE: u32 = 1 << 9;
}

/// How many routes of breakout uplink each CPU caches, and how many classifiers.
pub const CACHED_FLOWS: u32 = 8192;

/// The sides of the user plane, as bits.
pub mod side {
    /// Towards eNodeBs, RNCs and SGSNs.
    pub const ACCESS: u8 = 1;
    /// Towards PGWs and LMAs.
    pub const CORE: u8 = 2;
}

/// The load-time constants of the XDP programs.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Config {
    /// Bits of [`feature`].
    pub features: u32,
    /// The bits of a TEID that index the array of tunnels.
    pub slot_mask: u32,
    /// The IPv4 addresses in network order. One address may stand twice.
    pub v4: [u32; 2],
    /// Our addresses: both families of the access side, then both of the core side.
    pub own: [Address; 4],
    /// The signalling addresses, which UEs may not reach either.
    pub protected: [Address; 4],
    /// No longer read: the rate can change, so the map `SGW_PUNT_RATE` has it.
    pub unknown_teid_rate: u32,
    /// The device that breakout uplink enters the kernel by.
    pub kernel_index: u32,
    /// Our core-side addresses for PGWs on this host, in both families.
    pub same_host: [Address; 2],
}
