//! What `sgw sessions --imsi` says of a session's bit rates.

use sgw_control::{BearerReport, TunnelRole};
use sgw_wire::gtpv2::Ambr;

use crate::daemon::admin::{Session, Tunnel};

/// The APN-AMBR, and whether the gateway enforces the session's rates.
pub(super) fn ambr(session: &Session) -> String {
    let is_enforced = session.tunnels.iter().any(|it| it.report.policer.is_some());
    match session.report.ambr_kbps {
        None => "unknown, so no limit".into(),
        Some(ambr) if is_enforced => format!("{}; enforced", both(ambr)),
        Some(ambr) => format!("{}; not enforced here", both(ambr)),
    }
}

/// What to add to a bearer's line.
pub(super) fn mbr(bearer: &BearerReport) -> String {
    (bearer.mbr_kbps).map_or_else(String::new, |mbr| format!(", MBR {}", both(mbr)))
}

/// A sentence for each tunnel that has lost packets to a limit.
pub(super) fn losses(session: &Session) -> impl Iterator<Item = String> {
    session.tunnels.iter().filter_map(|it| loss(session, it))
}

fn loss(session: &Session, tunnel: &Tunnel) -> Option<String> {
    let policer = tunnel.report.policer.filter(|it| it.dropped_packets > 0)?;
    let (report, ebi) = (&session.report, tunnel.ebi?);
    let (direction, of): (_, fn(Ambr) -> u32) = match tunnel.role? {
        TunnelRole::Uplink => ("uplink", |rates| rates.uplink),
        _ => ("downlink", |rates| rates.downlink),
    };
    let bearer = report.bearers.iter().find(|bearer| bearer.ebi == ebi)?;
    let limit = match bearer.mbr_kbps.map_or(0, of) {
        0 => format!("the APN-AMBR of {}", rate(report.ambr_kbps.map_or(0, of))),
        mbr => format!("its MBR of {}", rate(mbr)),
    };
    let state = if policer.at_limit {
        "is at"
    } else {
        "was over"
    };
    let count = policer.dropped_packets;
    Some(format!(
        "the {direction} of bearer {ebi} {state} {limit}: the bit rate limit has dropped {count} \
         packets (rate_limited)"
    ))
}

fn both(rates: Ambr) -> String {
    format!("{} up, {} down", rate(rates.uplink), rate(rates.downlink))
}

fn rate(kbps: u32) -> String {
    match kbps {
        0 => "no limit".into(),
        1..1000 => format!("{kbps} kbit/s"),
        1000..1_000_000 => format!("{} Mbit/s", f64::from(kbps) / 1e3),
        _ => format!("{} Gbit/s", f64::from(kbps) / 1e6),
    }
}
