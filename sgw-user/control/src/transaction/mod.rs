//! Open transactions: our requests to peers, the peer's request that waits for their responses, and
//! the continuation that answers it.
//!
//! A [`Pending`] is stored, so after a restart its requests go out again with the same sequence
//! numbers, and the peer does them once.

pub(crate) mod receive;
pub(crate) mod response_cache;
pub(crate) mod retransmit;
pub(crate) mod send;
pub(crate) mod sender;

use std::{
    net::{IpAddr, SocketAddr},
    ops::Deref,
};

use hashbrown::{HashMap, hash_map::Entry};
use sgw_wire::{
    Teid,
    gtpv2::{Cause, CauseIe, Header, Ies, Message, MessageType, Sequence},
};
use smallvec::SmallVec;

use crate::{
    EmbeddedKind, Role, clock::Time, procedure::Continuation,
    transaction::response_cache::Fingerprint,
};

/// The way to a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Udp {
        local: IpAddr,
        peer: SocketAddr,
    },
    /// With our S5/S8 TEID of the connection.
    Embedded(EmbeddedKind, Teid),
}

impl Path {
    pub fn address(self) -> Option<IpAddr> {
        match self {
            Self::Udp { peer, .. } => Some(peer.ip()),
            Self::Embedded(..) => None,
        }
    }
}

/// Where a request came from, and all that its answer needs.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub path: Path,
    pub role: Role,
    /// The sender's, or zero while that is not known.
    pub teid: Teid,
    pub fingerprint: Option<Fingerprint>,
    /// The sender takes a request behind our answer (5.5.1).
    pub takes_piggyback: bool,
    /// The address in the sender's F-TEID, if known. It may differ from the source address.
    pub node: Option<IpAddr>,
}

/// A peer's request. It derefs to its [`Message`].
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub origin: Origin,
    pub message: Message<'a>,
}

impl<'a> Deref for Request<'a> {
    type Target = Message<'a>;

    fn deref(&self) -> &Message<'a> {
        &self.message
    }
}

/// A peer's request, kept until it is answered.
#[derive(Debug)]
pub struct Incoming {
    pub origin: Origin,
    pub bytes: Vec<u8>,
}

impl Incoming {
    pub fn new(request: &Request<'_>) -> Self {
        Self {
            origin: request.origin,
            bytes: request.bytes().to_vec(),
        }
    }

    pub fn request(&self) -> Option<Request<'_>> {
        let message = Message::parse(&self.bytes).ok()?;
        Some(Request {
            origin: self.origin,
            message,
        })
    }
}

/// Whom a request of ours goes to.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    pub path: Path,
    pub role: Role,
    pub teid: Teid,
    /// Towards a PGW, our TEID of the connection.
    pub pdn: Teid,
}

/// One request of ours.
#[derive(Debug)]
pub struct Outgoing {
    pub to: Target,
    pub kind: MessageType,
    pub sequence: Sequence,
    /// The request while it is open; then the response, or nothing if there is none to be had.
    pub bytes: Vec<u8>,
    pub state: OutgoingState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OutgoingState {
    Open,
    Answered,
    Failed(Cause),
}

pub type OutgoingList = SmallVec<[Outgoing; 1]>;

/// What a response must match. `peer` is the address that was asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TransactionKey {
    pub peer: Option<IpAddr>,
    pub sequence: Sequence,
    /// Commands have sequence numbers of ours, and what they trigger has the MME's.
    pub command: bool,
}

