//! The interface between the controller and the datapath: the controller sends [`Change`]s, and
//! the datapath reports [`Event`]s.

#![warn(missing_docs)]

mod cache;

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

pub use cache::prefetch;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sgw_wire::Teid;

/// How many tunnels a gateway of `max_bearers` has room for: two for each bearer, and the rest
/// for forwarding. A local TEID modulo this power of two is its slot, and no two share one.
pub fn slots(max_bearers: u32) -> u32 {
    (max_bearers.saturating_mul(3).clamp(4096, 1 << 26)).next_power_of_two()
}

/// One of the gateway's own addresses, in either family or both.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    /// The IPv4 address.
    pub v4: Option<Ipv4Addr>,
    /// The IPv6 address.
    pub v6: Option<Ipv6Addr>,
}

impl Addresses {
    /// Those that are set, IPv4 first.
    pub fn iter(self) -> impl Iterator<Item = IpAddr> {
        let v4 = self.v4.map(IpAddr::V4);
        v4.into_iter().chain(self.v6.map(IpAddr::V6))
    }

    /// These addresses, and those of `other` in the families that these lack.
    pub fn or(self, other: Self) -> Self {
        Self {
            v4: self.v4.or(other.v4),
            v6: self.v6.or(other.v6),
        }
    }

    /// Our address in the family of `peer`.
    pub fn towards(self, peer: IpAddr) -> Option<IpAddr> {
        self.iter().find(|own| own.is_ipv4() == peer.is_ipv4())
    }
}

impl FromIterator<IpAddr> for Addresses {
    /// Keeps the last address of each family.
    fn from_iter<T: IntoIterator<Item = IpAddr>>(addresses: T) -> Self {
        let mut own = Self::default();
        for address in addresses {
            match address {
                IpAddr::V4(v4) => own.v4 = Some(v4),
                IpAddr::V6(v6) => own.v6 = Some(v6),
            }
        }
        own
    }
}

/// The two sides of the user plane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    /// S1-U, S4-U, S12 and forwarding tunnels, on the `--s1u` address.
    Access,
    /// S5/S8, on the `--s5u` address.
    Core,
}

/// The far end of a GTP-U tunnel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Endpoint {
    /// The peer's address.
    pub address: IpAddr,
    /// The peer's TEID.
    pub teid: Teid,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.teid)
    }
}

/// What becomes of the packets that arrive with one local TEID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tunnel {
    /// The side that the tunnel's packets come from. This picks the allow-list.
    pub from: Side,
    /// What is done with the packets.
    pub action: Action,
    /// The same bearer's tunnel in the other direction. Its packets come from the peer that this
    /// tunnel leads to.
    pub reverse: Option<Teid>,
    /// The bearer's QCI, for DSCP marking; 0 where there is none.
    pub qci: u8,
    /// When this replaces a [`Action::Forward`] to another endpoint, send End Markers to the old one.
    pub ends_old_path: bool,
    /// The bit rate to hold the tunnel to, if the datapath enforces bit rates.
    pub limit: Option<Limit>,
}

/// A bit rate in one direction, for one tunnel or for several together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limit {
    /// The rate of the users' packets, in kbit/s.
    pub kbps: u32,
    /// The tunnel whose token bucket is charged: this one, or another with the same limit.
    pub bucket: Teid,
    /// The tunnel belongs to a local breakout connection.
    pub is_breakout: bool,
}

/// What a tunnel does with a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Relay G-PDUs and End Markers. What was buffered leaves first.
    Forward {
        /// The far end.
        to: Endpoint,
        /// The side that it is on, which picks our source address.
        side: Side,
    },
    /// Hold G-PDUs. Tunnels with the same `ue` share one limit on packets.
    Buffer {
        /// Any number that no other UE has.
        ue: u32,
    },
    /// Drop, with no Error Indication. What was buffered is dropped too.
    Discard,
    /// Local breakout: send the user's packet on as plain IP, if the [`Classifier`] for its source
    /// address has the same `pdn`.
    Decapsulate {
        /// See [`Classifier::pdn`].
        pdn: u32,
    },
    /// PMIP-based S5/S8: send the user's packet to the LMA in GRE with this key.
    Gre {
        /// The LMA's user-plane address.
        lma: IpAddr,
        /// The uplink GRE key.
        key: u32,
    },
}

/// What identifies a PDN connection in downlink packets that come without a TEID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Selector {
    /// Plain IPv4 to this UE address.
    Ipv4(Ipv4Addr),
    /// Plain IPv6 to the /64 that holds this address.
    Ipv6(Ipv6Addr),
    /// GRE with this key.
    GreKey(u32),
}

