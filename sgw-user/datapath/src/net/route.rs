//! Finds the way to a peer as the kernel would: route, neighbour, and down the stack of devices.

use std::{io, net::IpAddr};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
    },
    route::{RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia},
};
use sgw_common::{Address, SlowReason, fold};

use super::{Balancing, Kind, Link, Netlink, Network, Vrf, netlink};

/// What is known of the way to a peer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resolution {
    /// The device that the route names.
    pub device: Option<u32>,
    pub next_hop: Option<IpAddr>,
    pub mac: Option<[u8; 6]>,
    pub exit: Result<Exit, SlowReason>,
}

/// The port that frames leave by, and the link-layer header that they need there.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Exit {
    pub port: u32,
    /// Over a bond that balances flows: its ifindex, and all the members that can send. `port` is
    /// one of them.
    pub bond: Option<(u32, Vec<u32>)>,
    pub source_mac: [u8; 6],
    /// Outer first.
    pub tags: Vec<[u8; 4]>,
    pub mtu: u32,
}

impl Resolution {
    pub const UNKNOWN: Self = Self {
        device: None,
        next_hop: None,
        mac: None,
        exit: Err(SlowReason::NoRoute),
    };
}

pub struct Resolver(pub Netlink);

impl Resolver {
    /// Finds the way from our address `source` in `vrf`. This also has the kernel find or confirm
    /// the neighbour, which the traffic that XDP forwards does not.
    pub fn resolve(
        &mut self,
        network: &Network,
        source: IpAddr,
        vrf: Vrf,
        peer: IpAddr,
    ) -> Resolution {
        let mut resolution = Resolution::UNKNOWN;
        resolution.exit = self.follow(network, (source, vrf), peer, &mut resolution);
        if network.has_ipsec(source, peer) {
            resolution.exit = Err(SlowReason::Ipsec);
        }
        resolution
    }

    fn follow(
        &mut self,
        network: &Network,
        source: (IpAddr, Vrf),
        peer: IpAddr,
        resolution: &mut Resolution,
    ) -> Result<Exit, SlowReason> {
        let route = self.route(Some(source), peer).ok_or(SlowReason::NoRoute)?;
        resolution.device = Some(route.device);
        match route.kind {
            RouteType::Unicast => {}
            RouteType::Local if !peer.is_unspecified() => return Err(SlowReason::Loopback),
            _ => return Err(SlowReason::NoRoute),
        }
        let next_hop = *resolution.next_hop.insert(route.gateway.unwrap_or(peer));
        let link = network.links.get(&route.device).ok_or(SlowReason::Device)?;
        if matches!(link.kind, Kind::Other | Kind::Vrf) || route.encapsulates {
            return Err(SlowReason::Device);
        }
        resolution.mac = self.neighbour(link.index, next_hop);
        let mac = resolution.mac.ok_or(SlowReason::Neighbour)?;
        let mut exit = self.exit(
            network,
            link,
            Some(mac),
            fold(Address::from(peer).sum()).into(),
        )?;
        exit.mtu = exit.mtu.min(route.mtu);
        Ok(exit)
    }

