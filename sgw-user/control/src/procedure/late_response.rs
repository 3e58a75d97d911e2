//! A peer accepts Create Session or Create Bearer after we have given up on its response.
//!
//! The other side was told that the request failed, so nobody would ever delete what the peer has
//! made. We remember such requests for a while, and delete what a late response reports.

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use hashbrown::HashMap;
use sgw_wire::{
    Teid,
    gtpv2::{Cause, Ebi, Message, MessageType, Sequence, instance::BEARER_CONTEXTS},
};

use super::{contexts, create_session, delete_bearer};
use crate::{
    Controller,
    clock::Time,
    session::{Name, Pdn, Ue},
    transaction::{Outgoing, Target},
};

/// How long a request is remembered. An MME may page for most of a minute before it answers.
const MEMORY: Duration = Duration::from_secs(120);

type Key = (Option<IpAddr>, Sequence);

/// The requests that timed out. The oldest make way once there are `max-pending-transactions`.
#[derive(Default)]
pub struct TimedOut {
    requests: HashMap<Key, Abandoned>,
    oldest_first: VecDeque<(Key, Time)>,
}

struct Abandoned {
    kind: MessageType,
    to: Target,
    ue: Teid,
    subscriber: Option<Name>,
    /// The default bearer of the connection that Create Session asked for.
    default_ebi: Option<Ebi>,
}

impl TimedOut {
    /// Forgets the requests that are too old, and the oldest of those beyond `limit`.
    fn trim(&mut self, now: Time, limit: usize) {
        while let Some(&(key, until)) = self.oldest_first.front()
            && (until <= now || self.oldest_first.len() > limit)
        {
            self.oldest_first.pop_front();
            self.requests.remove(&key);
        }
    }
}

/// Remembers a Create Session or Create Bearer Request that got no response.
pub fn remember(sgw: &mut Controller, ue: &Ue, outgoing: &Outgoing) {
    let (key, now) = (
        (outgoing.to.path.address(), outgoing.sequence),
        sgw.clock.now,
    );
    let abandoned = Abandoned {
        kind: outgoing.kind,
        to: outgoing.to,
        ue: ue.teid,
        subscriber: ue.name,
        default_ebi: ue.pdn(outgoing.to.pdn).map(|pdn| pdn.default_ebi),
    };
    let timed_out = &mut sgw.timed_out;
    timed_out.requests.insert(key, abandoned);
    timed_out.oldest_first.push_back((key, now + MEMORY));
    timed_out.trim(now, sgw.config.limits.pending_transactions);
}

/// Handles a response that no open request awaits.
pub fn received(sgw: &mut Controller, source: Option<IpAddr>, response: &Message<'_>) {
    let sequence = response.header.sequence;
    // The peer may answer from another of its addresses.
    let addresses = source
        .iter()
        .flat_map(|&source| sgw.peers.all_addresses(source));
    let asked = addresses
        .map(Some)
        .find(|&asked| sgw.timed_out.requests.contains_key(&(asked, sequence)));
    let (key, timed_out) = ((asked.unwrap_or(source), sequence), &mut sgw.timed_out);
    timed_out.trim(sgw.clock.now, usize::MAX);
    let answers = |request: &Abandoned| request.kind.response() == Some(response.header.kind);
    if !timed_out.requests.get(&key).is_some_and(answers) {
        return;
    }
    match (timed_out.requests.remove(&key))
        .filter(|_| response.get(0).is_some_and(Cause::is_accepted))
    {
        Some(request) if request.kind == MessageType::CREATE_SESSION_REQUEST => {
            delete_session(sgw, &request, response)
        }
        Some(request) => delete_bearers(sgw, &request, response),
        None => {}
    }
}

fn delete_session(sgw: &mut Controller, request: &Abandoned, response: &Message<'_>) {
    let Some(ebi) = request.default_ebi else {
        return;
    };
    // A later Create Session has replaced the session at that PGW, perhaps under the same TEID.
    let is_asked = |(pgw, asked)| sgw.peers.has_address(pgw, asked);
    let replaces = |pdn: &Pdn| {
        pdn.default_ebi == ebi
            && pdn
                .peer()
                .zip(request.to.path.address())
                .is_some_and(is_asked)
    };
    let is_replaced = (request.subscriber.into_iter())
        .flat_map(|name| sgw.sessions.named(name))
        .filter_map(|id| sgw.sessions.get(id))
        .any(|ue| ue.pdns.iter().any(replaces));
    if !is_replaced {
        create_session::delete_unwanted(sgw, request.ue, request.to, response.ies, ebi);
    }
}

fn delete_bearers(sgw: &mut Controller, request: &Abandoned, response: &Message<'_>) {
    for (ebi, context) in contexts(response.ies, BEARER_CONTEXTS) {
        let is_unused = (sgw.sessions.with_teid(request.ue)).is_some_and(|ue| ue.is_free(ebi));
        if is_unused && context.get(0).is_none_or(Cause::is_accepted) {
            delete_bearer::tell_dedicated(sgw, request.ue, request.to, ebi);
        }
    }
}
