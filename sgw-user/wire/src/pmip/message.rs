//! The Mobility Header (RFC 6275 6.1), and the fixed part of each message.

use std::time::Duration;

use bytes::BufMut;

use super::{Options, RevocationStatus, Status, Trigger, options::pad};

const NO_NEXT_HEADER: u8 = 59;
const UPDATE: u8 = 5;
const ACKNOWLEDGEMENT: u8 = 6;
const BINDING_ERROR: u8 = 7;
const HEARTBEAT: u8 = 13;
const REVOCATION: u8 = 16;

/// Acknowledge, Home Registration and Proxy Registration.
const UPDATE_FLAGS: u8 = 0xc2;
const ACKNOWLEDGEMENT_PROXY: u8 = 0x20;

/// A binding's lifetime, in units of four seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lifetime(pub u16);

impl Lifetime {
    /// Asks for the binding to be deleted.
    pub const ZERO: Self = Self(0);

    /// The shortest lifetime that lasts this long.
    pub fn at_least(duration: Duration) -> Self {
        Self(u16::try_from(duration.as_secs().div_ceil(4)).unwrap_or(u16::MAX))
    }

    /// How long the binding lasts.
    pub fn duration(self) -> Duration {
        Duration::from_secs(4 * u64::from(self.0))
    }
}

/// The V and G flags of a revocation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope {
    /// Only the binding's IPv4 address is revoked.
    pub ipv4_only: bool,
    /// Every binding with the sender, or every one of a realm.
    pub global: bool,
}

impl Scope {
    fn decode(flags: u8) -> Self {
        Self {
            ipv4_only: flags & 0x40 != 0,
            global: flags & 0x20 != 0,
        }
    }

    /// The flags on the wire, with the Proxy Binding flag set.
    fn encode(self) -> u8 {
        0x80 | u8::from(self.ipv4_only) << 6 | u8::from(self.global) << 5
    }
}

/// The type of a message, and its fixed fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Header {
    /// Proxy Binding Update.
    Update {
        /// Orders the updates of one sender.
        sequence: u16,
        /// The lifetime that is asked for.
        lifetime: Lifetime,
    },
    /// Proxy Binding Acknowledgement.
    Acknowledgement {
        /// Whether the update is accepted, or why not.
        status: Status,
        /// The update's sequence number.
        sequence: u16,
        /// The lifetime that is granted.
        lifetime: Lifetime,
    },
    /// Binding Error. With status 2, the sender does not know a type of message that it got.
    BindingError {
        /// The kind of error.
        status: u8,
    },
    /// Heartbeat Request (RFC 5847).
    HeartbeatRequest {
        /// Matches the response to the request.
        sequence: u32,
    },
    /// Heartbeat Response.
    HeartbeatResponse {
        /// The request's sequence number.
        sequence: u32,
        /// The U flag: there was no request, and the sender has restarted.
        unsolicited: bool,
    },
    /// Binding Revocation Indication (RFC 5846).
    RevocationIndication {
        /// Why the binding is revoked.
        trigger: Trigger,
        /// Matches the acknowledgement to the indication.
        sequence: u16,
        /// What is revoked.
        scope: Scope,
    },
    /// Binding Revocation Acknowledgement.
    RevocationAcknowledgement {
        /// Whether the binding is revoked, or why not.
        status: RevocationStatus,
        /// The indication's sequence number.
        sequence: u16,
        /// The indication's scope.
        scope: Scope,
    },
}

