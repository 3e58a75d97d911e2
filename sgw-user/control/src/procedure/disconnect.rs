//! The operator ends a subscriber's PDN connections.
//!
//! ```text
//! MME <- Delete Bearer (linked EBI) -- SGW -- Delete Session --> PGW
//! ```
//!
//! The connection is gone at once, and both requests are sent again until they are answered. For a
//! UE's last connection the MME detaches the UE (TS 23.401 5.4.4.1).

use std::time::Instant;

use sgw_wire::gtpv2::Imsi;

use super::{delete_bearer, delete_session};
use crate::{
    Controller, SessionReport,
    report::inspect::session_report,
    session::{Name, Pdn, PdnState, Ue},
};

impl Controller {
    /// Ends the subscriber's connections to `apn`, or all of them. Returns them as they were.
    pub fn disconnect(
        &mut self,
        now: Instant,
        imsi: Imsi,
        apn: Option<&str>,
    ) -> Vec<SessionReport> {
        self.clock.advance(now);
        let contexts = self.sessions.named(Name::Imsi(imsi));
        let teids = contexts.filter_map(|id| Some(self.sessions.get(id)?.teid));
        let mut ended = Vec::new();
        for teid in teids.collect::<Vec<_>>() {
            self.step(None, |sgw| {
                if let Some(id) = sgw.find(teid) {
                    sgw.with_ue(id, |sgw, ue| ended.extend(end(sgw, ue, apn)));
                }
            });
        }
        ended
    }
}

fn end(sgw: &mut Controller, ue: &mut Ue, apn: Option<&str>) -> Vec<SessionReport> {
    let goes = |pdn: &Pdn| pdn.state != PdnState::Deleting && apn.is_none_or(|apn| pdn.is_to(apn));
    let mut ended = Vec::new();
    for pdn in ue.pdns.iter().filter(|pdn| goes(pdn)) {
        ended.push(session_report(ue, pdn));
        let line = sgw.subject.line("disconnected by the operator", pdn.peer());
        sgw.effects.log.push(line);
        // Of a connection that is being created, both peers hear when the PGW has answered.
        if pdn.is_live() {
            delete_bearer::tell(sgw, ue.teid, ue.nodes(), pdn, pdn.default_ebi);
            delete_session::tell_pgw(sgw, ue.teid, pdn);
        }
    }
    sgw.usage
        .ends(ue.teid, crate::usage::Cause::ManagementIntervention);
    ue.pdns.retain(|pdn| !goes(pdn));
    if !ended.is_empty() && ue.live_pdns().next().is_none() {
        ue.forwarding = None;
    }
    ended
}
