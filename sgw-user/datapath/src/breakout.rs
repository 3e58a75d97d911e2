//! The veth pair by which local breakout meets the kernel.
//!
//! The pools are routed to `sgw-ue0`, and uplink for the kernel arrives there, so that is the name
//! for firewall rules. Its peer `sgw-pool0` runs the program that encapsulates. Unlike a tun
//! device, the pair outlives the process.

use std::{
    fs,
    io::ErrorKind,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result};
use ipnet::IpNet;

use crate::{
    Breakout, XdpMode,
    identity::{Owner, Running},
    net::{Kind, Link, Netlink, Network, ethtool},
};

const KERNEL_SIDE: &str = "sgw-ue";
const POOL_SIDE: &str = "sgw-pool";
/// Large, so that the pair's MTU does not limit packets that the tunnels could carry.
const MTU: u32 = 9000;

pub fn is_pool_device(link: &Link) -> bool {
    link.kind == Kind::Veth && link.name.starts_with(POOL_SIDE)
}

pub struct Device {
    pub kernel_side: Link,
    pub pool_side: Link,
    running: Option<Running>,
    /// The pair was made by this start, and is deleted if the start fails.
    provisional: bool,
}

impl Device {
    /// Finds the pair that this gateway had, or makes one.
    pub fn open(netlink: &mut Netlink, network: &Network, owner: &Owner) -> Result<Self> {
        for link in network.links.values().filter(|link| is_pool_device(link)) {
            let running = owner.program_on(link)?;
            // A pair without a program was left by a start that was killed.
            if let Some(peer) = network.lower(link)
                && (running.is_some() || link.program.is_none())
            {
                return Ok(Self {
                    kernel_side: peer.clone(),
                    pool_side: link.clone(),
                    provisional: running.is_none(),
                    running,
                });
            }
        }
        let mut names = (0..).map(|n| [KERNEL_SIDE, POOL_SIDE].map(|stem| format!("{stem}{n}")));
        let names = names.find(|names| names.iter().all(|name| network.named(name).is_none()));
        let [kernel_side, pool_side] = names.unwrap_or_default();
        let queues = aya::util::nr_cpus().unwrap_or(1).min(64) as u32;
        let added = netlink.add_veth([&kernel_side, &pool_side], MTU, queues);
        added.context("cannot make the veth pair that local breakout needs")?;
        let network = Network::read(netlink)?;
        let link = |name| {
            network
                .named(name)
                .cloned()
                .context("the breakout device has gone")
        };
        Ok(Self {
            kernel_side: link(&kernel_side)?,
            pool_side: link(&pool_side)?,
            running: None,
            provisional: true,
        })
    }

    /// Brings the pair up and routes the pools to it. Returns what an operator should know.
    pub fn configure(&self, netlink: &mut Netlink, breakout: &Breakout) -> Result<Vec<String>> {
        let (name, index) = (&self.kernel_side.name, self.kernel_side.index);
        ethtool::disable_tx_checksums(name)?;
        // With GRO a veth takes the frames that are redirected to its peer.
        ethtool::enable_gro(name)?;
        let _ = sysctl("ipv6", &self.pool_side.name, "disable_ipv6");
        netlink.set_up(index)?;
        netlink.set_up(self.pool_side.index)?;
        for pool in &breakout.pools {
            match netlink.add_route(*pool, index) {
                Err(error)
                    if error.kind() == ErrorKind::AlreadyExists && self.running.is_some() => {}
                outcome => outcome.with_context(|| {
                    format!("cannot route the pool {pool} to {name}; choose one that has no route")
                })?,
            }
        }

        let mut notes = Vec::new();
        if sysctl("ipv4", name, "forwarding").is_err() {
            notes.push(format!(
                "Breakout uplink needs `sysctl net.ipv4.conf.{name}.forwarding=1`"
            ));
        }
        // `forwarding` lets XDP look routes up. `force_forwarding`, of Linux 6.17, lets the kernel
        // forward.
        let for_xdp = sysctl("ipv6", name, "forwarding");
        let for_kernel = sysctl("ipv6", name, "force_forwarding");
        let has_v6 = breakout.pools.iter().any(|pool| pool.addr().is_ipv6());
        if has_v6 && for_xdp.and(for_kernel).is_err() && !forwards("ipv6", "all") {
            notes.push("IPv6 breakout needs `sysctl net.ipv6.conf.all.forwarding=1`".to_owned());
        }
        Ok(notes)
    }

    /// The last step of a start: from here on the pair stays.
    pub fn attach(
        &mut self,
        netlink: &mut Netlink,
        mode: XdpMode,
        program: BorrowedFd<'_>,
        given_up: &[IpNet],
    ) -> Result<()> {
        let index = self.pool_side.index;
        let mut old = self
            .running
            .as_ref()
            .map(|running| (running.mode, running.fd.as_fd()));
        if let Some((old_mode, fd)) = old.take_if(|(old_mode, _)| *old_mode != mode) {
            netlink.swap_program(index, old_mode, Some(fd), None)?;
        }
        let swapped = netlink.swap_program(index, mode, old.map(|(_, fd)| fd), Some(program));
        swapped.with_context(|| format!("cannot attach to {}", self.pool_side.name))?;
        for pool in given_up {
            // The route is gone already if the pair is new.
            let _ = netlink.delete_route(*pool, self.kernel_side.index);
        }
        self.provisional = false;
        Ok(())
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        if self.provisional {
            let _ =
                Netlink::route().and_then(|mut netlink| netlink.delete_link(self.pool_side.index));
        }
    }
}

/// Turns a setting of one of our own devices on.
pub fn sysctl(family: &str, device: &str, key: &str) -> std::io::Result<()> {
    fs::write(format!("/proc/sys/net/{family}/conf/{device}/{key}"), "1")
}

pub fn forwards(family: &str, device: &str) -> bool {
    let value = fs::read_to_string(format!("/proc/sys/net/{family}/conf/{device}/forwarding"));
    value.is_ok_and(|value| value.trim() != "0")
}