impl Outgoing {
    pub fn key(&self) -> TransactionKey {
        TransactionKey {
            peer: self.to.path.address(),
            sequence: self.sequence,
            command: self.kind.is_command(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.state == OutgoingState::Open
    }

    /// Our TEID of the connection, if this tells a PGW of the UE's state and so must keep its order.
    pub fn reports_on(&self) -> Option<Teid> {
        let is_report = matches!(
            self.kind,
            MessageType::MODIFY_BEARER_REQUEST
                | MessageType::CHANGE_NOTIFICATION_REQUEST
                | MessageType::SUSPEND_NOTIFICATION
                | MessageType::RESUME_NOTIFICATION
                | MessageType::REMOTE_UE_REPORT_NOTIFICATION
                | MessageType::UPDATE_PDN_CONNECTION_SET_REQUEST
        );
        (is_report && self.to.path.address().is_some()).then_some(self.to.pdn)
    }

    pub fn fail(&mut self, cause: Cause) {
        self.state = OutgoingState::Failed(cause);
        self.bytes.clear();
    }

    pub fn reply(&self) -> Reply<'_> {
        let (teid, ies) = Message::parse(&self.bytes).map_or(Default::default(), |message| {
            (message.header.teid, message.ies)
        });
        let cause = match self.state {
            OutgoingState::Failed(cause) => cause.into(),
            _ => ies.get(0).map_or(
                Cause::INVALID_REPLY_FROM_REMOTE_PEER.into(),
                CauseIe::relayed,
            ),
        };
        Reply {
            from: self.to,
            sequence: self.sequence,
            teid,
            cause,
            ies,
        }
    }
}

/// What became of an [`Outgoing`]. It derefs to the response's [`Ies`], if there was one.
#[derive(Clone, Copy)]
pub struct Reply<'a> {
    pub from: Target,
    pub sequence: Sequence,
    /// The TEID in the response's header.
    teid: Teid,
    /// As it is to be passed on.
    pub cause: CauseIe,
    pub ies: Ies<'a>,
}

impl Reply<'_> {
    pub fn is_accepted(&self) -> bool {
        self.cause.cause.is_accepted()
    }

    /// Whether the peer itself answered Context Not Found.
    pub fn is_context_not_found(&self) -> bool {
        self.cause.remote && self.cause.cause == Cause::CONTEXT_NOT_FOUND
    }

    /// Whether the peer does not know the TEID that it was asked under (5.5.2).
    pub fn is_teid_unknown(&self) -> bool {
        self.is_context_not_found() && self.teid == Teid(0)
    }

    /// The Bearer Context that `matches`, and its cause, which is the message's if it has none.
    pub fn bearer(&self, matches: impl Fn(&Ies<'_>) -> bool) -> (Ies<'_>, CauseIe) {
        let context = self
            .ies
            .bearers(0)
            .find(|context| matches(context))
            .unwrap_or_default();
        let own = context.get::<CauseIe>(0).map(CauseIe::relayed);
        let cause = match own {
            Some(own) if self.is_accepted() || !own.cause.is_accepted() => own,
            _ if self.is_accepted() => Cause::REQUEST_ACCEPTED.into(),
            _ => CauseIe {
                offending: None,
                ..self.cause
            },
        };
        (context, cause)
    }
}

impl<'a> Deref for Reply<'a> {
    type Target = Ies<'a>;

    fn deref(&self) -> &Ies<'a> {
        &self.ies
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PendingId(pub u64);

/// A procedure that goes on when all its requests have ended.
#[derive(Debug)]
pub struct Pending {
    /// Our S11 TEID, or zero if it concerns no one UE.
    pub ue: Teid,
    pub incoming: Option<Incoming>,
    pub requests: OutgoingList,
    pub continuation: Continuation,
    pub started: Time,
    /// When to answer `incoming` even if requests are still open.
    pub answer_by: Option<Time>,
    pub resend_at: Time,
    pub resent: u8,
}

impl Pending {
    pub fn deadline(&self) -> Time {
        self.answer_by
            .map_or(self.resend_at, |time| time.min(self.resend_at))
    }

    /// What it counts against the limit. Long messages count more, which bounds memory too.
    fn weight(&self) -> usize {
        let incoming = self
            .incoming
            .as_ref()
            .map_or(0, |incoming| incoming.bytes.len());
        incoming / 2048
            + self
                .requests
                .iter()
                .map(|outgoing| 1 + outgoing.bytes.len() / 2048)
                .sum::<usize>()
                .max(1)
    }

