//! The header (RFC 6733 3), and a whole message.

use std::ops::Deref;

use bytes::BufMut;

use super::{Avp, Avps, Builder, Command, ResultCode};

const VERSION: u8 = 1;
const HEADER_OCTETS: usize = 20;
/// The longest message that we take.
const MAX_OCTETS: usize = 64 << 10;

const FLAG_REQUEST: u8 = 0x80;
const FLAG_PROXIABLE: u8 = 0x40;
const FLAG_ERROR: u8 = 0x20;

/// Why bytes are not a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The version is not 1.
    #[error("Diameter version {0}, not 1")]
    Version(u8),
    /// The length field is below a header's or above the longest that we take.
    #[error("a message of {0} octets")]
    Length(usize),
    /// The header is readable, so a request can be refused.
    #[error("an AVP with a wrong length, or nested too deep")]
    Avp(Header),
}

/// The header of a message, without its version and length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The Command Code.
    pub command: Command,
    /// The Application-ID.
    pub application: u32,
    /// The R bit.
    pub is_request: bool,
    /// The P bit.
    pub is_proxiable: bool,
    /// The E bit.
    pub is_error: bool,
    /// The Hop-by-Hop Identifier, which matches an answer to its request.
    pub hop_by_hop: u32,
    /// The End-to-End Identifier, which reveals a repeated request.
    pub end_to_end: u32,
}

impl Header {
    /// A request of the base protocol (application 0) stays on its connection; others may be
    /// relayed. `id` serves as both identifiers.
    pub fn request(command: Command, application: u32, id: u32) -> Self {
        Self {
            command,
            application,
            is_request: true,
            is_proxiable: application != 0,
            is_error: false,
            hop_by_hop: id,
            end_to_end: id,
        }
    }

    /// The header of the answer to this request.
    pub fn answer(self, result: ResultCode) -> Self {
        Self {
            is_request: false,
            is_error: result.is_protocol_error(),
            ..self
        }
    }
}

/// The length of the message that starts with these octets. After an error the stream is lost.
pub fn frame_length([version, high, middle, low]: [u8; 4]) -> Result<usize, Error> {
    let length = u32::from_be_bytes([0, high, middle, low]) as usize;
    match length {
        _ if version != VERSION => Err(Error::Version(version)),
        HEADER_OCTETS..=MAX_OCTETS => Ok(length),
        _ => Err(Error::Length(length)),
    }
}

/// A checked view of one message. It derefs to its [`Avps`].
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    /// The header.
    pub header: Header,
    /// The AVPs.
    pub avps: Avps<'a>,
}

impl<'a> Message<'a> {
    /// Checks one whole message.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let wrong_length = Error::Length(bytes.len());
        let (start, body) = bytes
            .split_first_chunk::<HEADER_OCTETS>()
            .ok_or(wrong_length)?;
        let words = start.as_chunks::<4>().0;
        if frame_length(words[0])? != bytes.len() {
            return Err(wrong_length);
        }
        let (word, flags) = (|index: usize| u32::from_be_bytes(words[index]), start[4]);
        let header = Header {
            command: Command(word(1) & 0x00ff_ffff),
            application: word(2),
            is_request: flags & FLAG_REQUEST != 0,
            is_proxiable: flags & FLAG_PROXIABLE != 0,
            is_error: flags & FLAG_ERROR != 0,
            hop_by_hop: word(3),
            end_to_end: word(4),
        };
        let avps = Avps::parse(body).ok_or(Error::Avp(header))?;
        Ok(Self { header, avps })
    }

    /// The result of an answer, of either kind.
    pub fn result(&self) -> Option<ResultCode> {
        let experimental = || {
            self.group(Avp::EXPERIMENTAL_RESULT)?
                .number(Avp::EXPERIMENTAL_RESULT_CODE)
        };
        self.number(Avp::RESULT_CODE)
            .or_else(experimental)
            .map(ResultCode)
    }
}

impl<'a> Deref for Message<'a> {
    type Target = Avps<'a>;

    fn deref(&self) -> &Avps<'a> {
        &self.avps
    }
}

/// Builds a message with the AVPs that `fill` writes.
pub fn build(header: Header, fill: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let flag = |set: bool, flag: u8| if set { flag } else { 0 };
    let flags = flag(header.is_request, FLAG_REQUEST)
        | flag(header.is_proxiable, FLAG_PROXIABLE)
        | flag(header.is_error, FLAG_ERROR);
    let mut out = vec![VERSION];
    // The length, which is known after `fill`.
    out.put_uint(0, 3);
    out.put_u8(flags);
    out.put_uint(header.command.0.into(), 3);
    out.put_u32(header.application);
    out.put_u32(header.hop_by_hop);
    out.put_u32(header.end_to_end);
    let mut builder = Builder(out);
    fill(&mut builder);
    builder.set_length(0, 1);
    builder.0
}
