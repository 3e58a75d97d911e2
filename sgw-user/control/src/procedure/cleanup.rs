//! After a peer's restart, tells the other side of each lost PDN connection to delete it.
//!
//! The requests wait in a stored queue and leave a few at a time, so that a hundred thousand of
//! them do not crowd out the signalling of other UEs.

use std::{collections::BTreeMap, net::IpAddr};

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{Cause, Ebi, MessageType, instance::LINKED_EBI},
};

use super::{Continuation, delete_session};
use crate::{Controller, Records, Role, stored::Kind, transaction::Reply};

/// How many requests may await their responses at once.
const WINDOW: usize = 64;

#[derive(Default)]
pub struct Cleanups {
    /// By the number of the record, which rises.
    queue: BTreeMap<u64, Cleanup>,
    next_number: u64,
    /// How many requests await their responses.
    open: usize,
    /// The number from which a running export goes on.
    export_from: u64,
}

/// A Delete Session Request to a PGW, or a Delete Bearer Request to an MME or SGSN.
pub struct Cleanup {
    pub role: Role,
    pub to: Endpoint,
    /// Our TEID on the interface to that peer.
    pub own: Teid,
    /// The connection's default bearer.
    pub ebi: Ebi,
}

impl Cleanups {
    pub fn restore(&mut self, queue: Vec<(u64, Cleanup)>) {
        self.queue = queue.into_iter().collect();
        self.next_number = self.queue.keys().next_back().map_or(0, |last| last + 1);
    }

    /// Counts a request that awaits its response.
    pub fn count_open(&mut self) {
        self.open += 1;
    }

    /// Drops the queued requests to one peer.
    pub fn cancel(&mut self, peer: IpAddr, records: &mut Records) {
        let is_for_peer = |_: &u64, cleanup: &mut Cleanup| cleanup.to.address == peer;
        for (number, _) in self.queue.extract_if(.., is_for_peer) {
            Kind::Cleanup.erase(records, number);
        }
    }

    pub fn begin_export(&mut self) {
        self.export_from = 0;
    }

    /// Stores up to `count` more records again. Returns false once all are done.
    pub fn export(&mut self, count: usize, records: &mut Records) -> bool {
        let mut rest = self.queue.range(self.export_from..);
        for (&number, cleanup) in rest.by_ref().take(count) {
            records.put_cleanup(number, cleanup);
            self.export_from = number + 1;
        }
        rest.next().is_some()
    }
}

/// The queue holds two requests for each bearer that the gateway may have. One beyond that is left
/// out, and the peer learns of the loss when it next names the connection.
pub fn queue(sgw: &mut Controller, role: Role, to: Endpoint, own: Teid, ebi: Ebi) {
    let cleanups = &mut sgw.cleanups;
    if cleanups.queue.len() < 2 * sgw.config.limits.bearers as usize {
        let (number, cleanup) = (cleanups.next_number, Cleanup { role, to, own, ebi });
        sgw.effects.records.put_cleanup(number, &cleanup);
        cleanups.queue.insert(number, cleanup);
        cleanups.next_number += 1;
    }
}

pub fn is_due(sgw: &Controller) -> bool {
    !sgw.cleanups.queue.is_empty() && sgw.cleanups.open < WINDOW && sgw.room_to_wait().is_ok()
}

pub fn send_due(sgw: &mut Controller) {
    while is_due(sgw) {
        let Some((number, Cleanup { role, to, own, ebi })) = sgw.cleanups.queue.pop_first() else {
            break;
        };
        Kind::Cleanup.erase(&mut sgw.effects.records, number);
        let outgoing = match role {
            Role::Pgw => delete_session::of_our_own(sgw, to, own, ebi),
            // The MME has given the EBI to a new bearer, so it knows that the old one is gone.
            _ if sgw
                .sessions
                .with_teid(own)
                .is_some_and(|ue| ue.bearers().any(|bearer| bearer.ebi == ebi)) =>
            {
                continue;
            }
            _ => sgw.build_request(
                sgw.to_node(role, to),
                MessageType::DELETE_BEARER_REQUEST,
                None,
                |out, _| {
                    out.put(LINKED_EBI, ebi)
                        .put(0, Cause::REACTIVATION_REQUESTED);
                },
            ),
        };
        sgw.cleanups.count_open();
        sgw.ask(Teid(0), None, [outgoing].into(), Continuation::Cleanup);
    }
}

pub fn answered(sgw: &mut Controller, reply: &Reply<'_>) {
    sgw.cleanups.open = sgw.cleanups.open.saturating_sub(1);
    // A silent peer would hold up the requests to other peers for hours.
    if reply.cause == Cause::REMOTE_PEER_NOT_RESPONDING.into()
        && let Some(peer) = reply.from.path.address()
    {
        sgw.cleanups.cancel(peer, &mut sgw.effects.records);
    }
}
