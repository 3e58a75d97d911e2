//! Lists of AVPs (RFC 6733 4), read and written.

use std::net::IpAddr;

use bytes::BufMut;

use super::Avp;

const FLAG_VENDOR: u8 = 0x80;
const FLAG_MANDATORY: u8 = 0x40;
/// How deep grouped AVPs may nest. A QoS rule needs four levels.
const MAX_NESTING: u8 = 8;

/// The AVPs of a message or of a grouped AVP. Of a repeated one, look-ups give the first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Avps<'a>(&'a [u8]);

impl<'a> Avps<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        validate(bytes, MAX_NESTING).map(|()| Self(bytes))
    }

    /// The data of each AVP of this kind.
    pub fn all(self, avp: Avp) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        std::iter::from_fn(move || take(&mut rest))
            .filter(move |(id, _)| *id == (avp.code, avp.vendor))
            .map(|(_, data)| data)
    }

    /// The data of the first AVP of this kind.
    pub fn bytes(self, avp: Avp) -> Option<&'a [u8]> {
        self.all(avp).next()
    }

    /// The first UTF8String of this kind.
    pub fn text(self, avp: Avp) -> Option<&'a str> {
        str::from_utf8(self.bytes(avp)?).ok()
    }

    /// Each Unsigned32 or Enumerated of this kind.
    pub fn numbers(self, avp: Avp) -> impl Iterator<Item = u32> {
        self.all(avp)
            .filter_map(|data| Some(u32::from_be_bytes(data.try_into().ok()?)))
    }

    /// The first of [`Self::numbers`].
    pub fn number(self, avp: Avp) -> Option<u32> {
        self.numbers(avp).next()
    }

    /// The content of each grouped AVP of this kind.
    pub fn groups(self, avp: Avp) -> impl Iterator<Item = Self> {
        self.all(avp).map(Self)
    }

    /// The first of [`Self::groups`].
    pub fn group(self, avp: Avp) -> Option<Self> {
        self.groups(avp).next()
    }
}

/// Takes one AVP off the front: its code and vendor, and its data.
fn take<'a>(bytes: &mut &'a [u8]) -> Option<((u32, u32), &'a [u8])> {
    let word = |at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let (code, second) = (word(0)?, word(4)?);
    let has_vendor = (second >> 24) as u8 & FLAG_VENDOR != 0;
    let (vendor, start) = if has_vendor { (word(8)?, 12) } else { (0, 8) };
    let length = (second & 0x00ff_ffff) as usize;
    let data = bytes.get(start..length)?;
    // Some senders leave the last padding out of a group's length.
    *bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some(((code, vendor), data))
}

fn validate(mut bytes: &[u8], depth: u8) -> Option<()> {
    while !bytes.is_empty() {
        let (id, data) = take(&mut bytes)?;
        if Avp::GROUPED.iter().any(|avp| (avp.code, avp.vendor) == id) {
            validate(data, depth.checked_sub(1)?)?;
        }
    }
    Some(())
}

/// Appends AVPs to a message.
pub struct Builder(pub(super) Vec<u8>);

impl Builder {
    /// An AVP with this data, such as an OctetString or a UTF8String.
    pub fn bytes(&mut self, avp: Avp, data: impl AsRef<[u8]>) -> &mut Self {
        self.group(avp, |avp| avp.0.put_slice(data.as_ref()))
    }

    /// An Unsigned32 or an Enumerated.
    pub fn number(&mut self, avp: Avp, number: u32) -> &mut Self {
        self.group(avp, |avp| avp.0.put_u32(number))
    }

    /// An AVP of the type Address.
    pub fn address(&mut self, avp: Avp, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(v4) => self.bytes(avp, [&[0, 1][..], &v4.octets()].concat()),
            IpAddr::V6(v6) => self.bytes(avp, [&[0, 2][..], &v6.octets()].concat()),
        }
    }

    /// A grouped AVP, which holds whatever `fill` writes.
    pub fn group(&mut self, avp: Avp, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.0.len();
        let mandatory = if avp.mandatory { FLAG_MANDATORY } else { 0 };
        self.0.put_u32(avp.code);
        self.0
            .put_u8(mandatory | if avp.vendor == 0 { 0 } else { FLAG_VENDOR });
        // The length, which is known after `fill`.
        self.0.put_uint(0, 3);
        if avp.vendor != 0 {
            self.0.put_u32(avp.vendor);
        }
        fill(self);
        self.set_length(start, 5);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// Messages and AVPs both count their own header, in three octets.
    pub(super) fn set_length(&mut self, start: usize, field: usize) {
        let length = self.0.len() - start;
        (&mut self.0[start + field..]).put_uint(length as u64, 3);
    }
}
