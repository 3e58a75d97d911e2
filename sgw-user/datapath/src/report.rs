//! What the datapath says of itself. The field names are those of the commands' JSON.

use std::{collections::BTreeMap, net::IpAddr, time::SystemTime};

use serde::{Deserialize, Serialize};
use sgw_tunnel::Side;
use sgw_wire::Teid;

use crate::{Remedy, XdpMode};

/// Totals since the datapath was first attached. They survive restarts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    /// Packets that XDP forwarded, and the bytes of their GTP-U payloads.
    pub xdp_packets: u64,
    pub xdp_bytes: u64,
    /// The same for the slow path.
    pub slow_packets: u64,
    pub slow_bytes: u64,
    /// End Markers of our own that XDP built, and those that left through a socket.
    pub xdp_end_markers: u64,
    pub slow_end_markers: u64,
    /// How often a driver refused an End Marker, which was then kept for another attempt.
    #[serde(default)]
    pub end_marker_retries: u64,
    /// End Markers, ours or relayed, that were given up.
    #[serde(default)]
    pub end_markers_abandoned: u64,
    pub error_indications_sent: u64,
    pub error_indications_received: u64,
    /// What is held now, for idle UEs and for next hops that are being resolved.
    pub buffered_packets: u64,
    pub buffered_bytes: u64,
    /// Drops by reason. Every reason is there, also at zero.
    pub drops: BTreeMap<String, u64>,
    /// Packets that XDP left to the slow path, by reason. Every reason is there.
    pub passed_up: BTreeMap<String, u64>,
}

/// An interface with our program on it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceReport {
    pub name: String,
    /// Native or generic.
    pub mode: XdpMode,
}

/// How the datapath is attached.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub interfaces: Vec<InterfaceReport>,
    /// Whether this start took over programs that were running.
    pub took_over: bool,
    /// Why traffic runs on the slow path, a sentence for each cause; empty when none does.
    pub slow_path: Vec<String>,
    /// Other things that an operator should know, such as why the mode is generic.
    pub notes: Vec<String>,
}

/// A user-plane peer and the way to it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerReport {
    pub address: IpAddr,
    pub side: Side,
    pub tunnels: u32,
    pub interface: Option<String>,
    /// The router, or the peer itself when it is on the link.
    pub next_hop: Option<IpAddr>,
    pub mac: Option<String>,
    pub mtu: Option<u32>,
    /// Why XDP cannot send to it; `None` on the fast path.
    pub slow_reason: Option<String>,
    /// Whether it answered the last GTP-U Echo; `None` before the first is decided.
    pub answers_echo: Option<bool>,
}

/// One local TEID, as the map has it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TunnelReport {
    pub teid: Teid,
    pub from: Side,
    /// `forward`, `buffer`, `discard`, `decapsulate` or `gre`.
    pub action: String,
    /// The peer's TEID or GRE key.
    pub remote_teid: Option<Teid>,
    pub peer: Option<PeerReport>,
    /// Forwarded on either path.
    pub packets: u64,
    pub bytes: u64,
    pub buffered_packets: u64,
}

/// Something that the machine check looked at.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// What was checked: `kernel`, `privileges`, or an interface's name.
    pub subject: String,
    pub severity: Severity,
    pub text: String,
    /// What to do, unless all is well.
    pub fix: Option<String>,
    /// The same for `sgw doctor --fix`, where that may do it.
    #[serde(default)]
    pub remedy: Option<Remedy>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Ok,
    Warning,
    Error,
}

/// A traced user packet, as it arrived or as it left.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TracedFrame {
    pub time: SystemTime,
    pub outbound: bool,
    /// The Ethernet frame, perhaps cut short. The slow path's have made-up MAC addresses.
    pub bytes: Vec<u8>,
    pub original_length: u32,
}
