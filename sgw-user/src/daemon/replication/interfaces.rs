//! The interfaces for addresses that this host does not have while it is the standby.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::{ifaddrs::getifaddrs, sys::socket::SockaddrStorage};

pub(super) fn ip(address: SockaddrStorage) -> Option<IpAddr> {
    match address.as_sockaddr_in() {
        Some(v4) => Some(v4.ip().into()),
        None => Some(address.as_sockaddr_in6()?.ip().into()),
    }
}

/// Unless interfaces are named, names those whose subnets hold the user-plane addresses.
pub(super) fn name_interfaces(settings: &mut sgw_datapath::Settings) -> Result<()> {
    if !settings.interfaces.is_empty() {
        return Ok(());
    }
    let subnet = |entry: nix::ifaddrs::InterfaceAddress| {
        let network = IpNet::with_netmask(ip(entry.address?)?, ip(entry.netmask?)?).ok()?;
        // An IPv4 address's label stands in place of the interface's name.
        Some((network, entry.interface_name.split(':').next()?.to_owned()))
    };
    let subnets: Vec<_> = getifaddrs()?.filter_map(subnet).collect();
    let addresses = settings.s1u.iter().chain(settings.s5u.iter());
    for address in addresses.filter(|address| !address.is_loopback()) {
        let holding = subnets
            .iter()
            .filter(|(network, _)| network.contains(&address));
        let closest = holding.max_by_key(|(network, _)| network.prefix_len());
        let (_, name) = closest.with_context(|| {
            format!(
                "no interface of this host is in the subnet of {address}. Give the host an address \
                 of its own there, or name the ports with --interface"
            )
        })?;
        if !settings.interfaces.contains(name) {
            settings.interfaces.push(name.clone());
        }
    }
    Ok(())
}
