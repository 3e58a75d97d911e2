//! `sgw sessions`: a line for each, or all that is known of one subscriber's.

use std::io::{self, Write};

use anyhow::Result;
use sgw_control::{SessionFilter, SessionState, TunnelRole};
use sgw_datapath::SlowReason;
use sgw_tunnel::Endpoint;

use super::{
    bit_rates,
    common::{Listing, apn},
    narrow::{Layout, count, shortened, wrapped},
    output::{field, joined, or_dash, print, print_json_array, print_table, table, word},
    tunnels,
};
use crate::daemon::{
    admin::{Path, Peers, Request, Session, Tunnel},
    config::values::Network,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only the UE with this address, or those in this network
    #[arg(long, value_name = "IP", visible_alias = "ue", aliases = ["ue-ip", "ip", "address"])]
    ue_address: Option<Network>,
    /// Only the sessions to this APN
    #[arg(long, value_parser = apn)]
    apn: Option<String>,
    /// Only the sessions at the eNodeB with this address, or at those in this network
    #[arg(long, value_name = "IP", visible_alias = "enb")]
    enodeb: Option<Network>,
    /// Show every column in full, however wide that gets
    #[arg(long)]
    wide: bool,
    #[command(flatten)]
    listing: Listing,
}

const WIDE: [&str; 11] = [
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
const NARROW: Layout<9> = Layout {
    headings: [
        "IMSI",
        "APN",
        "UE ADDRESS",
        "STATE",
        "EBIS",
        "ENODEB",
        "PATH",
        ">UL PKTS",
        ">DL PKTS",
    ],
    optional: &[4, 6, 7, 8, 5],
    elastic: 1,
};
/// A longer APN would crowd out whole columns.
const LONGEST_APN: usize = 24;
/// The tunnels of one session.
const TUNNELS: Layout<9> = Layout {
    headings: [
        "EBI",
        "ROLE",
        "OUR TEID",
        "ACTION",
        "REMOTE F-TEID",
        "NEXT HOP",
        "PATH",
        ">PACKETS",
        ">BYTES",
    ],
    optional: &[5, 8, 3],
    elastic: 4,
};

pub(super) fn run(args: Args) -> Result<()> {
    let (listing, subscriber) = (&args.listing, args.listing.who.subscriber());
    let (target, limit) = (&listing.view.target, listing.limit());
    let filter = SessionFilter {
        subscriber,
        ue_address: args.ue_address.map(|network| network.0),
        apn: args.apn,
        enodeb: args.enodeb.map(|network| network.0),
    };
    let is_filtered = filter
        != SessionFilter {
            subscriber,
            ..SessionFilter::default()
        };
    let is_one_ue = (filter.ue_address).is_some_and(|it| it.prefix_len() == it.max_prefix_len());
    // A gateway of an earlier version knows only the second request.
    let mut answer = target.request(match is_filtered {
        true => Request::FindSessions(filter),
        false => Request::Sessions(subscriber),
    })?;
    if listing.view.json {
        return print_json_array(answer, limit);
    }
    if subscriber.is_none() && !is_one_ue {
        if args.wide {
            return print_table(answer, limit, WIDE, wide_row);
        }
        let mut outcome = Ok(());
        let all =
            std::iter::from_fn(|| answer.next().map_err(|error| outcome = Err(error)).ok()?);
        print(|out| Ok(NARROW.print(out, all.take(limit).map(|it| narrow_row(&it)))?))?;
        return outcome;
    }
    let sessions: Vec<Session> = answer.all()?;
    let peers: Peers = target.request(Request::Peers)?.one()?;
    print(|out| {
        if sessions.is_empty() {
            writeln!(
                out,
                "{}",
                if is_filtered {
                    "No session matches."
                } else {
                    NO_SESSION
                }
            )?;
        }
        for session in sessions.iter().take(limit) {
            describe(out, session, &peers)?;
            match args.wide {
                true => table(
                    out,
                    tunnels::HEADINGS,
                    session.tunnels.iter().map(tunnels::row),
                )?,
                false => TUNNELS.print(out, session.tunnels.iter().map(tunnel_row))?,
            }
            writeln!(out)?;
        }
        Ok(())
    })
}

const NO_SESSION: &str = "This subscriber has no session here: it is detached, was refused, or is \
                          on another gateway.\n`sgw trace` shows its next attempt.";

fn enodeb(Session { report, .. }: &Session) -> Option<Endpoint> {
    let default = (report.bearers.iter()).find(|bearer| bearer.ebi == report.default_ebi);
    default?.enodeb
}

fn narrow_row(session: &Session) -> [String; 9] {
    let [imsi, apn, addresses, state, bearers, _, _, _, path, ..] = wide_row(session);
    // The Operator Identifier is the same for most sessions.
    let operator = apn
        .to_ascii_lowercase()
        .rfind(".mnc")
        .filter(|_| apn.ends_with(".gprs"));
    [
        imsi,
        shortened(&apn[..operator.unwrap_or(apn.len())], LONGEST_APN),
        addresses,
        state,
        bearers,
        or_dash(enodeb(session).map(|enodeb| enodeb.address)),
        path,
        count(packets(session, TunnelRole::Uplink)),
        count(packets(session, TunnelRole::Downlink)),
    ]
}

fn tunnel_row(tunnel: &Tunnel) -> [String; 9] {
    let [_, role, _, ebi, action, remote, next_hop, path, ..] = tunnels::row(tunnel);
    let report = &tunnel.report;
    let (teid, packets, bytes) = (
        report.teid.to_string(),
        count(report.packets),
        count(report.bytes),
    );
    [
        ebi, role, teid, action, remote, next_hop, path, packets, bytes,
    ]
}

fn wide_row(session: &Session) -> [String; 11] {
    let Session { report, tunnels } = session;
    let mut paths = tunnels.iter().filter_map(|tunnel| tunnel.path);
    let slowest = paths.clone().find(|path| *path == Path::Slow);
    [
        or_dash(report.imsi.as_ref()),
        report.apn.clone(),
        joined(&report.ue_addresses),
        word(report.state),
        joined(report.bearers.iter().map(|bearer| bearer.ebi)),
        or_dash(report.mme.or(report.sgsn)),
        or_dash(enodeb(session)),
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
    wrapped(out, "APN", apn)?;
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
        wrapped(out, "note", finding)?;
    }
    writeln!(out)
}

/// Why the session may have no traffic.
fn findings(session: &Session, peers: &Peers) -> Vec<String> {
    let report = &session.report;
    let mut found = Vec::from_iter(held_back_by(report.state).map(String::from));
    let ours = [report.mme, report.sgsn, report.pgw];
    for peer in peers
        .control_plane
        .iter()
        .map(|it| &it.report)
        .filter(|peer| !peer.up)
    {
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
