//! Takes a datagram to its procedure: the checks of 7.7, the guards, and repeated requests.

use sgw_wire::{
    Teid,
    gtpv2::{Cause, CauseIe, Error, Flag, Header, Ies, Message, MessageType, Sequence},
};

use super::{
    Origin, Path, Request,
    response_cache::{Fingerprint, Seen},
    sender::{identify, sender_teid},
};
use crate::{
    Controller, Datagram, Discard, Role, procedure,
    procedure::{Handler, echo, late_response},
    session::PdnState,
};

/// Far above any real message, and low enough that two relayed ones fit a datagram.
const MAX_MESSAGE_OCTETS: usize = 30_000;

impl Controller {
    pub(crate) fn handle_datagram(&mut self, path: Path, bytes: &[u8]) {
        if !self.may_send(path, Role::Mme) && !self.may_send(path, Role::Pgw) {
            return self.discard(Discard::PeerNotAllowed);
        }
        let message = match Message::parse(bytes) {
            Ok(message) => message,
            Err(error) => return self.handle_malformed(path, bytes, error, false),
        };
        let rider = message
            .piggybacked()
            .filter(|_| message.header.kind.is_response());
        self.carry.piggybacking = rider.is_some();
        self.handle_message(path, message, false);
        // Without its default bearer, a dedicated one is discarded (7.7.0).
        let refused = || {
            message.header.kind == MessageType::CREATE_SESSION_RESPONSE
                && !message.get(0).is_some_and(Cause::is_accepted)
        };
        if let Some(bytes) = rider.filter(|_| !refused()) {
            self.carry.piggybacking = false;
            match Message::parse(bytes) {
                Ok(rider) => self.handle_message(path, rider, true),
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
        let own = if role == Role::Pgw {
            self.config.s5c
        } else {
            self.config.s11
        };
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

    fn handle_response(&mut self, path: Path, message: Message<'_>) {
        let Some(outgoing) = self.transactions.ended_by(path.address(), message.header) else {
            late_response::received(self, path.address(), &message);
            return self.discard(Discard::UnexpectedResponse);
        };
        echo::heard(self, path, message.header.kind, message.ies);
        match message.header.kind {
            MessageType::VERSION_NOT_SUPPORTED => {
                self.end_outgoing(outgoing, Err(Cause::VERSION_NOT_SUPPORTED_BY_NEXT_PEER))
            }
            _ => self.end_outgoing(outgoing, Ok(message.bytes())),
        }
    }

    fn handle_malformed(&mut self, path: Path, bytes: &[u8], error: Error, piggybacked: bool) {
        match error {
            // GTPv1 and GTPv0 get no answer (7.7.2), and neither does this very message.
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
            // A wrong overall length is as good as a loss (7.7.3); a faulty IE is final (7.7.1).
            Error::Malformed(header, cause) if header.kind.is_response() => {
                self.discard(Discard::Malformed);
                let outgoing = self.transactions.ended_by(path.address(), header);
                if let Some(outgoing) = outgoing.filter(|_| cause.offending.is_some()) {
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
        };
        if let Some(ue) = self.sessions.with_teid(header.teid) {
            identify(&mut origin, ue, header, ies);
        }
        match header.kind.response() {
            Some(_) => self.refuse_header(origin, header, ies, cause),
            None => self.discard(Discard::Malformed),
        }
    }

    /// Who sends this kind of request, and what handles it, if it may come this way (7.7.5).
    fn route(&mut self, path: Path, kind: MessageType, ies: Ies<'_>) -> Option<(Role, Handler)> {
        let route = procedure::route(kind, ies);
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
        };
        let peer = path.address().and_then(|address| self.peers.get(address));
        let is_impostor = peer.is_some_and(|peer| peer.is_only(role != Role::Pgw));
        if !is_impostor {
            echo::heard(self, path, message.header.kind, message.ies);
        }
        if self.is_repeat(&mut origin, &message) {
            return;
        }
        if message.header.kind == MessageType::CREATE_SESSION_REQUEST {
            origin.takes_piggyback = message.indication().has(Flag::PS);
            self.subject.note_imsi(message.get(0));
        }
        let mut request = Request { origin, message };
        let outcome = if is_impostor {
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

    /// Gives `origin` its fingerprint, and answers a request that has been answered before.
    fn is_repeat(&mut self, origin: &mut Origin, request: &Message<'_>) -> bool {
        let Path::Udp { local, peer } = origin.path else {
            return false;
        };
        let restarts = self.peers.get(peer.ip()).map_or(0, |peer| peer.restarts);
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
            Handler::Opening(open, _) if header.teid == Teid(0) => return open(self, request),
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
        identify(&mut request.origin, ue, header, request.message.ies);
        if let Some(pdn) = ue.pdn(header.teid) {
            if pdn.peer().is_some() != request.origin.path.address().is_some() {
                return Err(Cause::INVALID_PEER.into());
            } else if pdn.state == PdnState::Creating {
                // It has overtaken the Create Session Response, and will come again.
                self.discard(Discard::UnknownContext);
                return Ok(());
            } else if pdn.state == PdnState::Deleting {
                return Err(Cause::CONTEXT_NOT_FOUND.into());
            }
            let command = self
                .transactions
                .ended_by(request.origin.path.address(), header);
            self.carry.command = command.and_then(|(id, _)| self.cancel(id));
        }
        self.with_ue(id, |sgw, ue| edit(sgw, request, ue))
    }
}
