//! Turns an [`Exit`] into the [`Hop`] that XDP uses, and keeps the maps that describe the ports:
//! the devices to redirect to, and those on standby.

use std::collections::BTreeSet;

use anyhow::Result;
use aya::maps::{Array, DevMap, MapData};
use sgw_common::{Hop, SlowReason};

use crate::{
    XdpMode,
    net::{Exit, Features, Kind, Link, Network},
};

/// An entry of the map of ports.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Entry {
    device: u32,
    /// The bond, if the entry is one of its [`Hop::BOND_SLOTS`].
    bond: Option<u32>,
}

/// The map of ports, and the ifindex at each of its indexes once more, for the tracepoint programs:
/// they may not read a devmap.
pub struct PortMaps {
    pub devices: DevMap<MapData>,
    pub ifindexes: Array<MapData, u32>,
}

pub struct Egress {
    /// `None` in the fuzz target, which has no ports.
    maps: Option<PortMaps>,
    entries: Vec<Entry>,
    pub mode: XdpMode,
    /// Whether the programs were loaded with the code that chooses a bond's member.
    balances: bool,
    /// Why no frame may be redirected at all.
    pub stopped: Option<SlowReason>,
}

impl Egress {
    pub fn new(maps: Option<PortMaps>, mode: XdpMode, balances: bool) -> Self {
        Self {
            maps,
            entries: Vec::new(),
            mode,
            balances,
            stopped: None,
        }
    }

    /// The hop to the MAC address `to`.
    pub fn hop(&mut self, network: &Network, exit: &Exit, to: [u8; 6]) -> Result<Hop, SlowReason> {
        if let Some(reason) = self.stopped {
            return Err(reason);
        }
        let (port, flags) = match &exit.bond {
            Some((bond, members)) if self.balances => self.bond_slots(network, *bond, members),
            _ => {
                let link = network.links.get(&exit.port).ok_or(SlowReason::NoRoute)?;
                let flags = self.flags(link).ok_or(SlowReason::NoRedirect)?;
                self.slot(network, exit.port).map(|port| (port, flags))
            }
        }
        .ok_or(SlowReason::NoRedirect)?;
        let macs: [[u8; 4]; 3] = bytemuck::cast([to, exit.source_mac]);
        let tag = |i: usize| exit.tags.get(i).copied().map_or(0, u32::from_ne_bytes);
        Ok(Hop {
            macs: macs.map(u32::from_ne_bytes),
            port,
            tags: [tag(0), tag(1)],
            mtu: exit.mtu.min(u16::MAX.into()) as u16,
            tag_count: exit.tags.len() as u8,
            flags: flags | Hop::READY,
            ..Hop::default()
        })
    }

    /// The flags of a hop over `link`, or `None` if the port would drop a redirected frame.
    fn flags(&self, link: &Link) -> Option<u8> {
        let is_veth = link.kind == Kind::Veth;
        if self.mode == XdpMode::Generic {
            return Some(Hop::MULTI_BUFFER | if is_veth { 0 } else { Hop::REFINISHES });
        }
        // Where the kernel does not say, the table of drivers does.
        let by_table = link.has_native_program() && !link.refuses_redirects();
        let transmits = link.features.map_or(by_table, Features::transmits);
        let multi_buffer = link
            .features
            .map_or(is_veth, Features::transmits_multi_buffer);
        transmits.then_some(if multi_buffer { Hop::MULTI_BUFFER } else { 0 })
    }

    /// The index of the device in the map.
    fn slot(&mut self, network: &Network, device: u32) -> Option<u32> {
        let entry = Entry { device, bond: None };
        let is_free = |old: &Entry| old.bond.is_none() && !network.links.contains_key(&old.device);
        let known = self.entries.iter().position(|old| *old == entry);
        let index = known.or_else(|| self.entries.iter().position(is_free));
        let index = index.unwrap_or(self.entries.len());
        self.write(index, entry, true)?;
        Some(index as u32)
    }

    /// Fills the bond's entries with those of its `members` that transmit, in turn. Returns the
    /// index of the first entry, and the flags that hold for every member.
    fn bond_slots(&mut self, network: &Network, bond: u32, members: &[u32]) -> Option<(u32, u8)> {
        let with_flags = |index: &u32| Some((*index, self.flags(network.links.get(index)?)?));
        let members: Vec<_> = members.iter().filter_map(with_flags).collect();
        let flags = members.iter().map(|(_, flags)| *flags);
        let flags = flags.reduce(|a, b| a & b | (a | b) & Hop::REFINISHES)?;
        let is_free = |old: &Entry| old.bond.is_some_and(|it| !network.links.contains_key(&it));
        let known = self.entries.iter().position(|old| old.bond == Some(bond));
        let first = known.or_else(|| self.entries.iter().position(is_free));
        let first = first.unwrap_or(self.entries.len());
        if first + Hop::BOND_SLOTS as usize > Hop::PORTS as usize {
            return None;
        }
        for n in 0..Hop::BOND_SLOTS as usize {
            let (device, bond) = (members[n % members.len()].0, Some(bond));
            self.write(first + n, Entry { device, bond }, false)?;
        }
        Some((first as u32, flags | Hop::BALANCED))
    }

    /// Sets an entry, or appends one. With `verify` it asks the kernel too, which empties the
    /// entry of a device that leaves the namespace, even if the device comes back.
    fn write(&mut self, index: usize, entry: Entry, verify: bool) -> Option<()> {
        let PortMaps { devices, ifindexes } = self.maps.as_mut()?;
        let is_set = || !verify || devices.get(index as u32, 0).is_ok();
        if self.entries.get(index) != Some(&entry) || !is_set() {
            ifindexes.set(index as u32, entry.device, 0).ok()?;
            devices.set(index as u32, entry.device, None, 0).ok()?;
            self.entries
                .resize(self.entries.len().max(index + 1), entry);
            self.entries[index] = entry;
        }
        Some(())
    }
}

/// The ports that their bond or bridge does not receive on. XDP leaves their frames to the kernel.
pub struct StandbyPorts {
    map: Array<MapData, u32>,
    marked: BTreeSet<u32>,
}

impl StandbyPorts {
    pub fn new(map: Array<MapData, u32>) -> Self {
        let marked = BTreeSet::new();
        Self { map, marked }
    }

    pub fn update(&mut self, network: &Network) -> Result<()> {
        let with_program = network.links.values().filter(|it| it.program.is_some());
        let standby = with_program.filter(|link| network.is_standby(link));
        let standby: BTreeSet<_> = standby.map(|link| link.index).collect();
        if standby != self.marked {
            for old in self.marked.difference(&standby) {
                self.map.set(old % Hop::STANDBY_SLOTS, 0, 0)?;
            }
            for index in &standby {
                self.map.set(index % Hop::STANDBY_SLOTS, index, 0)?;
            }
            self.marked = standby;
        }
        Ok(())
    }
}
