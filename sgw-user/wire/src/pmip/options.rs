//! Mobility options.

use std::{
    borrow::Cow,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use bytes::BufMut;

use super::{AccessType, Error, Handoff, Vendor};
use crate::gtpv2::{Imsi, Value};

const PAD1: u8 = 0;
const PADN: u8 = 1;
const MN_IDENTIFIER: u8 = 8;
const VENDOR_SPECIFIC: u8 = 19;
const SERVICE_SELECTION: u8 = 20;
const HOME_NETWORK_PREFIX: u8 = 22;
const HANDOFF_INDICATOR: u8 = 23;
const ACCESS_TECHNOLOGY_TYPE: u8 = 24;
const LINK_LOCAL_ADDRESS: u8 = 26;
const TIMESTAMP: u8 = 27;
const RESTART_COUNTER: u8 = 28;
const GRE_KEY: u8 = 33;
const IPV4_HOME_ADDRESS_REQUEST: u8 = 36;
const IPV4_HOME_ADDRESS_REPLY: u8 = 37;
const IPV4_DEFAULT_ROUTER: u8 = 38;
const LMA_USER_PLANE_ADDRESS: u8 = 59;

const NAI: u8 = 1;
const VENDOR_3GPP: [u8; 4] = 10415_u32.to_be_bytes();
/// What fits in one vendor-specific option. More goes on in the next, by the M flag.
const MAX_FRAGMENT: usize = 248;

/// Seconds since 1970 in the upper 48 bits, and their fraction in the lower 16 (RFC 5213 8.8).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl From<Duration> for Timestamp {
    fn from(since_1970: Duration) -> Self {
        let fraction = (u64::from(since_1970.subsec_micros()) << 16) / 1_000_000;
        Self(since_1970.as_secs() << 16 | fraction)
    }
}

/// The IPv4 Home Address Reply (RFC 5844 3.3.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ipv4Reply {
    /// The status. From 128 up it is a refusal.
    pub status: u8,
    /// The UE's address.
    pub address: Ipv4Addr,
}

/// The options that we know. Others are skipped, and of a repeated one the first counts.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Options<'a> {
    /// The Mobile Node Identifier.
    pub nai: Option<&'a [u8]>,
    /// The Service Selection: an APN, as labels.
    pub apn: Option<&'a [u8]>,
    /// The Home Network Prefix, a /64, with the UE's interface identifier. Zeros ask for one.
    pub prefix: Option<Ipv6Addr>,
    /// The MAG's address on the UE's link. Zeros ask for one.
    pub link_local: Option<Ipv6Addr>,
    /// The Handoff Indicator.
    pub handoff: Option<Handoff>,
    /// The Access Technology Type.
    pub access: Option<AccessType>,
    /// The Timestamp, which orders updates from different MAGs.
    pub timestamp: Option<Timestamp>,
    /// The Restart Counter of a Heartbeat Response.
    pub restart_counter: Option<u32>,
    /// The GRE key with which the sender wants to receive.
    pub gre_key: Option<u32>,
    /// The IPv4 Home Address Request. Zeros ask for any address.
    pub ipv4_request: Option<Ipv4Addr>,
    /// The IPv4 Home Address Reply.
    pub ipv4_reply: Option<Ipv4Reply>,
    /// The IPv4 Default-Router Address.
    pub ipv4_router: Option<Ipv4Addr>,
    /// Where the LMA wants GRE, if not on its signalling address (RFC 7389).
    pub user_plane: Option<IpAddr>,
    /// 3GPP's options, with their fragments joined.
    pub vendor: Vec<(Vendor, Cow<'a, [u8]>)>,
}

impl<'a> Options<'a> {
    /// The value of the 3GPP option of this subtype.
    pub fn vendor(&self, kind: Vendor) -> Option<&[u8]> {
        let found = self.vendor.iter().find(|(other, _)| *other == kind);
        found.map(|(_, value)| &**value)
    }

