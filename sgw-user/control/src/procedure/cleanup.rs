//! After a peer's restart, tells the other side of each lost connection, a few at a time, so that
//! a hundred thousand requests do not crowd out those of other UEs.

use std::collections::VecDeque;

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{Cause, Ebi, MessageType},
};

use super::{Continuation, delete_session};
use crate::{Controller, Role, transaction::Reply};

/// How many may await their answers at once.
const WINDOW: usize = 64;

#[derive(Default)]
pub struct Cleanups {
    queue: VecDeque<Cleanup>,
    open: usize,
}

struct Cleanup {
    role: Role,
    to: Endpoint,
    /// Our TEID on that interface.
    own: Teid,
    ebi: Ebi,
}

pub fn queue(sgw: &mut Controller, role: Role, to: Endpoint, own: Teid, ebi: Ebi) {
    if sgw.cleanups.queue.len() < 2 * sgw.config.limits.bearers as usize {
        sgw.cleanups.queue.push_back(Cleanup { role, to, own, ebi });
    }
}

pub fn is_due(sgw: &Controller) -> bool {
    !sgw.cleanups.queue.is_empty() && sgw.cleanups.open < WINDOW && sgw.room_to_wait().is_ok()
}

pub fn send_due(sgw: &mut Controller) {
    while is_due(sgw) {
        let Some(Cleanup { role, to, own, ebi }) = sgw.cleanups.queue.pop_front() else {
            break;
        };
        let outgoing = match role {
            Role::Pgw => delete_session::of_our_own(sgw, to, own, ebi),
            // The UE has used the EBI again, so its MME knows.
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
                    out.put(0, ebi).put(0, Cause::REACTIVATION_REQUESTED);
                },
            ),
        };
        sgw.cleanups.open += 1;
        sgw.ask(Teid(0), None, [outgoing].into(), Continuation::Cleanup);
    }
    if sgw.cleanups.queue.is_empty() {
        sgw.cleanups.queue.shrink_to_fit();
    }
}

pub fn answered(sgw: &mut Controller, reply: &Reply<'_>) {
    let cleanups = &mut sgw.cleanups;
    cleanups.open = cleanups.open.saturating_sub(1);
    // A silent peer would hold up the others for hours.
    if reply.cause == Cause::REMOTE_PEER_NOT_RESPONDING.into() {
        cleanups
            .queue
            .retain(|cleanup| Some(cleanup.to.address) != reply.from.path.address());
    }
}
