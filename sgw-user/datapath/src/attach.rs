//! Chooses the ports and the mode, and puts the program on all of them or on none.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result, anyhow, bail};

use crate::{
    Settings, XdpMode,
    identity::{Owner, Running},
    net::{Kind, Link, Netlink, Network, Resolver, ethtool},
};

/// Addresses for documentation, which only a default route leads to. Nothing is sent to them.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(198, 51, 100, 77)),
    IpAddr::V6(Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 0x77)),
];

/// The devices to attach to, and why some traffic will not pass any of them.
#[derive(Default)]
pub struct Ports {
    pub links: Vec<Link>,
    pub slow_path: Vec<String>,
}

impl Ports {
    pub fn find(settings: &Settings, network: &Network, resolver: &mut Resolver) -> Result<Self> {
        let mut ports = Self::default();
        for name in &settings.interfaces {
            ports.add_named(network, name)?;
        }
        for address in settings.addresses() {
            ports.add_for(network, address, settings.interfaces.is_empty());
        }
        if let Some(breakout) = &settings.breakout {
            for name in &breakout.interfaces {
                ports.add_named(network, name)?;
            }
            if breakout.interfaces.is_empty() && !breakout.through_kernel {
                let defaults = FAR_AWAY.map(|address| resolver.device_towards(address));
                let defaults = defaults
                    .iter()
                    .flatten()
                    .filter_map(|index| network.links.get(index));
                ports
                    .links
                    .extend(defaults.flat_map(|link| network.ports(link)).cloned());
            }
        }
        ports.links.sort_by_key(|link| link.index);
        ports.links.dedup_by_key(|link| link.index);
        Ok(ports)
    }

    fn add_named(&mut self, network: &Network, name: &str) -> Result<()> {
        let link = network.named(name).with_context(|| {
            let known: Vec<_> = network
                .links
                .values()
                .map(|link| link.name.as_str())
                .collect();
            format!(
                "there is no interface {name:?}; give one of: {}",
                known.join(", ")
            )
        })?;
        let ports = network.ports(link);
        if ports.is_empty() {
            self.slow_path
                .push(format!("{name} has no Ethernet port that XDP could run on"));
        }
        self.links.extend(ports.into_iter().cloned());
        Ok(())
    }

    fn add_for(&mut self, network: &Network, address: IpAddr, may_add: bool) {
        if address.is_loopback() {
            let why =
                format!("{address} is a loopback address, and XDP cannot forward on loopback");
            return self.slow_path.push(why);
        }
        for link in network.with_address(address) {
            let (name, ports) = (&link.name, network.ports(link));
            let is_covered = |port: &&Link| self.links.iter().any(|link| link.index == port.index);
            if ports.is_empty() && may_add {
                self.slow_path.push(format!(
                    "{address} is on {name}, which has no Ethernet port: name the ports that its \
                     packets arrive on with --interface"
                ));
            } else if may_add {
                self.links.extend(ports.into_iter().cloned());
            } else if !ports.is_empty() && !ports.iter().any(is_covered) {
                self.slow_path.push(format!(
                    "{address} is on {name}, which no --interface names"
                ));
            }
        }
    }
}

/// The ports, each with the program of ours that it has now.
pub struct Plan {
    ports: Vec<(Link, Option<Running>)>,
    pub mode: XdpMode,
    may_fall_back: bool,
    pub notes: Vec<String>,
}

impl Plan {
    pub fn new(links: Vec<Link>, wanted: XdpMode, owner: &Owner) -> Result<Self> {
        let mut plan = Self {
            ports: Vec::new(),
            mode: wanted,
            may_fall_back: false,
            notes: Vec::new(),
        };
        for link in links {
            let running = owner.program_on(&link)?;
            if running.is_none() && link.program.is_some() {
                bail!(occupied(&link));
            }
            plan.ports.push((link, running));
        }
        if wanted == XdpMode::Auto {
            plan.choose_mode();
        }
        Ok(plan)
    }

