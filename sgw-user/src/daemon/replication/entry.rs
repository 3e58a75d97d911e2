//! The entries of the store's stream, and what a reader can conclude from them.
//!
//! ```text
//! entry   record version:4  previous ID:16  settled:8  batches
//! batch   number:8  flags:1  count:4  TEIDs of ended paths  length:4  records
//! record  key:8  length:4  value            (an empty value erases the key)
//! ```
//!
//! Numbers are little-endian. A snapshot is a run of batches between two flags, in which every
//! record occurs. Ordinary batches go on among them.

use std::fmt;

use bytes::{Buf, BufMut};
use sgw_control::RECORD_VERSION;
use sgw_wire::Teid;

use crate::daemon::store::format::Record;

/// The flags of a batch.
pub(super) const BEGINS_SNAPSHOT: u8 = 1;
pub(super) const ENDS_SNAPSHOT: u8 = 2;

/// A new snapshot is due when the stream has grown by this many times the last one.
const GROWTH: u64 = 2;
const SMALLEST_TO_TRIM: u64 = 8 << 20;

/// The ID of an entry. The store refuses an ID below the stream's last, so the first entry of an
/// epoch fences off the writer of the epoch before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Id {
    pub epoch: u64,
    pub sequence: u64,
}

impl Id {
    /// Below every entry. As an entry's `previous`, it says that changes before it are missing.
    pub const NONE: Self = Self::first(0);

    pub const fn first(epoch: u64) -> Self {
        Self { epoch, sequence: 0 }
    }

    pub fn next(self) -> Self {
        let sequence = self.sequence + 1;
        Self { sequence, ..self }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (epoch, sequence) = text.split_once('-')?;
        Some(Self {
            epoch: epoch.parse().ok()?,
            sequence: sequence.parse().ok()?,
        })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.sequence)
    }
}

pub(super) struct Entry<'a> {
    pub version: u32,
    pub previous: Id,
    /// The End Markers of this epoch's batches up to this number have left.
    pub settled: u64,
    pub batches: Vec<Batch<'a>>,
}

impl<'a> Entry<'a> {
    /// An entry without batches. Encoded batches may be appended to it.
    pub fn header(previous: Id, settled: u64) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u32_le(RECORD_VERSION);
        out.put_u64_le(previous.epoch);
        out.put_u64_le(previous.sequence);
        out.put_u64_le(settled);
        out
    }

    /// `None` if it is damaged, or of a later version of sgw.
    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let mut entry = Self {
            version: bytes.try_get_u32_le().ok()?,
            previous: Id {
                epoch: bytes.try_get_u64_le().ok()?,
                sequence: bytes.try_get_u64_le().ok()?,
            },
            settled: bytes.try_get_u64_le().ok()?,
            batches: Vec::new(),
        };
        while !bytes.is_empty() {
            entry.batches.push(Batch {
                number: bytes.try_get_u64_le().ok()?,
                flags: bytes.try_get_u8().ok()?,
                ended: take(&mut bytes, size_of::<u32>())?,
                records: take(&mut bytes, 1)?,
            });
        }
        (1..=RECORD_VERSION)
            .contains(&entry.version)
            .then_some(entry)
    }
}

/// Reads a count, and that many items of `size` bytes.
fn take<'a>(bytes: &mut &'a [u8], size: usize) -> Option<&'a [u8]> {
    let count = bytes.try_get_u32_le().ok()? as usize;
    bytes.split_off(..count.checked_mul(size)?)
}

/// The records of one batch of signalling, or one slice of a snapshot.
pub(super) struct Batch<'a> {
    pub number: u64,
    pub flags: u8,
    ended: &'a [u8],
    records: &'a [u8],
}

