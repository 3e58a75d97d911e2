//! A GTPv2-C message that a node has received.

use std::{fmt, net::SocketAddr};

use anyhow::{Context, Result, ensure};
use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Error, Header, Ies, Message, MessageType, build,
        instance::BEARER_CONTEXTS,
    },
};

/// A GTPv2-C message that is known to parse, with its sender.
#[derive(Clone, PartialEq, Eq)]
pub struct Received {
    /// The source address and port of the datagram.
    pub from: SocketAddr,
    /// The GTPv2-C header.
    pub header: Header,
    /// Whether the message came behind a response, in the same datagram.
    pub piggybacked: bool,
    /// The rest of the datagram, from this message on.
    bytes: Vec<u8>,
}

impl Received {
    /// The one or two messages of a datagram.
    pub fn parse(from: SocketAddr, datagram: &[u8]) -> Result<Vec<Self>, Error> {
        let (mut messages, mut rest) = (Vec::new(), Some(datagram));
        while let Some(bytes) = rest {
            let message = Message::parse(bytes)?;
            let (header, piggybacked) = (message.header, !messages.is_empty());
            messages.push(Self {
                from,
                header,
                piggybacked,
                bytes: bytes.to_vec(),
            });
            rest = message.piggybacked();
        }
        Ok(messages)
    }

    /// The parsed message.
    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.bytes).expect("it was parsed when it came")
    }

    /// The top-level IEs.
    pub fn ies(&self) -> Ies<'_> {
        self.message().ies
    }

    /// The message type.
    pub fn kind(&self) -> MessageType {
        self.header.kind
    }

    /// The value of the top-level Cause IE.
    pub fn cause(&self) -> Option<Cause> {
        self.ies().get(0)
    }

    /// The cause with its flags and its offending IE.
    pub fn cause_ie(&self) -> Result<CauseIe> {
        self.ies()
            .get(0)
            .with_context(|| format!("{} has no Cause", self.kind()))
    }

    /// Fails unless the cause accepts.
    pub fn accepted(self) -> Result<Self> {
        let cause = self.cause_ie()?;
        ensure!(cause.cause.is_accepted(), "{} says {cause:?}", self.kind());
        Ok(self)
    }

    /// The Bearer Contexts of instance 0, by EBI.
    pub fn bearers(&self) -> impl Iterator<Item = (Ebi, Ies<'_>)> {
        self.ies()
            .bearers(BEARER_CONTEXTS)
            .filter_map(|context| Some((context.get(0)?, context)))
    }

    /// The EBIs of [`Received::bearers`].
    pub fn ebis(&self) -> Vec<Ebi> {
        self.bearers().map(|(ebi, _)| ebi).collect()
    }

    /// The bytes of the response to this request, or of this command's Failure Indication.
    pub fn response(&self, teid: Teid, fill: impl FnOnce(&mut Builder<'_>)) -> Vec<u8> {
        let kind = self.kind().response().unwrap_or(self.kind());
        build(Header::new(kind, teid, self.header.sequence), fill)
    }

    /// Whether this is a retransmission of `earlier`.
    pub fn repeats(&self, earlier: &Self) -> bool {
        (self.from, self.header) == (earlier.from, earlier.header) && self.ies() == earlier.ies()
    }
}

impl fmt::Debug for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} from {}", self.message(), self.from)
    }
}
