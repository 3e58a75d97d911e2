//! The control socket, through which the commands reach a running gateway.
//!
//! A client sends one [`Request`] as a line of JSON. Each line of the answer starts with a tag: `+`
//! before an item in JSON, `-` before an error, or `.` for the end. The packets of a trace follow
//! its first item, as [`TraceItem`]s in postcard with COBS framing.

mod client;
mod listing;
mod server;
mod snapshot;
mod streams;

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use sgw_control::{SessionFilter, StaticTunnel, Subscriber};
use sgw_tunnel::Endpoint;
use sgw_wire::{Teid, gtpv2::Imsi};

pub(super) use self::server::{Server, answer_detach};
pub(crate) use self::{
    client::{Answer, NotRunning, request},
    listing::{ControlPlanePeer, Path, Peers, Session, Tunnel, UserPlanePeer},
    snapshot::{ControlStats, Stats, Status},
    streams::Activity,
};

const ITEM: u8 = b'+';
const ERROR: u8 = b'-';
const END: u8 = b'.';

/// What a client asks for. Each variant's comment names the items of its answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    /// A [`Status`].
    Status,
    /// A [`Stats`].
    Stats,
    /// [`Session`]s, of one subscriber or of all.
    Sessions(Option<Subscriber>),
    /// The [`Session`]s that match.
    FindSessions(SessionFilter),
    /// The report of each session that is ended: the subscriber's to this APN, or all.
    Disconnect(Imsi, Option<String>),
    /// The [`super::config::Changes`].
    Reload,
    /// [`Tunnel`]s, of one subscriber or of all.
    Tunnels(Option<Subscriber>),
    /// [`super::usage::Item`]s, of one subscriber or of all.
    Usage(Option<Imsi>),
    /// A [`Peers`].
    Peers,
    /// An [`Activity`] for each interval, with this many of the busiest tunnels.
    Top { interval: Duration, tunnels: usize },
    /// How many tunnels the subscriber has now; then [`TraceItem`]s until the client stops writing.
    Trace(Subscriber),
    /// The datapath's findings.
    Doctor,
    /// How many sessions there are.
    Drain(bool),
    /// The new tunnel's TEID.
    AddTunnel(Option<Teid>, StaticTunnel),
    /// `null`.
    SwitchTunnel(Teid, Endpoint),
    /// `null`.
    DeleteTunnel(Teid),
    /// A line of text, once the role has moved.
    Switchover,
    /// A line of text for each thing that was removed. The gateway ends.
    Detach,
    /// Whether the thread exists. It panics, so that tests can see what that does to the process.
    InjectPanic { thread: String },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum TraceItem {
    Packet(TracedPacket),
    /// `missed` counts the packets that the reader was too slow for.
    End {
        missed: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TracedPacket {
    pub time: SystemTime,
    pub outbound: bool,
    pub original_length: u32,
    pub frame: Vec<u8>,
}