    pub(super) fn parse(mut bytes: &'a [u8]) -> Result<Self, Error> {
        let mut options = Self::default();
        let mut continued = false;
        while let Some((&kind, rest)) = bytes.split_first() {
            bytes = rest;
            if kind == PAD1 {
                continue;
            }
            let (&length, rest) = rest.split_first().ok_or(Error::Option(kind))?;
            let (value, rest) = rest
                .split_at_checked(length.into())
                .ok_or(Error::Option(kind))?;
            bytes = rest;
            match (kind, value.strip_prefix(&VENDOR_3GPP)) {
                (VENDOR_SPECIFIC, Some(value)) => options.add_fragment(value, &mut continued),
                _ => options.add(kind, value),
            }
            .ok_or(Error::Option(kind))?;
        }
        Ok(options)
    }

    /// `None` if the value has the wrong length.
    fn add(&mut self, kind: u8, value: &'a [u8]) -> Option<()> {
        fn first<T>(field: &mut Option<T>, value: T) {
            field.get_or_insert(value);
        }
        fn after<const N: usize>(skip: usize, value: &[u8]) -> Option<[u8; N]> {
            value.get(skip..)?.try_into().ok()
        }
        match kind {
            MN_IDENTIFIER if *value.first()? == NAI => first(&mut self.nai, &value[1..]),
            SERVICE_SELECTION => first(&mut self.apn, value),
            HOME_NETWORK_PREFIX => first(&mut self.prefix, after::<16>(2, value)?.into()),
            LINK_LOCAL_ADDRESS => first(&mut self.link_local, after::<16>(0, value)?.into()),
            HANDOFF_INDICATOR => first(&mut self.handoff, Handoff(after::<1>(1, value)?[0])),
            ACCESS_TECHNOLOGY_TYPE => first(&mut self.access, AccessType(after::<1>(1, value)?[0])),
            TIMESTAMP => first(
                &mut self.timestamp,
                Timestamp(u64::from_be_bytes(after(0, value)?)),
            ),
            RESTART_COUNTER => first(
                &mut self.restart_counter,
                u32::from_be_bytes(after(0, value)?),
            ),
            // Without a key the option asks for GRE alone (RFC 5845 6.1).
            GRE_KEY if value.len() == 2 => {}
            GRE_KEY => first(&mut self.gre_key, u32::from_be_bytes(after(2, value)?)),
            IPV4_HOME_ADDRESS_REQUEST => {
                first(&mut self.ipv4_request, after::<4>(2, value)?.into())
            }
            IPV4_HOME_ADDRESS_REPLY => {
                let address = after::<4>(2, value)?.into();
                first(
                    &mut self.ipv4_reply,
                    Ipv4Reply {
                        status: value[0],
                        address,
                    },
                );
            }
            IPV4_DEFAULT_ROUTER => first(&mut self.ipv4_router, after::<4>(2, value)?.into()),
            LMA_USER_PLANE_ADDRESS if value.len() > 2 => {
                first(&mut self.user_plane, IpAddr::decode(&value[2..])?);
            }
            _ => {}
        }
        Some(())
    }

    fn add_fragment(&mut self, value: &'a [u8], continued: &mut bool) -> Option<()> {
        let (&[kind, flags], data) = value.split_first_chunk()?;
        match self.vendor.last_mut() {
            Some((last, so_far)) if *continued && last.0 == kind => so_far.to_mut().extend(data),
            _ => self.vendor.push((Vendor(kind), data.into())),
        }
        *continued = flags & 1 != 0;
        Some(())
    }

