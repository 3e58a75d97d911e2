//! The maps that bind downlink without a TEID to a bearer.

use std::net::IpAddr;

use aya::maps::{HashMap, MapData, MapError};
use sgw_common::{self as common, Address, Filters, Flow};
use sgw_tunnel::{Classifier, Filter, Selector};
use sgw_wire::Teid;

use crate::maps::Plain;

type Key = Plain<common::Selector>;

pub struct Classifiers {
    pub classifiers: Table<common::Classifier>,
    pub filters: Table<Filters>,
}

/// Values by selector.
pub enum Table<V: Copy + 'static> {
    Bpf(HashMap<MapData, Key, Plain<V>>),
    /// For the fuzz target, which has no kernel maps.
    Memory(Vec<(common::Selector, V)>),
}

impl<V: Copy + 'static> Table<V> {
    fn get(&self, key: Key) -> Option<V> {
        match self {
            Self::Bpf(map) => map.get(&key, 0).ok().map(|value| value.0),
            Self::Memory(list) => Some(list.iter().rfind(|entry| entry.0 == key.0)?.1),
        }
    }

    fn insert(&mut self, key: Key, value: V) -> Result<(), MapError> {
        match self {
            Self::Bpf(map) => map.insert(key, Plain(value), 0)?,
            Self::Memory(list) => list.push((key.0, value)),
        }
        Ok(())
    }

    fn remove(&mut self, key: Key) {
        match self {
            // The one error is that there is no such entry.
            Self::Bpf(map) => _ = map.remove(&key),
            Self::Memory(list) => list.retain(|entry| entry.0 != key.0),
        }
    }
}

impl Classifiers {
    pub fn set(&mut self, selector: Selector, classifier: &Classifier) -> Result<(), MapError> {
        let (key, is_filtered) = (key(selector), !classifier.filters.is_empty());
        if is_filtered {
            let mut given = classifier.filters.iter().copied();
            let filters = std::array::from_fn(|_| filter(given.next().unwrap_or_default()));
            self.filters.insert(key, Filters(filters))?;
        }
        let value = common::Classifier {
            pdn: classifier.pdn,
            default: classifier.default.0,
            filtered: is_filtered.into(),
        };
        self.classifiers.insert(key, value)?;
        if !is_filtered {
            self.filters.remove(key);
        }
        Ok(())
    }

    pub fn remove(&mut self, selector: Selector) {
        self.classifiers.remove(key(selector));
        self.filters.remove(key(selector));
    }

    pub fn pdn(&self, selector: Selector) -> Option<u32> {
        Some(self.classifiers.get(key(selector))?.pdn)
    }

    /// The downlink tunnel that XDP would pick.
    pub fn pick(&self, selector: Selector, flow: &Flow) -> Option<Teid> {
        let default = self.classifiers.get(key(selector))?.default;
        let filters = self.filters.get(key(selector));
        Some(Teid(
            filters
                .and_then(|filters| filters.pick(flow))
                .unwrap_or(default),
        ))
    }
}

fn key(selector: Selector) -> Key {
    Plain(match selector {
        Selector::Ipv4(v4) => common::Selector::of_address(IpAddr::V4(v4).into(), false),
        Selector::Ipv6(v6) => common::Selector::of_address(IpAddr::V6(v6).into(), true),
        Selector::GreKey(key) => common::Selector::of_gre_key(key),
    })
}

fn filter((filter, teid): (Filter, Teid)) -> common::Filter {
    let nothing = Address { high: 0, low: 0 };
    let (source, source_mask) = filter.remote.map_or((nothing, nothing), |network| {
        let mut mask = Address::from(network.netmask());
        if network.addr().is_ipv4() {
            mask = Address {
                high: !0,
                low: mask.low | 0xffff_ffff,
            };
        }
        (network.addr().into(), mask)
    });
    let ports = |range: Option<(u16, u16)>| range.unwrap_or((0, u16::MAX)).into();
    let (tos, tos_mask) = filter.tos.unwrap_or_default();
    common::Filter {
        source,
        source_mask,
        source_ports: ports(filter.remote_ports),
        destination_ports: ports(filter.local_ports),
        protocol: filter.protocol.unwrap_or(0),
        protocol_mask: filter.protocol.map_or(0, |_| 0xff),
        tos,
        tos_mask,
        teid: teid.0,
    }
}
