//! A user-plane peer has lost a tunnel (TS 23.007 21.7).

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{
        Cause,
        instance::{LINKED_EBI, delete_bearer_request::EPS_BEARER_IDS},
    },
};

use super::{delete_bearer, paging};
use crate::{
    Controller,
    session::{Access, Bearer, Ue},
};

/// One for a path that the tunnel has left since, or for forwarding, changes nothing.
pub fn received(sgw: &mut Controller, local: Teid, remote: Endpoint) {
    let Some(id) = sgw.find_tunnel(local) else {
        return;
    };
    let is_it = |b: &&Bearer| {
        (b.downlink, b.access.endpoint()) == (local, Some(remote))
            || (b.uplink, b.pgw) == (local, Some(remote))
    };
    let bearer = sgw
        .sessions
        .get(id)
        .and_then(|ue| ue.live_pdns().flat_map(|pdn| &pdn.bearers).find(is_it));
    let Some(bearer) = bearer
        .filter(|bearer| bearer.ebi != Bearer::UNNAMED)
        .cloned()
    else {
        return;
    };
    sgw.statistics.counters.error_indications += 1;
    sgw.with_ue(id, |sgw, ue| {
        sgw.warn("Error Indication", remote.address);
        if bearer.downlink == local {
            from_access(sgw, ue, &bearer)
        } else {
            from_pgw(sgw, ue, &bearer)
        }
    });
}

/// One for the path that an idle bearer last had: the UE is paged, unless it is already.
pub fn late(sgw: &mut Controller, downlink: Teid, remote: Endpoint) {
    let Some(id) = sgw.find_tunnel(downlink) else {
        return;
    };
    sgw.with_ue(id, |sgw, ue| {
        let is_it = |bearer: &&Bearer| bearer.downlink == downlink && bearer.access == Access::Idle;
        let bearer = ue.live_pdns().flat_map(|pdn| &pdn.bearers).find(is_it);
        if let Some(&Bearer { ebi, arp, .. }) = bearer.filter(|_| ue.paging.is_none()) {
            sgw.statistics.counters.error_indications += 1;
            sgw.warn("late Error Indication", remote.address);
            paging::notify(sgw, ue, ebi, arp, Some(Cause::ERROR_INDICATION_RECEIVED));
        }
    });
}

/// Releases the access bearers, and has the MME set them up again.
fn from_access(sgw: &mut Controller, ue: &mut Ue, lost: &Bearer) {
    for bearer in ue
        .bearers_mut()
        .filter(|bearer| bearer.access != Access::Rejected)
    {
        bearer.set_access(Access::Idle);
    }
    paging::notify(
        sgw,
        ue,
        lost.ebi,
        lost.arp,
        Some(Cause::ERROR_INDICATION_RECEIVED),
    );
}

/// Deletes the bearer, or with a default bearer the connection, and tells the MME.
fn from_pgw(sgw: &mut Controller, ue: &mut Ue, lost: &Bearer) {
    let is_default = ue.live_pdns().any(|pdn| pdn.default_ebi == lost.ebi);
    let instance = if is_default {
        LINKED_EBI
    } else {
        EPS_BEARER_IDS
    };
    delete_bearer::tell(sgw, ue.teid, ue.nodes(), instance, lost.ebi);
    ue.remove_bearers(|bearer| bearer.uplink == lost.uplink);
}