    /// Goes down from `top` to a port. A bridge needs the `destination`, and `hash` picks among a
    /// bond's members.
    pub fn exit(
        &mut self,
        network: &Network,
        top: &Link,
        destination: Option<[u8; 6]>,
        hash: usize,
    ) -> Result<Exit, SlowReason> {
        let (mut link, mut tags, mut mtu) = (top, Vec::new(), top.mtu);
        let mut bond = None;
        loop {
            let mut members = network
                .members(link)
                .filter(|port| port.active && port.running);
            let below = match (link.kind, network.lower(link)) {
                (Kind::Vlan(tag), Some(lower)) => {
                    tags.insert(0, tag);
                    Some(lower).filter(|_| tags.len() <= 2)
                }
                (Kind::Alias, Some(lower)) if self.may_be_sibling(link, lower, destination) => {
                    return Err(SlowReason::Sibling);
                }
                (Kind::Alias, Some(lower)) => Some(lower),
                (Kind::Port | Kind::Veth | Kind::Vlan(_) | Kind::Alias, _) => break,
                (Kind::Bond(Balancing::ActiveMember(active)), _) => {
                    members.find(|member| Some(member.index) == active)
                }
                (Kind::Bond(balancing @ (Balancing::ByAddress | Balancing::ByFlow)), _) => {
                    let members: Vec<_> = members.collect();
                    let is_port = |member: &&Link| matches!(member.kind, Kind::Port | Kind::Veth);
                    if balancing == Balancing::ByFlow && members.iter().all(is_port) {
                        bond = Some((link.index, members.iter().map(|it| it.index).collect()));
                    }
                    hash.checked_rem(members.len()).map(|pick| members[pick])
                }
                (Kind::Bridge, _) => {
                    let port = destination.and_then(|mac| self.bridge_port(link.index, mac));
                    members.find(|member| Some(member.index) == port)
                }
                (
                    Kind::Bond(Balancing::Broadcast) | Kind::VlanBridge | Kind::Vrf | Kind::Other,
                    _,
                ) => None,
            };
            link = below.ok_or(SlowReason::Device)?;
            mtu = mtu.min(link.mtu);
        }
        if !link.running {
            return Err(SlowReason::NoRoute);
        }
        // The kernel redirects a frame only if it fits the port's MTU with room for one tag.
        let further_tags = 4 * (tags.len() as u32).saturating_sub(1);
        let mtu = mtu.min(link.mtu.saturating_sub(further_tags));
        Ok(Exit {
            port: link.index,
            bond,
            source_mac: top.mac,
            tags,
            mtu,
        })
    }

    /// Whether `destination`, or any if that is not known, may be another macvlan or ipvlan on
    /// `lower`. The kernel hands a frame to such a sibling itself, and the wire would not.
    fn may_be_sibling(&mut self, own: &Link, lower: &Link, destination: Option<[u8; 6]>) -> bool {
        // The ipvlans of a device all have its MAC address.
        if own.mac == lower.mac {
            return destination.is_none_or(|mac| mac == own.mac);
        }
        // A sibling in another namespace shows only in the lower device's list of addresses. The
        // request is an `ifinfomsg`, the one form in which an FDB dump names a device.
        let mut request = [0; 16];
        request[0] = libc::AF_BRIDGE as u8;
        request[4..8].copy_from_slice(&lower.index.to_ne_bytes());
        let mut is_listed = false;
        let dumped = (self.0).exchange(libc::RTM_GETNEIGH, NLM_F_DUMP, &request, |message| {
            if let Some(Message::NewNeighbour(entry)) = netlink::decode(message)
                && entry.header.ifindex == lower.index
                && entry.header.flags.contains(NeighbourFlags::Own)
                && let Some(mac) = link_layer_address(entry)
            {
                let is_other_unicast = mac[0] & 1 == 0 && mac != own.mac;
                is_listed |= is_other_unicast && destination.is_none_or(|to| to == mac);
            }
        });
        is_listed || dumped.is_err()
    }

    /// The device that leads to `destination` in the default VRF.
    pub fn device_towards(&mut self, destination: IpAddr) -> Option<u32> {
        Some(self.route(None, destination)?.device)
    }

    /// Whether `address` is this host's, in the default VRF.
    pub fn is_local(&mut self, address: IpAddr) -> bool {
        (self.route(None, address)).is_some_and(|route| route.kind == RouteType::Local)
    }

    fn route(&mut self, source: Option<(IpAddr, Vrf)>, destination: IpAddr) -> Option<Route> {
        let mut query = RouteMessage::default();
        let bits = if destination.is_ipv4() { 32 } else { 128 };
        query.header.address_family = family(destination);
        query.header.destination_prefix_length = bits;
        query
            .attributes
            .push(RouteAttribute::Destination(destination.into()));
        if let Some((source, vrf)) = source {
            query
                .attributes
                .extend(vrf.map(|index| RouteAttribute::Oif(index.get())));
            query.header.source_prefix_length = bits;
            query.attributes.push(RouteAttribute::Source(source.into()));
        }
        match self.0.request(Message::GetRoute(query), 0).ok()?.pop()? {
            Message::NewRoute(route) => Some(Route::from(route)),
            _ => None,
        }
    }

