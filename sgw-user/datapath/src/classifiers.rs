//! The maps that bind downlink without a TEID to a bearer.

use std::net::IpAddr;

use aya::maps::{HashMap, MapData, MapError};
use sgw_common::{self as common, Address, Filters, Flow};
use sgw_tunnel::{Classifier, Filter, Selector};
use sgw_wire::Teid;

use crate::maps::Plain;

type Key = Plain<common::Selector>;

pub struct Classifiers {
    pub classifiers: HashMap<MapData, Key, Plain<common::Classifier>>,
    pub filters: HashMap<MapData, Key, Plain<Filters>>,
}

impl Classifiers {
    pub fn set(&mut self, selector: Selector, classifier: &Classifier) -> Result<(), MapError> {
        let (key, is_filtered) = (key(selector), !classifier.filters.is_empty());
        if is_filtered {
            let mut given = classifier.filters.iter().copied();
            let filters = std::array::from_fn(|_| filter(given.next().unwrap_or_default()));
            self.filters.insert(key, Plain(Filters(filters)), 0)?;
        }
        let value = common::Classifier {
            pdn: classifier.pdn,
            default: classifier.default.0,
            filtered: is_filtered.into(),
        };
        self.classifiers.insert(key, Plain(value), 0)?;
        if !is_filtered {
            let _ = self.filters.remove(&key);
        }
        Ok(())
    }

    pub fn remove(&mut self, selector: Selector) {
        // The one error is that there is none.
        let _ = self.classifiers.remove(&key(selector));
        let _ = self.filters.remove(&key(selector));
    }

    pub fn pdn(&self, selector: Selector) -> Option<u32> {
        Some(self.classifiers.get(&key(selector), 0).ok()?.0.pdn)
    }

    /// The downlink tunnel that XDP would pick.
    pub fn pick(&self, selector: Selector, flow: &Flow) -> Option<Teid> {
        let default = self.classifiers.get(&key(selector), 0).ok()?.0.default;
        let filters = self.filters.get(&key(selector), 0).ok();
        Some(Teid(
            filters
                .and_then(|filters| filters.0.pick(flow))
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
