//! The header (5.1), and a whole message.

use std::{fmt, ops::Deref};

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::{Cause, CauseIe, Ies, Indication, MessageType};
use crate::Teid;

const VERSION: u8 = 2;
pub(super) const FLAG_P: u8 = 0x10;
const FLAG_T: u8 = 0x08;
const FLAG_MP: u8 = 0x04;

/// A sequence number, of 24 bits.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Sequence(pub u32);

impl Sequence {
    /// Set in a command and in all that it triggers, and clear in other requests (7.6).
    pub const COMMAND: u32 = 1 << 23;

    /// Whether [`Self::COMMAND`] is set.
    pub fn is_command(self) -> bool {
        self.0 & Self::COMMAND != 0
    }
}

/// Why bytes are not a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The datagram is shorter than a header.
    #[error("shorter than a header")]
    Truncated,
    /// The datagram is of another GTP version.
    #[error("GTP version {0}, not 2")]
    Version(u8),
    /// The header is readable, so a request can be refused with this cause.
    #[error("{}: {}", .0.kind, .1.cause)]
    Malformed(Header, CauseIe),
}

/// The header of a message, without its version and length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The message type.
    pub kind: MessageType,
    /// The receiver's TEID. It is zero also where the header has none.
    pub teid: Teid,
    /// Matches a response to its request.
    pub sequence: Sequence,
    /// The message priority, from 0 (highest) to 15.
    pub priority: Option<u8>,
}

impl Header {
    /// A header without a message priority.
    pub fn new(kind: MessageType, teid: Teid, sequence: Sequence) -> Self {
        Self {
            kind,
            teid,
            sequence,
            priority: None,
        }
    }

    /// Reads the header alone, and gives its size.
    pub fn parse(datagram: &[u8]) -> Result<(Self, usize), Error> {
        let start: &[u8; 8] = datagram.first_chunk().ok_or(Error::Truncated)?;
        let flags = start[0];
        if flags >> 5 != VERSION {
            return Err(Error::Version(flags >> 5));
        }
        let size = if flags & FLAG_T != 0 { 12 } else { 8 };
        let last = datagram.get(..size).and_then(<[u8]>::last_chunk);
        let last = u32::from_be_bytes(*last.ok_or(Error::Truncated)?);
        let teid = u32::from_be_bytes([start[4], start[5], start[6], start[7]]);
        let header = Self {
            kind: MessageType(start[1]),
            teid: Teid(if flags & FLAG_T != 0 { teid } else { 0 }),
            sequence: Sequence(last >> 8),
            priority: (flags & FLAG_MP != 0).then_some(last as u8 >> 4),
        };
        Ok((header, size))
    }

    /// Writes the header with a length of zero.
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        // Only Echo and Version Not Supported go without a TEID (5.3).
        let has_teid = self.kind > MessageType::VERSION_NOT_SUPPORTED;
        let priority = self.priority.filter(|_| has_teid);
        let flags = if has_teid { FLAG_T } else { 0 } | priority.map_or(0, |_| FLAG_MP);
        out.put_u8(VERSION << 5 | flags);
        out.put_u8(self.kind.0);
        // The length, which the builder fills in.
        out.put_u16(0);
        if has_teid {
            out.put_u32(self.teid.0);
        }
        out.put_uint(self.sequence.0.into(), 3);
        out.put_u8(priority.unwrap_or(0) << 4);
    }
}

/// A checked view of the first message in a datagram. It derefs to its [`Ies`].
#[derive(Clone, Copy)]
pub struct Message<'a> {
    /// The header.
    pub header: Header,
    /// The top-level IEs.
    pub ies: Ies<'a>,
    bytes: &'a [u8],
    piggybacked: &'a [u8],
}

impl<'a> Message<'a> {
    /// Checks the header, and the length of the message and of every IE.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let (header, size) = Header::parse(datagram)?;
        let length = 4 + usize::from(u16::from_be_bytes([datagram[2], datagram[3]]));
        let trailing_is_fine =
            datagram[0] & FLAG_P != 0 || header.kind == MessageType::ECHO_REQUEST;
        let (bytes, rest) = datagram
            .split_at_checked(length)
            .filter(|(_, rest)| length >= size && (rest.is_empty() || trailing_is_fine))
            .ok_or(Error::Malformed(header, Cause::INVALID_LENGTH.into()))?;
        let ies = Ies::parse(&bytes[size..]).map_err(|cause| Error::Malformed(header, cause))?;
        let piggybacked = if datagram[0] & FLAG_P != 0 { rest } else { &[] };
        Ok(Self {
            header,
            ies,
            bytes,
            piggybacked,
        })
    }

    /// What can be read of a malformed message: the IEs before the fault.
    pub fn salvage(datagram: &'a [u8]) -> Ies<'a> {
        Header::parse(datagram).map_or(Ies::default(), |(_, size)| Ies(&datagram[size..]))
    }

    /// This message, without one that is piggybacked on it.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The bytes of the message that follows in the datagram, still to be parsed (5.5.1).
    pub fn piggybacked(&self) -> Option<&'a [u8]> {
        (!self.piggybacked.is_empty()).then_some(self.piggybacked)
    }

    /// The Indication flags. Without the IE, all are clear (7.7.6).
    pub fn indication(&self) -> Indication {
        self.ies.get(0).unwrap_or_default()
    }
}

impl<'a> Deref for Message<'a> {
    type Target = Ies<'a>;

    fn deref(&self) -> &Ies<'a> {
        &self.ies
    }
}

impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {:?}", self.header, self.ies)
    }
}
