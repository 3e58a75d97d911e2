//! Numbers, addresses and the values of IEs, which several kinds of record hold.

use std::{
    net::{self, Ipv4Addr, Ipv6Addr, SocketAddrV4, SocketAddrV6},
    time::Duration,
};

use ipnet::{Ipv4Net, Ipv6Net};
use sgw_wire::{Teid, gtpv2, pmip};

use super::*;
use crate::clock::Time;

/// Has a stored integer hold the in-memory types that wrap one.
macro_rules! newtypes {
    ($stored:ty: $($memory:path),*) => {
        conversions! { $($stored, for $memory: |value| value.0, $memory;)* }
    };
}

newtypes!(u8: gtpv2::Arp, gtpv2::Cause, gtpv2::Ebi, gtpv2::MessageType, gtpv2::NodeFeatures);
newtypes!(u8: gtpv2::PdnType, gtpv2::RatType, pmip::Handoff, pmip::Vendor);
newtypes!(u32: Teid, gtpv2::Sequence);
newtypes!(u64: Time);

conversions! {
    [u8; 8], for gtpv2::Imsi: |imsi| imsi.octets(), gtpv2::Imsi::from_octets;
    [u8; 8], for gtpv2::Mei: |mei| mei.octets(), gtpv2::Mei::from_octets;
    [u8; 4], for Ipv4Addr: |address| address.octets(), Ipv4Addr::from;
    [u8; 16], for Ipv6Addr: |address| address.octets(), Ipv6Addr::from;
    ([u8; 4], u16), for SocketAddrV4:
        |socket| (socket.ip().octets(), socket.port()),
        |(address, port)| SocketAddrV4::new(address.into(), port);
    ([u8; 16], u16), for SocketAddrV6:
        |socket| (socket.ip().octets(), socket.port()),
        |(address, port)| SocketAddrV6::new(address.into(), port, 0, 0);
    ([u8; 4], u8), for Ipv4Net:
        |network| (network.addr().octets(), network.prefix_len()),
        |(address, length)| Ipv4Net::new_assert(address.into(), length.min(32));
    ([u8; 16], u8), for Ipv6Net:
        |network| (network.addr().octets(), network.prefix_len()),
        |(address, length)| Ipv6Net::new_assert(address.into(), length.min(128));
    (u32, u32), for gtpv2::Ambr:
        |rates| (rates.uplink, rates.downlink),
        |(uplink, downlink)| gtpv2::Ambr { uplink, downlink };
    (u64, u32), for Duration:
        |duration| (duration.as_secs(), duration.subsec_nanos()),
        |(seconds, nanos)| Duration::new(seconds, nanos.min(999_999_999));
}

enums! {
    enum IpAddr for net::IpAddr {
        0 => V4(address: [u8; 4]),
        1 => V6(address: [u8; 16]),
    }

    enum SocketAddr for net::SocketAddr {
        0 => V4(address_and_port: ([u8; 4], u16)),
        1 => V6(address_and_port: ([u8; 16], u16)),
    }

    enum IpNet for ipnet::IpNet {
        0 => V4(address_and_length: ([u8; 4], u8)),
        1 => V6(address_and_length: ([u8; 16], u8)),
    }

    enum Role for crate::Role {
        0 => Mme,
        1 => Sgsn,
        2 => Pgw,
    }
}

structs! {
    struct Endpoint for sgw_tunnel::Endpoint {
        address: IpAddr,
        teid: u32,
    }

    struct Paa for gtpv2::Paa {
        pdn_type: u8,
        v4: [u8; 4],
        v6: [u8; 16],
    }

    struct BearerQos for gtpv2::BearerQos {
        arp: u8,
        qci: u8,
        mbr_uplink: u64,
        mbr_downlink: u64,
        gbr_uplink: u64,
        gbr_downlink: u64,
    }

    struct Ambr for gtpv2::Ambr {
        uplink: u32,
        downlink: u32,
    }
}
