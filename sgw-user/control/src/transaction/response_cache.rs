//! The response cache: a retransmitted request gets the same response again, and is carried out
//! only once (7.6).
//!
//! The responses of one batch share an allocation and a stored record, and expire together.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hashbrown::HashMap;
use sgw_wire::gtpv2::Message;

use crate::{Limits, Records, clock::Time, stored::Kind};

/// An entry is its key, digest and length, then the answer.
const ENTRY_HEADER: usize = 14;
/// A long response counts against the limit once for each this many octets, so the limit bounds
/// memory too.
const ENTRY_OCTETS: usize = 512;
/// If more batches than this are missing in a row, a restore drops the batches after the gap.
const MAX_GAP: u32 = 16;

/// Tells a repeated request from a new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint {
    /// A hash of the sender, the sequence number and the message type.
    pub key: u64,
    /// A checksum of the content: a sequence number that is reused for other content is a new
    /// request.
    pub digest: u32,
}

impl Fingerprint {
    /// A peer's sequence numbers start again when it does, so its count of `restarts` matters too.
    pub fn of(peer: SocketAddr, restarts: u32, request: &Message<'_>) -> Self {
        let address = match peer.ip() {
            IpAddr::V4(v4) => v4.to_ipv6_mapped(),
            IpAddr::V6(v6) => v6,
        };
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&peer.port().to_be_bytes());
        hasher.update(&address.octets());
        let sender = hasher.clone().finalize();
        hasher.update(&restarts.to_be_bytes());
        hasher.update(request.bytes());
        let header = request.header;
        Self {
            key: u64::from(sender) << 32
                | u64::from(header.sequence.0 << 8 | u32::from(header.kind.0)),
            digest: hasher.finalize(),
        }
    }
}

pub enum Seen<'a> {
    Never,
    /// The request is being handled, and its response waits for another node.
    Working,
    Answered(&'a [u8]),
}

/// The time at which the batch expires, then its entries. These bytes are its stored record too.
struct Batch(Box<[u8]>);

impl Batch {
    fn until(&self) -> Time {
        Time(
            self.0
                .first_chunk()
                .map_or(0, |&octets| u64::from_be_bytes(octets)),
        )
    }

    /// Each entry's offset, key and weight.
    fn entries(&self) -> impl Iterator<Item = (u32, u64, usize)> {
        let mut offset = size_of::<Time>();
        std::iter::from_fn(move || {
            let (request, answer) = entry(&self.0, offset)?;
            let at = offset as u32;
            offset += ENTRY_HEADER + answer.len();
            Some((at, request.key, weight(answer)))
        })
    }
}

fn entry(batch: &[u8], offset: usize) -> Option<(Fingerprint, &[u8])> {
    let (&key, rest) = batch.get(offset..)?.split_first_chunk()?;
    let (&digest, rest) = rest.split_first_chunk()?;
    let (&length, rest) = rest.split_first_chunk()?;
    let request = Fingerprint {
        key: u64::from_be_bytes(key),
        digest: u32::from_be_bytes(digest),
    };
    Some((request, rest.get(..u16::from_be_bytes(length).into())?))
}

fn weight(answer: &[u8]) -> usize {
    1 + answer.len() / ENTRY_OCTETS
}

pub struct ResponseCache {
    working: HashMap<u64, u32>,
    /// The number of the batch, and the offset in it.
    index: HashMap<u64, (u32, u32)>,
    batches: VecDeque<Batch>,
    /// The number of the oldest batch. Numbers wrap.
    first: u32,
    /// The batch that is being written.
    open: Vec<u8>,
    weight: usize,
    limit: usize,
    lifetime: Duration,
}

impl ResponseCache {
    pub fn new(limits: &Limits) -> Self {
        Self {
            working: HashMap::new(),
            index: HashMap::new(),
            batches: VecDeque::new(),
            first: 0,
            open: Vec::new(),
            weight: 0,
            limit: limits.cached_responses,
            lifetime: limits.cached_response_time,
        }
    }

    pub fn set_limits(&mut self, limits: &Limits) {
        (self.limit, self.lifetime) = (limits.cached_responses, limits.cached_response_time);
    }

    pub fn len(&self) -> usize {
        self.index.len() + self.working.len()
    }

