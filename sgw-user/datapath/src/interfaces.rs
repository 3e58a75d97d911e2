//! Finds the devices to attach to, from the gateway's addresses and `--interface`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};

use crate::{
    Settings, XdpMode,
    net::{
        Kind, Link, Network, Resolver,
        ethtool::{self, Offload},
    },
};

/// Addresses for documentation, which only a default route leads to. Nothing is sent to them.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(198, 51, 100, 77)),
    IpAddr::V6(Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 0x77)),
];

/// The devices to attach to, and why some traffic will not pass any of them.
#[derive(Default)]
pub struct Interfaces {
    /// The devices at the bottom of each stack. Native mode attaches to all of these.
    pub ports: Vec<Link>,
    /// The devices by which our packets may enter the IP stack with their VLAN tags taken off.
    pub tagged: Vec<Link>,
    /// The other devices that have one of our addresses.
    untagged: Vec<Link>,
    pub slow_path: Vec<String>,
}

/// Where generic mode attaches.
///
/// Generic XDP on a port does not see a VLAN tag that the NIC has taken off, and the kernel would
/// put that tag back on the redirected frame. At the VLAN device the kernel has dropped the tag, so
/// the program runs there, and not on such a port.
#[derive(Default)]
pub struct GenericInterfaces {
    pub links: Vec<Link>,
    /// The ports that get no program.
    pub stripping: Vec<Link>,
    /// The devices whose packets no program sees for that reason.
    pub uncovered: Vec<Link>,
}

