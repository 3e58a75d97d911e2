//! A GTPv2-C datagram between the gateway and one of its peers.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Header, IeType, Ies, Message, PORT, Value, build,
        instance::BEARER_CONTEXTS, piggyback,
    },
};

use super::SGW;

/// A datagram to or from the gateway. The accessors panic if what they read is missing.
#[derive(Clone, PartialEq, Eq)]
pub struct Packet {
    /// The gateway's address.
    pub local: IpAddr,
    /// The peer's address and port.
    pub peer: SocketAddr,
    /// The UDP payload.
    pub bytes: Vec<u8>,
}

impl Packet {
    /// A message from `peer` to [`SGW`].
    pub fn new(peer: IpAddr, header: Header, fill: impl FnOnce(&mut Builder<'_>)) -> Self {
        Self {
            local: SGW,
            peer: SocketAddr::new(peer, PORT),
            bytes: build(header, fill),
        }
    }

    /// The first message of the datagram.
    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.bytes).expect("a well-formed message")
    }

    /// The header of the first message.
    pub fn header(&self) -> Header {
        self.message().header
    }

    /// The top-level IE of type `T` with this instance.
    pub fn get<'a, T: Value<'a>>(&'a self, instance: u8) -> Option<T> {
        self.message().ies.get(instance)
    }

    /// The value of a top-level IE, undecoded.
    pub fn raw(&self, kind: IeType, instance: u8) -> Option<&[u8]> {
        self.message().ies.find(kind, instance).map(|ie| ie.value)
    }

    /// The value of the top-level Cause IE.
    pub fn cause(&self) -> Cause {
        self.get(0).expect("a Cause")
    }

    /// The Cause IE with its flags and its offending IE.
    pub fn cause_ie(&self) -> CauseIe {
        self.get(0).expect("a Cause")
    }

    /// The Bearer Context of instance 0 with this EBI.
    pub fn bearer(&self, ebi: u8) -> Ies<'_> {
        let context = self
            .message()
            .ies
            .bearers(BEARER_CONTEXTS)
            .find(|context| context.get(0) == Some(Ebi(ebi)));
        context.unwrap_or_else(|| panic!("no bearer {ebi} in {self:?}"))
    }

    /// The peer's response to this request.
    pub fn response(&self, fill: impl FnOnce(&mut Builder<'_>)) -> Self {
        let header = self.header();
        let kind = header.kind.response().expect("a request");
        Self {
            bytes: build(Header::new(kind, Teid(0), header.sequence), fill),
            ..self.clone()
        }
    }

    /// Piggybacks `second` on this message.
    pub fn with_piggybacked(mut self, second: &Self) -> Self {
        piggyback(&mut self.bytes, &second.bytes);
        self
    }

    /// The piggybacked message.
    pub fn piggybacked(&self) -> Option<Self> {
        self.message().piggybacked().map(|bytes| Self {
            bytes: bytes.to_vec(),
            ..self.clone()
        })
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {:?}", self.peer, Message::parse(&self.bytes))
    }
}
