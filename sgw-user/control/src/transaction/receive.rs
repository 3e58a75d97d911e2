//! Takes a datagram to its procedure: the checks of 7.7, the guards, and repeated requests.

use std::net::IpAddr;

use sgw_wire::{
    Teid,
    gtpv2::{
        Cause, CauseIe, Error, Flag, Header, IeType, Ies, Message, MessageType, Recovery, Sequence,
    },
};

use super::{
    Origin, Path, PendingId, Request,
    response_cache::{Fingerprint, Seen},
    sender::{identify, sender_teid},
};
use crate::{
    Controller, Datagram, Discard, Role,
    peer::{identity, recovery},
    procedure,
    procedure::{Handler, echo, late_response},
    session::PdnState,
};

/// Far above any real message, and low enough that two relayed ones fit a datagram.
const MAX_MESSAGE_OCTETS: usize = 30_000;

/// One of our open requests: its pending procedure, and its index among that procedure's requests.
type RequestPlace = (PendingId, usize);

impl Controller {
    pub(crate) fn handle_datagram(&mut self, path: Path, bytes: &[u8]) {
        if !self.may_send(path, Role::Mme) && !self.may_send(path, Role::Pgw) {
            return self.discard(Discard::PeerNotAllowed);
        }
        let message = match Message::parse(bytes) {
            Ok(message) => message,
            Err(error) => return self.handle_malformed(path, bytes, error, false),
        };
        let piggybacked = message
            .piggybacked()
            .filter(|_| message.header.kind.is_response());
        self.carry.piggybacking = piggybacked.is_some();
        self.handle_message(path, message, false);
        // A piggybacked Create Bearer Request is discarded if its Create Session Response was a
        // refusal (7.7.0).
        let refused = || {
            message.header.kind == MessageType::CREATE_SESSION_RESPONSE
                && !message.get(0).is_some_and(Cause::is_accepted)
        };
        if let Some(bytes) = piggybacked.filter(|_| !refused()) {
            self.carry.piggybacking = false;
            match Message::parse(bytes) {
                Ok(piggybacked) => self.handle_message(path, piggybacked, true),
                Err(error) => self.handle_malformed(path, bytes, error, true),
            }
        }
        self.release_held();
    }

    pub(crate) fn discard(&mut self, reason: Discard) {
        self.statistics.discarded[reason as usize] += 1;
    }

    /// Whether a peer in this role may use this path: our address for it, and its allow-list.
    fn may_send(&self, path: Path, role: Role) -> bool {
        let Path::Udp { local, peer } = path else {
            return role == Role::Pgw;
        };
        let own = self.config.control(role);
        own.towards(local) == Some(local) && self.config.allows(role, peer.ip())
    }

    fn handle_message(&mut self, path: Path, message: Message<'_>, piggybacked: bool) {
        let kind = message.header.kind;
        self.statistics.received[usize::from(kind.0)] += 1;
        if message.bytes().len() > MAX_MESSAGE_OCTETS {
            let error = Error::Malformed(message.header, Cause::NO_RESOURCES_AVAILABLE.into());
            self.handle_malformed(path, message.bytes(), error, false);
        } else if kind == MessageType::ECHO_REQUEST {
            echo::request(self, path, message.header, message.ies);
        } else if kind.is_response() || kind == MessageType::VERSION_NOT_SUPPORTED {
            self.handle_response(path, message);
        } else {
            self.handle_request(path, message, piggybacked);
        }
    }

    /// The open request of ours that a message from `source` ends, and the address that it went to.
    /// That may be another address of the same node.
    fn awaited(
        &self,
        source: Option<IpAddr>,
        header: Header,
    ) -> Option<(RequestPlace, Option<IpAddr>)> {
        let at = |asked| Some((self.transactions.ended_by(asked, header)?, asked));
        at(source).or_else(|| {
            let mut addresses = self.peers.all_addresses(source?);
            addresses.find_map(|address| at(Some(address)))
        })
    }

    /// The same for a Create Session Response from an address that is new to us. It counts if its
    /// F-TEID names the address that was asked, and its header has our TEID.
    fn awaited_by_fteid(&self, message: &Message<'_>) -> Option<(RequestPlace, Option<IpAddr>)> {
        self.sessions.with_teid(message.header.teid)?;
        identity::own_fteid(message)?.addresses().find_map(|named| {
            let (place, asked) = self.awaited(Some(named), message.header)?;
            (self.transactions.target(place)?.pdn == message.header.teid).then_some((place, asked))
        })
    }

