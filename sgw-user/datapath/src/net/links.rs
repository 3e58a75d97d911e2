//! A snapshot of the devices, how they are stacked, and their addresses.

use std::{collections::BTreeMap, io, net::IpAddr};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{
        BondPortState, BridgePortState, InfoBondPort, InfoBridge, InfoBridgePort, InfoData,
        InfoKind, InfoPortData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
        LinkMessage, LinkXdp, MiiStatus,
    },
};

use super::{Features, Netlink, features, xfrm};
use crate::XdpMode;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Puts frames on a wire as they are.
    Port,
    Veth,
    /// With its tag as a frame has it.
    Vlan([u8; 4]),
    /// A macvlan or ipvlan.
    Alias,
    Bond,
    Bridge,
    /// A bridge that filters VLANs, and so tags or untags for each port.
    VlanBridge,
    /// Loopback, tunnels, and whatever else does more than XDP could do in its place.
    Other,
}

#[derive(Debug, Clone)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub kind: Kind,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub running: bool,
    /// The bond or bridge that it is a port of, and whether that would send on it.
    pub controller: Option<u32>,
    pub active: bool,
    /// The device under it, or a veth's peer, if that is in this namespace.
    pub lower: Option<u32>,
    /// The mode and id of its XDP program.
    pub program: Option<(XdpMode, u32)>,
    /// `None` where the kernel does not say.
    pub features: Option<Features>,
}

#[derive(Debug, Clone, Default)]
pub struct Network {
    pub links: BTreeMap<u32, Link>,
    pub addresses: Vec<(IpAddr, u32)>,
    policies: Vec<xfrm::Policy>,
}

impl Network {
    pub fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let features = features::read();
        let mut network = Self {
            policies: xfrm::read()?,
            ..Self::default()
        };
        let links = netlink.request(Message::GetLink(LinkMessage::default()), NLM_F_DUMP)?;
        let addresses =
            netlink.request(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        for message in links.into_iter().chain(addresses) {
            match message {
                Message::NewLink(message) => {
                    let mut link = Link::from(message);
                    link.features = features.get(&link.index).copied();
                    network.links.insert(link.index, link);
                }
                Message::NewAddress(message) => network.addresses.extend(own_address(&message)),
                _ => {}
            }
        }
        Ok(network)
    }

    pub fn named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }

    pub fn with_address(&self, address: IpAddr) -> impl Iterator<Item = &Link> {
        let holders = self
            .addresses
            .iter()
            .filter(move |(held, _)| *held == address);
        holders.filter_map(|(_, index)| self.links.get(index))
    }

    pub fn lower(&self, link: &Link) -> Option<&Link> {
        self.links.get(&link.lower?)
    }

    /// The ports of a bond or bridge.
    pub fn members(&self, link: &Link) -> impl Iterator<Item = &Link> {
        let controller = Some(link.index);
        self.links
            .values()
            .filter(move |member| member.controller == controller)
    }

    /// The devices at the bottom of the stack, where frames for `link` first arrive.
    pub fn ports<'a>(&'a self, link: &'a Link) -> Vec<&'a Link> {
        match (link.kind, self.lower(link)) {
            (Kind::Other, _) => Vec::new(),
            (Kind::Vlan(_) | Kind::Alias, Some(lower)) => self.ports(lower),
            (Kind::Bond | Kind::Bridge | Kind::VlanBridge, _) => self
                .members(link)
                .flat_map(|member| self.ports(member))
                .collect(),
            _ => vec![link],
        }
    }

    pub fn has_ipsec(&self, source: IpAddr, destination: IpAddr) -> bool {
        let mut outbound = self.policies.iter().filter(|policy| policy.outbound);
        outbound.any(|policy| policy.from.contains(&source) && policy.to.contains(&destination))
    }

    /// The networks whose cleartext to `own` the kernel may refuse.
    pub fn guarded_sources(&self, own: IpAddr) -> impl Iterator<Item = IpNet> {
        let inbound = self.policies.iter().filter(|policy| !policy.outbound);
        inbound
            .filter(move |policy| policy.to.contains(&own))
            .map(|policy| policy.from.trunc())
    }
}

