//! The typed values of the IEs that describe bearers, addresses and nodes.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::{IeType, InterfaceType, Value};
use crate::Teid;

/// Defines the value of an IE of one octet: the bits that count, and the values that are valid.
macro_rules! octet {
    ($(#[$doc:meta])* $name:ident, $kind:ident, $mask:literal, $valid:pat) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u8);

        impl Value<'_> for $name {
            const TYPE: IeType = IeType::$kind;
            const FIXED_OCTETS: usize = 1;

            fn decode(value: &[u8]) -> Option<Self> {
                Some(Self(value.first()? & $mask)).filter(|value| matches!(value.0, $valid))
            }

            fn encode(&self, out: &mut Vec<u8>) {
                out.put_u8(self.0);
            }
        }
    };
}

octet! {
    /// The restart counter (8.5).
    Recovery, RECOVERY, 0xff, _
}
octet! {
    /// EPS Bearer ID (8.8). Zero stands for a bearer that the MME has yet to name.
    Ebi, EBI, 0x0f, _
}
octet! {
    /// The radio access technology (8.17).
    RatType, RAT_TYPE, 0xff, 1..
}
octet! {
    /// The kind of payload of a PDN connection (8.34).
    PdnType, PDN_TYPE, 0x07, 1..=5
}
octet! {
    /// The Originating Node (8.65).
    NodeType, NODE_TYPE, 0xff, _
}
octet! {
    /// A set of features (8.83).
    NodeFeatures, NODE_FEATURES, 0xff, _
}
octet! {
    /// Allocation/Retention Priority (8.86).
    Arp, ARP, 0x7d, _
}
octet! {
    /// A duration in one octet (8.87).
    EpcTimer, EPC_TIMER, 0xff, _
}

impl fmt::Display for Ebi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl RatType {
    /// UTRAN (3G).
    pub const UTRAN: Self = Self(1);
    /// GERAN (2G).
    pub const GERAN: Self = Self(2);
    /// Wideband E-UTRAN (LTE).
    pub const EUTRAN: Self = Self(6);
    /// E-UTRAN NB-IoT.
    pub const NB_IOT: Self = Self(8);
    /// LTE-M.
    pub const LTE_M: Self = Self(9);
}

impl PdnType {
    /// IPv4.
    pub const IPV4: Self = Self(1);
    /// IPv6.
    pub const IPV6: Self = Self(2);
    /// Both IPv4 and IPv6.
    pub const IPV4V6: Self = Self(3);
    /// Non-IP: the payload is opaque.
    pub const NON_IP: Self = Self(4);
    /// Ethernet frames.
    pub const ETHERNET: Self = Self(5);
}

impl NodeType {
    /// An MME.
    pub const MME: Self = Self(0);
    /// An S4-SGSN.
    pub const SGSN: Self = Self(1);
}

impl NodeFeatures {
    /// PGW Restart Notification.
    pub const PRN: u8 = 0x01;
    /// Modify Access Bearers Request.
    pub const MABR: u8 = 0x02;
    /// Cellular IoT: NB-IoT, the Non-IP PDN type, S11-U, rate control and extended PCO.
    pub const CIOT: u8 = 0x08;
    /// S1-U path failure notification.
    pub const S1UN: u8 = 0x10;
    /// The Ethernet PDN type.
    pub const ETH: u8 = 0x20;
}

impl Arp {
    /// From the priority level, the pre-emption capability and the pre-emption vulnerability.
    pub fn new(priority: u8, may_preempt: bool, may_be_preempted: bool) -> Self {
        // PCI and PVI are 0 for "enabled" (TS 29.212 5.3.46).
        Self(u8::from(!may_preempt) << 6 | (priority & 0x0f) << 2 | u8::from(!may_be_preempted))
    }

    /// The priority level, from 1, the highest, to 15.
    pub fn priority(self) -> u8 {
        self.0 >> 2 & 0x0f
    }
}

impl EpcTimer {
    /// The seconds in each unit. The units that are not defined count minutes.
    const UNITS: [u64; 7] = [2, 60, 600, 3600, 36000, 60, 60];

    /// How long the timer runs, or `None` if it is infinite.
    pub fn duration(self) -> Option<Duration> {
        let unit = Self::UNITS.get(usize::from(self.0 >> 5))?;
        Some(Duration::from_secs(unit * u64::from(self.0 & 0x1f)))
    }

