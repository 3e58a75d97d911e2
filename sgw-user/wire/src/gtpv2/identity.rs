//! IEs that name a subscriber, a network or a set of sessions.

use std::{fmt, net::IpAddr, str::FromStr};

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::{IeType, Value};

/// Up to 16 digits in TBCD, padded with ones. `KIND` is the type of the IE that holds them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digits<const KIND: u8>([u8; 8]);

/// The IMSI (8.3).
pub type Imsi = Digits<1>;
/// The IMEI or IMEISV (8.10).
pub type Mei = Digits<75>;
/// The MSISDN, in international form (8.11).
pub type Msisdn = Digits<76>;

impl<const KIND: u8> Digits<KIND> {
    /// The digits in TBCD, padded with ones.
    pub fn octets(self) -> [u8; 8] {
        self.0
    }

    /// The inverse of [`Self::octets`].
    pub fn from_octets(octets: [u8; 8]) -> Self {
        Self(octets)
    }

    fn nibbles(self) -> impl Iterator<Item = u8> {
        self.0
            .into_iter()
            .flat_map(|octet| [octet & 0x0f, octet >> 4])
    }
}

impl Mei {
    /// The TAC and serial number: the first 14 digits, without check digit or software version.
    pub fn equipment(mut self) -> Self {
        self.0[7] = 0xff;
        self
    }
}

impl<const KIND: u8> Value<'_> for Digits<KIND> {
    const TYPE: IeType = IeType(KIND);
    const FIXED_OCTETS: usize = 1;

    fn decode(value: &[u8]) -> Option<Self> {
        let mut digits = Self([0xff; 8]);
        digits.0.get_mut(..value.len())?.copy_from_slice(value);
        let count = digits.nibbles().take_while(|&nibble| nibble <= 9).count();
        let padded = digits.nibbles().skip(count).all(|nibble| nibble == 0x0f);
        (count > 0 && padded).then_some(digits)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0.iter().take_while(|&&octet| octet != 0xff));
    }
}

impl<const KIND: u8> FromStr for Digits<KIND> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let most = if IeType(KIND) == IeType::IMSI { 15 } else { 16 };
        if !(1..=most).contains(&text.len()) || !text.bytes().all(|c| c.is_ascii_digit()) {
            return Err(format!("an {} is 1 to {most} digits", IeType(KIND)));
        }
        let nibble = |at: usize| text.as_bytes().get(at).map_or(0x0f, |digit| digit - b'0');
        Ok(Self(std::array::from_fn(|at| {
            nibble(2 * at) | nibble(2 * at + 1) << 4
        })))
    }
}

impl<const KIND: u8> fmt::Display for Digits<KIND> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = self.nibbles().take_while(|&nibble| nibble <= 9);
        digits.try_for_each(|digit| write!(f, "{digit}"))
    }
}

impl<const KIND: u8> fmt::Debug for Digits<KIND> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An Access Point Name as it is on the wire: labels, each after its length (8.6).
///
/// It displays with dots, and with anything but printable ASCII escaped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Apn<'a>(pub &'a [u8]);

impl<'a> Apn<'a> {
    /// The longest APN (TS 23.003 9.1).
    pub const MAX_OCTETS: usize = 100;

    /// The wire form of a dotted name.
    pub fn encode_name(name: &str) -> Vec<u8> {
        let labelled = |label: &str| [&[label.len() as u8], label.as_bytes()].concat();
        name.split('.').flat_map(labelled).collect()
    }

    /// The labels, without their lengths. A last label that overruns the value is cut short.
    pub fn labels(self) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (&length, body) = rest.split_first()?;
            let (label, next) = body.split_at(body.len().min(length.into()));
            rest = next;
            Some(label)
        })
    }

    /// Whether the two have the same Network Identifier, in any case, with or without an Operator
    /// Identifier.
    pub fn same_network(self, other: Apn<'_>) -> bool {
        self.network().eq_ignore_ascii_case(other.network())
    }

    /// The wire form of the Network Identifier, which never ends in `.gprs` (TS 23.003 9.1.1).
    fn network(self) -> &'a [u8] {
        let labels = self.labels().count();
        let is_gprs = |label: &[u8]| label.eq_ignore_ascii_case(b"gprs");
        if labels <= 3 || !self.labels().last().is_some_and(is_gprs) {
            return self.0;
        }
        let kept = self.labels().take(labels - 3);
        &self.0[..kept.map(|label| 1 + label.len()).sum()]
    }

    /// Whether the Network Identifier is `name`, in any case. An Operator Identifier
    /// (`.mncXXX.mccYYY.gprs`) may follow it.
    pub fn is(self, name: &str) -> bool {
        let mut labels = self.labels();
        let mut wanted = name.as_bytes().split(|&c| c == b'.');
        wanted.all(|want| {
            labels
                .next()
                .is_some_and(|label| label.eq_ignore_ascii_case(want))
        }) && match (labels.next(), labels.nth(1), labels.next()) {
            (None, ..) => true,
            (_, Some(last), None) => last.eq_ignore_ascii_case(b"gprs"),
            _ => false,
        }
    }
}

impl<'a> Value<'a> for Apn<'a> {
    const TYPE: IeType = IeType::APN;
    const FIXED_OCTETS: usize = 0;

    fn decode(value: &'a [u8]) -> Option<Self> {
        (value.len() <= Self::MAX_OCTETS).then_some(Self(value))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(self.0);
    }
}

impl fmt::Display for Apn<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.labels().enumerate().try_for_each(|(index, label)| {
            write!(
                f,
                "{}{}",
                if index == 0 { "" } else { "." },
                label.escape_ascii()
            )
        })
    }
}

/// One or more PDN connection sets of one node (8.62).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FqCsid<'a> {
    node_type: u8,
    node: &'a [u8],
    csids: &'a [u8],
}

impl FqCsid<'_> {
    /// The value of the IE for one set of the node with this address.
    pub fn encode_one(node: IpAddr, csid: u16) -> Vec<u8> {
        let csid = csid.to_be_bytes();
        match node {
            IpAddr::V4(v4) => [&[0x01], &v4.octets()[..], &csid].concat(),
            IpAddr::V6(v6) => [&[0x11], &v6.octets()[..], &csid].concat(),
        }
    }

    /// The Node-ID, unless it is one of those that are no IP address.
    pub fn node_address(self) -> Option<IpAddr> {
        match self.node_type {
            0 => <[u8; 4]>::try_from(self.node).ok().map(IpAddr::from),
            _ => <[u8; 16]>::try_from(self.node).ok().map(IpAddr::from),
        }
    }

    /// Whether the two name a set in common.
    pub fn overlaps(self, other: FqCsid<'_>) -> bool {
        (self.node_type, self.node) == (other.node_type, other.node)
            && self
                .csids
                .chunks(2)
                .any(|csid| other.csids.chunks(2).any(|c| c == csid))
    }
}

impl<'a> Value<'a> for FqCsid<'a> {
    const TYPE: IeType = IeType::FQ_CSID;
    const FIXED_OCTETS: usize = 7;

    fn decode(value: &'a [u8]) -> Option<Self> {
        let (&first, rest) = value.split_first()?;
        let node_type = first >> 4;
        let (node, rest) = rest.split_at_checked(*[4, 16, 4].get(usize::from(node_type))?)?;
        let csids = rest.get(..2 * usize::from(first & 0x0f))?;
        Some(Self {
            node_type,
            node,
            csids,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.node_type << 4 | (self.csids.len() / 2) as u8);
        out.put_slice(self.node);
        out.put_slice(self.csids);
    }
}
