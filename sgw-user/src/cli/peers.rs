//! `sgw peers`.

use std::io::Write;

use anyhow::Result;

use super::output::{joined, or_dash, print, print_json, table, word};
use crate::daemon::admin::{ControlPlanePeer, Peers, Request, UserPlanePeer};

pub(super) type Args = super::common::View;

const CONTROL_PLANE: [&str; 10] = [
    "GTP-C PEER",
    "ROLE",
    "STATE",
    ">SESSIONS",
    ">RX MSGS",
    ">TX MSGS",
    ">RECOVERY",
    ">RESTARTS",
    ">OVERLOAD",
    "OTHER ADDRESSES",
];
const TRAFFIC: [&str; 8] = [
    "GTP-U PEER",
    "SIDE",
    "STATE",
    ">TUNNELS",
    ">RX PACKETS",
    ">RX BYTES",
    ">TX PACKETS",
    ">TX BYTES",
];
const WAYS: [&str; 7] = [
    "GTP-U PEER",
    "SIDE",
    "INTERFACE",
    "NEXT HOP",
    "MAC",
    ">MTU",
    "PATH",
];

pub(super) fn run(args: Args) -> Result<()> {
    let peers: Peers = args.target.request(Request::Peers)?.one()?;
    if args.json {
        return print_json(&peers);
    }
    print(|out| {
        table(
            out,
            CONTROL_PLANE,
            peers.control_plane.iter().map(signalling),
        )?;
        writeln!(out)?;
        table(out, TRAFFIC, peers.user_plane.iter().map(traffic))?;
        writeln!(out)?;
        Ok(table(out, WAYS, peers.user_plane.iter().map(way))?)
    })
}

fn state(up: bool) -> &'static str {
    if up { "up" } else { "down" }
}

fn signalling(
    ControlPlanePeer {
        report: peer,
        messages,
    }: &ControlPlanePeer,
) -> [String; 10] {
    [
        peer.address.to_string(),
        word(peer.role),
        state(peer.up).into(),
        peer.sessions.to_string(),
        messages.received_messages.to_string(),
        messages.sent_messages.to_string(),
        or_dash(peer.restart_counter),
        peer.restarts.to_string(),
        or_dash((peer.overload > 0).then(|| format!("{}%", peer.overload))),
        joined(&peer.other_addresses),
    ]
}

fn traffic(
    UserPlanePeer {
        report, traffic, ..
    }: &UserPlanePeer,
) -> [String; 8] {
    [
        report.address.to_string(),
        word(report.side),
        or_dash(report.answers_echo.map(state)),
        report.tunnels.to_string(),
        traffic.received_packets.to_string(),
        traffic.received_bytes.to_string(),
        traffic.sent_packets.to_string(),
        traffic.sent_bytes.to_string(),
    ]
}

fn way(UserPlanePeer { report, path, .. }: &UserPlanePeer) -> [String; 7] {
    let why = report.slow_reason.as_ref().map(|why| format!(": {why}"));
    [
        report.address.to_string(),
        word(report.side),
        or_dash(report.interface.as_ref()),
        or_dash(report.next_hop),
        or_dash(report.mac.as_ref()),
        or_dash(report.mtu),
        word(path) + &why.unwrap_or_default(),
    ]
}
