//! A packet filter, and its text form, the IPFilterRule (RFC 6733 4.3.1, TS 29.212 5.4.2).

use std::{
    fmt,
    iter::Peekable,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// How many ports or ranges one side of a rule may list.
const MAX_PORTS: usize = 4;

/// Which way a packet goes. The numbers are those of both a TFT and Flow-Direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// Towards the UE.
    Downlink = 1,
    /// From the UE.
    Uplink = 2,
    /// Either way.
    #[default]
    Both = 3,
}

impl Direction {
    /// The direction with this number, if there is one.
    pub fn from_number(number: u32) -> Option<Self> {
        let all = [Self::Downlink, Self::Uplink, Self::Both];
        all.into_iter().find(|&known| known as u32 == number)
    }
}

/// A packet filter. "Local" is the UE's end, whichever way the packet goes. A field that is `None`
/// matches anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PacketFilter {
    /// The packets that the filter applies to.
    pub direction: Direction,
    /// The network of the other end.
    pub remote: Option<IpNet>,
    /// The IP protocol number.
    pub protocol: Option<u8>,
    /// The lowest and the highest port of the other end.
    pub remote_ports: Option<(u16, u16)>,
    /// The lowest and the highest port of the UE.
    pub local_ports: Option<(u16, u16)>,
    /// Value and mask of the type of service or traffic class.
    pub tos: Option<(u8, u8)>,
}

/// Text that is no IPFilterRule, or one that a TFT cannot express.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected}, found {found:?}")]
pub struct FilterError {
    expected: &'static str,
    found: String,
}

impl PacketFilter {
    /// Reads `permit out PROTOCOL from REMOTE [PORTS] to UE [PORTS]`, which is downlink, or the
    /// same with `in` and the ends swapped. A list of ports gives a filter for each.
    pub fn parse_rule(rule: &str) -> Result<Vec<Self>, FilterError> {
        let mut words = Words(rule.split_ascii_whitespace().peekable());
        words.keyword("permit")?;
        let direction = words.next("out or in", |word| match word {
            "out" => Some(Direction::Downlink),
            "in" => Some(Direction::Uplink),
            _ => None,
        })?;
        let protocol = words.next("ip, tcp, udp, icmp or a protocol number", protocol)?;
        let (from, to) = (words.end("from")?, words.end("to")?);
        words.next("the end of the rule", |word| word.is_empty().then_some(()))?;
        let (remote, local) = match direction {
            Direction::Uplink => (to, from),
            _ => (from, to),
        };
        // The UE's own address tells no more than the family.
        let network = remote
            .network
            .or(local.network.map(|own| everywhere(own.addr())));
        let mut filters = Vec::new();
        for &remote_ports in &remote.ports {
            filters.extend(local.ports.iter().map(|&local_ports| Self {
                direction,
                remote: network,
                protocol,
                remote_ports,
                local_ports,
                tos: None,
            }));
        }
        // A filter in a TFT needs a component, so one for everything is one for each family.
        if let [only] = filters[..]
            && only
                == (Self {
                    direction,
                    ..Self::default()
                })
        {
            let families = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
            let of_family = |family| Self {
                remote: Some(everywhere(family)),
                ..only
            };
            return Ok(families.map(of_family).to_vec());
        }
        Ok(filters)
    }
}

/// The IPFilterRule, without the direction and the type of service, which have AVPs of their own.
impl fmt::Display for PacketFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports = |ports| match ports {
            None => String::new(),
            Some((first, last)) if first == last => format!(" {first}"),
            Some((first, last)) => format!(" {first}-{last}"),
        };
        let protocol = self
            .protocol
            .map_or("ip".into(), |number| number.to_string());
        let remote = self
            .remote
            .map_or("any".into(), |network| network.to_string());
        let (from, to) = (ports(self.remote_ports), ports(self.local_ports));
        write!(f, "permit out {protocol} from {remote}{from} to any{to}")
    }
}

fn everywhere(family: IpAddr) -> IpNet {
    IpNet::new_assert(family, 0).trunc()
}

/// One side of a rule.
struct End {
    network: Option<IpNet>,
    ports: Vec<Option<(u16, u16)>>,
}

struct Words<'a>(Peekable<std::str::SplitAsciiWhitespace<'a>>);

impl Words<'_> {
    fn next<T>(
        &mut self,
        expected: &'static str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, FilterError> {
        let word = self.0.next().unwrap_or_default();
        read(word).ok_or_else(|| FilterError {
            expected,
            found: word.chars().take(64).collect(),
        })
    }

    fn keyword(&mut self, keyword: &'static str) -> Result<(), FilterError> {
        self.next(keyword, |word| (word == keyword).then_some(()))
    }

    fn end(&mut self, keyword: &'static str) -> Result<End, FilterError> {
        self.keyword(keyword)?;
        let network = self.next("any, an address or a network", network)?;
        let is_number = |word: &&str| word.starts_with(|c: char| c.is_ascii_digit());
        let ports = if self.0.peek().is_some_and(is_number) {
            self.next("up to four ports or ranges, such as 80,5000-5010", ports)?
        } else {
            vec![None]
        };
        Ok(End { network, ports })
    }
}

fn protocol(word: &str) -> Option<Option<u8>> {
    match word {
        "ip" => Some(None),
        "icmp" => Some(Some(1)),
        "tcp" => Some(Some(6)),
        "udp" => Some(Some(17)),
        number => number.parse().ok().map(Some),
    }
}

fn network(word: &str) -> Option<Option<IpNet>> {
    if matches!(word, "any" | "assigned") {
        return Some(None);
    }
    let host = || word.parse::<IpAddr>().map(IpNet::from).ok();
    let network = word.parse::<IpNet>().ok().or_else(host)?;
    Some(Some(network.trunc()))
}

fn ports(word: &str) -> Option<Vec<Option<(u16, u16)>>> {
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let (first, last) = (first.parse().ok()?, last.parse().ok()?);
        (first <= last).then_some(Some((first, last)))
    };
    let list: Vec<_> = word
        .split(',')
        .take(MAX_PORTS + 1)
        .map(range)
        .collect::<Option<_>>()?;
    (list.len() <= MAX_PORTS).then_some(list)
}
