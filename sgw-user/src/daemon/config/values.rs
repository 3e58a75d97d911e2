//! The kinds of value that settings have. Each reads the same from a flag and from the file.

use std::{fmt, marker::PhantomData, net::IpAddr, str::FromStr, time::Duration};

use ipnet::IpNet;
use serde::{
    Deserialize, Deserializer,
    de::{self, IntoDeserializer, SeqAccess, Visitor, value::SeqAccessDeserializer},
};
use sgw_control::PgwChoice;
use sgw_wire::gtpv2::Apn;

/// Gives types the `Deserialize` that goes with their `FromStr`.
macro_rules! deserialize_from_text {
    ($($type:ty: $expected:literal),*) => {$(
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                from_text(input, $expected)
            }
        }
    )*};
}

deserialize_from_text! {
    OwnAddress: "an IP address in quotes",
    Network: "a network in quotes, such as \"10.0.0.0/24\"",
    Listen: "an address and port in quotes, such as \"127.0.0.1:9090\"",
    Pgw: "\"APN=IP\", or an IP address in quotes",
    Span: "a time in quotes, such as \"2s\"",
    Size: "a size in quotes, such as \"64MiB\"",
    Marking: "\"QCI=DSCP\""
}

pub(super) fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    input: D,
    expected: &'static str,
) -> Result<T, D::Error> {
    input.deserialize_any(Text(expected, PhantomData))
}

/// Reads a string or a whole number with `FromStr`.
struct Text<T>(&'static str, PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.trim().parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// One of our addresses: unicast and not link-local, so that peers can send to it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OwnAddress(pub IpAddr);

impl FromStr for OwnAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse::<IpAddr>().map_err(|_| {
            format!(
                "{text:?} is not an IP address; write one such as 192.0.2.1 or 2001:db8::1, \
                 with no port or prefix length"
            )
        })?;
        let address = address.to_canonical();
        let of_a_link = match address {
            IpAddr::V4(v4) => v4.is_broadcast(),
            IpAddr::V6(v6) => v6.is_unicast_link_local(),
        };
        if of_a_link || address.is_unspecified() || address.is_multicast() {
            return Err(format!(
                "{address} cannot go into an F-TEID; give the address that peers are to send to"
            ));
        }
        Ok(Self(address))
    }
}

/// A network, or one address.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let host = |_| text.parse::<IpAddr>().map(IpNet::from);
        match text.parse().or_else(host) {
            Ok(network) => Ok(Self(network.trunc())),
            Err(_) => Err(format!(
                "{text:?} is not a network; write one such as 10.0.0.0/24 or 2001:db8::/32"
            )),
        }
    }
}

/// Where a server listens.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Listen(pub std::net::SocketAddr);

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| {
            format!("{text:?} is not ADDR:PORT; write one such as 127.0.0.1:9090 or [::1]:9090")
        })
    }
}

/// A length of time, or zero for "off".
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span(pub Duration);

impl Span {
    /// No timer needs more, and adding this much to an `Instant` cannot overflow.
    const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);

    pub fn unless_off(self) -> Option<Duration> {
        Some(self.0).filter(|time| !time.is_zero())
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        match humantime::parse_duration(if lower == "off" { "0s" } else { &lower }) {
            Ok(time) if time <= Self::LONGEST => Ok(Self(time)),
            Ok(_) => Err(format!("{text} is too long; the most is 30days")),
            Err(_) if text.parse::<u64>().is_ok() => Err(format!(
                "{text} needs a unit; write \"{text}s\" or \"{text}ms\""
            )),
            Err(_) => Err(format!(
                "{text:?} is not a time; write one such as \"500ms\", \"2s\" or \"5min\""
            )),
        }
    }
}

/// A length of time that cannot be off.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "Span")]
pub(crate) struct Timeout(pub Duration);

impl TryFrom<Span> for Timeout {
    type Error = String;

    fn try_from(span: Span) -> Result<Self, String> {
        let time = Some(span.0).filter(|time| time.as_millis() > 0);
        time.map(Self)
            .ok_or_else(|| "this cannot be off; write \"1ms\" or more".into())
    }
}

impl FromStr for Timeout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<Span>()?.try_into()
    }
}

/// A number of bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Size(pub usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.trim_end_matches(char::is_alphabetic);
        let unit = match &*text[digits.len()..].to_lowercase() {
            "" | "b" => Some(1),
            "k" | "kib" => Some(1 << 10),
            "m" | "mib" => Some(1 << 20),
            "g" | "gib" => Some(1 << 30),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            _ => None,
        };
        let bytes = unit.and_then(|unit| digits.trim().parse::<usize>().ok()?.checked_mul(unit));
        bytes
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a size; write one such as \"64MiB\""))
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ranged<const MIN: u32, const MAX: u32 = { u32::MAX }>(pub u32);

impl<const MIN: u32, const MAX: u32> FromStr for Ranged<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|n| (MIN..=MAX).contains(n));
        number
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a whole number from {MIN} to {MAX}"))
    }
}

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Ranged<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Text("a whole number, with no separators", PhantomData))
    }
}

/// The DSCP for bearers of a QCI.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Marking {
    pub qci: u8,
    pub dscp: u8,
}

impl FromStr for Marking {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let marking = text.split_once('=').and_then(|(qci, dscp)| {
            let qci = qci.trim().parse().ok().filter(|&qci| qci > 0)?;
            let dscp = dscp.trim().parse().ok().filter(|&dscp| dscp < 64)?;
            Some(Self { qci, dscp })
        });
        marking.ok_or_else(|| {
            format!("{text:?} is not QCI=DSCP, with a DSCP up to 63; write one such as \"1=46\"")
        })
    }
}

/// The PGW for one APN, or without an APN for all others.
#[derive(Debug, Clone)]
pub(crate) struct Pgw(pub PgwChoice);

impl FromStr for Pgw {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (apn, address) = text.split_once('=').unwrap_or(("*", text));
        let OwnAddress(address) = address.trim().parse()?;
        let apn = Some(apn.trim().to_ascii_lowercase()).filter(|apn| apn != "*");
        let is_label = |label: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
            (1..64).contains(&label.len()) && label.chars().all(is_allowed)
        };
        match apn {
            Some(apn) if apn.len() >= Apn::MAX_OCTETS || !apn.split('.').all(is_label) => {
                Err(format!(
                    "{apn:?} is not an APN; write one such as \"ims=192.0.2.1\", or the address alone"
                ))
            }
            apn => Ok(Self(PgwChoice { apn, address })),
        }
    }
}

/// Reads a list, or one string as a list of one.
pub(crate) fn one_or_many<'de, D, T>(input: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a value in quotes, or a [list] of them")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
            T::deserialize(text.into_deserializer()).map(|one| vec![one])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(list))
        }
    }

    input.deserialize_any(List(PhantomData))
}

pub(super) fn check_families(addresses: &[OwnAddress]) -> Result<(), String> {
    for (at, OwnAddress(second)) in addresses.iter().enumerate() {
        let same_family = |other: &&OwnAddress| other.0.is_ipv4() == second.is_ipv4();
        if let Some(OwnAddress(first)) = addresses[..at].iter().find(same_family) {
            return Err(format!(
                "{first} and {second} are of one family; give at most one IPv4 and one IPv6 address"
            ));
        }
    }
    Ok(())
}

pub(super) fn one_of_each_family<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Vec<OwnAddress>, D::Error> {
    let addresses = one_or_many(input)?;
    check_families(&addresses).map_err(de::Error::custom)?;
    Ok(addresses)
}
