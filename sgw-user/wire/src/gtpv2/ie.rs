//! Information elements (8.2): one, a list, and the typed values that they hold.

use std::fmt;

use bytes::BufMut;

use super::{Cause, CauseIe, IeType};

/// How deep grouped IEs may nest. The messages of an SGW need one level.
const MAX_NESTING: u8 = 4;

/// The value of one type of IE.
pub trait Value<'a>: Sized {
    /// The type of the IE.
    const TYPE: IeType;
    /// A shorter value has an invalid length; octets past those we know are ignored (7.7.7).
    const FIXED_OCTETS: usize;

    /// `None` if the value is too short or makes no sense.
    fn decode(value: &'a [u8]) -> Option<Self>;
    /// Appends the value, without the IE's header.
    fn encode(&self, out: &mut Vec<u8>);
}

/// One IE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ie<'a> {
    /// The IE type.
    pub kind: IeType,
    /// Tells IEs of one type apart: see [`instance`](super::instance).
    pub instance: u8,
    /// The octets after the IE's header.
    pub value: &'a [u8],
}

impl<'a> Ie<'a> {
    /// The IEs inside a grouped IE.
    pub fn group(self) -> Ies<'a> {
        Ies(self.value)
    }

    /// Appends the whole IE.
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u8(self.kind.0);
        out.put_u16(self.value.len() as u16);
        out.put_u8(self.instance);
        out.put_slice(self.value);
    }

    /// The value, if the IE is of that type and well formed.
    pub fn decode<T: Value<'a>>(self) -> Option<T> {
        (self.kind == T::TYPE).then(|| T::decode(self.value))?
    }

    /// The value, or the rejection for a faulty one (7.7.7, 7.7.8).
    pub fn check<T: Value<'a>>(self) -> Result<T, CauseIe> {
        self.decode().ok_or_else(|| {
            let cause = if self.value.len() < T::FIXED_OCTETS {
                Cause::INVALID_LENGTH
            } else {
                Cause::MANDATORY_IE_INCORRECT
            };
            CauseIe::offending(cause, self.kind, self.instance)
        })
    }
}

impl fmt::Debug for Ie<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{} {:02x?}", self.kind, self.instance, self.value)
    }
}

/// The IEs of a message or of a grouped IE. Of a repeated IE, look-ups give the first (7.7.10).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ies<'a>(pub(super) &'a [u8]);

impl<'a> Ies<'a> {
    /// Checks that every IE, at every depth, lies inside what holds it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, CauseIe> {
        validate(bytes, MAX_NESTING).map(|()| Self(bytes))
    }

    /// The IEs as they are on the wire.
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Each IE, in order.
    pub fn iter(self) -> impl Iterator<Item = Ie<'a>> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (ie, next) = split(rest)?;
            rest = next;
            Some(ie)
        })
    }

    /// Each IE of this type and instance.
    pub fn all(self, kind: IeType, instance: u8) -> impl Iterator<Item = Ie<'a>> + Clone {
        self.iter()
            .filter(move |ie| ie.kind == kind && ie.instance == instance)
    }

    /// The first IE of this type and instance.
    pub fn find(self, kind: IeType, instance: u8) -> Option<Ie<'a>> {
        self.all(kind, instance).next()
    }

    /// Whether there is an IE of this type and instance.
    pub fn has(self, kind: IeType, instance: u8) -> bool {
        self.find(kind, instance).is_some()
    }

    /// The content of each Bearer Context of this instance.
    pub fn bearers(self, instance: u8) -> impl Iterator<Item = Ies<'a>> + Clone {
        self.all(IeType::BEARER_CONTEXT, instance).map(Ie::group)
    }

    /// An optional IE. A faulty one counts as absent (7.7.8).
    pub fn get<T: Value<'a>>(self, instance: u8) -> Option<T> {
        self.find(T::TYPE, instance)?.decode()
    }

    /// An IE that may be absent, but must be right if it is there.
    pub fn checked<T: Value<'a>>(self, instance: u8) -> Result<Option<T>, CauseIe> {
        self.find(T::TYPE, instance).map(Ie::check).transpose()
    }

    /// A mandatory IE, or the rejection for a missing or faulty one.
    pub fn mandatory<T: Value<'a>>(self, instance: u8) -> Result<T, CauseIe> {
        let missing = CauseIe::offending(Cause::MANDATORY_IE_MISSING, T::TYPE, instance);
        self.checked(instance)?.ok_or(missing)
    }

    /// A conditional IE whose condition holds.
    pub fn conditional<T: Value<'a>>(self, instance: u8) -> Result<T, CauseIe> {
        let missing = CauseIe::offending(Cause::CONDITIONAL_IE_MISSING, T::TYPE, instance);
        self.checked(instance)?.ok_or(missing)
    }
}

impl fmt::Debug for Ies<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

fn split(bytes: &[u8]) -> Option<(Ie<'_>, &[u8])> {
    let (&[kind, high, low, instance], body) = bytes.split_first_chunk()?;
    let (value, rest) = body.split_at_checked(u16::from_be_bytes([high, low]).into())?;
    Some((
        Ie {
            kind: IeType(kind),
            instance: instance & 0x0f,
            value,
        },
        rest,
    ))
}

fn validate(mut bytes: &[u8], depth: u8) -> Result<(), CauseIe> {
    while let Some(&kind) = bytes.first() {
        let instance = bytes.get(3).map_or(0, |octet| octet & 0x0f);
        let fault = |cause| CauseIe::offending(cause, IeType(kind), instance);
        let (ie, rest) = split(bytes).ok_or_else(|| fault(Cause::INVALID_LENGTH))?;
        if ie.kind.is_grouped() {
            let depth = depth
                .checked_sub(1)
                .ok_or(fault(Cause::INVALID_MESSAGE_FORMAT))?;
            let in_bearer_context = ie.kind == IeType::BEARER_CONTEXT;
            validate(ie.value, depth).map_err(|inner| CauseIe {
                in_bearer_context,
                ..inner
            })?;
        }
        bytes = rest;
    }
    Ok(())
}
