//! One of the gateway's four addresses, as an IP address or as the name of an interface.

use std::{
    fs,
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

use nix::{ifaddrs::getifaddrs, net::if_::if_nametoindex};
use serde::{Deserialize, Deserializer, de};
use sgw_tunnel::Addresses;

use super::values::{self, OwnAddress};

/// The flags of IPv6 addresses that will not last, or cannot be used: `IFA_F_TEMPORARY`,
/// `IFA_F_DADFAILED` and `IFA_F_DEPRECATED`.
const PASSING: u32 = 0x01 | 0x08 | 0x20;

#[derive(Debug, Clone)]
pub(crate) enum LocalAddress {
    Ip(OwnAddress),
    /// With the addresses that it had when the setting was read.
    Interface(String, Addresses),
}

impl FromStr for LocalAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.parse::<IpAddr>().is_ok() {
            return text.parse().map(Self::Ip);
        }
        let addresses = addresses_of(text).map_err(|error| format!("{text}: {error}"))?;
        if addresses != Addresses::default() {
            Ok(Self::Interface(text.into(), addresses))
        } else if if_nametoindex(text).is_ok() {
            Err(format!(
                "the interface {text} has no address that peers could send to; give it one"
            ))
        } else {
            Err(format!(
                "{text:?} is not an IP address, nor an interface of this host; write one such as \
                 192.0.2.1, 2001:db8::1 or eth0, with no port or prefix length"
            ))
        }
    }
}

/// The interface's primary IPv4 address, and the lowest of its lasting IPv6 addresses.
fn addresses_of(name: &str) -> nix::Result<Addresses> {
    let entries = getifaddrs()?.filter(|entry| entry.interface_name == name);
    let mut v4 = entries.filter_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()));
    // getifaddrs(3) does not tell temporary addresses from others. Without IPv6 there is no file.
    let table = fs::read_to_string("/proc/thread-self/net/if_inet6").unwrap_or_default();
    Ok(Addresses {
        v4: v4.next(),
        v6: lasting_ipv6(&table, name),
    })
}

fn lasting_ipv6(table: &str, name: &str) -> Option<Ipv6Addr> {
    let usable = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let &[address, _index, _length, _scope, flags, device] = &words[..] else {
            return None;
        };
        let address = Ipv6Addr::from_bits(u128::from_str_radix(address, 16).ok()?);
        let lasts = u32::from_str_radix(flags, 16).ok()? & PASSING == 0;
        (device == name && lasts && !address.is_unicast_link_local()).then_some(address)
    };
    table.lines().filter_map(usable).min()
}

impl LocalAddress {
    /// The addresses that a list stands for. One that is written out wins over an interface's of
    /// the same family.
    pub fn resolve(list: &[Self]) -> Result<Addresses, String> {
        let (mut written, mut interface) = (Vec::new(), None);
        for item in list {
            match item {
                Self::Ip(address) => written.push(*address),
                Self::Interface(name, addresses) => {
                    if let Some((other, _)) = interface.replace((name, *addresses)) {
                        return Err(format!("{other} and {name} are two interfaces; give one"));
                    }
                }
            }
        }
        values::check_families(&written)?;
        Ok(super::own(&written).or(interface.map(|it| it.1).unwrap_or_default()))
    }

    pub fn interface(&self) -> Option<&str> {
        match self {
            Self::Ip(_) => None,
            Self::Interface(name, _) => Some(name),
        }
    }
}

impl<'de> Deserialize<'de> for LocalAddress {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        values::from_text(input, "an IP address or an interface's name, in quotes")
    }
}

pub(super) fn local_addresses<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Vec<LocalAddress>, D::Error> {
    let list = values::one_or_many(input)?;
    LocalAddress::resolve(&list).map_err(de::Error::custom)?;
    Ok(list)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_ipv6_address_stands_for_an_interface() {
        let table = "fe800000000000000000000000000001 02 40 20 80     eth0
                     20010db8000000000000000000000009 02 40 00 80     eth0
                     20010db8000000000000000000000007 02 40 00 00     eth0
                     20010db8000000000000000000000002 02 40 00 01     eth0
                     20010db8000000000000000000000003 02 40 00 a0     eth0
                     fe800000000000000000000000000002 03 40 20 80     eth1
                     20010db8000000000000000000000001 04 40 00 80     eth2";
        assert_eq!(lasting_ipv6(table, "eth0"), "2001:db8::7".parse().ok());
        assert_eq!(lasting_ipv6(table, "eth1"), None);
    }
}
