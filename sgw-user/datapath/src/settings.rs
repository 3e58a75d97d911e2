//! The datapath's settings.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, io,
    net::IpAddr,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sgw_tunnel::{Addresses, Side};
use socket2::Socket;

use crate::Lease;

/// Everything that [`crate::Datapath::start`] is configured with.
#[derive(Debug, Clone)]
pub struct Settings {
    /// The directory of the file by which a later start recognises these XDP programs.
    pub state_dir: PathBuf,
    /// Our addresses on the access side.
    pub s1u: Addresses,
    /// Our addresses on the core side.
    pub s5u: Addresses,
    /// The addresses that peers know in place of `s1u`, behind one-to-one NAT.
    pub advertised_s1u: Addresses,
    /// The same for `s5u`.
    pub advertised_s5u: Addresses,
    /// Our addresses for PGWs on this host: [`crate::same_host_s5u`], or none if those are reached
    /// by loopback.
    pub same_host_s5u: Addresses,
    /// Where to attach. When empty, they are found from the addresses.
    pub interfaces: Vec<String>,
    /// The mode to attach in.
    pub xdp_mode: XdpMode,
    /// How many bearers the maps are sized for.
    pub max_bearers: u32,
    /// End Markers for each path switch; 0 sends none.
    pub end_markers: u8,
    /// How long transmit queues get to drain before an End Marker that cannot join the one queue
    /// that its bearer used.
    pub end_marker_drain: Duration,
    /// Whether to raise `end_marker_drain` to what the ports' ring sizes and link speeds call for.
    pub derive_drain: bool,
    /// Give IPv4 packets a UDP checksum even when they came without one.
    pub udp_checksums: bool,
    /// Whether to send from port 2152, and not from a port that depends on the bearer. `None`
    /// does so on the access side alone.
    pub fixed_source_port: Option<bool>,
    /// The outer DSCP for bearers of a QCI. The others keep the one that they came with.
    pub dscp_by_qci: BTreeMap<u8, u8>,
    /// The networks that may send user packets to each side. An empty list allows all.
    pub allow_access: Vec<IpNet>,
    /// The same for the core side.
    pub allow_core: Vec<IpNet>,
    /// The limits of idle UEs' buffers.
    pub buffers: BufferLimits,
    /// How often each peer in use gets a GTP-U Echo Request; `None` for never.
    pub echo_interval: Option<Duration>,
    /// Error Indications a second, at most.
    pub error_indication_rate: u32,
    /// Report an Error Indication for the path that a tunnel left when it began to buffer.
    pub late_error_indications: bool,
    /// Which tunnels are held to their bit rates.
    pub bit_rates: Enforcement,
    /// Accept GRE from LMAs on the `s5u` address.
    pub gre: bool,
    /// Local breakout, if any APN has it.
    pub breakout: Option<Breakout>,
    /// Count each tunnel's packets exactly, and keep the count of a removed one, for usage records.
    pub usage: bool,
    /// Log each of the XDP program's decisions.
    pub log_packets: bool,
    /// For a gateway of a pair, whose addresses come and go: it forwards only while this is valid.
    pub lease: Option<Arc<Lease>>,
}

impl Settings {
    /// The defaults.
    pub fn new(state_dir: PathBuf, s1u: Addresses, s5u: Addresses) -> Self {
        Self {
            state_dir,
            s1u,
            s5u,
            advertised_s1u: Addresses::default(),
            advertised_s5u: Addresses::default(),
            same_host_s5u: Addresses::default(),
            interfaces: Vec::new(),
            xdp_mode: XdpMode::Auto,
            max_bearers: 250_000,
            end_markers: 1,
            end_marker_drain: Duration::from_millis(1),
            derive_drain: true,
            udp_checksums: false,
            fixed_source_port: None,
            dscp_by_qci: BTreeMap::new(),
            allow_access: Vec::new(),
            allow_core: Vec::new(),
            buffers: BufferLimits::default(),
            echo_interval: Some(Duration::from_secs(60)),
            error_indication_rate: 100,
            late_error_indications: true,
            bit_rates: Enforcement::Off,
            gre: false,
            breakout: None,
            usage: false,
            log_packets: false,
            lease: None,
        }
    }

