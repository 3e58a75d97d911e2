//! Three Ethernet segments, each a bridge in one namespace. Every node has a namespace of its own,
//! so every frame enters a bridge exactly once, and that is where it is captured.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::Result;

use crate::{Frame, Link, Misbehaviour, Netns, Tap, Veth};

/// What a peer with two addresses adds to its host number to get the second.
const SECOND_ADDRESS_OFFSET: u8 = 20;

/// A segment. A node's device on it is named `access`, `core` or `data`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Net {
    /// S11, S4, S1-U, S12 and X2-U: 10.1.0.0/24 or fd00:1::/64.
    Access,
    /// S5: 10.2.0.0/24 or fd00:2::/64.
    Core,
    /// Plain IP, for local breakout: both 203.0.113.0/24 and fd00:3::/64.
    Data,
}

/// An IP version.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    #[default]
    V4,
    /// IPv6.
    V6,
}

impl Net {
    const ALL: [Self; 3] = [Self::Access, Self::Core, Self::Data];

    fn name(self) -> &'static str {
        ["access", "core", "data"][self as usize]
    }

    /// The address of the host with this number.
    pub const fn address(self, family: Family, host: u8) -> IpAddr {
        let net = self as u8 + 1;
        match (family, self) {
            (Family::V4, Self::Data) => IpAddr::V4(Ipv4Addr::new(203, 0, 113, host)),
            (Family::V4, _) => IpAddr::V4(Ipv4Addr::new(10, net, 0, host)),
            (Family::V6, _) => IpAddr::V6(Ipv6Addr::new(
                0xfd00,
                net as u16,
                0,
                0,
                0,
                0,
                0,
                host as u16,
            )),
        }
    }
}

/// A namespace's place on one segment.
#[derive(Debug, Clone)]
pub struct Host {
    /// The host's namespace.
    pub netns: Netns,
    /// The host's device on the segment.
    pub link: Link,
    /// The other end of `link`. A tap here sees what the host sends, and injects what it receives.
    pub port: Link,
    /// The host's address. On [`Net::Data`], its IPv4 address.
    pub address: IpAddr,
    /// The address that an ill-behaved GTP-C peer on this host sends from.
    pub(crate) second_address: Option<IpAddr>,
    /// How a GTP-C peer on this host misbehaves.
    pub(crate) misbehaviour: Misbehaviour,
}

/// The three segments, and the names of the hosts on them.
#[derive(Debug)]
pub struct Network {
    switch: Netns,
    bridges: Vec<u32>,
    /// The IP versions of each [`Net`].
    families: [Vec<Family>; 3],
    names: BTreeMap<IpAddr, String>,
}

impl Network {
    /// Empty segments. The data segment always has both families.
    pub fn new(access: Family, core: Family) -> Result<Self> {
        let switch = Netns::new()?;
        quieten_ipv6(&switch, true);
        let bridge = |net: Net| {
            let name = net.name();
            switch.ip(&format!(
                "link add name {name} up type bridge mcast_snooping 0"
            ))?;
            Ok(Link::open(&switch, name)?.index)
        };
        let bridges = Net::ALL.into_iter().map(bridge).collect::<Result<_>>()?;
        let families = [vec![access], vec![core], vec![Family::V4, Family::V6]];
        Ok(Self {
            switch,
            bridges,
            families,
            names: BTreeMap::new(),
        })
    }

    /// What [`Network::join`] gives the host with this number.
    pub fn address(&self, net: Net, host: u8) -> IpAddr {
        net.address(self.families[net as usize][0], host)
    }

    /// Plugs a new namespace in. `name` heads its column in a ladder.
    pub fn add_host(&mut self, name: &str, net: Net, host: u8) -> Result<Host> {
        self.join(name, &Netns::new()?, net, host)
    }

    /// Plugs a namespace in.
    pub fn join(&mut self, name: &str, netns: &Netns, net: Net, host: u8) -> Result<Host> {
        let (families, bridge) = (&self.families[net as usize], net.name());
        quieten_ipv6(netns, !families.contains(&Family::V6));
        let ends =
            Veth::default().connect((netns, bridge), (&self.switch, &format!("{bridge}{host}")));
        quieten_ipv6(netns, false);
        let (link, port) = ends?;
        port.set(&format!("master {bridge}"))?;
        Link::open(&self.switch, bridge)?.wait_until_running()?;
        for family in families.clone() {
            self.add_address(name, &link, net.address(family, host))?;
        }
        Ok(Host {
            netns: netns.clone(),
            link,
            port,
            address: self.address(net, host),
            second_address: None,
            misbehaviour: Misbehaviour::default(),
        })
    }

    /// Plugs in a new namespace for an MME, an SGSN or a PGW.
    pub(crate) fn add_peer_host(
        &mut self,
        name: &str,
        net: Net,
        number: u8,
        misbehaviour: Misbehaviour,
    ) -> Result<Host> {
        let mut host = self.add_host(name, net, number)?;
        host.misbehaviour = misbehaviour;
        if misbehaviour.two_addresses {
            let address = self.address(net, number + SECOND_ADDRESS_OFFSET);
            self.add_address(name, &host.link, address)?;
            host.second_address = Some(address);
        }
        Ok(host)
    }

    fn add_address(&mut self, name: &str, link: &Link, address: IpAddr) -> Result<()> {
        let prefix = if address.is_ipv4() { 24 } else { 64 };
        link.add_address(format!("{address}/{prefix}"))?;
        self.names.insert(address, name.to_owned());
        Ok(())
    }

    pub(super) fn names(&self) -> &BTreeMap<IpAddr, String> {
        &self.names
    }

    /// Records every frame on every segment from now on.
    pub fn capture(&self) -> Result<Capture> {
        Ok(Capture {
            tap: Tap::on_all(&self.switch)?,
            bridges: self.bridges.clone(),
        })
    }
}

/// Disables IPv6 on the devices made next, which keeps its multicast out of captures.
fn quieten_ipv6(netns: &Netns, quiet: bool) {
    let _ = netns.sysctl(
        "net/ipv6/conf/default/disable_ipv6",
        if quiet { "1" } else { "0" },
    );
}

/// A running capture of every segment.
#[derive(Debug)]
pub struct Capture {
    tap: Tap,
    bridges: Vec<u32>,
}

impl Capture {
    /// The frames since the last call, in time order and each once.
    pub fn frames(&self) -> Result<Vec<Frame>> {
        let mut frames = self.tap.drain()?;
        // A broadcast arrives a second time, on the bridge's own device.
        frames.retain(|frame| !self.bridges.contains(&frame.link));
        Ok(frames)
    }
}
