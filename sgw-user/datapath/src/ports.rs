//! Turns a way out into the [`Hop`] that XDP uses, and keeps the map of ports to redirect to.

use aya::maps::{DevMap, MapData};
use sgw_common::{Hop, SlowReason};

use crate::{
    XdpMode,
    net::{Exit, Features, Kind, Link, Network},
};

pub struct Egress {
    /// `None` in the fuzz target, which has no ports.
    map: Option<DevMap<MapData>>,
    /// The device at each index of the map.
    devices: Vec<u32>,
    pub mode: XdpMode,
}

impl Egress {
    pub fn new(map: Option<DevMap<MapData>>, mode: XdpMode) -> Self {
        let devices = Vec::new();
        Self { map, devices, mode }
    }

    pub fn hop(&mut self, network: &Network, exit: &Exit, to: [u8; 6]) -> Result<Hop, SlowReason> {
        let link = network.links.get(&exit.port).ok_or(SlowReason::NoRoute)?;
        let flags = self.flags(link).ok_or(SlowReason::NoRedirect)?;
        let macs: [[u8; 4]; 3] = bytemuck::cast([to, exit.source_mac]);
        let tag = |i: usize| exit.tags.get(i).copied().map_or(0, u32::from_ne_bytes);
        Ok(Hop {
            macs: macs.map(u32::from_ne_bytes),
            port: self
                .index(network, exit.port)
                .ok_or(SlowReason::NoRedirect)?,
            tags: [tag(0), tag(1)],
            mtu: exit.mtu.min(u16::MAX.into()) as u16,
            tag_count: exit.tags.len() as u8,
            flags: flags | Hop::READY,
            ..Hop::default()
        })
    }

    /// `None` if the port would drop what is redirected to it.
    fn flags(&self, link: &Link) -> Option<u8> {
        let is_veth = link.kind == Kind::Veth;
        if self.mode == XdpMode::Generic {
            return Some(Hop::MULTI_BUFFER | if is_veth { 0 } else { Hop::REFINISHES });
        }
        // Where the kernel does not say, a port with a native program is taken to transmit.
        let is_native = matches!(link.program, Some((XdpMode::Native, _)));
        let transmits = link.features.map_or(is_native, Features::transmits);
        let multi_buffer = link
            .features
            .map_or(is_veth, Features::transmits_multi_buffer);
        transmits.then_some(if multi_buffer { Hop::MULTI_BUFFER } else { 0 })
    }

    fn index(&mut self, network: &Network, device: u32) -> Option<u32> {
        let map = self.map.as_mut()?;
        let known = self.devices.iter().position(|known| *known == device);
        // The kernel empties the entry of a device that goes, even if it comes back.
        if let Some(index) = known.filter(|index| map.get(*index as u32, 0).is_ok()) {
            return Some(index as u32);
        }
        let gone = || {
            self.devices
                .iter()
                .position(|old| !network.links.contains_key(old))
        };
        let index = known.or_else(gone).unwrap_or(self.devices.len());
        map.set(index as u32, device, None, 0).ok()?;
        self.devices.resize(self.devices.len().max(index + 1), 0);
        self.devices[index] = device;
        Some(index as u32)
    }
}
