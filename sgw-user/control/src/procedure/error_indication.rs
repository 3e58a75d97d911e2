//! A user-plane peer has lost a tunnel (TS 23.007 21.7).
//!
//! Bearers whose access side is lost go idle, and the MME is asked to set them up again. Those
//! that the PGW has lost are deleted. `failure` says which bearers.

use sgw_tunnel::{Endpoint, Side};
use sgw_wire::{Teid, gtpv2::Cause};

use super::{
    failure::{self, Informed, Scope},
    paging,
};
use crate::{
    Controller,
    session::{Access, Bearer, Pdn, Ue},
};

/// The peer at `remote` does not know the tunnel to which our tunnel `local` forwards. An Error
/// Indication for a path that the bearer has left since, or for a forwarding tunnel, is ignored.
pub fn received(sgw: &mut Controller, local: Teid, remote: Endpoint) {
    let Some(id) = sgw.find_tunnel(local) else {
        return;
    };
    let uses_path = |bearer: &Bearer| {
        (bearer.downlink, bearer.access.endpoint()) == (local, Some(remote))
            || (bearer.uplink, bearer.pgw) == (local, Some(remote))
    };
    let Some((ue, (pdn, bearer))) =
        (sgw.sessions.get(id)).and_then(|ue| Some((ue, find(ue, uses_path)?)))
    else {
        return;
    };
    let from = if bearer.downlink == local {
        Side::Access
    } else {
        Side::Core
    };
    let scope = failure::of_error_indication(&sgw.transactions, ue, pdn, bearer, from);
    if scope == Scope::Nothing {
        if from == Side::Access && bearer.ebi != Bearer::UNNAMED {
            let (now, limit) = (sgw.clock.now, 2 * sgw.config.t3);
            sgw.with_ue(id, |_, ue| {
                paging::await_deletion(ue, local, now, now + limit)
            });
        }
        return;
    }
    let failed = pdn.teid;
    sgw.statistics.counters.error_indications += 1;
    sgw.with_ue(id, |sgw, ue| {
        sgw.warn("Error Indication", remote.address);
        if from == Side::Core {
            return failure::delete(sgw, ue, failed, scope, Informed::default());
        }
        // The UE's bearers at another eNodeB are not this one's to lose.
        ue.release_access(remote.address, |pdn, bearer| {
            scope.covers(failed, pdn, bearer)
        });
        paging::access_lost(sgw, ue, local, Cause::ERROR_INDICATION_RECEIVED);
    });
}

/// An Error Indication for the path that an idle bearer last had. A packet was lost there, so the
/// UE is paged.
pub fn late(sgw: &mut Controller, downlink: Teid, remote: Endpoint) {
    let Some(id) = sgw.find_tunnel(downlink) else {
        return;
    };
    sgw.with_ue(id, |sgw, ue| {
        let is_idle =
            |bearer: &Bearer| (bearer.downlink, bearer.access) == (downlink, Access::Idle);
        let matters = find(ue, is_idle).is_some_and(|(pdn, bearer)| {
            failure::of_error_indication(&sgw.transactions, ue, pdn, bearer, Side::Access)
                != Scope::Nothing
        });
        if matters && !ue.paging.as_ref().is_some_and(|paging| paging.has_begun()) {
            sgw.statistics.counters.error_indications += 1;
            sgw.warn("late Error Indication", remote.address);
            paging::packet_lost(ue, downlink, sgw.clock.now);
        }
    });
}

fn find(ue: &Ue, matches: impl Fn(&Bearer) -> bool) -> Option<(&Pdn, &Bearer)> {
    ue.live_pdns()
        .find_map(|pdn| Some((pdn, pdn.bearers.iter().find(|bearer| matches(bearer))?)))
}