    /// The shortest timer that lasts this long.
    pub fn at_least(duration: Duration) -> Self {
        let fits = |(unit, &seconds): (u8, &u64)| {
            let count = duration.as_secs().div_ceil(seconds);
            (count < 32).then_some(Self(unit << 5 | count as u8))
        };
        (0..).zip(&Self::UNITS).find_map(fits).unwrap_or(Self(0xe0))
    }
}

/// A Fully Qualified TEID (8.22). It has at least one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fteid {
    /// The interface, and which end of it.
    pub interface: InterfaceType,
    /// The TEID, or over PMIP the GRE key.
    pub teid: Teid,
    /// The IPv4 address.
    pub v4: Option<Ipv4Addr>,
    /// The IPv6 address.
    pub v6: Option<Ipv6Addr>,
}

impl Fteid {
    /// An F-TEID with one address.
    pub fn new(interface: InterfaceType, teid: Teid, address: IpAddr) -> Self {
        let (v4, v6) = match address {
            IpAddr::V4(v4) => (Some(v4), None),
            IpAddr::V6(v6) => (None, Some(v6)),
        };
        Self {
            interface,
            teid,
            v4,
            v6,
        }
    }

    /// The addresses, IPv4 first.
    pub fn addresses(self) -> impl Iterator<Item = IpAddr> + Clone {
        self.v4
            .map(IpAddr::V4)
            .into_iter()
            .chain(self.v6.map(IpAddr::V6))
    }

    /// The first of [`Self::addresses`].
    pub fn address(self) -> IpAddr {
        self.addresses()
            .next()
            .unwrap_or(Ipv4Addr::UNSPECIFIED.into())
    }
}

impl Value<'_> for Fteid {
    const TYPE: IeType = IeType::FTEID;
    const FIXED_OCTETS: usize = 9;

    fn decode(value: &[u8]) -> Option<Self> {
        let (&[flags, a, b, c, d], mut rest) = value.split_first_chunk()?;
        let v4 = take::<4>(&mut rest, flags & 0x80 != 0)?.map(Ipv4Addr::from);
        let v6 = take::<16>(&mut rest, flags & 0x40 != 0)?.map(Ipv6Addr::from);
        let (interface, teid) = (
            InterfaceType(flags & 0x3f),
            Teid(u32::from_be_bytes([a, b, c, d])),
        );
        (flags & 0xc0 != 0).then_some(Self {
            interface,
            teid,
            v4,
            v6,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let families = u8::from(self.v4.is_some()) << 7 | u8::from(self.v6.is_some()) << 6;
        out.put_u8(families | self.interface.0);
        out.put_u32(self.teid.0);
        self.v4.inspect(|v4| out.put_slice(&v4.octets()));
        self.v6.inspect(|v6| out.put_slice(&v6.octets()));
    }
}

/// Takes a field that is there only if `present`. The outer `None` says that it is cut short.
fn take<const N: usize>(bytes: &mut &[u8], present: bool) -> Option<Option<[u8; N]>> {
    if !present {
        return Some(None);
    }
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(Some(*field))
}

/// PDN Address Allocation (8.14). An address that the type does not have is all zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Paa {
    /// Which of the addresses count.
    pub pdn_type: PdnType,
    /// The UE's IPv4 address.
    pub v4: Ipv4Addr,
    /// The prefix, always a /64, and the interface identifier.
    pub v6: Ipv6Addr,
}

impl Paa {
    /// With no address yet, as in a request.
    pub fn unassigned(pdn_type: PdnType) -> Self {
        Self {
            pdn_type,
            v4: Ipv4Addr::UNSPECIFIED,
            v6: Ipv6Addr::UNSPECIFIED,
        }
    }

    /// For the PDN type IPv4.
    pub fn ipv4(v4: Ipv4Addr) -> Self {
        Self {
            v4,
            ..Self::unassigned(PdnType::IPV4)
        }
    }

    /// Whether the PDN type has an IPv4 address.
    pub fn has_v4(self) -> bool {
        matches!(self.pdn_type, PdnType::IPV4 | PdnType::IPV4V6)
    }

    /// Whether the PDN type has an IPv6 prefix.
    pub fn has_v6(self) -> bool {
        matches!(self.pdn_type, PdnType::IPV6 | PdnType::IPV4V6)
    }
}