impl Interfaces {
    /// Just these ports, with nothing known of the devices above them.
    pub fn of<'a>(ports: impl Iterator<Item = &'a Link>) -> Self {
        Self {
            ports: ports.cloned().collect(),
            ..Self::default()
        }
    }

    pub fn find(settings: &Settings, network: &Network, resolver: &mut Resolver) -> Result<Self> {
        let (mut found, mut named) = (Self::default(), Vec::new());
        for name in &settings.interfaces {
            named.push(found.add_named(network, name)?);
        }
        let mut shared_ports = Vec::new();
        for address in settings.addresses() {
            // Only a PGW on this host can reach such an S5-U address.
            let is_only_s5u = settings.s5u.v4.is_some_and(|s5u| s5u == address)
                && settings.s1u.v4 != settings.s5u.v4;
            if is_only_s5u && address.is_loopback() {
                found
                    .slow_path
                    .extend(settings.same_host_s5u.v4.is_none().then(|| {
                        format!(
                            "{address} is a loopback address, and XDP cannot forward on loopback \
                         without --same-host-pgw"
                        )
                    }));
                continue;
            }
            shared_ports.extend(found.add_for(network, address, &settings.interfaces)?);
        }
        if let Some(breakout) = &settings.breakout {
            for name in &breakout.interfaces {
                named.push(found.add_named(network, name)?);
            }
            if breakout.interfaces.is_empty() && !breakout.through_kernel {
                let defaults = FAR_AWAY.map(|address| resolver.device_towards(address));
                for link in defaults
                    .iter()
                    .flatten()
                    .filter_map(|it| network.links.get(it))
                {
                    found.add(network, link);
                }
            }
        }
        // Our address may be on lo, and its packets arrive in any VLAN of a named port.
        named.retain(|link| !found.has_address_above(network, link));
        for (_, index) in &network.addresses {
            let is_named = |link: &&Link| named.iter().any(|it| it.index == link.index);
            if let Some(upper) = network.links.get(index)
                && network.is_tagged(upper)
                && network.stack(upper).iter().any(is_named)
            {
                found.tagged.push(upper.clone());
            }
        }
        found.ports.retain(|it| !shared_ports.contains(&it.index));
        found.tagged.retain(|link| {
            let ports = network.ports(link);
            !ports.iter().any(|it| shared_ports.contains(&it.index))
        });
        for links in [&mut found.ports, &mut found.tagged, &mut found.untagged] {
            links.sort_by_key(|link| link.index);
            links.dedup_by_key(|link| link.index);
        }
        Ok(found)
    }

    fn add(&mut self, network: &Network, link: &Link) {
        self.ports.extend(network.ports(link).into_iter().cloned());
        let devices = entry_devices(network, link).into_iter();
        (self.tagged).extend(devices.filter(|it| network.is_tagged(it)).cloned());
    }

    fn add_named<'a>(&mut self, network: &'a Network, name: &str) -> Result<&'a Link> {
        let link = network.named(name).with_context(|| {
            let known: Vec<_> = network.links.values().map(|it| it.name.as_str()).collect();
            let known = known.join(", ");
            format!("there is no interface {name:?}; give one of: {known}")
        })?;
        if network.ports(link).is_empty() {
            let why = format!("{name} has no Ethernet port that XDP could run on");
            self.slow_path.push(why);
        }
        self.add(network, link);
        Ok(link)
    }

    /// Adds the ports below `address`, unless `--interface` has named some. Returns the ports on
    /// which another VRF has the same address, since XDP could not tell the two apart there.
    fn add_for(
        &mut self,
        network: &Network,
        address: IpAddr,
        named: &[String],
    ) -> Result<Vec<u32>> {
        if address.is_loopback() {
            let why =
                format!("{address} is a loopback address, and XDP cannot forward on loopback");
            self.slow_path.push(why);
            return Ok(Vec::new());
        }
        let vrf = network.vrf_with(address, named)?;
        let (ours, others): (Vec<_>, Vec<_>) =
            (network.with_address(address)).partition(|link| Some(network.vrf_of(link)) == vrf);
        if ours.is_empty() && named.is_empty() {
            self.slow_path.push(format!(
                "no interface had {address} at the start: name the ports that its packets will \
                 arrive on with --interface"
            ));
        }
        for link in ours {
            let (name, ports) = (&link.name, network.ports(link));
            if ports.is_empty() && named.is_empty() {
                self.slow_path.push(format!(
                    "{address} is on {name}, which has no Ethernet port: name the ports that its \
                     packets arrive on with --interface"
                ));
            } else if named.is_empty() {
                self.add(network, link);
            } else if !ports.is_empty() && !ports.iter().any(|port| contains(&self.ports, port)) {
                let why = format!("{address} is on {name}, which no --interface names");
                self.slow_path.push(why);
                continue;
            }
            for device in entry_devices(network, link) {
                match network.is_tagged(device) {
                    true => self.tagged.push(device.clone()),
                    false => self.untagged.push(device.clone()),
                }
            }
        }
        let mut shared = Vec::new();
        for port in others.iter().flat_map(|link| network.ports(link)) {
            if contains(&self.ports, port) {
                let why = format!("{address} is in two VRFs on the port {}", port.name);
                self.slow_path.push(why);
                shared.push(port.index);
            }
        }
        Ok(shared)
    }

    fn has_address_above(&self, network: &Network, link: &Link) -> bool {
        let mut devices = self.tagged.iter().chain(&self.untagged);
        devices.any(|device| is_above(network, device, link))
    }

    /// Whether any port is a member of a bond or bridge.
    pub fn has_members(&self, network: &Network) -> bool {
        let is_member = |port: &Link| port.controller.is_some() && network.vrf_of(port).is_none();
        self.ports.iter().any(is_member)
    }

    pub fn generic(&self, network: &Network) -> GenericInterfaces {
        let mut generic = GenericInterfaces::default();
        let strips = |port: &&Link| !stripping_offloads(port).is_empty();
        for link in &self.tagged {
            let ports = network.ports(link);
            if ports.iter().any(strips) {
                (generic.stripping).extend(ports.into_iter().cloned());
            }
        }
        generic.stripping.sort_by_key(|port| port.index);
        generic.stripping.dedup_by_key(|port| port.index);
        for link in self.tagged.iter().chain(&self.untagged) {
            let is_stripping = |port: &&Link| contains(&generic.stripping, port);
            if !network.ports(link).iter().any(is_stripping) {
                continue;
            }
            // A frame must not meet a program on its way to a VLAN device further up.
            let is_below =
                |upper: &Link| upper.index != link.index && is_above(network, upper, link);
            match network.is_tagged(link) && !self.tagged.iter().any(is_below) {
                true => generic.links.push(link.clone()),
                false => generic.uncovered.push(link.clone()),
            }
        }
        let others = self
            .ports
            .iter()
            .filter(|it| !contains(&generic.stripping, it));
        generic.links.extend(others.cloned());
        generic.links.sort_by_key(|link| link.index);
        generic
    }
}

impl GenericInterfaces {
    /// Whether a generic program runs on a port that should have none. That happens when the
    /// offload is turned on, or a VLAN is added, after the start.
    pub fn has_misplaced_program(&self) -> bool {
        let is_generic = |port: &Link| matches!(port.program, Some((XdpMode::Generic, _)));
        self.stripping.iter().any(is_generic)
    }
}

/// The offloads by which `port` keeps VLAN tags out of the frame.
pub fn stripping_offloads(port: &Link) -> Vec<Offload> {
    match port.kind {
        // A veth hands over whatever tag its peer's stack has left beside the frame.
        Kind::Veth => vec![Offload::RxVlan],
        _ => ethtool::active_offloads(&port.name, &[Offload::RxVlan, Offload::RxServiceVlan]),
    }
}

/// The devices by which packets for an address on `link` enter the IP stack.
fn entry_devices<'a>(network: &'a Network, link: &'a Link) -> Vec<&'a Link> {
    match link.kind {
        Kind::Vrf => network.members(link).collect(),
        _ => vec![link],
    }
}

/// Whether `upper` is `link`, or stands on it.
fn is_above(network: &Network, upper: &Link, link: &Link) -> bool {
    network.stack(upper).iter().any(|it| it.index == link.index)
}

pub fn contains(links: &[Link], link: &Link) -> bool {
    links.iter().any(|it| it.index == link.index)
}