    fn handle_response(&mut self, path: Path, message: Message<'_>) {
        let (source, header) = (path.address(), message.header);
        let awaited = self.awaited(source, header);
        let awaited = awaited.or_else(|| {
            self.awaited_by_fteid(&message)
                .filter(|_| self.may_send(path, Role::Pgw))
        });
        let Some((outgoing, asked)) = awaited else {
            late_response::received(self, source, &message);
            return self.discard(Discard::UnexpectedResponse);
        };
        if let (Some(source), Some(asked), Some(to)) =
            (source, asked, self.transactions.target(outgoing))
        {
            let named = recovery::heard(self, to.role, (source, asked), &message);
            // With this flag the overload is that of the address that the MME chose (12.3.5.1.1).
            let is_of_asked = || {
                header.kind == MessageType::CREATE_SESSION_RESPONSE
                    && message.indication().has(Flag::AOPI)
            };
            if message.has(IeType::OVERLOAD_CONTROL_INFORMATION, 0) {
                let node = named.unwrap_or(self.peers.node_at(asked));
                let node = if is_of_asked() {
                    self.peers.node_at(asked)
                } else {
                    node
                };
                self.note_overload(node, message.ies);
            }
        }
        match message.header.kind {
            MessageType::VERSION_NOT_SUPPORTED => {
                self.end_outgoing(outgoing, Err(Cause::VERSION_NOT_SUPPORTED_BY_NEXT_PEER))
            }
            _ => self.end_outgoing(outgoing, Ok(message.bytes())),
        }
    }

    fn handle_malformed(&mut self, path: Path, bytes: &[u8], error: Error, piggybacked: bool) {
        match error {
            // GTPv1 and GTPv0 get no answer (7.7.2), and neither does a Version Not Supported
            // Indication.
            Error::Version(3..)
                if !piggybacked && bytes[1] != MessageType::VERSION_NOT_SUPPORTED.0 =>
            {
                let at = if bytes[0] & 0x08 == 0 { 4 } else { 8 };
                let sequence = bytes
                    .get(at..at + 3)
                    .map_or(0, |s| u32::from_be_bytes([0, s[0], s[1], s[2]]));
                let header = Header::new(
                    MessageType::VERSION_NOT_SUPPORTED,
                    Teid(0),
                    Sequence(sequence),
                );
                self.send_once(path, header, |_| ());
            }
            Error::Version(_) | Error::Truncated => self.discard(Discard::Malformed),
            Error::Malformed(header, _) if header.kind == MessageType::ECHO_REQUEST => {
                echo::request(self, path, header, Ies::default());
            }
            // A response with a wrong overall length counts as lost, so the request is
            // retransmitted (7.7.3). One with a faulty IE ends the transaction (7.7.1).
            Error::Malformed(header, cause) if header.kind.is_response() => {
                self.discard(Discard::Malformed);
                let outgoing = self.awaited(path.address(), header);
                if let Some((outgoing, _)) = outgoing.filter(|_| cause.offending.is_some()) {
                    self.end_outgoing(outgoing, Err(Cause::INVALID_REPLY_FROM_REMOTE_PEER));
                }
            }
            Error::Malformed(header, mut cause) => {
                if piggybacked && cause == Cause::INVALID_LENGTH.into() {
                    cause.cause = Cause::INVALID_OVERALL_LENGTH;
                }
                self.refuse_malformed(path, header, Message::salvage(bytes), cause);
            }
        }
    }

    fn refuse_malformed(&mut self, path: Path, header: Header, ies: Ies<'_>, cause: CauseIe) {
        let Some((role, _)) = self.route(path, header.kind, ies) else {
            return;
        };
        let mut origin = Origin {
            path,
            role,
            teid: sender_teid(role, ies),
            fingerprint: None,
            takes_piggyback: false,
            node: None,
        };
        if let Some(ue) = self.sessions.with_teid(header.teid) {
            identify(&mut origin, &self.peers, ue, header, ies);
        }
        match header.kind.response() {
            Some(_) => self.refuse_header(origin, header, ies, cause),
            None => self.discard(Discard::Malformed),
        }
    }

    /// Who sends this kind of request, and what handles it, if it may come this way (7.7.5).
    fn route(&mut self, path: Path, kind: MessageType, ies: Ies<'_>) -> Option<(Role, Handler)> {
        let route = procedure::route(kind, ies).or_else(|| {
            // A request that we do not serve is refused on either interface.
            let from_pgw = kind == MessageType::PGW_DOWNLINK_TRIGGERING_NOTIFICATION
                || !self.may_send(path, Role::Mme);
            let role = if from_pgw { Role::Pgw } else { Role::Mme };
            kind.response()
                .map(|_| (role, Handler::Node(procedure::not_served)))
        });
        match route {
            Some((role, _)) if self.may_send(path, role) => return route,
            Some(_) => self.discard(Discard::PeerNotAllowed),
            None => self.discard(Discard::UnknownMessage),
        }
        None
    }

