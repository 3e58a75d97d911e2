//! The veth pair by which XDP reaches a PGW-U on this host.
//!
//! ```text
//!                      sgw-pgwNNNN         sgw-s5uNNNN
//! PGW-U ── kernel ──── route to our  ═════ XDP ──────── redirect ──── port ── eNodeB
//!                      S5-U address
//! ```
//!
//! The kernel delivers a packet for one of its own addresses by loopback, which XDP cannot forward
//! from. So such a PGW is given an S5-U address that the host does not have, and that is routed into
//! the pair. Uplink goes through the pair the other way, and the kernel delivers it to the PGW.

use std::{
    cell::RefCell,
    collections::HashMap,
    io::ErrorKind,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use sgw_common::SlowReason;
use sgw_tunnel::Addresses;

use crate::{
    breakout::sysctl,
    net::{Exit, Kind, Link, Netlink, Network, Resolution, Resolver, ethtool},
};

const KERNEL_SIDE: &str = "sgw-pgw";
const XDP_SIDE: &str = "sgw-s5u";
/// As on loopback, no datagram is fragmented.
const MTU: u32 = 65_535;

/// The S5-U addresses for PGWs on this host, in the families of `s5u`. They follow from `s5u`, so
/// they are the same at every start, and differ between the gateways of one host.
pub fn same_host_s5u(s5u: Addresses) -> Addresses {
    let text: String = s5u.iter().map(|address| format!("{address} ")).collect();
    let hash = crc32fast::hash(text.as_bytes());
    // Clouds have their services at the start of 169.254.0.0/16 and in its upper half.
    let [high, low] = [16 + (hash >> 16) % 112, 1 + hash % 254].map(|octet| octet as u8);
    let number = u16::from_be_bytes([high, low]);
    Addresses {
        v4: s5u.v4.map(|_| Ipv4Addr::new(169, 254, high, low)),
        v6: (s5u.v6).map(|_| Ipv6Addr::new(0xfd73, 0x6777, 0x7335, 0, 0, 0, 0, number)),
    }
}

/// Whether the pair would reach a PGW at `address`. An answer is kept for a second.
pub fn is_on_this_host(address: IpAddr) -> bool {
    const LIFETIME: Duration = Duration::from_secs(1);
    const MOST: usize = 4096;
    thread_local! {
        static ANSWERS: RefCell<HashMap<IpAddr, (Instant, bool)>> = RefCell::default();
    }
    ANSWERS.with_borrow_mut(|answers| match answers.get(&address) {
        Some((time, answer)) if time.elapsed() < LIFETIME => *answer,
        _ => {
            if answers.len() >= MOST {
                answers.clear();
            }
            let answer = Netlink::route().is_ok_and(|it| reaches(&mut Resolver(it), address));
            answers.insert(address, (Instant::now(), answer));
            answer
        }
    })
}

/// The kernel takes a packet for `::1` from loopback alone.
pub fn reaches(resolver: &mut Resolver, address: IpAddr) -> bool {
    address != Ipv6Addr::LOCALHOST && !address.is_unspecified() && resolver.is_local(address)
}

pub fn is_xdp_side(link: &Link) -> bool {
    link.kind == Kind::Veth && link.name.starts_with(XDP_SIDE)
}

/// The names of the kernel's side and of XDP's. They end in the last two bytes of `own`.
fn names(own: Addresses) -> [String; 2] {
    let of_v4 = own.v4.map(|address| address.to_bits() as u16);
    let number = of_v4.or(own.v6.map(|address| address.to_bits() as u16));
    [KERNEL_SIDE, XDP_SIDE].map(|stem| format!("{stem}{:04x}", number.unwrap_or(0)))
}

fn find(network: &Network, own: Addresses) -> Option<[&Link; 2]> {
    let [kernel_side, xdp_side] = names(own).map(|name| network.named(&name));
    Some([kernel_side?, xdp_side?])
}

/// The way from our addresses `own` to any PGW on this host.
pub fn resolve(network: &Network, own: Addresses) -> Resolution {
    let Some([kernel_side, xdp_side]) = find(network, own) else {
        return Resolution::UNKNOWN;
    };
    let exit = Exit {
        port: xdp_side.index,
        bond: None,
        source_mac: xdp_side.mac,
        tags: Vec::new(),
        mtu: kernel_side.mtu.min(xdp_side.mtu),
    };
    Resolution {
        device: Some(xdp_side.index),
        next_hop: None,
        mac: Some(kernel_side.mac),
        exit: xdp_side.running.then_some(exit).ok_or(SlowReason::NoRoute),
    }
}

pub struct Pair {
    /// It gets the same program as the gateway's ports.
    pub xdp_side: Link,
    /// What `sgw status` says of the pair.
    pub note: String,
    /// No program runs on the pair yet, so it is deleted if the start fails.
    pub is_provisional: bool,
}

impl Pair {
    /// Finds or makes the pair for our addresses `own`, and routes them into it. Afterwards
    /// `network` has it.
    pub fn open(netlink: &mut Netlink, network: &mut Network, own: Addresses) -> Result<Self> {
        const GONE: &str = "the veth pair for --same-host-pgw has gone";
        if find(network, own).is_none() {
            let (names, queues) = (names(own), aya::util::nr_cpus().unwrap_or(1).min(64));
            let added = netlink.add_veth([&names[0], &names[1]], MTU, queues as u32);
            added.context("cannot make the veth pair that --same-host-pgw needs")?;
            *network = Network::read(netlink)?;
        }
        let [kernel_side, xdp_side] = find(network, own).context(GONE)?;
        let addresses: Vec<_> = own.iter().map(|address| address.to_string()).collect();
        let mut pair = Self {
            xdp_side: xdp_side.clone(),
            note: format!(
                "A PGW on this host sends to {}, by {}",
                addresses.join(" or "),
                kernel_side.name
            ),
            is_provisional: xdp_side.program.is_none(),
        };
        configure(netlink, [kernel_side, xdp_side], own)
            .with_context(|| format!("cannot set up {} for --same-host-pgw", kernel_side.name))?;
        *network = Network::read(netlink)?;
        pair.xdp_side = find(network, own).context(GONE)?[1].clone();
        Ok(pair)
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        if self.is_provisional {
            let _ = Netlink::route().and_then(|mut it| it.delete_link(self.xdp_side.index));
        }
    }
}

/// Without ARP the kernel addresses its frames to its own side's MAC address. So what XDP passes up
/// on the other side is for "another host": the slow path's packet socket gets it, and the IP stack
/// drops it instead of routing it in a circle.
fn configure(netlink: &mut Netlink, sides: [&Link; 2], own: Addresses) -> Result<()> {
    let [kernel_side, xdp_side] = sides;
    // XDP updates a finished checksum at less cost than it finishes one.
    ethtool::disable_tx_checksums(&kernel_side.name)?;
    let _ = sysctl("ipv6", &xdp_side.name, "disable_ipv6");
    if own.v6.is_none() {
        let _ = sysctl("ipv6", &kernel_side.name, "disable_ipv6");
    }
    netlink.route_localnet(kernel_side.index)?;
    // The side that comes up second has a carrier, and can send at once.
    netlink.set_up(xdp_side.index)?;
    netlink.set_up(kernel_side.index)?;
    // With GRO a veth takes the frames that are redirected to its peer.
    ethtool::enable_gro(&kernel_side.name)?;
    for address in own.iter() {
        match netlink.add_route(address.into(), kernel_side.index) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            outcome => outcome.with_context(|| format!("cannot route {address} to it"))?,
        }
        let device = Resolver(Netlink::route()?).device_towards(address);
        anyhow::ensure!(
            device == Some(kernel_side.index),
            "this host uses {address} for something else (see `ip route get {address}`). That \
             address follows from --s5u, so give the gateway another"
        );
    }
    Ok(())
}
