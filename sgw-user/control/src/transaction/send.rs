//! Sends answers and requests.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid, gtpv2,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Header, IeType, Ies, Message, MessageType, Recovery,
        Sequence,
        instance::{
            BEARER_CONTEXTS, LINKED_EBI, SENDER_FTEID, create_bearer_request,
            create_bearer_response,
        },
    },
};

use super::{
    Incoming, Origin, Outgoing, OutgoingList, OutgoingState, Path, Pending, Request, Target,
};
use crate::{
    Config, Controller, Datagram, LogLine, Refuser, Role,
    ie::{fteid::pgw_user_fteid, tables::Table},
    peer::Peer,
    procedure::Continuation,
    session::{MAX_BEARERS, Pdn},
};

/// State that lasts for one input, and shapes the next request of ours.
#[derive(Default)]
pub struct Carry {
    /// A request follows in the datagram that is being handled, so ours may follow our answer.
    pub piggybacking: bool,
    /// Our answer, held back so that a request can be piggybacked on it.
    held: Option<(Origin, Vec<u8>)>,
    /// The MME's command that the PGW's request stems from.
    pub command: Option<Incoming>,
}

impl Controller {
    pub(crate) fn to_node(&self, role: Role, node: Endpoint) -> Target {
        let local = self
            .config
            .control(role)
            .towards(node.address)
            .unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
        let path = Path::Udp {
            local,
            peer: SocketAddr::new(node.address, gtpv2::PORT),
        };
        Target {
            path,
            role,
            teid: node.teid,
            pdn: Teid(0),
        }
    }

    /// For a message that concerns no one session.
    pub(crate) fn to_peer(&self, role: Role, address: IpAddr) -> Target {
        self.to_node(
            role,
            Endpoint {
                address,
                teid: Teid(0),
            },
        )
    }

    pub(crate) fn to_pgw(&self, pdn: &Pdn) -> Target {
        let target = self.to_node(Role::Pgw, pdn.pgw);
        let path = pdn
            .anchor()
            .map_or(target.path, |(kind, _)| Path::Embedded(kind, pdn.teid));
        Target {
            path,
            pdn: pdn.teid,
            ..target
        }
    }