/// Binds a PDN connection's downlink packets to its bearers' downlink tunnels.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Classifier {
    /// Any number that no other PDN connection has. See [`Action::Decapsulate`].
    pub pdn: u32,
    /// The first filter that matches wins. At most [`Classifier::MAX_FILTERS`].
    pub filters: Vec<(Filter, Teid)>,
    /// The default bearer's tunnel, for packets that match no filter.
    pub default: Teid,
}

impl Classifier {
    /// How many filters XDP can hold for one PDN connection.
    pub const MAX_FILTERS: usize = 16;
}

/// A downlink packet filter of a TFT (TS 24.008 10.5.6.12). What is `None` matches anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// The packet's source.
    pub remote: Option<IpNet>,
    /// The IP protocol, or IPv6 next header.
    pub protocol: Option<u8>,
    /// First and last source port.
    pub remote_ports: Option<(u16, u16)>,
    /// First and last destination port.
    pub local_ports: Option<(u16, u16)>,
    /// Value and mask of the type of service or traffic class.
    pub tos: Option<(u8, u8)>,
}

/// What a tunnel has forwarded.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    /// The user's packets.
    pub packets: u64,
    /// Their bytes, without the tunnel's headers.
    pub bytes: u64,
}

impl Volume {
    /// The sum of the two.
    pub fn plus(self, other: Self) -> Self {
        Self {
            packets: self.packets.saturating_add(other.packets),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }

    /// The higher of each counter.
    pub fn at_least(self, other: Self) -> Self {
        self.plus(other.since(self))
    }

    /// What this has beyond an `earlier` reading of the same counters.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            packets: self.packets.saturating_sub(earlier.packets),
            bytes: self.bytes.saturating_sub(earlier.bytes),
        }
    }
}

/// A command to the datapath. None can fail, and each but [`Change::AddVolume`] may be given twice.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// Creates the tunnel or switches it, atomically. Its counters survive a switch.
    Set(Teid, Tunnel),
    /// Sends End Markers down the tunnel's present path, behind what is in flight. The tunnel stays.
    EndPath(Teid),
    /// From now on the TEID is unknown. What was buffered is dropped.
    Remove(Teid),
    /// Drops what the tunnel has buffered. Its next packet brings a new [`Event::Buffered`].
    DropBuffer(Teid),
    /// Keeps the tunnel's buffer this long from now, in place of the usual time limit.
    KeepBuffer(Teid, Duration),
    /// Lets the tunnel's buffer grow until its UE has this many packets held, in place of the usual
    /// limit. The newest packets beyond that are dropped.
    LimitBuffer(Teid, u16),
    /// Creates or replaces the classifier for this selector.
    SetClassifier(Selector, Classifier),
    /// From now on downlink with this selector belongs to no session.
    RemoveClassifier(Selector),
    /// Puts an IP packet of the gateway's own into a downlink tunnel, as if it had arrived there.
    Inject(Teid, Vec<u8>),
    /// Adds to the tunnel's counters what it had forwarded in other maps. A start ignores this as
    /// far as the maps that it replaces have counted it.
    AddVolume(Teid, Volume),
}

/// Something that the datapath reports to the controller.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A packet came for a tunnel that buffers, and it is the first since the buffer was last
    /// drained, dropped or timed out.
    Buffered(FirstPacket),
    /// The peer does not know `remote`, to which the tunnel `local` forwarded when it said so.
    ErrorIndication {
        /// Our TEID.
        local: Teid,
        /// The F-TEID that the Error Indication names.
        remote: Endpoint,
    },
    /// An Error Indication for `remote`, the path that the tunnel `local` left when it began to
    /// buffer.
    LateErrorIndication {
        /// Our TEID.
        local: Teid,
        /// The F-TEID that the Error Indication names.
        remote: Endpoint,
    },
    /// An access-side peer has left a round of Echo Requests unanswered.
    PathFailed(IpAddr),
    /// A peer whose path had failed answers again, or is no longer supervised.
    PathRecovered(IpAddr),
    /// A Router Solicitation came up a tunnel that decapsulates or goes on in GRE.
    RouterSolicitation(Teid),
}

/// The packet with which a tunnel's buffer begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FirstPacket {
    /// Our TEID.
    pub tunnel: Teid,
    /// The DSCP in the user's packet, if that is IP.
    pub dscp: Option<u8>,
}

impl From<Teid> for FirstPacket {
    /// A packet that is not IP.
    fn from(tunnel: Teid) -> Self {
        Self { tunnel, dscp: None }
    }
}
