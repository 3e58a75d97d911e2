//! Reads and edits a journal. This is a second reading of its framing, apart from the daemon's.

use std::collections::BTreeMap;

use crc32fast::hash as crc;
use sgw::control::stored::{self, Usage};

const HEADER: usize = 41;
const FRAME_HEADER: usize = 12;
const RECORD_HEADER: usize = 12;
/// Offsets in the header.
const VERSION: usize = 12;
const WHOLE_UNTIL: usize = 20;
const CLOSED_AT: usize = 28;
const CRC: usize = 37;

/// A key and its value, which is empty if the key is erased.
pub type Record = (u64, Vec<u8>);

#[derive(Clone)]
pub struct Journal {
    header: Vec<u8>,
    pub version: u32,
    /// The records of each batch of signalling.
    pub frames: Vec<Vec<Record>>,
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap())
}

impl Journal {
    pub fn parse(bytes: &[u8]) -> Self {
        let (header, mut rest) = bytes.split_at(HEADER);
        let mut frames = Vec::new();
        while !rest.is_empty() {
            let mut body;
            (body, rest) = rest[FRAME_HEADER..].split_at(u32_at(rest, 0) as usize);
            let mut frame = Vec::new();
            while !body.is_empty() {
                let key = u64::from_le_bytes(body[..8].try_into().unwrap());
                let value;
                (value, body) = body[RECORD_HEADER..].split_at(u32_at(body, 8) as usize);
                frame.push((key, value.to_vec()));
            }
            frames.push(frame);
        }
        Self {
            header: header.to_vec(),
            version: u32_at(header, VERSION),
            frames,
        }
    }

    /// The file, with right checksums, as a gateway that stops in good order leaves it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut file = self.header.clone();
        for frame in &self.frames {
            let mut body = Vec::new();
            for (key, value) in frame {
                body.extend(key.to_le_bytes());
                body.extend((value.len() as u32).to_le_bytes());
                body.extend(value);
            }
            let length = (body.len() as u32).to_le_bytes();
            file.extend(length);
            file.extend(crc(&length).to_le_bytes());
            file.extend(crc(&body).to_le_bytes());
            file.extend(body);
        }
        let length = (file.len() as u64).to_le_bytes();
        file[VERSION..][..4].copy_from_slice(&self.version.to_le_bytes());
        file[WHOLE_UNTIL..][..8].fill(0);
        file[CLOSED_AT..][..8].copy_from_slice(&length);
        let sum = crc(&file[..CRC]).to_le_bytes();
        file[CRC..HEADER].copy_from_slice(&sum);
        file
    }

    /// Every value that was ever written, also those that a later one replaced.
    pub fn written(&self) -> impl Iterator<Item = &Record> {
        let records = self.frames.iter().flatten();
        records.filter(|(_, value)| !value.is_empty())
    }

    /// The state after the first `frames` frames: the last value of each key.
    pub fn state_after(&self, frames: usize) -> BTreeMap<u64, Vec<u8>> {
        let mut state: BTreeMap<_, _> = self.frames[..frames].iter().flatten().cloned().collect();
        state.retain(|_, value| !value.is_empty());
        state
    }

    pub fn state(&self) -> BTreeMap<u64, Vec<u8>> {
        self.state_after(self.frames.len())
    }

    /// The kinds, variants and fields that a record uses.
    pub fn usage(&self, key: u64, value: &[u8]) -> Usage {
        let usage = stored::usage(self.version, key, value);
        usage.unwrap_or_else(|error| panic!("record {key:#x}: {error}"))
    }

    /// What the state after the first `frames` frames uses.
    pub fn usage_after(&self, frames: usize) -> Usage {
        let state = self.state_after(frames).into_iter();
        state
            .flat_map(|(key, value)| self.usage(key, &value))
            .collect()
    }
}
