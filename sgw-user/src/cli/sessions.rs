//! `sgw sessions`: a line for each, or all that is known of one subscriber's.

use std::io::{self, Write};

use anyhow::Result;
use sgw_control::{SessionState, TunnelRole};
use sgw_datapath::SlowReason;

use super::{
    bit_rates,
    output::{field, joined, or_dash, print, print_json_array, print_table, table, word},
    tunnels,
};
use crate::daemon::admin::{Path, Peers, Request, Session, Tunnel};

pub(super) type Args = super::common::Listing;

const HEADINGS: [&str; 11] = [
    "IMSI",
    "APN",
    "UE ADDRESS",
    "STATE",
    "BEARERS",
    "MME",
    "ENODEB",
    "PGW",
    "PATH",
    ">UL PACKETS",
    ">DL PACKETS",
];

pub(super) fn run(args: Args) -> Result<()> {
    let (target, subscriber) = (&args.view.target, args.who.subscriber());
    let answer = target.request(Request::Sessions(subscriber))?;
    if args.view.json {
        return print_json_array(answer, args.limit());
    }
    if subscriber.is_none() {
        return print_table(answer, args.limit(), HEADINGS, row);
    }
    let sessions: Vec<Session> = answer.all()?;
    let peers: Peers = target.request(Request::Peers)?.one()?;
    print(|out| {
        if sessions.is_empty() {
            writeln!(out, "{NO_SESSION}")?;
        }
        for session in sessions.iter().take(args.limit()) {
            describe(out, session, &peers)?;
        }
        Ok(())
    })
}

const NO_SESSION: &str = "This subscriber has no session here: it is detached, was refused, or is \
                          on another gateway.\n`sgw trace` shows its next attempt.";

fn row(session: &Session) -> [String; 11] {
    let Session { report, tunnels } = session;
    let default = (report.bearers.iter()).find(|bearer| bearer.ebi == report.default_ebi);
    let mut paths = tunnels.iter().filter_map(|tunnel| tunnel.path);
    let slowest = paths.clone().find(|path| *path == Path::Slow);
    [
        or_dash(report.imsi.as_ref()),
        report.apn.clone(),
        joined(&report.ue_addresses),
        word(report.state),
        joined(report.bearers.iter().map(|bearer| bearer.ebi)),
        or_dash(report.mme.or(report.sgsn)),
        or_dash(default.and_then(|bearer| bearer.enodeb)),
        (report.pgw).map_or_else(|| report.anchor.clone(), |pgw| pgw.to_string()),
        word(slowest.or(paths.next())),
        packets(session, TunnelRole::Uplink).to_string(),
        packets(session, TunnelRole::Downlink).to_string(),
    ]
}

fn packets(session: &Session, role: TunnelRole) -> u64 {
    let tunnels = session.tunnels.iter().filter(|it| it.role == Some(role));
    tunnels.map(|tunnel| tunnel.report.packets).sum()
}

fn describe(out: &mut dyn Write, session: &Session, peers: &Peers) -> io::Result<()> {
    let it = &session.report;
    field(out, "IMSI", or_dash(it.imsi.as_ref()))?;
    field(out, "MEI", or_dash(it.mei.as_ref()))?;
    let emergency = if it.emergency { ", emergency" } else { "" };
    let apn = format!("{} ({}, {}{emergency})", it.apn, it.pdn_type, it.anchor);
    field(out, "APN", apn)?;
    field(out, "UE address", joined(&it.ue_addresses))?;
    field(out, "state", format!("{} on {}", word(it.state), it.rat))?;
    let signalling = [
        ("MME", it.mme, it.s11_teid),
        ("SGSN", it.sgsn, it.s11_teid),
        ("PGW", it.pgw, it.s5c_teid),
    ];
    for (name, peer, ours) in signalling {
        if let Some(peer) = peer {
            field(out, name, format!("{peer}, our TEID {ours}"))?;
        }
    }
    field(out, "APN-AMBR", bit_rates::ambr(session))?;
    for bearer in &it.bearers {
        let qos = format!("QCI {}, priority {}", bearer.qci, bearer.priority);
        field(
            out,
            &format!("bearer {}", bearer.ebi),
            qos + &bit_rates::mbr(bearer),
        )?;
    }
    for finding in findings(session, peers) {
        field(out, "note", finding)?;
    }
    writeln!(out)?;
    table(
        out,
        tunnels::HEADINGS,
        session.tunnels.iter().map(tunnels::row),
    )?;
    writeln!(out)
}

/// Why the session may have no traffic.
fn findings(session: &Session, peers: &Peers) -> Vec<String> {
    let report = &session.report;
    let mut found = Vec::from_iter(held_back_by(report.state).map(String::from));
    let ours = [report.mme, report.sgsn, report.pgw];
    for peer in peers.control_plane.iter().filter(|peer| !peer.up) {
        if ours.iter().flatten().any(|it| it.address == peer.address) {
            found.push(format!("{} does not answer GTP-C Echo", peer.address));
        }
    }
    for bearer in report.bearers.iter().filter(|bearer| bearer.rejected) {
        let ebi = bearer.ebi;
        found.push(format!(
            "the handover's target did not take bearer {ebi}, so its downlink is dropped"
        ));
    }
    for finding in session.tunnels.iter().flat_map(of_tunnel) {
        if !found.contains(&finding) {
            found.push(finding);
        }
    }
    found.extend(bit_rates::losses(session));
    let sources = [
        (TunnelRole::Uplink, "uplink"),
        (TunnelRole::Downlink, "downlink"),
    ];
    for (role, direction) in sources {
        if report.state == SessionState::Connected && packets(session, role) == 0 {
            found.push(format!(
                "no {direction} has been forwarded; if some was sent, `sgw stats` has the drops"
            ));
        }
    }
    found
}

fn held_back_by(state: SessionState) -> Option<&'static str> {
    Some(match state {
        SessionState::Creating => "the PGW has not accepted the session yet",
        SessionState::Attaching => "the MME has not named the eNodeB yet, so downlink is held",
        SessionState::Idle => "the UE is idle: downlink is held, and has the MME page it",
        SessionState::Paging => "the MME was told of downlink, and the UE has not answered yet",
        SessionState::Suspended => "the MME has suspended the bearers, so downlink is dropped",
        SessionState::Deleting => "the session is being deleted",
        SessionState::Connected => return None,
    })
}

fn of_tunnel(Tunnel { report, .. }: &Tunnel) -> Vec<String> {
    let mut found = Vec::new();
    if report.buffered_packets > 0 {
        let (count, teid) = (report.buffered_packets, report.teid);
        found.push(format!("{count} packets are held for {teid}"));
    }
    if let Some(peer) = &report.peer {
        if let Some(reason) = &peer.slow_reason {
            let known = SlowReason::ALL.iter().find(|it| it.name() == reason);
            let why = known.map_or(reason.as_str(), |it| it.help().trim());
            found.push(format!("{} is on the slow path: {why}", peer.address));
        }
        if peer.answers_echo == Some(false) {
            found.push(format!("{} does not answer GTP-U Echo", peer.address));
        }
    }
    found
}