/// On a point-to-point link `Address` is the far end's, and `Local` is ours.
fn own_address(message: &AddressMessage) -> Option<(IpAddr, u32)> {
    let addresses = message
        .attributes
        .iter()
        .filter_map(|attribute| match attribute {
            AddressAttribute::Local(address) => Some((0, *address)),
            AddressAttribute::Address(address) => Some((1, *address)),
            _ => None,
        });
    Some((addresses.min()?.1, message.header.index))
}

impl From<LinkMessage> for Link {
    fn from(message: LinkMessage) -> Self {
        let header = message.header;
        let mut link = Self {
            index: header.index,
            name: String::new(),
            kind: Kind::Port,
            mac: [0; 6],
            mtu: 0,
            running: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            controller: None,
            active: true,
            lower: None,
            program: None,
            features: None,
        };
        let mut lower_is_elsewhere = false;
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(mac) => link.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Controller(index) => link.controller = Some(index),
                LinkAttribute::Link(index) => link.lower = Some(index),
                LinkAttribute::LinkNetNsId(_) => lower_is_elsewhere = true,
                LinkAttribute::LinkInfo(infos) => infos.iter().for_each(|info| link.learn(info)),
                LinkAttribute::Xdp(xdp) => link.program = xdp.iter().find_map(program),
                _ => {}
            }
        }
        if lower_is_elsewhere {
            link.lower = None;
        }
        if header.link_layer_type != LinkLayerType::Ether {
            link.kind = Kind::Other;
        }
        link
    }
}

impl Link {
    fn learn(&mut self, info: &LinkInfo) {
        match info {
            LinkInfo::Kind(kind) => {
                self.kind = match kind {
                    InfoKind::Tun => Kind::Port,
                    InfoKind::Veth => Kind::Veth,
                    InfoKind::MacVlan | InfoKind::IpVlan => Kind::Alias,
                    InfoKind::Bond => Kind::Bond,
                    InfoKind::Bridge => Kind::Bridge,
                    _ => Kind::Other,
                }
            }
            LinkInfo::Data(InfoData::Vlan(vlan)) => self.kind = Kind::Vlan(tag(vlan)),
            LinkInfo::Data(InfoData::Bridge(bridge))
                if bridge.contains(&InfoBridge::VlanFiltering(true)) =>
            {
                self.kind = Kind::VlanBridge;
            }
            LinkInfo::PortData(InfoPortData::BondPort(port)) => {
                self.active = port.contains(&InfoBondPort::BondPortState(BondPortState::Active))
                    && port.contains(&InfoBondPort::MiiStatus(MiiStatus::Up));
            }
            LinkInfo::PortData(InfoPortData::BridgePort(port)) => {
                self.active = port.contains(&InfoBridgePort::State(BridgePortState::Forwarding));
            }
            _ => {}
        }
    }

    /// Whether it is known to drop what native XDP redirects to it, once it has our program.
    pub fn refuses_redirects(&self) -> bool {
        self.features.is_some_and(|features| match self.kind {
            Kind::Veth => !features.transmits(),
            _ => !features.redirects(),
        })
    }
}

fn tag(vlan: &[InfoVlan]) -> [u8; 4] {
    let tag = vlan.iter().fold(0, |tag, info| match info {
        InfoVlan::Protocol(protocol) => tag | u32::from(u16::from(*protocol)) << 16,
        InfoVlan::Id(id) => tag | u32::from(*id),
        _ => tag,
    });
    tag.to_be_bytes()
}

fn program(xdp: &LinkXdp) -> Option<(XdpMode, u32)> {
    match xdp {
        LinkXdp::DrvProgId(id) | LinkXdp::HwProgId(id) => Some((XdpMode::Native, *id)),
        LinkXdp::SkbProgId(id) => Some((XdpMode::Generic, *id)),
        _ => None,
    }
}
