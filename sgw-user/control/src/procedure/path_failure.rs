//! An eNodeB does not answer GTP-U Echo (TS 23.007 20.3).
//!
//! Its bearers are always kept. An MME that advertises S1-U path failure notification (8.83) gets
//! a Downlink Data Notification with cause 128 for each UE there, whose downlink is buffered from
//! then on. Until the eNodeB answers again, that MME's requests to use it are refused.

use std::{mem, net::IpAddr};

use hashbrown::HashSet;
use sgw_tunnel::Endpoint;
use sgw_wire::gtpv2::{Cause, NodeFeatures};

use super::{Outcome, paging};
use crate::{
    Controller, Role,
    peer::Peer,
    session::{Access, AccessNode, Bearer, Ue, table::UeId},
};

/// How many UEs one slice of a search may look at, and how many it may report.
const EXAMINED: usize = 4096;
const REPORTED: usize = 128;

#[derive(Default)]
pub struct FailedPaths {
    enodebs: HashSet<IpAddr>,
    /// Where the search for their UEs goes on, while one is running.
    cursor: Option<u32>,
    /// A path failed during the search, so another search follows.
    search_again: bool,
}

impl FailedPaths {
    pub fn is_searching(&self) -> bool {
        self.cursor.is_some()
    }

    fn cuts_off(&self, access: Access) -> bool {
        matches!(access, Access::Via(AccessNode::Enodeb, to) if self.enodebs.contains(&to.address))
    }
}

fn takes_notifications(peer: &Peer) -> bool {
    peer.features
        .is_some_and(|features| features.0 & NodeFeatures::S1UN != 0)
}

fn is_notified(sgw: &Controller, mme: Option<Endpoint>) -> bool {
    mme.and_then(|mme| sgw.peers.get(mme.address))
        .is_some_and(takes_notifications)
}

pub fn failed(sgw: &mut Controller, enodeb: IpAddr) {
    let paths = &mut sgw.failed_paths;
    paths.enodebs.insert(enodeb);
    if sgw.peers.iter().any(|(_, peer)| takes_notifications(peer)) {
        paths.search_again = paths.is_searching();
        paths.cursor.get_or_insert(0);
    }
}

pub fn recovered(sgw: &mut Controller, enodeb: IpAddr) {
    sgw.failed_paths.enodebs.remove(&enodeb);
}

/// Refuses a request of this MME that would put a bearer on a failed path.
pub fn check(
    sgw: &Controller,
    mme: Option<Endpoint>,
    mut wanted: impl Iterator<Item = Access>,
) -> Outcome {
    let paths = &sgw.failed_paths;
    if !paths.enodebs.is_empty()
        && wanted.any(|access| paths.cuts_off(access))
        && is_notified(sgw, mme)
    {
        return Err(Cause::S1U_PATH_FAILURE.into());
    }
    Ok(())
}

/// Reports the next few UEs that have bearers on a failed path.
pub fn search_slice(sgw: &mut Controller) {
    let Some(cursor) = sgw.failed_paths.cursor else {
        return;
    };
    let (ues, next) = sgw.sessions.page(cursor, EXAMINED);
    let cut_off: Vec<UeId> = ues
        .filter(|(_, ue)| most_urgent_cut_off(sgw, ue).is_some())
        .map(|(id, _)| id)
        .take(REPORTED)
        .collect();
    for &id in &cut_off {
        sgw.step(None, |sgw| sgw.with_ue(id, report));
    }
    let paths = &mut sgw.failed_paths;
    let resume_at = cut_off.get(REPORTED - 1).map(|last| last.0 + 1).or(next);
    paths.cursor = resume_at.or_else(|| mem::take(&mut paths.search_again).then_some(0));
}

/// Of the bearers on a failed path that the UE's MME wants to hear of, the one of highest priority.
fn most_urgent_cut_off<'a>(sgw: &Controller, ue: &'a Ue) -> Option<&'a Bearer> {
    let is_cut_off = |bearer: &&Bearer| {
        bearer.ebi != Bearer::UNNAMED && sgw.failed_paths.cuts_off(bearer.access)
    };
    let bearers = ue.live_pdns().flat_map(|pdn| &pdn.bearers);
    (bearers.filter(is_cut_off))
        .min_by_key(|bearer| bearer.arp.priority())
        .filter(|_| is_notified(sgw, ue.node(Role::Mme)))
}

fn report(sgw: &mut Controller, ue: &mut Ue) {
    let Some(downlink) = most_urgent_cut_off(sgw, ue).map(|bearer| bearer.downlink) else {
        return;
    };
    for bearer in ue.bearers_mut() {
        if sgw.failed_paths.cuts_off(bearer.access) {
            bearer.set_access(Access::Idle);
        }
    }
    paging::access_lost(sgw, ue, downlink, Cause::S1U_PATH_FAILURE);
}