    pub fn seen(&self, request: Fingerprint) -> Seen<'_> {
        if self.working.get(&request.key) == Some(&request.digest) {
            return Seen::Working;
        }
        let answer = self.index.get(&request.key).and_then(|&(number, offset)| {
            let batch = self.batches.get(number.wrapping_sub(self.first) as usize);
            entry(
                batch.map_or(&self.open[..], |batch| &batch.0),
                offset as usize,
            )
        });
        match answer {
            Some((answered, answer)) if answered == request => Seen::Answered(answer),
            _ => Seen::Never,
        }
    }

    pub fn begin(&mut self, request: Fingerprint) {
        self.working.insert(request.key, request.digest);
    }

    pub fn remember(&mut self, request: Fingerprint, answer: &[u8], now: Time) {
        if self.working.get(&request.key) == Some(&request.digest) {
            self.working.remove(&request.key);
        }
        let Ok(length) = u16::try_from(answer.len()) else {
            return;
        };
        if self.open.is_empty() {
            self.open.extend((now + self.lifetime).0.to_be_bytes());
        }
        self.index
            .insert(request.key, (self.next_number(), self.open.len() as u32));
        self.open.extend(request.key.to_be_bytes());
        self.open.extend(request.digest.to_be_bytes());
        self.open.extend(length.to_be_bytes());
        self.open.extend_from_slice(answer);
        self.weight += weight(answer);
    }

    fn next_number(&self) -> u32 {
        self.first.wrapping_add(self.batches.len() as u32)
    }

    /// Ends the batch, and stores it.
    pub fn seal(&mut self, records: &mut Records) {
        if !self.open.is_empty() {
            records.put_responses(self.next_number(), &self.open);
            self.batches.push_back(Batch(self.open[..].into()));
            self.open.clear();
        }
        while self.weight > self.limit && self.drop_oldest(records) {}
    }

    /// A little after the oldest batch expires, so that one wake-up serves many.
    pub fn deadline(&self) -> Option<Time> {
        Some(self.batches.front()?.until() + Duration::from_millis(5))
    }

    pub fn expire(&mut self, now: Time, records: &mut Records) {
        const SLICE: usize = 1024;
        let floor = self.weight.saturating_sub(SLICE);
        while self.weight >= floor
            && self
                .batches
                .front()
                .is_some_and(|batch| batch.until() <= now)
        {
            self.drop_oldest(records);
        }
    }

    fn drop_oldest(&mut self, records: &mut Records) -> bool {
        let Some(batch) = self.batches.pop_front() else {
            return false;
        };
        for (offset, key, weight) in batch.entries() {
            if self.index.get(&key) == Some(&(self.first, offset)) {
                self.index.remove(&key);
            }
            self.weight -= weight;
        }
        Kind::Responses.erase(records, self.first.into());
        self.first = self.first.wrapping_add(1);
        true
    }

    pub fn restore(&mut self, mut stored: Vec<(u32, Box<[u8]>)>, now: Time, records: &mut Records) {
        let some = stored.first().map_or(0, |batch| batch.0);
        stored.sort_unstable_by_key(|batch| batch.0.wrapping_sub(some) as i32);
        self.first = stored.first().map_or(0, |batch| batch.0);
        for (number, bytes) in stored {
            let batch = Batch(bytes);
            // A batch can expire that late only if the clock was set back.
            let stale = batch.until() <= now || batch.until() > now + self.lifetime + self.lifetime;
            if self.batches.is_empty() && !stale {
                self.first = number;
            }
            // Empty batches stand in for those whose records were unreadable.
            while !stale && (1..=MAX_GAP).contains(&number.wrapping_sub(self.next_number())) {
                self.batches.push_back(Batch(Box::default()));
            }
            if stale || number != self.next_number() {
                Kind::Responses.erase(records, number.into());
                continue;
            }
            for (offset, key, weight) in batch.entries() {
                self.index.insert(key, (number, offset));
                self.weight += weight;
            }
            self.batches.push_back(batch);
        }
    }

    /// For a compaction: stores up to `count` batches again, starting with the batch whose masked
    /// number is `from`. Returns the masked number of the next.
    pub fn export(
        &self,
        from: Option<u32>,
        mask: u32,
        count: usize,
        records: &mut Records,
    ) -> Option<u32> {
        let place = from.map(|from| (from.wrapping_sub(self.first) & mask) as usize);
        let start = place
            .filter(|&place| place <= self.batches.len())
            .unwrap_or(0);
        let end = start.saturating_add(count).min(self.batches.len());
        let number = |place: usize| self.first.wrapping_add(place as u32);
        for place in start..end {
            records.put_responses(number(place), &self.batches[place].0);
        }
        (end < self.batches.len()).then(|| number(end) & mask)
    }
}
