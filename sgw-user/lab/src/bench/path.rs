//! The rows of the forwarding table: each row's traffic, and the gateway's settings for it.

use serde::{Deserialize, Serialize};
use sgw_common::load::{Framing, Route};

use super::{
    load::{Direction, Pattern},
    peers::{Nodes, UE_POOL},
    testbed::APN,
    topology::Net,
};

/// A kind of traffic, and its way through the gateway. Each differs from `Relay` as it says.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Path {
    /// "Plain": untagged GTP-U over IPv4 on both sides, with no options and default settings.
    #[default]
    Relay,
    /// All from `Sequence` to `Ipsec` at once, with UDP checksums.
    Site,
    /// `Site` without the tag, for compared gateways that take none.
    SiteUntagged,
    Sequence,
    /// The PDCP PDU Number extension header.
    Pdcp,
    /// Frames arrive with a VLAN tag and leave without one, which needs no VLAN device.
    Vlan,
    /// 16 prefixes for each side.
    AllowLists,
    Dscp,
    /// Inbound and outbound IPsec policies cover other peers.
    Ipsec,
    /// Usage records are kept, and every bearer is policed but stays below its APN-AMBR.
    Metered,
    Ipv6,
    Breakout,
    Gre,
    /// Users' packets of 1500 bytes, each in two outer fragments.
    Fragments,
    FragmentsIpv6,
    /// Each of two cores has bearers of its own, which the other core had before.
    Moved,
    /// The bearer of rank n gets 1/n of the packets of the first.
    Zipf,
    /// One packet in a hundred needs the slow path.
    Mixed,
    /// No XDP program is on the links.
    Slow,
}

impl Path {
    pub fn label(self) -> &'static str {
        match self {
            Self::Relay => "relay",
            Self::Site => "site",
            Self::SiteUntagged => "site, no VLAN",
            Self::Sequence => "sequence",
            Self::Pdcp => "PDCP",
            Self::Vlan => "VLAN",
            Self::AllowLists => "allow-lists",
            Self::Dscp => "DSCP",
            Self::Ipsec => "IPsec policy",
            Self::Metered => "usage, bit rates",
            Self::Ipv6 => "IPv6",
            Self::Breakout => "breakout",
            Self::Gre => "GRE",
            Self::Fragments => "fragments",
            Self::FragmentsIpv6 => "fragments, IPv6",
            Self::Moved => "moved",
            Self::Zipf => "Zipf",
            Self::Mixed => "1% slow",
            Self::Slow => "slow",
        }
    }

    pub fn is_ipv6(self) -> bool {
        matches!(self, Self::Ipv6 | Self::FragmentsIpv6)
    }

    fn has(self, setting: Self) -> bool {
        self == setting || matches!(self, Self::Site | Self::SiteUntagged)
    }

    /// Whether the gateways of `--compare` get this row. They have the addresses of `Relay`.
    pub fn is_compared(self) -> bool {
        !self.is_ipv6()
            && !matches!(
                self,
                Self::Breakout | Self::Gre | Self::Metered | Self::Slow
            )
    }

    /// Whether the kernel's IP forwarding is measured beside the row.
    pub fn has_kernel_baseline(self) -> bool {
        matches!(
            self,
            Self::Relay | Self::Ipv6 | Self::Breakout | Self::Gre | Self::Slow
        )
    }

    pub fn nodes(self) -> Nodes {
        let (ipv6, pmip) = (self.is_ipv6(), self == Self::Gre);
        let [mme, pgw] = Net::Control.peers(false);
        let [pgw_user, _] = Net::Core.peers(ipv6);
        Nodes {
            s11: Net::Control.gateway(false),
            mme,
            pgw: if pmip { pgw_user } else { pgw },
            pgw_user,
            enbs: Net::Access.peers(ipv6),
            apn: APN.into(),
            pmip,
        }
    }

    /// The addresses and interfaces that follow `sgw run`.
    pub fn arguments(self) -> String {
        let s11 = Net::Control.gateway(false);
        let [s1u, s5u] = [Net::Access, Net::Core].map(|net| net.gateway(self.is_ipv6()));
        let s5c = if self == Self::Gre { s5u } else { s11 };
        let addresses = format!("--s11 {s11} --s5c {s5c} --s1u {s1u} --s5u {s5u}");
        match self {
            Self::Slow => format!("{addresses} --interface {}", Net::Control.interface()),
            _ => addresses,
        }
    }

    /// The row's settings, as flags of `sgw run`.
    pub fn flags(self) -> String {
        let mut flags = Vec::new();
        if self.has(Self::AllowLists) {
            for (flag, net) in [("--allow-s1u", Net::Access), ("--allow-s5u", Net::Core)] {
                let third_bytes = (1..16).map(|n| 16 * n).chain([0]).map(|n| n + net as u8);
                flags.extend(third_bytes.map(|byte| format!("{flag} 198.18.{byte}.0/24")));
            }
        }
        flags.extend(self.has(Self::Dscp).then(|| "--dscp 9=10".to_owned()));
        flags.extend(self.has(Self::Site).then(|| "--udp-checksums".to_owned()));
        flags.extend((self == Self::Metered).then(|| "--enforce-bit-rates all".to_owned()));
        flags.join(" ")
    }

    /// The `ip` commands for the row's IPsec policies, if it has any.
    pub fn ipsec_policies(self) -> Option<&'static str> {
        self.has(Self::Ipsec).then_some(
            "xfrm policy add src 198.18.200.0/24 dir in tmpl proto esp mode transport\n\
             xfrm policy add dst 198.18.200.0/24 dir out tmpl proto esp mode transport",
        )
    }

    pub fn config(self) -> String {
        match self {
            Self::Breakout => {
                format!("[[breakout.apn]]\nname = \"{APN}\"\nipv4-pool = \"{UE_POOL}\"\n")
            }
            _ => String::new(),
        }
    }

    /// The framing to and from the gateway, where the access and the core side have `gtp`.
    pub fn route(self, direction: Direction, gtp: [Framing; 2]) -> Route {
        let sides = match self {
            Self::Breakout => [gtp[0], Framing::Plain],
            Self::Gre => [gtp[0], Framing::Gre4],
            Self::Sequence => [Framing::Sequence4; 2],
            Self::Pdcp => [Framing::Pdcp4; 2],
            Self::Site | Self::SiteUntagged => [Framing::Site4; 2],
            _ => gtp,
        };
        let out = match self {
            Self::Vlan => Framing::TaggedGtp4,
            Self::Site => Framing::TaggedSite4,
            _ => sides[direction.out()],
        };
        Route {
            out,
            back: sides[direction.back()],
        }
    }

    pub fn pattern(self) -> Pattern {
        match self {
            Self::Fragments | Self::FragmentsIpv6 => Pattern::Fragments,
            Self::Mixed => Pattern::Mixed,
            _ => Pattern::Whole,
        }
    }

    /// The pattern of the plain traffic that the row is compared with. Where the generator must
    /// resize the row's frames, it makes the same call for those.
    pub fn plain_pattern(self) -> Pattern {
        match self {
            Self::Breakout | Self::Gre | Self::Vlan | Self::Site => Pattern::Resizing,
            _ => Pattern::Whole,
        }
    }
}