    fn handle_request(&mut self, path: Path, message: Message<'_>, piggybacked: bool) {
        let Some((role, handler)) = self.route(path, message.header.kind, message.ies) else {
            return;
        };
        let mut origin = Origin {
            path,
            role,
            teid: sender_teid(role, message.ies),
            fingerprint: None,
            takes_piggyback: piggybacked && role == Role::Pgw,
            node: None,
        };
        let has_other_role = path
            .address()
            .is_some_and(|source| self.has_other_role(source, role, message.header.kind));
        if let Some(source) = path.address().filter(|_| !has_other_role) {
            origin.node = recovery::heard(self, role, (source, source), &message);
        }
        if self.is_repeat(&mut origin, &message) {
            return;
        }
        if message.header.kind == MessageType::CREATE_SESSION_REQUEST {
            origin.takes_piggyback = message.indication().has(Flag::PS);
            self.subject.note_imsi(message.get(0));
        }
        let mut request = Request { origin, message };
        let outcome = if has_other_role {
            Err(Cause::INVALID_PEER.into())
        } else {
            self.run(handler, &mut request)
        };
        if let Err(cause) = outcome {
            match message.header.kind.response() {
                Some(_) => self.refuse(&request, cause),
                None => self.discard(Discard::UnknownContext),
            }
        }
        // The PGW's request went no further, so the command that triggered it has failed.
        if let Some(command) = self.carry.command.take() {
            command
                .request()
                .inspect(|command| self.refuse(command, Cause::INVALID_REPLY_FROM_REMOTE_PEER));
        }
    }

    /// Whether `source` is known only as a node of the other interface, so that it cannot send
    /// requests of `role`. A host that runs both an MME and a PGW may send for both from one address.
    fn has_other_role(&self, source: IpAddr, role: Role, kind: MessageType) -> bool {
        let is_opposite = |address| {
            self.peers
                .get(address)
                .is_some_and(|peer| peer.is_only_opposite(role))
        };
        let mut behind = std::iter::once(source).flat_map(|at| self.peers.nodes_behind(at));
        self.peers
            .get(source)
            .is_some_and(|peer| peer.heard && peer.is_only_opposite(role))
            && behind.all(|&node| is_opposite(node))
            && procedure::route(kind, Ies::default()).is_some()
    }

    /// Gives `origin` its fingerprint, and answers a request that has been answered before.
    fn is_repeat(&mut self, origin: &mut Origin, request: &Message<'_>) -> bool {
        let Path::Udp { local, peer } = origin.path else {
            return false;
        };
        let node = origin.node.unwrap_or_else(|| self.peers.node_at(peer.ip()));
        let restarts = self.peers.get(node).map_or(0, |peer| peer.restarts);
        let fingerprint = *origin
            .fingerprint
            .insert(Fingerprint::of(peer, restarts, request));
        match self.answers.seen(fingerprint) {
            Seen::Never => return false,
            Seen::Working => {}
            Seen::Answered(bytes) => self.effects.datagrams.push(Datagram { local, peer, bytes }),
        }
        self.statistics.counters.repeated_requests += 1;
        if let Some(ue) = self.sessions.with_teid(request.header.teid) {
            self.subject.note(ue, &mut self.effects);
        }
        true
    }

    fn run(&mut self, handler: Handler, request: &mut Request<'_>) -> Result<(), CauseIe> {
        let header = request.header;
        let edit = match handler {
            Handler::Node(handle) => return handle(self, request),
            Handler::Opening(open, _) if header.teid == Teid(0) => {
                self.note_sender(request);
                return open(self, request);
            }
            Handler::Opening(_, edit) | Handler::Ue(edit) => edit,
        };
        let from_pgw = request.origin.role == Role::Pgw;
        // The TEID of one interface is unknown on the other.
        let found = self
            .find(header.teid)
            .and_then(|id| Some((id, self.sessions.get(id)?)));
        let Some((id, ue)) = found.filter(|(_, ue)| (ue.teid != header.teid) == from_pgw) else {
            request.origin.teid = Teid(0);
            return Err(Cause::CONTEXT_NOT_FOUND.into());
        };
        identify(
            &mut request.origin,
            &self.peers,
            ue,
            header,
            request.message.ies,
        );
        if let Some(pdn) = ue.pdn(header.teid) {
            if pdn.peer().is_some() != request.origin.path.address().is_some() {
                return Err(Cause::INVALID_PEER.into());
            } else if pdn.state == PdnState::Creating {
                // The PGW's request has overtaken its Create Session Response. The PGW will
                // retransmit it.
                self.discard(Discard::UnknownContext);
                return Ok(());
            } else if pdn.state == PdnState::Deleting {
                return Err(Cause::CONTEXT_NOT_FOUND.into());
            }
            let command = self.awaited(request.origin.sender(), header);
            self.carry.command = command.and_then(|((id, _), _)| self.cancel(id));
        }
        self.note_sender(request);
        self.throttle_relay(request, id)?;
        self.with_ue(id, |sgw, ue| {
            edit(sgw, request, ue).inspect(|()| sgw.hear_request(ue.teid, request))
        })
    }

    /// Takes what a request says of the node that has been found to be its sender.
    fn note_sender(&mut self, request: &Request<'_>) {
        let Some((node, source)) = request.origin.sender().zip(request.origin.path.address())
        else {
            return;
        };
        self.note_overload(node, request.ies);
        if node != source
            && let Some(Recovery(counter)) = request.get(0)
        {
            recovery::confirm(self, node, counter);
        }
    }
}
