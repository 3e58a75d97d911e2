//! VRFs. A socket on an address in a VRF must be bound to the VRF's device, or its packets take
//! the routes of the default VRF.

use std::{collections::HashMap, io, net::IpAddr, num::NonZeroU32};

use anyhow::{Context, Result, bail};
use socket2::Socket;

use super::{Kind, Link, Netlink, Network};

/// The ifindex of a VRF's device, or `None` for the default VRF.
pub type Vrf = Option<NonZeroU32>;

impl Network {
    /// The VRF that `link` is a member of, or is the device of.
    pub fn vrf_of(&self, link: &Link) -> Vrf {
        let controller = link.controller.and_then(|index| self.links.get(&index));
        let mut candidates = [link].into_iter().chain(controller);
        NonZeroU32::new(candidates.find(|link| link.kind == Kind::Vrf)?.index)
    }

    /// The VRF that has `address`, or `None` while no device has it. Of several VRFs it is the one
    /// with some of `interfaces` in it, or else the default VRF.
    pub fn vrf_with(&self, address: IpAddr, interfaces: &[String]) -> Result<Option<Vrf>> {
        let holders = self.with_address(address);
        let mut vrfs: Vec<_> = holders.map(|link| self.vrf_of(link)).collect();
        vrfs.sort_unstable();
        vrfs.dedup();
        let named = interfaces.iter().filter_map(|name| self.named(name));
        let named: Vec<_> = named.filter_map(|link| self.vrf_of(link)).collect();
        let is_named = |vrf: &&Vrf| vrf.is_some_and(|vrf| named.contains(&vrf));
        let chosen: Vec<_> = vrfs.iter().filter(is_named).collect();
        match (&chosen[..], &vrfs[..]) {
            (_, []) => Ok(None),
            (&[vrf], _) | ([], [vrf] | [vrf @ None, ..]) => Ok(Some(*vrf)),
            _ => {
                let names: Vec<_> = vrfs.iter().map(|vrf| self.vrf_name(*vrf)).collect();
                bail!(
                    "{address} is in several VRFs ({}): name interfaces of just one of them with \
                     --interface, or use an address that only one has",
                    names.join(", ")
                )
            }
        }
    }

    pub fn vrf_name(&self, vrf: Vrf) -> &str {
        let device = vrf.and_then(|index| self.links.get(&index.get()));
        device.map_or("default", |device| &device.name)
    }
}

/// Ties a socket that is about to be bound to `address` to the VRF that has the address, if any.
/// `interfaces` are those of the settings.
pub fn join_vrf(socket: &Socket, address: IpAddr, interfaces: &[String]) -> io::Result<()> {
    let network = Network::read(&mut Netlink::route()?)?;
    match network.vrf_with(address, interfaces) {
        Ok(Some(vrf @ Some(_))) => socket.bind_device_by_index_v4(vrf),
        Ok(_) => Ok(()),
        Err(error) => Err(io::Error::other(error)),
    }
}

/// The VRF of each of our addresses. An address may appear in a VRF after the start, as with
/// `ip_nonlocal_bind`, or move to another, and its sockets then follow.
#[derive(Default)]
pub struct Vrfs(HashMap<IpAddr, (Vrf, Vec<Socket>)>);

impl Vrfs {
    /// Adds a socket that is bound to `address`.
    pub fn add(&mut self, address: IpAddr, socket: &Socket) -> io::Result<()> {
        let bound = socket.device_index_v4()?;
        let (vrf, sockets) = self.0.entry(address).or_insert((bound, Vec::new()));
        if *vrf != bound {
            socket.bind_device_by_index_v4(*vrf)?;
        }
        sockets.push(socket.try_clone()?);
        Ok(())
    }

    pub fn of(&self, address: IpAddr) -> Vrf {
        self.0.get(&address)?.0
    }

    /// An address that no device has at the moment stays in its last VRF.
    pub fn follow(&mut self, network: &Network, interfaces: &[String]) -> Result<()> {
        for (address, (vrf, sockets)) in &mut self.0 {
            let holders = || network.with_address(*address);
            if holders().any(|link| network.vrf_of(link) == *vrf) {
                continue;
            }
            if let Some(new) = network.vrf_with(*address, interfaces)? {
                let name = network.vrf_name(new);
                for socket in sockets {
                    let moved = socket.bind_device_by_index_v4(new);
                    moved.with_context(|| format!("cannot follow {address} to the VRF {name}"))?;
                }
                tracing::info!("{address} is now in the VRF {name}");
                *vrf = new;
            }
        }
        Ok(())
    }
}