impl Header {
    /// The name of the message type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Update { .. } => "Proxy Binding Update",
            Self::Acknowledgement { .. } => "Proxy Binding Acknowledgement",
            Self::BindingError { .. } => "Binding Error",
            Self::HeartbeatRequest { .. } => "Heartbeat Request",
            Self::HeartbeatResponse { .. } => "Heartbeat Response",
            Self::RevocationIndication { .. } => "Binding Revocation Indication",
            Self::RevocationAcknowledgement { .. } => "Binding Revocation Acknowledgement",
        }
    }

    fn decode(kind: u8, [a, b, c, d, e, f]: [u8; 6]) -> Result<Self, Error> {
        let lifetime = Lifetime(u16::from_be_bytes([e, f]));
        let sequence = u16::from_be_bytes([c, d]);
        Ok(match kind {
            UPDATE => Self::Update {
                sequence: u16::from_be_bytes([a, b]),
                lifetime,
            },
            ACKNOWLEDGEMENT => Self::Acknowledgement {
                status: Status(a),
                sequence,
                lifetime,
            },
            BINDING_ERROR => Self::BindingError { status: a },
            HEARTBEAT if b & 1 == 0 => Self::HeartbeatRequest {
                sequence: u32::from_be_bytes([c, d, e, f]),
            },
            HEARTBEAT => Self::HeartbeatResponse {
                sequence: u32::from_be_bytes([c, d, e, f]),
                unsolicited: b & 2 != 0,
            },
            REVOCATION if a == 1 => Self::RevocationIndication {
                trigger: Trigger(b),
                sequence,
                scope: Scope::decode(e),
            },
            REVOCATION if a == 2 => Self::RevocationAcknowledgement {
                status: RevocationStatus(b),
                sequence,
                scope: Scope::decode(e),
            },
            _ => return Err(Error::UnknownType(kind)),
        })
    }

    fn encode(self) -> (u8, [u8; 6]) {
        let mut fields = [0; 6];
        let mut out = &mut fields[..];
        let kind = match self {
            Self::Update { sequence, lifetime } => {
                out.put_u16(sequence);
                out.put_slice(&[UPDATE_FLAGS, 0]);
                out.put_u16(lifetime.0);
                UPDATE
            }
            Self::Acknowledgement {
                status,
                sequence,
                lifetime,
            } => {
                out.put_slice(&[status.0, ACKNOWLEDGEMENT_PROXY]);
                out.put_u16(sequence);
                out.put_u16(lifetime.0);
                ACKNOWLEDGEMENT
            }
            Self::BindingError { status } => {
                out.put_u8(status);
                BINDING_ERROR
            }
            Self::HeartbeatRequest { sequence } => {
                out.put_u16(0);
                out.put_u32(sequence);
                HEARTBEAT
            }
            Self::HeartbeatResponse {
                sequence,
                unsolicited,
            } => {
                out.put_u16(1 | u16::from(unsolicited) << 1);
                out.put_u32(sequence);
                HEARTBEAT
            }
            Self::RevocationIndication {
                trigger,
                sequence,
                scope,
            } => {
                out.put_slice(&[1, trigger.0]);
                out.put_u16(sequence);
                out.put_u8(scope.encode());
                REVOCATION
            }
            Self::RevocationAcknowledgement {
                status,
                sequence,
                scope,
            } => {
                out.put_slice(&[2, status.0]);
                out.put_u16(sequence);
                out.put_u8(scope.encode());
                REVOCATION
            }
        };
        (kind, fields)
    }

    /// Where the options start. A Binding Error has a home address before them.
    fn size(self) -> usize {
        match self {
            Self::BindingError { .. } => 24,
            _ => 12,
        }
    }
}

/// Why bytes are not a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The datagram is shorter than the message.
    #[error("shorter than its header says")]
    Truncated,
    /// The message is of a type that we do not know.
    #[error("unknown Mobility Header type {0}")]
    UnknownType(u8),
    /// An option of this type has a wrong length.
    #[error("mobility option {0} is malformed")]
    Option(u8),
}

/// One message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message<'a> {
    /// The type and the fixed fields.
    pub header: Header,
    /// The mobility options.
    pub options: Options<'a>,
}

impl<'a> Message<'a> {
    /// Reads a message that starts with its Mobility Header.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let units = datagram.get(1).ok_or(Error::Truncated)?;
        let bytes = datagram.get(..8 * (usize::from(*units) + 1));
        let bytes = bytes.ok_or(Error::Truncated)?;
        // A message of another type may be shorter than ours.
        let fixed = bytes[6..].first_chunk().copied().unwrap_or_default();
        let header = Header::decode(bytes[2], fixed)?;
        let options = Options::parse(bytes.get(header.size()..).ok_or(Error::Truncated)?)?;
        Ok(Self { header, options })
    }

    /// The caller keeps the options within the 2,048 octets that a message can have.
    pub fn encode(&self) -> Vec<u8> {
        let (kind, fixed) = self.header.encode();
        let mut out = Vec::with_capacity(256);
        out.put_slice(&[NO_NEXT_HEADER, 0, kind, 0, 0, 0]);
        out.put_slice(&fixed);
        out.resize(self.header.size(), 0);
        self.options.encode(&mut out);
        pad(&mut out, 8, 0);
        out[1] = u8::try_from(out.len() / 8 - 1).unwrap_or(u8::MAX);
        out
    }
}
