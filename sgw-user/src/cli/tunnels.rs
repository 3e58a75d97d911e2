//! `sgw tunnels`.

use anyhow::Result;
use sgw_datapath::PeerReport;

use super::output::{joined, or_dash, print_json_array, print_table, word};
use crate::daemon::admin::{Request, Tunnel};

pub(super) type Args = super::common::Listing;

pub(super) const HEADINGS: [&str; 10] = [
    "LOCAL F-TEID",
    "ROLE",
    "IMSI",
    "EBI",
    "ACTION",
    "REMOTE F-TEID",
    "NEXT HOP",
    "PATH",
    ">PACKETS",
    ">BYTES",
];

pub(super) fn run(args: Args) -> Result<()> {
    let request = Request::Tunnels(args.who.subscriber());
    let answer = args.view.target.request(request)?;
    if args.view.json {
        return print_json_array(answer, args.limit());
    }
    print_table(answer, args.limit(), HEADINGS, row)
}

pub(super) fn row(tunnel: &Tunnel) -> [String; 10] {
    let report = &tunnel.report;
    let remote = report.peer.as_ref().zip(report.remote_teid);
    [
        format!("{}/{}", joined(&tunnel.addresses), report.teid),
        word(tunnel.role),
        or_dash(tunnel.imsi.as_ref()),
        or_dash(tunnel.ebi),
        report.action.clone(),
        or_dash(remote.map(|(peer, teid)| format!("{}/{teid}", peer.address))),
        or_dash(report.peer.as_ref().and_then(next_hop)),
        word(tunnel.path),
        report.packets.to_string(),
        report.bytes.to_string(),
    ]
}

fn next_hop(peer: &PeerReport) -> Option<String> {
    let interface = peer.interface.as_ref()?;
    Some(format!(
        "{}%{interface}",
        peer.next_hop.unwrap_or(peer.address)
    ))
}
