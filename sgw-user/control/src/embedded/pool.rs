//! A pool of IPv4 addresses or of /64 prefixes, as numbers.

use std::{collections::BTreeMap, ops::RangeInclusive};

use ipnet::{Ipv4Net, Ipv6Net};

/// Stores the free ranges, so memory grows with the addresses in use and not with the pool's size.
pub(super) struct Pool {
    all: RangeInclusive<u64>,
    /// The last number of each free range, with its first.
    free: BTreeMap<u64, u64>,
    /// Numbers are handed out in turn, so a freed one is reused as late as possible.
    next: u64,
    used: u64,
}

impl Pool {
    /// Without the network and broadcast addresses, where the network has them.
    pub fn ipv4(network: Ipv4Net) -> Self {
        let edge = u64::from(network.prefix_len() < 31);
        let first = u64::from(network.network().to_bits()) + edge;
        Self::new(first..=u64::from(network.broadcast().to_bits()) - edge)
    }

    pub fn ipv6(network: Ipv6Net) -> Self {
        let prefix = |address: std::net::Ipv6Addr| (address.to_bits() >> 64) as u64;
        Self::new(prefix(network.network())..=prefix(network.broadcast()))
    }

    fn new(all: RangeInclusive<u64>) -> Self {
        Self {
            free: BTreeMap::from([(*all.end(), *all.start())]),
            next: 0,
            used: 0,
            all,
        }
    }

    /// How many numbers are in use, and how many there are.
    pub fn usage(&self) -> (u64, u64) {
        (
            self.used,
            (self.all.end() - self.all.start()).saturating_add(1),
        )
    }

    pub fn allocate(&mut self) -> Option<u64> {
        let ahead = self
            .free
            .range(self.next..)
            .next()
            .map(|(_, &first)| first.max(self.next));
        let number = ahead.or_else(|| self.free.values().next().copied())?;
        self.next = number.wrapping_add(1);
        self.claim(number).then_some(number)
    }

    /// Takes this specific number, if it is free.
    pub fn claim(&mut self, number: u64) -> bool {
        let Some((first, last)) = self.free_range(number) else {
            return false;
        };
        self.used += 1;
        self.free.remove(&last);
        if first < number {
            self.free.insert(number - 1, first);
        }
        if number < last {
            self.free.insert(last, number + 1);
        }
        true
    }

    pub fn release(&mut self, number: u64) {
        if !self.all.contains(&number) || self.free_range(number).is_some() {
            return;
        }
        self.used -= 1;
        let below = number
            .checked_sub(1)
            .and_then(|last| self.free.remove(&last));
        let above = number
            .checked_add(1)
            .and_then(|first| self.free_range(first));
        self.free.insert(
            above.map_or(number, |(_, last)| last),
            below.unwrap_or(number),
        );
    }

    fn free_range(&self, number: u64) -> Option<(u64, u64)> {
        let (&last, &first) = self.free.range(number..).next()?;
        (first <= number).then_some((first, last))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn never_gives_a_number_twice_and_merges_what_comes_back() {
        let mut pool = Pool::ipv4("0.0.0.0/26".parse().unwrap());
        let (mut used, mut random) = (BTreeSet::new(), StdRng::seed_from_u64(6));
        for _ in 0..20_000 {
            let number = random.random_range(0..70);
            match random.random_range(0..3) {
                0 => match pool.allocate() {
                    Some(number) => assert!((1..63).contains(&number) && used.insert(number)),
                    None => assert_eq!(used.len(), 62),
                },
                1 => assert_eq!(
                    pool.claim(number),
                    (1..63).contains(&number) && used.insert(number)
                ),
                _ => {
                    used.remove(&number);
                    pool.release(number);
                }
            }
            assert_eq!(pool.usage(), (used.len() as u64, 62));
        }
        used.into_iter().for_each(|number| pool.release(number));
        assert_eq!(pool.free, BTreeMap::from([(62, 1)]));
    }

    #[test]
    fn reuses_a_freed_prefix_last() {
        let mut pool = Pool::ipv6("::/62".parse().unwrap());
        assert_eq!(pool.allocate(), Some(0));
        pool.release(0);
        assert_eq!(
            [(); 5].map(|()| pool.allocate()),
            [Some(1), Some(2), Some(3), Some(0), None]
        );
    }
}