    /// Builds a request of ours, for [`Self::ask`]. `behalf` is the request that it passes on.
    pub(crate) fn build_request(
        &mut self,
        mut to: Target,
        kind: MessageType,
        behalf: Option<&Request<'_>>,
        fill: impl FnOnce(&mut Builder<'_>, &Config),
    ) -> Outgoing {
        let command = self.carry.command.as_ref().and_then(Incoming::request);
        // What a command triggers has its sequence number, and goes to its source (7.6, 4.2).
        let sequence = match command.filter(|command| {
            behalf.is_some() && (command.origin.role, command.origin.teid) == (to.role, to.teid)
        }) {
            Some(command) => {
                to.path = command.origin.path;
                command.header.sequence
            }
            None => self.next_sequence(kind.is_command()),
        };
        let priority = behalf.and_then(|request| request.header.priority);
        let bytes = self.build(
            to.role,
            Header {
                kind,
                teid: to.teid,
                sequence,
                priority,
            },
            fill,
        );
        Outgoing {
            to,
            kind,
            sequence,
            bytes,
            state: OutgoingState::Open,
        }
    }

    fn build(
        &mut self,
        to: Role,
        header: Header,
        fill: impl FnOnce(&mut Builder<'_>, &Config),
    ) -> Vec<u8> {
        self.statistics.sent[usize::from(header.kind.0)] += 1;
        self.measure_load();
        gtpv2::build(header, |message| {
            fill(message, &self.config);
            self.load.write(message, header.kind, to, &self.config);
        })
    }

    /// Sends the requests. When all have ended, `continuation` goes on with the procedure.
    pub(crate) fn ask(
        &mut self,
        ue: Teid,
        incoming: Option<&Request<'_>>,
        requests: OutgoingList,
        continuation: Continuation,
    ) {
        let pending = self.pending(ue, incoming, requests, continuation);
        self.start(pending);
    }

    /// Sends a request whose answer changes nothing, if there is room to wait for it.
    pub(crate) fn tell(&mut self, ue: Teid, outgoing: Outgoing) {
        if self.room_to_wait().is_ok() {
            self.ask(ue, None, [outgoing].into(), Continuation::Nothing);
        }
    }

    pub(crate) fn pending(
        &self,
        ue: Teid,
        incoming: Option<&Request<'_>>,
        requests: OutgoingList,
        continuation: Continuation,
    ) -> Box<Pending> {
        Box::new(Pending {
            ue,
            incoming: incoming.map(Incoming::new),
            resend_at: self.clock.now + self.response_timeout(&requests),
            requests,
            continuation,
            started: self.clock.now,
            answer_by: None,
            resent: 0,
        })
    }

    pub(crate) fn start(&mut self, mut pending: Box<Pending>) {
        if let Some(fingerprint) = pending
            .incoming
            .as_ref()
            .and_then(|incoming| incoming.origin.fingerprint)
        {
            self.answers.begin(fingerprint);
        }
        let id = self.transactions.next_id();
        for outgoing in &mut pending.requests {
            if self.transactions.is_queued(id, pending.ue, outgoing) {
                self.limit_reports(pending.ue, outgoing.to.pdn);
                continue;
            }
            self.piggyback_on_answer(outgoing);
            let triggered = |command: &mut Incoming| {
                (command.origin.path, command.origin.teid) == (outgoing.to.path, outgoing.to.teid)
                    && pending.incoming.is_some()
            };
            if let Some(command) = self.carry.command.take_if(triggered) {
                self.remember(command.origin, &outgoing.bytes);
            }
            self.transmit(outgoing.to.path, &outgoing.bytes);
        }
        self.wait(id, pending, true);
    }

    /// Puts a request behind the answer that was held for it. From then on both are sent again
    /// together, whichever of the two the peer misses (7.6).
    fn piggyback_on_answer(&mut self, outgoing: &mut Outgoing) {
        let may_piggyback = matches!(
            outgoing.kind,
            MessageType::CREATE_BEARER_REQUEST | MessageType::MODIFY_BEARER_REQUEST
        );
        let same_peer = |(held, _): &mut (Origin, _)| {
            let addresses = outgoing.to.path.address().zip(held.path.address());
            let is_its = |(node, source)| self.peers.has_address(node, source);
            may_piggyback && addresses.map_or(held.path == outgoing.to.path, is_its)
        };
        if let Some((origin, mut datagram)) = self.carry.held.take_if(same_peer) {
            gtpv2::piggyback(&mut datagram, &outgoing.bytes);
            self.remember(origin, &datagram);
            (outgoing.to.path, outgoing.bytes) = (origin.path, datagram);
        }
    }

    /// Sends the answer that was held back, if no request was piggybacked on it.
    pub(crate) fn release_held(&mut self) {
        self.carry.piggybacking = false;
        if let Some((origin, answer)) = self.carry.held.take() {
            self.remember(origin, &answer);
            self.transmit(origin.path, &answer);
        }
    }

    pub(crate) fn answer(
        &mut self,
        request: &Request<'_>,
        cause: impl Into<CauseIe>,
        fill: impl FnOnce(&mut Builder<'_>, &Config),
    ) {
        self.answer_header(
            request.origin,
            request.header,
            request.ies,
            cause.into(),
            fill,
        );
    }

    pub(crate) fn refuse(&mut self, request: &Request<'_>, cause: impl Into<CauseIe>) {
        self.refuse_header(request.origin, request.header, request.ies, cause.into());
    }

    pub(crate) fn refuse_header(
        &mut self,
        origin: Origin,
        header: Header,
        request: Ies<'_>,
        cause: CauseIe,
    ) {
        self.answer_header(origin, header, request, cause, |out, _| {
            put_mandatory(out, header.kind, request, cause.cause)
        });
    }

    fn answer_header(
        &mut self,
        origin: Origin,
        header: Header,
        request: Ies<'_>,
        cause: CauseIe,
        fill: impl FnOnce(&mut Builder<'_>, &Config),
    ) {
        let Some(kind) = header.kind.response() else {
            return;
        };
        // A peer that we refuse and do not know may have missed our restart (7.2.0).
        let is_stranger = || {
            let sender = origin.sender().map(|sender| self.peers.get(sender));
            sender.is_some_and(|peer| !peer.is_some_and(Peer::is_used))
        };
        let is_first_contact = may_be_first_contact(header.kind, request)
            || !cause.cause.is_accepted() && has_recovery(kind) && is_stranger();
        let recovery = is_first_contact.then_some(Recovery(self.restart_counter));
        let bytes = self.build(
            origin.role,
            Header {
                kind,
                teid: origin.teid,
                ..header
            },
            |answer, config| {
                fill(answer.put(0, cause), config);
                answer.put_some(0, recovery);
            },
        );
        let refuser = self.subject.refuser(cause);
        self.log_procedure(header.kind, origin.path.address(), cause.cause, refuser);
        if !cause.cause.is_accepted() {
            self.statistics.rejected[usize::from(cause.cause.0)] += 1;
        }
        if self.carry.piggybacking && origin.takes_piggyback && self.carry.held.is_none() {
            self.carry.held = Some((origin, bytes));
        } else {
            self.remember(origin, &bytes);
            self.transmit(origin.path, &bytes);
        }
    }

    /// Logs a procedure whose cause `peer` gave, or that it did not answer.
    pub(crate) fn log_cause_of(&mut self, kind: MessageType, peer: (Role, Path), cause: Cause) {
        let (role, path) = peer;
        self.log_procedure(kind, path.address(), cause, Refuser::at(role, path));
    }

    /// `refuser` counts only if the cause is a rejection.
    fn log_procedure(
        &mut self,
        kind: MessageType,
        peer: Option<IpAddr>,
        cause: Cause,
        refuser: Refuser,
    ) {
        let handover = self.subject.handover.take();
        if self.config.log_procedures || !cause.is_accepted() {
            let name = kind.name().unwrap_or_default();
            let line = self
                .subject
                .line(name.strip_suffix(" Request").unwrap_or(name), peer);
            self.effects.log.push(LogLine {
                warning: !cause.is_accepted(),
                cause: Some(cause),
                refuser: (!cause.is_accepted()).then_some(refuser),
                handover,
                ..line
            });
        }
    }

    pub(crate) fn warn(&mut self, what: &'static str, peer: IpAddr) {
        self.effects.log.push(LogLine {
            warning: true,
            ..self.subject.line(what, Some(peer))
        });
    }

    fn remember(&mut self, origin: Origin, answer: &[u8]) {
        if let Some(fingerprint) = origin.fingerprint {
            self.answers.remember(fingerprint, answer, self.clock.now);
        }
    }

    /// Sends a message that is neither answered nor remembered.
    pub(crate) fn send_once(
        &mut self,
        path: Path,
        header: Header,
        fill: impl FnOnce(&mut Builder<'_>),
    ) {
        self.statistics.sent[usize::from(header.kind.0)] += 1;
        self.transmit(path, &gtpv2::build(header, fill));
    }

    pub(crate) fn transmit(&mut self, path: Path, bytes: &[u8]) {
        match path {
            Path::Udp { local, peer } => {
                self.effects.datagrams.push(Datagram { local, peer, bytes })
            }
            Path::Embedded(kind, sgw) => {
                let Ok(message) = Message::parse(bytes) else {
                    return;
                };
                self.call_embedded(|embedded, now, link| match message.header.kind {
                    MessageType::CREATE_SESSION_REQUEST => {
                        embedded.create(now, kind, &message, link)
                    }
                    _ => embedded.receive(now, sgw, &message, link),
                });
            }
        }
    }

    pub(crate) fn next_sequence(&mut self, command: bool) -> Sequence {
        let number = self.node.take_sequence(&mut self.effects.records);
        let flag = if command { Sequence::COMMAND } else { 0 };
        Sequence((number % Sequence::COMMAND) | flag)
    }
}

/// Whether the answer should carry our restart counter.
fn may_be_first_contact(kind: MessageType, request: Ies<'_>) -> bool {
    match kind {
        MessageType::CREATE_SESSION_REQUEST | MessageType::DELETE_PDN_CONNECTION_SET_REQUEST => {
            true
        }
        MessageType::MODIFY_BEARER_REQUEST
        | MessageType::MODIFY_ACCESS_BEARERS_REQUEST
        | MessageType::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST => {
            request.has(IeType::FTEID, SENDER_FTEID) || request.has(IeType::RECOVERY, 0)
        }
        _ => false,
    }
}

/// Whether a response has a place for our restart counter.
fn has_recovery(response: MessageType) -> bool {
    let is_our_own = matches!(
        response,
        MessageType::RELEASE_ACCESS_BEARERS_RESPONSE
            | MessageType::MODIFY_ACCESS_BEARERS_RESPONSE
            | MessageType::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_RESPONSE
            | MessageType::DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_RESPONSE
    );
    is_our_own || Table::of(response).is_some_and(|table| table.has(IeType::RECOVERY, 0))
}

/// Writes the IEs that a table makes mandatory even in a rejection (6.1.1).
pub fn put_mandatory(answer: &mut Builder<'_>, kind: MessageType, request: Ies<'_>, cause: Cause) {
    match kind {
        MessageType::CREATE_BEARER_REQUEST
        | MessageType::UPDATE_BEARER_REQUEST
        | MessageType::DELETE_BEARER_COMMAND => {
            for context in request.bearers(BEARER_CONTEXTS).take(MAX_BEARERS) {
                answer.bearer(BEARER_CONTEXTS, |bearer| {
                    bearer
                        .put(0, context.get(0).unwrap_or(Ebi(0)))
                        .put(0, cause);
                    bearer.put_some(
                        create_bearer_response::S5U_PGW,
                        pgw_user_fteid(context)
                            .map(|(_, fteid)| fteid)
                            .or(context.get(create_bearer_request::S5U_PGW)),
                    );
                });
            }
        }
        MessageType::BEARER_RESOURCE_COMMAND => {
            answer
                .put_some(LINKED_EBI, request.get::<Ebi>(LINKED_EBI))
                .copy(request.find(IeType::PTI, 0));
        }
        _ => {}
    }
}