impl<'a> Batch<'a> {
    pub fn encode<'r>(
        number: u64,
        flags: u8,
        ended: &[Teid],
        records: impl Iterator<Item = Record<'r>> + Clone,
    ) -> Vec<u8> {
        let size = |(_, value): Record<'_>| 12 + value.map_or(0, <[u8]>::len);
        let length: usize = records.clone().map(size).sum();
        let mut out = Vec::with_capacity(17 + 4 * ended.len() + length);
        out.put_u64_le(number);
        out.put_u8(flags);
        out.put_u32_le(ended.len() as u32);
        ended.iter().for_each(|teid| out.put_u32_le(teid.0));
        out.put_u32_le(length as u32);
        for (key, value) in records {
            let value = value.unwrap_or_default();
            out.put_u64_le(key);
            out.put_u32_le(value.len() as u32);
            out.put_slice(value);
        }
        out
    }

    /// The tunnels that get an End Marker although the records show no switch.
    pub fn ended(&self) -> impl Iterator<Item = Teid> + use<'a> {
        let (teids, _) = self.ended.as_chunks();
        teids.iter().map(|&teid| Teid(u32::from_le_bytes(teid)))
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let mut bytes = self.records;
        std::iter::from_fn(move || {
            let key = bytes.try_get_u64_le().ok()?;
            let value = take(&mut bytes, 1)?;
            Some((key, Some(value).filter(|value| !value.is_empty())))
        })
    }
}

/// How far a reader or the writer has come in the stream.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Progress {
    pub position: Id,
    /// The first entry of the last snapshot, if it and every entry since were read.
    pub base: Option<Id>,
    /// The first entry of the snapshot under way.
    begun: Option<Id>,
    bytes_since_snapshot: u64,
    snapshot_bytes: u64,
}

impl Progress {
    /// Takes the next entry, of `length` bytes, and says whether it follows the last without a gap.
    pub fn advance(&mut self, id: Id, entry: Option<&Entry<'_>>, length: usize) -> bool {
        let previous = entry.map_or(Id::NONE, |entry| entry.previous);
        let follows = previous == self.position && previous != Id::NONE;
        if !follows {
            (self.base, self.begun) = (None, None);
        }
        self.position = id;
        self.bytes_since_snapshot += length as u64;
        for batch in entry.iter().flat_map(|entry| &entry.batches) {
            if batch.flags & BEGINS_SNAPSHOT != 0 {
                (self.begun, self.bytes_since_snapshot) = (Some(id), length as u64);
            }
            if batch.flags & ENDS_SNAPSHOT != 0 && self.begun.is_some() {
                self.base = self.begun.take();
                self.snapshot_bytes = std::mem::take(&mut self.bytes_since_snapshot);
            }
        }
        follows
    }

    pub fn needs_snapshot(&self) -> bool {
        let limit = SMALLEST_TO_TRIM.max(GROWTH * self.snapshot_bytes);
        self.begun.is_none() && (self.base.is_none() || self.bytes_since_snapshot > limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(previous: Id, flags: u8) -> Vec<u8> {
        let records = [(7, Some(&b"value"[..])), (8, None)].into_iter();
        [
            Entry::header(previous, 3),
            Batch::encode(4, flags, &[Teid(9)], records),
        ]
        .concat()
    }

    #[test]
    fn an_entry_reads_back_and_a_cut_one_does_not() {
        let bytes = entry(Id::first(2), ENDS_SNAPSHOT);
        let read = Entry::decode(&bytes).unwrap();
        assert_eq!((read.previous, read.settled), (Id::first(2), 3));
        let records: Vec<_> = read.batches[0].records().collect();
        assert_eq!(records, [(7, Some(&b"value"[..])), (8, None)]);
        assert_eq!(read.batches[0].ended().collect::<Vec<_>>(), [Teid(9)]);
        let header = Entry::header(Id::NONE, 0).len();
        for length in (0..bytes.len()).filter(|&length| length != header) {
            assert!(Entry::decode(&bytes[..length]).is_none(), "{length}");
        }
    }

    #[test]
    fn only_an_unbroken_snapshot_is_a_base() {
        let id = |sequence| Id { epoch: 1, sequence };
        let mut progress = Progress::default();
        let mut read = |at, previous, flags| {
            let bytes = entry(previous, flags);
            progress.advance(id(at), Entry::decode(&bytes).as_ref(), bytes.len());
            progress.base
        };
        assert_eq!(read(1, Id::NONE, BEGINS_SNAPSHOT), None);
        assert_eq!(read(3, id(2), ENDS_SNAPSHOT), None, "entry 2 is missing");
        assert_eq!(read(4, id(3), BEGINS_SNAPSHOT), None);
        assert_eq!(read(5, id(4), ENDS_SNAPSHOT), Some(id(4)));
        assert_eq!(read(6, id(5), BEGINS_SNAPSHOT), Some(id(4)));
        assert_eq!(read(7, Id::NONE, ENDS_SNAPSHOT), None);
    }
}
