//! A snapshot of the devices, how they are stacked, and their addresses.

use std::{collections::BTreeMap, io, net::IpAddr};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{
        BondMode, BondPortState, BondXmitHashPolicy, BridgePortState, InfoBond, InfoBondPort,
        InfoBridge, InfoBridgePort, InfoData, InfoKind, InfoPortData, InfoVlan, LinkAttribute,
        LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, MiiStatus,
    },
};

use super::{Features, Netlink, drivers::Driver, ethtool, features, xfrm};
use crate::XdpMode;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A NIC or a tap, which sends frames as they are.
    Port,
    Veth,
    /// With its tag, as the four bytes that a frame has.
    Vlan([u8; 4]),
    /// A macvlan or ipvlan.
    Alias,
    Bond(Balancing),
    Bridge,
    /// A bridge that filters VLANs, and so tags or untags for each port.
    VlanBridge,
    Vrf,
    /// Loopback, tunnels, and every other device whose work XDP cannot do.
    Other,
}

/// How a bond chooses the member that a packet leaves by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Balancing {
    /// By a hash of addresses, so that a peer has one member.
    ByAddress,
    /// By a hash that covers the UDP ports, or in turn.
    ByFlow,
    /// Only this member sends with the bond's MAC address.
    ActiveMember(Option<u32>),
    /// Every member sends a copy.
    Broadcast,
}

#[derive(Debug, Clone)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub kind: Kind,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub running: bool,
    /// The number of transmit queues, and `txqueuelen`, which is a tap's ring size.
    pub tx_queues: u32,
    pub tx_queue_len: u32,
    /// The bond, bridge or VRF that the device is a member of.
    pub controller: Option<u32>,
    /// False for a bond's backup, and for a bridge port that does not forward.
    pub active: bool,
    /// The device below this one, or a veth's peer, if that is in this namespace.
    pub lower: Option<u32>,
    /// The same in another namespace: the id of the namespace, and the ifindex there.
    pub lower_elsewhere: Option<(i32, u32)>,
    /// The mode and id of its XDP program.
    pub program: Option<(XdpMode, u32)>,
    /// `None` where the kernel does not say.
    pub features: Option<Features>,
    pub driver: &'static Driver,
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
                    if matches!(link.kind, Kind::Port | Kind::Veth) {
                        let (driver, _) = ethtool::driver_info(&link.name).unwrap_or_default();
                        link.driver = Driver::named(&driver);
                    }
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

    /// The members of a bond, bridge or VRF.
    pub fn members(&self, link: &Link) -> impl Iterator<Item = &Link> {
        let controller = Some(link.index);
        self.links
            .values()
            .filter(move |member| member.controller == controller)
    }

    /// The devices at the bottom of the stack, where frames for `link` first arrive.
    pub fn ports<'a>(&'a self, link: &'a Link) -> Vec<&'a Link> {
        let is_port = |link: &&Link| match link.kind {
            Kind::Port | Kind::Veth => true,
            Kind::Vlan(_) | Kind::Alias => self.lower(link).is_none(),
            _ => false,
        };
        self.stack(link).into_iter().filter(is_port).collect()
    }

    /// `link`, and every device below it.
    pub fn stack<'a>(&'a self, link: &'a Link) -> Vec<&'a Link> {
        let below: Vec<_> = match link.kind {
            Kind::Vlan(_) | Kind::Alias => self.lower(link).into_iter().collect(),
            Kind::Bond(_) | Kind::Bridge | Kind::VlanBridge | Kind::Vrf => {
                self.members(link).collect()
            }
            Kind::Port | Kind::Veth | Kind::Other => Vec::new(),
        };
        let below = below.into_iter().flat_map(|link| self.stack(link));
        [link].into_iter().chain(below).collect()
    }

    /// Whether frames for `link` may have a VLAN tag when they arrive on its ports.
    pub fn is_tagged(&self, link: &Link) -> bool {
        self.stack(link).into_iter().any(|link| match link.kind {
            Kind::Vlan(_) => link.lower.is_some(),
            kind => kind == Kind::VlanBridge,
        })
    }

    /// Whether a bond or bridge above `port` drops what arrives on it.
    pub fn is_standby(&self, port: &Link) -> bool {
        let controller = port.controller.and_then(|index| self.links.get(&index));
        controller.is_some_and(|controller| !port.active || self.is_standby(controller))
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
            tx_queues: 1,
            tx_queue_len: 0,
            controller: None,
            active: true,
            lower: None,
            lower_elsewhere: None,
            program: None,
            features: None,
            driver: &Driver::UNKNOWN,
        };
        let mut other_namespace = None;
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(mac) => link.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::NumTxQueues(count) => link.tx_queues = count,
                LinkAttribute::TxQueueLen(length) => link.tx_queue_len = length,
                LinkAttribute::Controller(index) => link.controller = Some(index),
                LinkAttribute::Link(index) => link.lower = Some(index),
                LinkAttribute::LinkNetNsId(id) => other_namespace = Some(id),
                LinkAttribute::LinkInfo(infos) => infos.iter().for_each(|info| link.learn(info)),
                LinkAttribute::Xdp(xdp) => link.program = xdp.iter().find_map(program),
                _ => {}
            }
        }
        if let Some(id) = other_namespace {
            link.lower_elsewhere = link.lower.take().map(|index| (id, index));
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
                    InfoKind::Bond => Kind::Bond(Balancing::ByAddress),
                    InfoKind::Vrf => Kind::Vrf,
                    InfoKind::Bridge => Kind::Bridge,
                    _ => Kind::Other,
                }
            }
            LinkInfo::Data(InfoData::Vlan(vlan)) => self.kind = Kind::Vlan(tag(vlan)),
            LinkInfo::Data(InfoData::Bond(bond)) => self.kind = Kind::Bond(balancing(bond)),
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
}

fn balancing(bond: &[InfoBond]) -> Balancing {
    use BondXmitHashPolicy::{Encap34, Layer34};
    let (mut mode, mut active, mut hashes_ports) = (BondMode::default(), None, false);
    for info in bond {
        match info {
            InfoBond::Mode(value) => mode = *value,
            InfoBond::ActivePort(index) => active = Some(*index),
            InfoBond::XmitHashPolicy(policy) => hashes_ports = matches!(policy, Layer34 | Encap34),
            _ => {}
        }
    }
    match mode {
        BondMode::BalanceRr => Balancing::ByFlow,
        BondMode::BalanceXor | BondMode::Ieee8023Ad if hashes_ports => Balancing::ByFlow,
        BondMode::BalanceTlb | BondMode::BalanceAlb => Balancing::ActiveMember(active),
        BondMode::Broadcast => Balancing::Broadcast,
        _ => Balancing::ByAddress,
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
