//! The datapath's reports of its state. The field names are those of the commands' JSON.

use std::{collections::BTreeMap, net::IpAddr, time::SystemTime};

use serde::{Deserialize, Serialize};
use sgw_tunnel::Side;
use sgw_wire::Teid;

use crate::{Remedy, XdpMode};

/// Totals since the datapath was first attached. They survive restarts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    /// G-PDUs that XDP forwarded and a driver took.
    pub xdp_packets: u64,
    /// The bytes of their payloads.
    pub xdp_bytes: u64,
    /// G-PDUs that the slow path forwarded.
    pub slow_packets: u64,
    /// The bytes of their payloads.
    pub slow_bytes: u64,
    /// End Markers of our own that XDP built and a driver took.
    pub xdp_end_markers: u64,
    /// End Markers of our own that left through a socket.
    pub slow_end_markers: u64,
    /// How often a driver refused an End Marker, which was then kept for another attempt.
    #[serde(default)]
    pub end_marker_retries: u64,
    /// End Markers, ours or relayed, that were given up.
    #[serde(default)]
    pub end_markers_abandoned: u64,
    /// GTP-U Error Indications sent.
    pub error_indications_sent: u64,
    /// GTP-U Error Indications received.
    pub error_indications_received: u64,
    /// Packets that are buffered now, for idle UEs and for next hops that are being resolved.
    pub buffered_packets: u64,
    /// The memory that those packets take.
    pub buffered_bytes: u64,
    /// Drops by reason. Every reason is there, also at zero.
    pub drops: BTreeMap<String, u64>,
    /// Packets that XDP left to the slow path, by reason. Every reason is there.
    pub passed_up: BTreeMap<String, u64>,
}

/// An interface with our program on it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceReport {
    /// The interface's name.
    pub name: String,
    /// Native or generic.
    pub mode: XdpMode,
}

/// How the datapath is attached.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    /// The interfaces that have the XDP program.
    pub interfaces: Vec<InterfaceReport>,
    /// Whether this start took over programs that were running.
    pub took_over: bool,
    /// Why traffic runs on the slow path, a sentence for each cause; empty when none does.
    pub slow_path: Vec<String>,
    /// Other things that an operator should know, such as why the mode is generic.
    pub notes: Vec<String>,
}

/// A user-plane peer and its next hop.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerReport {
    /// The peer's GTP-U or GRE address.
    pub address: IpAddr,
    /// The side that the peer is on.
    pub side: Side,
    /// How many tunnels lead to the peer.
    pub tunnels: u32,
    /// The device of the route to the peer.
    pub interface: Option<String>,
    /// The router, or the peer itself when it is on the link.
    pub next_hop: Option<IpAddr>,
    /// The next hop's MAC address.
    pub mac: Option<String>,
    /// The MTU towards the peer.
    pub mtu: Option<u32>,
    /// Why XDP cannot send to it; `None` on the fast path.
    pub slow_reason: Option<String>,
    /// Whether it answered the last GTP-U Echo; `None` before the first is decided.
    pub answers_echo: Option<bool>,
}

/// The G-PDUs that were forwarded from and to a user-plane peer, and the users' bytes in them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    /// Packets of the peer's bearers in the direction from it.
    pub received_packets: u64,
    /// The bytes of those.
    pub received_bytes: u64,
    /// Packets to the peer.
    pub sent_packets: u64,
    /// The bytes of those.
    pub sent_bytes: u64,
}

/// One local TEID, as the map has it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TunnelReport {
    /// Our TEID.
    pub teid: Teid,
    /// The side that the tunnel's packets come from.
    pub from: Side,
    /// `forward`, `buffer`, `discard`, `decapsulate` or `gre`.
    pub action: String,
    /// The peer's TEID or GRE key.
    pub remote_teid: Option<Teid>,
    /// The peer that the tunnel leads to.
    pub peer: Option<PeerReport>,
    /// Packets forwarded, on either path.
    pub packets: u64,
    /// The bytes of the users' packets among them.
    pub bytes: u64,
    /// Packets that are buffered for the tunnel now.
    pub buffered_packets: u64,
    /// `None` unless the tunnel is held to a bit rate.
    #[serde(default)]
    pub policer: Option<PolicerReport>,
}

/// What a bit rate limit does to a tunnel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicerReport {
    /// The tunnel's packets that were dropped as `rate_limited` since the gateway's start.
    pub dropped_packets: u64,
    /// The limit has dropped a packet, and traffic has stayed near the limit since.
    pub at_limit: bool,
}

/// One result of `sgw doctor`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// What was checked: `kernel`, `privileges`, or an interface's name.
    pub subject: String,
    /// How much it matters.
    pub severity: Severity,
    /// What was found.
    pub text: String,
    /// What to do, unless all is well.
    pub fix: Option<String>,
    /// The same for `sgw doctor --fix`, where that may do it.
    #[serde(default)]
    pub remedy: Option<Remedy>,
}

/// How much a [`Finding`] matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// All is well.
    Ok,
    /// The gateway runs, but slower or with a risk.
    Warning,
    /// The gateway cannot run like this.
    Error,
}

/// A traced user packet, as it arrived or as it left.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TracedFrame {
    /// When the gateway had the frame.
    pub time: SystemTime,
    /// Whether the frame was leaving.
    pub outbound: bool,
    /// The Ethernet frame, perhaps cut short. The slow path's have made-up MAC addresses.
    pub bytes: Vec<u8>,
    /// The frame's length before it was cut.
    pub original_length: u32,
}