    /// Whether other procedures of the UE look for this one.
    fn is_listed_by_ue(&self) -> bool {
        use Continuation::{CreateSession, DeleteSession, Page};
        self.ue != Teid(0)
            && !matches!(
                self.continuation,
                CreateSession | DeleteSession | Page { .. }
            )
    }
}

#[derive(Default)]
pub struct Transactions {
    pending: HashMap<PendingId, Box<Pending>>,
    by_key: HashMap<TransactionKey, PendingId>,
    /// By our S11 TEID.
    by_ue: HashMap<Teid, SmallVec<[PendingId; 2]>>,
    next_id: u64,
    weight: usize,
}

impl Transactions {
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (PendingId, &Pending)> {
        self.pending.iter().map(|(&id, pending)| (id, &**pending))
    }

    /// Whom the request at this place of a procedure went to.
    pub fn target(&self, (id, place): (PendingId, usize)) -> Option<Target> {
        Some(self.pending.get(&id)?.requests.get(place)?.to)
    }

    pub fn next_id(&self) -> PendingId {
        PendingId(self.next_id)
    }

    pub fn insert(&mut self, id: PendingId, pending: Box<Pending>) {
        self.next_id = self.next_id.max(id.0 + 1);
        self.weight += pending.weight();
        for outgoing in pending
            .requests
            .iter()
            .filter(|outgoing| outgoing.is_open())
        {
            self.by_key.insert(outgoing.key(), id);
        }
        if pending.is_listed_by_ue() {
            self.by_ue.entry(pending.ue).or_default().push(id);
        }
        self.pending.insert(id, pending);
    }

    pub fn remove(&mut self, id: PendingId) -> Option<Box<Pending>> {
        let pending = self.pending.remove(&id)?;
        self.weight -= pending.weight();
        for key in pending.requests.iter().map(Outgoing::key) {
            if self.by_key.get(&key) == Some(&id) {
                self.by_key.remove(&key);
            }
        }
        if let Entry::Occupied(mut ids) = self.by_ue.entry(pending.ue) {
            ids.get_mut().retain(|other| *other != id);
            if ids.get().is_empty() {
                ids.remove();
            }
        }
        Some(pending)
    }

    /// A UE's procedures on bearers and reports, in no order.
    pub fn of_ue(&self, ue: Teid) -> impl Iterator<Item = (PendingId, &Pending)> {
        let ids = self.by_ue.get(&ue).into_iter().flatten();
        ids.filter_map(|id| Some((*id, &**self.pending.get(id)?)))
    }

    /// A connection's open reports, each as its procedure and its index there.
    fn reports(&self, ue: Teid, pdn: Teid) -> impl Iterator<Item = (PendingId, usize)> {
        let is_it = move |report: &Outgoing| report.is_open() && report.reports_on() == Some(pdn);
        (self.of_ue(ue))
            .filter_map(move |(id, pending)| Some((id, pending.requests.iter().position(is_it)?)))
    }

    /// The oldest of a connection's open reports, which is the only one that has been sent.
    pub fn first_report(&self, ue: Teid, pdn: Teid) -> Option<(PendingId, usize)> {
        self.reports(ue, pdn).min()
    }

    /// Whether this request of the procedure `id` must wait for an earlier report.
    fn is_queued(&self, id: PendingId, ue: Teid, outgoing: &Outgoing) -> bool {
        let first = (outgoing.reports_on()).and_then(|pdn| self.first_report(ue, pdn));
        first.is_some_and(|(first, _)| first < id)
    }

    /// The open request that a message with this header ends, as its procedure and its index there.
    pub fn ended_by(&self, peer: Option<IpAddr>, header: Header) -> Option<(PendingId, usize)> {
        let kind = header.kind;
        let triggered = !kind.is_response() && kind != MessageType::VERSION_NOT_SUPPORTED;
        let command = triggered || MessageType(kind.0.wrapping_sub(1)).is_command();
        let key = TransactionKey {
            peer,
            sequence: header.sequence,
            command,
        };
        let id = *self.by_key.get(&key)?;
        let fits =
            |outgoing: &Outgoing| !kind.is_response() || outgoing.kind.response() == Some(kind);
        let requests = &self.pending.get(&id)?.requests;
        Some((
            id,
            requests.iter().position(|outgoing| {
                outgoing.is_open() && outgoing.key() == key && fits(outgoing)
            })?,
        ))
    }
}