    /// With a lease, lets a socket bind to `address` and send from it, whichever host has it. The
    /// same goes for an address for PGWs on this host, which no host has.
    pub fn allow_moving(&self, socket: &Socket, address: IpAddr) -> io::Result<()> {
        match address {
            _ if self.lease.is_none() && !self.is_same_host(address) => Ok(()),
            IpAddr::V4(_) => socket.set_ip_transparent_v4(true),
            IpAddr::V6(_) => socket.set_freebind_v6(true),
        }
    }

    pub(super) fn own(&self, side: Side) -> Addresses {
        match side {
            Side::Access => self.s1u,
            Side::Core => self.s5u,
        }
    }

    /// The address by which peers on this side know our local address `own`.
    pub(super) fn advertised(&self, side: Side, own: IpAddr) -> IpAddr {
        let advertised = match side {
            Side::Access => self.advertised_s1u,
            Side::Core => self.advertised_s5u,
        };
        let advertised = advertised.towards(own).filter(|_| !self.is_same_host(own));
        advertised.unwrap_or(own)
    }

    /// Each user-plane address of this host once.
    pub(super) fn addresses(&self) -> BTreeSet<IpAddr> {
        self.s1u.iter().chain(self.s5u.iter()).collect()
    }

    pub(super) fn is_own(&self, side: Side, address: IpAddr) -> bool {
        self.own(side).towards(address) == Some(address)
            || (side == Side::Core && self.is_same_host(address))
    }

    /// Whether this is one of our addresses for PGWs on this host.
    pub(super) fn is_same_host(&self, address: IpAddr) -> bool {
        self.same_host_s5u.towards(address) == Some(address)
    }

    /// Whether each tunnel to this side has a source port of its own, which spreads the tunnels
    /// over the peer's receive queues. A NAT or firewall before an eNodeB admits only the port
    /// that the eNodeB sends to.
    pub(super) fn has_port_per_tunnel(&self, side: Side) -> bool {
        !self.fixed_source_port.unwrap_or(side == Side::Access)
    }

    /// The size of the map of policers.
    pub(super) fn policers(&self) -> u32 {
        match self.bit_rates {
            Enforcement::Off => 1,
            _ => sgw_tunnel::slots(self.max_bearers),
        }
    }

    pub(super) fn has_allow_lists(&self) -> bool {
        !self.allow_access.is_empty() || !self.allow_core.is_empty()
    }

    /// Whether `from` may send to our address `to` on this side.
    pub(super) fn admits(&self, side: Side, from: IpAddr, to: IpAddr) -> bool {
        let list = match side {
            Side::Access => &self.allow_access,
            Side::Core => &self.allow_core,
        };
        let is_listed = || list.is_empty() || list.iter().any(|network| network.contains(&from));
        !self.has_allow_lists() || (self.is_own(side, to) && is_listed())
    }
}

/// Where XDP runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum XdpMode {
    /// Native if every interface can do it, and otherwise generic.
    Auto,
    /// In the driver.
    Native,
    /// In the kernel's stack: slower, but works with any driver.
    Generic,
}

impl fmt::Display for XdpMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

/// Which PDN connections are held to their MBRs and APN-AMBR.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Enforcement {
    /// None.
    Off,
    /// Those with local breakout, which have no PGW to do it.
    Breakout,
    /// Every one.
    All,
}

/// Bounds on the downlink that is held for idle UEs.
#[derive(Debug, Clone, Copy)]
pub struct BufferLimits {
    /// Packets for one UE, over all its bearers.
    pub packets_per_ue: usize,
    /// Memory for all UEs together.
    pub total_bytes: usize,
    /// How long a buffer is kept.
    pub time: Duration,
}

impl Default for BufferLimits {
    fn default() -> Self {
        Self {
            packets_per_ue: 256,
            total_bytes: 64 << 20,
            time: Duration::from_secs(30),
        }
    }
}

/// The plain IP side of local APNs.
#[derive(Debug, Clone)]
pub struct Breakout {
    /// Every local APN's address pools. They are routed to a device of the gateway's.
    pub pools: Vec<IpNet>,
    /// Interfaces towards the data network, to attach to besides the others.
    pub interfaces: Vec<String>,
    /// Hand uplink to the kernel, for NAT and firewalling, instead of routing it in XDP.
    pub through_kernel: bool,
    /// The gateway's signalling addresses, which UEs may no more reach than its user-plane ones.
    pub protected: Vec<Addresses>,
}
