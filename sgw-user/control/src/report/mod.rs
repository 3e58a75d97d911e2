//! What the controller tells an operator: snapshots, counters and log lines.

mod filter;
pub(crate) mod inspect;
mod log;
pub(crate) mod subject;

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sgw_tunnel::{Endpoint, Side};
use sgw_wire::{
    Teid,
    gtpv2::{Ambr, Cause, Ebi, Imsi, MessageType},
};

pub use self::{
    filter::SessionFilter,
    log::{Handover, Refuser, Status},
};

/// Names a UE.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subscriber {
    Imsi(Imsi),
    /// Any TEID of ours, of the control or the user plane.
    Teid(Teid),
}

/// One PDN connection.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionReport {
    pub imsi: Option<String>,
    pub mei: Option<String>,
    pub apn: String,
    /// `ipv4`, `ipv6`, `ipv4v6`, `non_ip` or `ethernet`.
    pub pdn_type: String,
    pub ue_addresses: Vec<IpAddr>,
    pub state: SessionState,
    /// `eutran`, `utran`, `geran` and so on.
    pub rat: String,
    pub emergency: bool,
    pub s11_teid: Teid,
    pub s5c_teid: Teid,
    pub mme: Option<Endpoint>,
    pub sgsn: Option<Endpoint>,
    /// `gtp`, `local` or `pmip`.
    pub anchor: String,
    pub pgw: Option<Endpoint>,
    pub default_ebi: Ebi,
    /// The APN-AMBR in kbit/s, if it is known. Zero in a direction is no limit.
    #[serde(default)]
    pub ambr_kbps: Option<Ambr>,
    pub bearers: Vec<BearerReport>,
    pub forwarding: Vec<ForwardingReport>,
}

/// Where a PDN connection stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionState {
    /// The PGW has yet to accept it.
    Creating,
    /// It waits for the Modify Bearer that names the eNodeB.
    Attaching,
    Connected,
    Idle,
    /// Idle, and the MME has been told of downlink.
    Paging,
    Suspended,
    /// The PGW has yet to confirm its end.
    Deleting,
}

/// One bearer of a PDN connection.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BearerReport {
    pub ebi: Ebi,
    pub qci: u8,
    pub priority: u8,
    /// The MBR of a GBR bearer in kbit/s, if it is known. Zero in a direction is none.
    #[serde(default)]
    pub mbr_kbps: Option<Ambr>,
    /// Our TEID for uplink.
    pub s1u_teid: Teid,
    /// Our TEID for downlink.
    pub s5u_teid: Teid,
    /// The eNodeB, or the RNC or SGSN.
    pub enodeb: Option<Endpoint>,
    pub pgw: Option<Endpoint>,
    /// The target of a handover did not take it, so its downlink is dropped.
    pub rejected: bool,
}

/// An indirect forwarding tunnel.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForwardingReport {
    pub ebi: Ebi,
    pub uplink: bool,
    pub teid: Teid,
    pub to: Endpoint,
}

/// What a local user-plane TEID is for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TunnelOwner {
    pub role: TunnelRole,
    pub imsi: Option<String>,
    pub ebi: Option<Ebi>,
}

/// What kind of traffic a tunnel carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TunnelRole {
    Uplink,
    Downlink,
    Forwarding,
    Static,
}

/// A tunnel that an operator set up by hand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StaticTunnel {
    pub from: Side,
    pub to: Endpoint,
    /// The side on which packets leave.
    pub side: Side,
}

/// The kind of a GTP-C peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Mme,
    Sgsn,
    Pgw,
}

/// A GTP-C peer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerReport {
    pub address: IpAddr,
    pub role: Role,
    /// False once an Echo Request has gone unanswered.
    pub up: bool,
    pub restart_counter: Option<u8>,
    pub restarts: u32,
    /// UEs of an MME or SGSN; PDN connections of a PGW.
    pub sessions: u32,
    /// The addresses that the peer has besides the one in its F-TEID.
    #[serde(default)]
    pub other_addresses: Vec<IpAddr>,
    /// The highest reduction that its Overload Control Information asks for now, in percent.
    #[serde(default)]
    pub overload: u8,
}

/// The GTP-C datagrams that were exchanged with a peer since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Messages {
    pub received_messages: u64,
    pub sent_messages: u64,
}

/// How full one address pool of a breakout APN is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolReport {
    pub apn: String,
    pub pool: IpNet,
    /// IPv4 addresses, or /64 prefixes.
    pub used: u64,
    pub size: u64,
}

/// Gauges, and counts since the start.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Counters {
    pub ues: u64,
    pub sessions: u64,
    pub bearers: u64,
    pub forwarding_tunnels: u64,
    pub static_tunnels: u64,
    pub peers: u64,
    pub pending_transactions: u64,
    pub cached_responses: u64,
    pub draining: bool,
    pub overloaded: bool,
    /// From 0 to 100, as Load Control Information has it.
    pub load: u8,

    /// Requests that moved at least one bearer from one path to another.
    pub handovers: u64,
    /// Downlink tunnels moved from one path to another.
    pub path_switches: u64,
    pub retransmissions: u64,
    /// Retransmitted requests of peers, which were not carried out again.
    pub repeated_requests: u64,
    /// Requests of ours that were never answered.
    pub timeouts: u64,
    /// Requests that were not sent, because their receiver is overloaded.
    pub throttled_requests: u64,
    pub peer_restarts: u64,
    pub path_failures: u64,
    pub error_indications: u64,
    /// The known types that have been seen.
    pub received: Vec<(MessageType, u64)>,
    pub sent: Vec<(MessageType, u64)>,
    /// The known causes with which requests have been refused.
    pub rejected: Vec<(Cause, u64)>,
    /// Datagrams that got no answer, for every reason.
    pub discarded: Vec<(Discard, u64)>,
}

/// Why a datagram was dropped without a response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Discard {
    Malformed,
    UnknownMessage,
    UnexpectedResponse,
    UnknownContext,
    PeerNotAllowed,
}

impl Discard {
    /// Every reason, in the order of their counters.
    pub const ALL: [Self; 5] = [
        Self::Malformed,
        Self::UnknownMessage,
        Self::UnexpectedResponse,
        Self::UnknownContext,
        Self::PeerNotAllowed,
    ];

    /// The reason's name in JSON and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownMessage => "unknown_message",
            Self::UnexpectedResponse => "unexpected_response",
            Self::UnknownContext => "unknown_context",
            Self::PeerNotAllowed => "peer_not_allowed",
        }
    }
}

/// A procedure that has ended, or an event of a peer such as its restart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LogLine {
    /// Such as "Create Session" or "peer restarted".
    pub what: &'static str,
    /// Something went wrong.
    pub warning: bool,
    pub peer: Option<IpAddr>,
    pub imsi: Option<Imsi>,
    /// Our S11 TEID for the UE.
    pub teid: Option<Teid>,
    pub cause: Option<Cause>,
    /// The node that a rejection comes from, or that did not answer.
    pub refuser: Option<Refuser>,
    /// What an LMA or a PCRF answered.
    pub status: Option<Status>,
    pub handover: Option<Handover>,
}
