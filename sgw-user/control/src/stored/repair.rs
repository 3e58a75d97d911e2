//! After a restore that lacks some records, removes whatever depended on them.
//!
//! | Lost record | Consequence |
//! |---|---|
//! | UE | Its breakout or MAG sessions are released. Peers learn of the loss from Context Not Found and from Error Indications |
//! | Breakout or MAG session | Its PDN connection is deleted, and the MME is asked to have the UE reconnect |
//! | Pending procedure | The connection or bearer that it was creating or deleting is removed |
//! | Node | The drain and unfinished sweeps are forgotten |
//! | Any other | Only the record itself |

use hashbrown::HashSet;
use sgw_wire::Teid;

use crate::{
    Controller, Role,
    procedure::cleanup,
    session::{Bearer, Pdn, PdnState, Ue, table::UeId},
};

impl Controller {
    pub(super) fn repair(&mut self) {
        let has_pdn = |&teid: &Teid| {
            let ue = self.sessions.with_teid(teid);
            ue.is_some_and(|ue| ue.pdn(teid).is_some())
        };
        let orphans: Vec<_> = self.embedded.teids().filter(|it| !has_pdn(it)).collect();
        for teid in orphans {
            self.call_embedded(|embedded, now, link| embedded.release(now, teid, link));
        }

        let embedded: HashSet<Teid> = self.embedded.teids().collect();
        let waiting: HashSet<Teid> = self.transactions.iter().map(|(_, it)| it.ue).collect();
        let is_broken = |ue: Teid, pdn: &Pdn| match pdn.is_live() {
            true => pdn.anchor.is_some() && !embedded.contains(&pdn.teid),
            false => !waiting.contains(&ue),
        };
        let is_stranded =
            |ue: Teid, bearer: &Bearer| bearer.ebi == Bearer::UNNAMED && !waiting.contains(&ue);
        let damaged = self.sessions.ues.iter().filter(|(_, ue)| {
            ue.pdns.iter().any(|pdn| is_broken(ue.teid, pdn))
                || ue.bearers().any(|bearer| is_stranded(ue.teid, bearer))
        });
        for id in damaged.map(|(at, _)| UeId(at as u32)).collect::<Vec<_>>() {
            self.with_ue(id, |sgw, ue| {
                let teid = ue.teid;
                for pdn in ue.pdns.iter().filter(|pdn| is_broken(teid, pdn)) {
                    tell_peers(sgw, ue, pdn);
                }
                ue.pdns.retain(|pdn| !is_broken(teid, pdn));
                ue.remove_bearers(|bearer| is_stranded(teid, bearer));
            });
        }
    }

    /// The generation that the lost node record had at least.
    pub(super) fn latest_generation(&self) -> u32 {
        let generations = self.sessions.ues.iter().flat_map(|(_, ue)| {
            let nodes = [ue.mme, ue.sgsn].into_iter().flatten();
            let pdns = ue.pdns.iter().map(|pdn| pdn.since);
            nodes.map(|node| node.since).chain(pdns)
        });
        generations.max().unwrap_or(0)
    }
}

/// Queues a clean-up request to each peer that may still hold the connection.
fn tell_peers(sgw: &mut Controller, ue: &Ue, pdn: &Pdn) {
    if pdn.is_live() {
        for (role, node) in ue.nodes() {
            cleanup::queue(sgw, role, node, ue.teid, pdn.default_ebi);
        }
    } else if pdn.state == PdnState::Deleting && pdn.anchor.is_none() {
        cleanup::queue(sgw, Role::Pgw, pdn.pgw, pdn.teid, pdn.default_ebi);
    }
}
