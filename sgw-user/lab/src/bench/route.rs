//! Which Ethernet address a frame for the gateway must have.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use sgw_wire::gtpu;

use super::load::OuterAddresses;
use crate::{Link, wait_for};

/// Asks the kernel's routes and neighbours. Fails unless the route goes out of `link`.
pub fn resolve(link: &Link, source: IpAddr, destination: IpAddr) -> Result<OuterAddresses> {
    let Link { netns, name, .. } = link;
    let route = netns.ip(&format!("route get {destination} from {source}"));
    let route =
        route.with_context(|| format!("there is no route to the gateway's {destination}"))?;
    let device = word_after(&route, "dev").unwrap_or("no device");
    ensure!(
        device == name,
        "the gateway's user plane is at {destination}, which is reached through {device} and not \
         through {name}: name that interface, or add a route"
    );
    let next_hop = word_after(&route, "via").map_or(Ok(destination), str::parse)?;
    let probe = netns.udp((source, 0))?;
    let destination_mac = wait_for(&format!("{next_hop} to answer on {name}"), || {
        probe.send_to(&gtpu::echo_request(0), (destination, gtpu::PORT))?;
        let neighbour = netns.ip(&format!("neighbour show to {next_hop} dev {name}"))?;
        Ok(word_after(&neighbour, "lladdr").and_then(parse_mac))
    })?;
    Ok(OuterAddresses {
        source_mac: link.mac()?,
        destination_mac,
        source,
        destination,
    })
}

fn word_after<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.split_whitespace()
        .skip_while(|&word| word != key)
        .nth(1)
}

fn parse_mac(text: &str) -> Option<[u8; 6]> {
    let octets = text
        .split(':')
        .map(|octet| u8::from_str_radix(octet, 16).ok());
    octets.collect::<Option<Vec<_>>>()?.try_into().ok()
}