    fn neighbour(&mut self, device: u32, address: IpAddr) -> Option<[u8; 6]> {
        use NeighbourState::{Delay, Incomplete, Noarp, Permanent, Probe, Reachable, Stale};
        let entry = self.get_neighbour(neighbour_query(device, address));
        let state = entry.as_ref().map(|entry| entry.header.state);
        if !matches!(
            state,
            Some(Reachable | Delay | Probe | Incomplete | Permanent | Noarp)
        ) {
            self.use_neighbour(neighbour_query(device, address));
        }
        if !matches!(
            state?,
            Reachable | Delay | Probe | Stale | Permanent | Noarp
        ) {
            return None;
        }
        link_layer_address(entry?)
    }

    /// Has the kernel confirm the stale neighbours of these devices.
    pub fn confirm_neighbours(&mut self, devices: &[u32]) -> io::Result<()> {
        let all = Message::GetNeighbour(NeighbourMessage::default());
        for entry in self.0.request(all, NLM_F_DUMP)? {
            if let Message::NewNeighbour(entry) = entry
                && entry.header.state == NeighbourState::Stale
                && devices.contains(&entry.header.ifindex)
                && let Some(address) = neighbour_address(&entry)
            {
                self.use_neighbour(neighbour_query(entry.header.ifindex, address));
            }
        }
        Ok(())
    }

    /// Has the kernel resolve or confirm a neighbour, as sending a packet to it would. After a
    /// failure the neighbour stays unknown.
    fn use_neighbour(&mut self, mut entry: NeighbourMessage) {
        entry.header.flags = NeighbourFlags::Use;
        let _ = self.0.request(Message::NewNeighbour(entry), NLM_F_CREATE);
    }

    fn bridge_port(&mut self, bridge: u32, mac: [u8; 6]) -> Option<u32> {
        let mut query = NeighbourMessage::default();
        query.header.family = AddressFamily::Bridge;
        query.attributes = vec![
            NeighbourAttribute::Controller(bridge),
            NeighbourAttribute::LinkLayerAddress(mac.to_vec()),
        ];
        Some(self.get_neighbour(query)?.header.ifindex)
    }

    fn get_neighbour(&mut self, query: NeighbourMessage) -> Option<NeighbourMessage> {
        match self
            .0
            .request(Message::GetNeighbour(query), 0)
            .ok()?
            .pop()?
        {
            Message::NewNeighbour(entry) => Some(entry),
            _ => None,
        }
    }
}

struct Route {
    kind: RouteType,
    device: u32,
    gateway: Option<IpAddr>,
    mtu: u32,
    encapsulates: bool,
}

impl From<RouteMessage> for Route {
    fn from(message: RouteMessage) -> Self {
        use RouteAttribute::{Encap, Gateway, Metrics, Oif, Via};
        let mut route = Self {
            kind: message.header.kind,
            device: 0,
            gateway: None,
            mtu: u32::MAX,
            encapsulates: false,
        };
        for attribute in message.attributes {
            match attribute {
                Oif(index) => route.device = index,
                Gateway(RouteAddress::Inet(v4)) | Via(RouteVia::Inet(v4)) => {
                    route.gateway = Some(v4.into());
                }
                Gateway(RouteAddress::Inet6(v6)) | Via(RouteVia::Inet6(v6)) => {
                    route.gateway = Some(v6.into());
                }
                Encap(_) => route.encapsulates = true,
                Metrics(metrics) => {
                    for metric in metrics {
                        if let RouteMetric::Mtu(mtu @ 1..) = metric {
                            route.mtu = mtu;
                        }
                    }
                }
                _ => {}
            }
        }
        route
    }
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

fn neighbour_query(device: u32, address: IpAddr) -> NeighbourMessage {
    let mut query = NeighbourMessage::default();
    query.header.family = family(address);
    query.header.ifindex = device;
    query
        .attributes
        .push(NeighbourAttribute::Destination(match address {
            IpAddr::V4(v4) => NeighbourAddress::Inet(v4),
            IpAddr::V6(v6) => NeighbourAddress::Inet6(v6),
        }));
    query
}

fn link_layer_address(entry: NeighbourMessage) -> Option<[u8; 6]> {
    let mut attributes = entry.attributes.into_iter();
    attributes.find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
        _ => None,
    })
}

pub(super) fn neighbour_address(entry: &NeighbourMessage) -> Option<IpAddr> {
    entry
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => Some((*v4).into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => Some((*v6).into()),
            _ => None,
        })
}
