//! The settings that XDP reads from maps, so that they can change while it runs: the allow-lists,
//! the rate of packets with an unknown TEID, and the log of its decisions.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use aya::maps::{Array, LpmTrie, MapData};
use ipnet::IpNet;
use sgw_common::{CpuState, side};

use crate::{
    Settings,
    maps::Maps,
    object::{Object, trie_key},
};

/// Networks, each with all the sides that it may send to. XDP then needs only the longest match.
type Entries = BTreeMap<IpNet, u8>;

pub struct Admission {
    allowed: LpmTrie<MapData, [u8; 16], u8>,
    punt_rate: Array<MapData, u32>,
    /// What the trie holds.
    entries: Entries,
}

impl Admission {
    pub fn new(object: &mut Object, maps: &Maps, settings: &Settings) -> Result<Self> {
        let mut admission = Self {
            allowed: object.take("SGW_ALLOWED")?,
            punt_rate: object.take("SGW_PUNT_RATE")?,
            entries: Entries::new(),
        };
        admission.apply(maps, settings)?;
        Ok(admission)
    }

    /// At every moment each source has its old answer or its new one, so a source that both allow
    /// loses no packet, and one that neither allows gets none through.
    pub fn apply(&mut self, maps: &Maps, settings: &Settings) -> Result<()> {
        for (network, sides) in steps(&self.entries, &entries(settings)) {
            let key = trie_key(network);
            let done = match sides {
                Some(sides) => self.allowed.insert(&key, sides, 0),
                None => self.allowed.remove(&key),
            };
            done.with_context(|| format!("cannot change the allow-lists at {network}"))?;
            take_step(&mut self.entries, (network, sides));
        }
        self.punt_rate.set(0, settings.error_indication_rate, 0)?;
        maps.switch(CpuState::HAS_ALLOW_LISTS, settings.has_allow_lists());
        maps.switch(CpuState::LOGS_PACKETS, settings.log_packets);
        Ok(())
    }
}

/// Each listed network, and the two default routes.
fn entries(settings: &Settings) -> Entries {
    let lists = [
        (side::ACCESS, &settings.allow_access),
        (side::CORE, &settings.allow_core),
    ];
    let mut own = Entries::new();
    for (side, list) in lists {
        let everyone = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        for network in everyone {
            *own.entry(network).or_default() |= if list.is_empty() { side } else { 0 };
        }
        for network in list {
            *own.entry(network.trunc()).or_default() |= side;
        }
    }
    let sides = |network| covering(&own, network).fold(0, |all, sides| all | sides);
    own.keys().map(|&it| (it, sides(it))).collect()
}

/// The values of the entries that hold `network`, the narrowest first.
fn covering(entries: &Entries, network: IpNet) -> impl Iterator<Item = u8> {
    let wider = std::iter::successors(Some(network), IpNet::supernet);
    wider.filter_map(|wider| entries.get(&wider).copied())
}

/// Sets a network's sides, or with `None` removes its entry.
type Step = (IpNet, Option<u8>);

/// The way from `old` to `new`. The new networks come first, with the answers that their addresses
/// have already. Then each entry changes, and at last the entries go that now say nothing new.
fn steps(old: &Entries, new: &Entries) -> Vec<Step> {
    let answer = |entries, network| covering(entries, network).next().unwrap_or(0);
    let all: BTreeSet<IpNet> = old.keys().chain(new.keys()).copied().collect();
    let all = || all.iter().copied();
    let added = all().filter(|it| !old.contains_key(it));
    let changed = all().filter(|&it| answer(old, it) != answer(new, it));
    let removed = all().filter(|it| !new.contains_key(it));
    (added.map(|it| (it, Some(answer(old, it)))))
        .chain(changed.map(|it| (it, Some(answer(new, it)))))
        .chain(removed.map(|it| (it, None)))
        .collect()
}

fn take_step(entries: &mut Entries, (network, sides): Step) {
    match sides {
        Some(sides) => entries.insert(network, sides),
        None => entries.remove(&network),
    };
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use sgw_tunnel::{Addresses, Side};

    use super::*;

    #[test]
    fn between_two_lists_every_source_has_its_old_or_its_new_answer() {
        let mut random = StdRng::seed_from_u64(17);
        let address = |last: u8| IpAddr::V4(Ipv4Addr::new(10, 0, 0, last));
        let own: Addresses = [address(200)].into_iter().collect();
        let mut settings = || {
            let mut settings = Settings::new("unused".into(), own, own);
            for list in [&mut settings.allow_access, &mut settings.allow_core] {
                for _ in 0..random.random_range(0..4) {
                    let (last, length) = (random.random_range(0..16), random.random_range(28..=32));
                    list.push(IpNet::new_assert(address(last), length).trunc());
                }
            }
            settings
        };
        let sides = |settings: &Settings, from| {
            let admits = |side| u8::from(settings.admits(side, from, address(200)));
            Some(admits(Side::Access) * side::ACCESS + admits(Side::Core) * side::CORE)
        };
        for _ in 0..300 {
            let (old, new) = (settings(), settings());
            let mut trie = entries(&old);
            for step in steps(&entries(&old), &entries(&new)) {
                take_step(&mut trie, step);
                for from in (0..=16).map(address) {
                    let now = covering(&trie, from.into()).next();
                    assert!(now == sides(&old, from) || now == sides(&new, from));
                }
            }
            assert_eq!(trie, entries(&new));
            for from in (0..=16).map(address) {
                assert_eq!(covering(&trie, from.into()).next(), sides(&new, from));
            }
        }
    }
}
