//! Has XDP leave cleartext to the kernel where an inbound IPsec policy may forbid it.

use std::collections::BTreeSet;

use anyhow::Result;
use aya::maps::{LpmTrie, MapData};
use ipnet::IpNet;

use crate::{Shared, net::Network, object::trie_key};

pub struct IpsecGuard {
    map: LpmTrie<MapData, [u8; 16], u8>,
    sources: BTreeSet<IpNet>,
}

impl IpsecGuard {
    pub fn new(map: LpmTrie<MapData, [u8; 16], u8>) -> Self {
        let sources = BTreeSet::new();
        Self { map, sources }
    }

    pub fn update(&mut self, shared: &Shared, network: &Network) -> Result<()> {
        let own = shared.settings.addresses().into_iter();
        let wanted: BTreeSet<_> = own.flat_map(|own| network.guarded_sources(own)).collect();
        for new in wanted.difference(&self.sources) {
            self.map.insert(&trie_key(*new), 1, 0)?;
        }
        for old in std::mem::replace(&mut self.sources, wanted).difference(&self.sources) {
            self.map.remove(&trie_key(*old))?;
        }
        shared.maps.set_guarded(!self.sources.is_empty());
        Ok(())
    }
}
