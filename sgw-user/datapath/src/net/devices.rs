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
const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_ROUTE_LOCALNET: u16 = 26;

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

    /// Turns the device's `route_localnet` on. A container may not write to `/proc/sys`.
    pub fn route_localnet(&mut self, device: u32) -> io::Result<()> {
        let attribute = |value: Vec<u8>, kind: u16| {
            let length = (4 + value.len() as u16).to_ne_bytes();
            [&length[..], &kind.to_ne_bytes(), &value].concat()
        };
        let inside_out = [
            IPV4_DEVCONF_ROUTE_LOCALNET,
            IFLA_INET_CONF,
            libc::AF_INET as u16,
            libc::IFLA_AF_SPEC,
        ];
        let nested = (inside_out.into_iter()).fold(1_u32.to_ne_bytes().to_vec(), attribute);
        let request = [&[0; 4][..], &device.to_ne_bytes(), &[0; 8], &nested].concat();
        self.exchange(libc::RTM_SETLINK, 0, &request, |_| {})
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