    /// Each option is aligned as its RFC asks, counting from the start of `out`.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, (step, offset): (usize, usize), head: &[u8], value: &[u8]| {
            pad(out, step, offset);
            let value = &value[..value.len().min(255 - head.len())];
            out.put_slice(&[kind, (head.len() + value.len()) as u8]);
            out.put_slice(head);
            out.put_slice(value);
        };
        let length = |unspecified: bool, bits: u8| if unspecified { 0 } else { bits };
        let anywhere = (1, 0);
        self.nai
            .inspect(|nai| put(MN_IDENTIFIER, anywhere, &[NAI], nai));
        self.apn
            .inspect(|apn| put(SERVICE_SELECTION, anywhere, &[], apn));
        self.handoff
            .inspect(|hi| put(HANDOFF_INDICATOR, anywhere, &[0], &[hi.0]));
        self.access
            .inspect(|att| put(ACCESS_TECHNOLOGY_TYPE, anywhere, &[0], &[att.0]));
        self.prefix.inspect(|prefix| {
            let head = [0, length(prefix.is_unspecified(), 64)];
            put(HOME_NETWORK_PREFIX, (8, 4), &head, &prefix.octets());
        });
        self.link_local
            .inspect(|own| put(LINK_LOCAL_ADDRESS, (8, 6), &[], &own.octets()));
        self.timestamp
            .inspect(|time| put(TIMESTAMP, (8, 2), &[], &time.0.to_be_bytes()));
        self.restart_counter
            .inspect(|n| put(RESTART_COUNTER, (4, 2), &[], &n.to_be_bytes()));
        self.gre_key
            .inspect(|key| put(GRE_KEY, (4, 0), &[0, 0], &key.to_be_bytes()));
        self.ipv4_request.inspect(|address| {
            let head = [length(address.is_unspecified(), 32) << 2, 0];
            put(IPV4_HOME_ADDRESS_REQUEST, (4, 0), &head, &address.octets());
        });
        self.ipv4_reply.inspect(|reply| {
            let head = [reply.status, 32 << 2];
            put(
                IPV4_HOME_ADDRESS_REPLY,
                (4, 0),
                &head,
                &reply.address.octets(),
            );
        });
        self.ipv4_router
            .inspect(|to| put(IPV4_DEFAULT_ROUTER, (4, 0), &[0, 0], &to.octets()));
        self.user_plane.inspect(|address| {
            let mut octets = Vec::new();
            address.encode(&mut octets);
            put(LMA_USER_PLANE_ADDRESS, (8, 2), &[0, 0], &octets);
        });
        for (kind, value) in &self.vendor {
            let count = value.len().div_ceil(MAX_FRAGMENT).max(1);
            for index in 0..count {
                let [a, b, c, d] = VENDOR_3GPP;
                let head = [a, b, c, d, kind.0, u8::from(index + 1 < count)];
                let fragment = value.chunks(MAX_FRAGMENT).nth(index).unwrap_or_default();
                put(VENDOR_SPECIFIC, (4, 2), &head, fragment);
            }
        }
    }
}

/// Pads until the length is `offset` more than a multiple of `step`.
pub(super) fn pad(out: &mut Vec<u8>, step: usize, offset: usize) {
    match (step + offset - out.len() % step) % step {
        0 => {}
        1 => out.put_u8(PAD1),
        missing => {
            out.put_slice(&[PADN, missing as u8 - 2]);
            out.put_bytes(0, missing - 2);
        }
    }
}

/// The Mobile Node Identifier of a subscriber (TS 23.003 19.3.2, without the leading digit).
///
/// An IMSI does not say how long its MNC is. `serving`, the serving network's MCC and MNC, tells
/// for a subscriber at home; for a visitor we go by the custom of the country.
pub fn nai(imsi: Imsi, serving: Option<&str>) -> String {
    let imsi = imsi.to_string();
    let mcc = imsi.get(..3).unwrap_or("000");
    let three_digits = matches!(
        mcc.parse(),
        Ok(302 | 310..=316 | 334..=360 | 365 | 405 | 708 | 722 | 732)
    );
    let at_home = serving.filter(|plmn| imsi.starts_with(plmn));
    let end = at_home.map_or(5 + usize::from(three_digits), str::len);
    let mnc = imsi.get(3..end).unwrap_or_default();
    format!("{imsi}@nai.epc.mnc{mnc:0>3}.mcc{mcc}.3gppnetwork.org")
}