    /// A frame from a native program cannot leave by a generic one's driver, so all get one mode.
    fn choose_mode(&mut self) {
        let refusal = self
            .links()
            .find(|link| link.refuses_redirects())
            .map(refusal);
        // A change of mode is not atomic, so a running one stays.
        let running = self.previous().map(|running| running.mode);
        self.mode = match (running, &refusal) {
            (Some(mode), _) => mode,
            (None, Some(_)) => XdpMode::Generic,
            (None, None) => XdpMode::Native,
        };
        self.may_fall_back = running.is_none() && refusal.is_none();
        if self.mode == XdpMode::Generic {
            let kept = "the running programs are generic; --xdp-mode native changes that";
            self.notes.push(format!(
                "Generic mode: {}",
                refusal.as_deref().unwrap_or(kept)
            ));
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.ports.iter().map(|(link, _)| link)
    }

    pub fn previous(&self) -> Option<&Running> {
        self.ports.iter().find_map(|(_, running)| running.as_ref())
    }

    /// After a failure every port has what it had before.
    pub fn attach(&mut self, netlink: &mut Netlink, program: BorrowedFd<'_>) -> Result<()> {
        let outcome = self.attach_all(netlink, program);
        match outcome {
            Err(error) if self.may_fall_back => {
                self.notes.push(format!("Generic mode: {error:#}"));
                self.mode = XdpMode::Generic;
                self.attach_all(netlink, program)
            }
            outcome => outcome,
        }
    }

    fn attach_all(&self, netlink: &mut Netlink, program: BorrowedFd<'_>) -> Result<()> {
        let new = Some((self.mode, program));
        // Bare ports are the likeliest to refuse, so they go before any running program is touched.
        let mut ports: Vec<_> = self.ports.iter().collect();
        ports.sort_by_key(|(_, running)| running.is_some());
        for (done, (link, running)) in ports.iter().enumerate() {
            if let Err(error) = replace(netlink, link, attached(running), new) {
                for (link, running) in &ports[..done] {
                    let _ = replace(netlink, link, new, attached(running));
                }
                return Err(refused(link, self.mode, &error));
            }
        }
        Ok(())
    }
}

type Attached<'a> = Option<(XdpMode, BorrowedFd<'a>)>;

fn attached(running: &Option<Running>) -> Attached<'_> {
    running
        .as_ref()
        .map(|running| (running.mode, running.fd.as_fd()))
}

fn replace(
    netlink: &mut Netlink,
    link: &Link,
    old: Attached<'_>,
    new: Attached<'_>,
) -> io::Result<()> {
    match (old, new) {
        // Between the two steps packets reach the slow path's sockets.
        (Some((from, _)), Some((to, _))) if from != to => {
            replace(netlink, link, old, None)?;
            replace(netlink, link, None, new)
                .inspect_err(|_| drop(replace(netlink, link, None, old)))
        }
        (Some((mode, _)), _) | (_, Some((mode, _))) => {
            netlink.swap_program(link.index, mode, old.map(|old| old.1), new.map(|new| new.1))
        }
        (None, None) => Ok(()),
    }
}

pub fn occupied(link: &Link) -> String {
    let (name, (mode, id)) = (&link.name, link.program.unwrap_or((XdpMode::Auto, 0)));
    let flag = if mode == XdpMode::Generic {
        "xdpgeneric"
    } else {
        "xdp"
    };
    let (whose, command) = match Running::on(link) {
        Ok(Some(_)) => (
            "another sgw's",
            "`sgw detach` with its --state-dir, or ".to_owned(),
        ),
        _ => ("another", String::new()),
    };
    format!(
        "{name} already has {whose} XDP program (id {id}), and sgw displaces none. Remove it with \
         {command}`ip link set dev {name} {flag} off`, or name other ports with --interface"
    )
}

/// Why a port that [`Link::refuses_redirects`] does so.
pub fn refusal(link: &Link) -> String {
    let name = &link.name;
    match link.kind {
        Kind::Veth => format!(
            "the peer of the veth {name} drops what native XDP redirects to it; run \
             `ethtool -K PEER gro on` there, or give it an XDP program"
        ),
        _ => format!("the driver of {name} has no native XDP redirect"),
    }
}

fn refused(link: &Link, mode: XdpMode, error: &io::Error) -> anyhow::Error {
    let (name, said) = (&link.name, error.to_string());
    let remedy = if error.kind() == io::ErrorKind::PermissionDenied {
        "run as root, or with CAP_NET_ADMIN".to_owned()
    } else if said.contains("GRO_HW") || said.contains("LRO") || ethtool::has_lro(name) {
        format!(
            "turn the receive offloads off: `ethtool -K {name} lro off rx-gro-hw off`, or for \
             virtio-net give the device guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,\
             guest_ufo=off on the host"
        )
    } else if said.contains("MTU") {
        "lower the MTU, or use --xdp-mode generic".to_owned()
    } else if said.contains("queues") || said.contains("rings") {
        format!("change the queues with `ethtool -L {name}`, or use --xdp-mode generic")
    } else if mode == XdpMode::Native {
        "use --xdp-mode generic".to_owned()
    } else {
        "name other ports with --interface".to_owned()
    };
    anyhow!("{name} refused {mode} XDP ({said}); {remedy}")
}

/// Generic XDP does not see a tag that the port took off, and the kernel puts it back on the way out.
pub fn hidden_tags(network: &Network, port: &Link) -> Option<String> {
    let is_vlan_on_it = |link: &Link| {
        matches!(link.kind, Kind::Vlan(_))
            && network.ports(link).iter().any(|p| p.index == port.index)
    };
    let name = &port.name;
    (network.links.values().any(is_vlan_on_it) && ethtool::strips_vlan_tags(name))
        .then(|| format!("ethtool -K {name} rxvlan off"))
}
