//! `sgw peers`.

use std::io::Write;

use anyhow::Result;
use sgw_control::PeerReport;

use super::output::{joined, or_dash, print, print_json, table, word};
use crate::daemon::admin::{Peers, Request, UserPlanePeer};

pub(super) type Args = super::common::View;

const CONTROL_PLANE: [&str; 8] = [
    "GTP-C PEER",
    "ROLE",
    "STATE",
    ">SESSIONS",
    ">RECOVERY",
    ">RESTARTS",
    ">OVERLOAD",
    "OTHER ADDRESSES",
];
const USER_PLANE: [&str; 9] = [
    "GTP-U PEER",
    "SIDE",
    "STATE",
    ">TUNNELS",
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
        Ok(table(out, USER_PLANE, peers.user_plane.iter().map(user))?)
    })
}

fn state(up: bool) -> &'static str {
    if up { "up" } else { "down" }
}

fn signalling(peer: &PeerReport) -> [String; 8] {
    [
        peer.address.to_string(),
        word(peer.role),
        state(peer.up).into(),
        peer.sessions.to_string(),
        or_dash(peer.restart_counter),
        peer.restarts.to_string(),
        or_dash((peer.overload > 0).then(|| format!("{}%", peer.overload))),
        joined(&peer.other_addresses),
    ]
}

fn user(UserPlanePeer { report, path }: &UserPlanePeer) -> [String; 9] {
    let why = report.slow_reason.as_ref().map(|why| format!(": {why}"));
    [
        report.address.to_string(),
        word(report.side),
        or_dash(report.answers_echo.map(state)),
        report.tunnels.to_string(),
        or_dash(report.interface.as_ref()),
        or_dash(report.next_hop),
        or_dash(report.mac.as_ref()),
        or_dash(report.mtu),
        word(path) + &why.unwrap_or_default(),
    ]
}