impl Value<'_> for Paa {
    const TYPE: IeType = IeType::PAA;
    const FIXED_OCTETS: usize = 1;

    fn decode(value: &[u8]) -> Option<Self> {
        let mut paa = Self::unassigned(PdnType::decode(value)?);
        let mut rest = value.get(1..)?;
        if let Some([_prefix_length, v6 @ ..]) = take::<17>(&mut rest, paa.has_v6())? {
            paa.v6 = v6.into();
        }
        if let Some(v4) = take::<4>(&mut rest, paa.has_v4())? {
            paa.v4 = v4.into();
        }
        Some(paa)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.pdn_type.0);
        if self.has_v6() {
            out.put_u8(if self.v6.is_unspecified() { 0 } else { 64 });
            out.extend(self.v6.octets());
        }
        if self.has_v4() {
            out.extend(self.v4.octets());
        }
    }
}

/// Bearer Level Quality of Service (8.15). Rates are in kbit/s, of 40 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct BearerQos {
    /// The Allocation/Retention Priority.
    pub arp: Arp,
    /// The QoS Class Identifier.
    pub qci: u8,
    /// The maximum bit rate from the UE.
    pub mbr_uplink: u64,
    /// The maximum bit rate to the UE.
    pub mbr_downlink: u64,
    /// The guaranteed bit rate from the UE.
    pub gbr_uplink: u64,
    /// The guaranteed bit rate to the UE.
    pub gbr_downlink: u64,
}

impl BearerQos {
    /// The QoS of a bearer without bit rates.
    pub fn non_gbr(qci: u8, arp: Arp) -> Self {
        Self {
            arp,
            qci,
            mbr_uplink: 0,
            mbr_downlink: 0,
            gbr_uplink: 0,
            gbr_downlink: 0,
        }
    }
}

impl Value<'_> for BearerQos {
    const TYPE: IeType = IeType::BEARER_QOS;
    const FIXED_OCTETS: usize = 22;

    fn decode(value: &[u8]) -> Option<Self> {
        let value: &[u8; 22] = value.first_chunk()?;
        let rate = |at: usize| {
            value[at..at + 5]
                .iter()
                .fold(0, |n, &b| n << 8 | u64::from(b))
        };
        Some(Self {
            arp: Arp::decode(value)?,
            qci: value[1],
            mbr_uplink: rate(2),
            mbr_downlink: rate(7),
            gbr_uplink: rate(12),
            gbr_downlink: rate(17),
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&[self.arp.0, self.qci]);
        for rate in [
            self.mbr_uplink,
            self.mbr_downlink,
            self.gbr_uplink,
            self.gbr_downlink,
        ] {
            out.put_uint(rate, 5);
        }
    }
}

/// Aggregate Maximum Bit Rate, in kbit/s (8.7).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ambr {
    /// From the UE.
    pub uplink: u32,
    /// To the UE.
    pub downlink: u32,
}

impl Value<'_> for Ambr {
    const TYPE: IeType = IeType::AMBR;
    const FIXED_OCTETS: usize = 8;

    fn decode(value: &[u8]) -> Option<Self> {
        let both = u64::from_be_bytes(*value.first_chunk()?);
        Some(Self {
            uplink: (both >> 32) as u32,
            downlink: both as u32,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.uplink);
        out.put_u32(self.downlink);
    }
}

/// The Charging ID (8.29).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChargingId(pub u32);

impl Value<'_> for ChargingId {
    const TYPE: IeType = IeType::CHARGING_ID;
    const FIXED_OCTETS: usize = 4;

    fn decode(value: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(*value.first_chunk()?)))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.0);
    }
}

/// The IP Address IE (8.9).
impl Value<'_> for IpAddr {
    const TYPE: IeType = IeType::IP_ADDRESS;
    const FIXED_OCTETS: usize = 4;

    fn decode(value: &[u8]) -> Option<Self> {
        let v4 = <[u8; 4]>::try_from(value).map(Self::from);
        v4.or(<[u8; 16]>::try_from(value).map(Self::from)).ok()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::V4(v4) => out.put_slice(&v4.octets()),
            Self::V6(v6) => out.put_slice(&v6.octets()),
        }
    }
}
