//! The Router Advertisement that gives a UE its /64 (RFC 4861 4.2, TS 29.061 11.2.1.3).

use std::{
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use bytes::BufMut;
use etherparse::checksum::Sum16BitWords;

const ICMPV6: u8 = 58;
const ROUTER_ADVERTISEMENT: u8 = 134;
const PREFIX_INFORMATION: u8 = 3;
const MTU: u8 = 5;
const RECURSIVE_DNS_SERVER: u8 = 25;
/// The UE makes its addresses from the prefix, which is not on-link.
const AUTONOMOUS: u8 = 0x40;
const FOR_EVER: u32 = u32::MAX;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// The longest that an advertisement can name a router for (RFC 8319).
pub const ROUTER_LIFETIME: Duration = Duration::from_secs(0xffff);

/// What a Router Advertisement tells a UE.
pub struct RouterAdvertisement<'a> {
    /// The router's link-local address.
    pub router: Ipv6Addr,
    /// Any address in the /64.
    pub prefix: Ipv6Addr,
    /// The MTU of the UE's link, if it is to be told.
    pub mtu: Option<u16>,
    /// The DNS servers. IPv4 ones are left out.
    pub dns: &'a [IpAddr],
}

impl RouterAdvertisement<'_> {
    /// The whole IPv6 packet.
    pub fn encode(&self) -> Vec<u8> {
        let mut icmp = self.icmp();
        let length = icmp.len() as u16;
        let checksum = Sum16BitWords::new()
            .add_16bytes(self.router.octets())
            .add_16bytes(ALL_NODES.octets())
            .add_2bytes(length.to_be_bytes())
            .add_2bytes([0, ICMPV6])
            .add_slice(&icmp);
        icmp[2..4].copy_from_slice(&checksum.ones_complement().to_ne_bytes());
        let mut packet = vec![0x60, 0, 0, 0];
        packet.put_u16(length);
        packet.put_slice(&[ICMPV6, 255]);
        packet.put_slice(&self.router.octets());
        packet.put_slice(&ALL_NODES.octets());
        packet.put_slice(&icmp);
        packet
    }

    fn icmp(&self) -> Vec<u8> {
        let mut out = vec![ROUTER_ADVERTISEMENT, 0, 0, 0, 64, 0];
        out.put_u16(ROUTER_LIFETIME.as_secs() as u16);
        out.put_bytes(0, 8);
        out.put_slice(&[PREFIX_INFORMATION, 4, 64, AUTONOMOUS]);
        // The valid and the preferred lifetime, and a reserved field.
        out.put_u32(FOR_EVER);
        out.put_u32(FOR_EVER);
        out.put_u32(0);
        out.put_slice(&self.prefix.octets()[..8]);
        out.put_bytes(0, 8);
        if let Some(mtu) = self.mtu {
            out.put_slice(&[MTU, 1, 0, 0]);
            out.put_u32(mtu.into());
        }
        let servers = self.dns.iter().filter_map(|server| match server {
            IpAddr::V4(_) => None,
            IpAddr::V6(server) => Some(server.octets()),
        });
        let servers: Vec<_> = servers.take(8).collect();
        if !servers.is_empty() {
            out.put_slice(&[RECURSIVE_DNS_SERVER, 1 + 2 * servers.len() as u8, 0, 0]);
            out.put_u32(FOR_EVER);
            out.put_slice(servers.as_flattened());
        }
        out
    }
}
