//! Changes to devices: attaching XDP programs, and setting up the gateway's own tap and veth.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    link::{
        InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp,
    },
    route::{RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType},
};

use super::{Netlink, route::family};
use crate::XdpMode;

const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
const XDP_FLAGS_REPLACE: u32 = 1 << 4;

impl Netlink {
    /// Puts `new` in the place of `old` in one step, and fails if the device has another program.
    /// Attached this way, a program outlives the process and needs no pin.
    pub fn swap_program(
        &mut self,
        device: u32,
        mode: XdpMode,
        old: Option<BorrowedFd<'_>>,
        new: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        let number = |fd: Option<BorrowedFd<'_>>| fd.map_or(-1, |fd| fd.as_raw_fd());
        let mode = match mode {
            XdpMode::Generic => XDP_FLAGS_SKB_MODE,
            _ => XDP_FLAGS_DRV_MODE,
        };
        let mut link = link(device);
        link.attributes.push(LinkAttribute::Xdp(vec![
            LinkXdp::Fd(number(new)),
            LinkXdp::Flags(mode | XDP_FLAGS_REPLACE),
            LinkXdp::ExpectedFd(number(old).cast_unsigned()),
        ]));
        self.request(Message::SetLink(link), 0).map(drop)
    }

    /// Brings a device up, with ARP off.
    pub fn set_up(&mut self, device: u32) -> io::Result<()> {
        let mut link = link(device);
        link.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        link.header.change_mask = link.header.flags;
        self.request(Message::SetLink(link), 0).map(drop)
    }

    pub fn add_veth(&mut self, names: [&str; 2], mtu: u32, queues: u32) -> io::Result<()> {
        let [mut first, peer] = names.map(|name| {
            let mut end = LinkMessage::default();
            end.attributes = vec![
                LinkAttribute::IfName(name.to_owned()),
                LinkAttribute::Mtu(mtu),
                LinkAttribute::NumTxQueues(queues),
                LinkAttribute::NumRxQueues(queues),
            ];
            end
        });
        first.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer))),
        ]));
        self.request(Message::NewLink(first), NLM_F_CREATE | NLM_F_EXCL)
            .map(drop)
    }

    pub fn delete_link(&mut self, device: u32) -> io::Result<()> {
        self.request(Message::DelLink(link(device)), 0).map(drop)
    }

    pub fn add_route(&mut self, network: IpNet, device: u32) -> io::Result<()> {
        let route = Message::NewRoute(route(network, device));
        self.request(route, NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    pub fn delete_route(&mut self, network: IpNet, device: u32) -> io::Result<()> {
        self.request(Message::DelRoute(route(network, device)), 0)
            .map(drop)
    }
}

fn link(index: u32) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link
}

fn route(network: IpNet, device: u32) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = family(network.addr());
    route.header.destination_prefix_length = network.prefix_len();
    route.header.table = RouteHeader::RT_TABLE_MAIN;
    route.header.protocol = RouteProtocol::Static;
    route.header.scope = RouteScope::Link;
    route.header.kind = RouteType::Unicast;
    route.attributes = vec![
        RouteAttribute::Destination(network.network().into()),
        RouteAttribute::Oif(device),
    ];
    route
}
