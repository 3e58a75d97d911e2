//! The bytes of the journal: a [`Header`], then a frame for each batch of records.
//!
//! ```text
//! header  magic:8  format:4  record version:4  boot:4  whole until:8  closed at:8
//!         restart counter:1  crc:4
//! frame   length:4  crc of length:4  crc of records:4  records
//! record  key:8  length:4  value            (an empty value erases the key)
//! ```
//!
//! Numbers are little-endian. Later formats keep the header as it is.

use bytes::{Buf, BufMut};
use crc32fast::hash as crc;
use hashbrown::HashMap;
use sgw_control::RECORD_VERSION;

const MAGIC: &[u8; 8] = b"sgwstate";
pub(super) const FORMAT: u32 = 1;
pub(super) const HEADER_LENGTH: usize = 41;
const FRAME_HEADER_LENGTH: usize = 12;

/// A key with its new value, or with `None` if it is erased.
pub(crate) type Record<'a> = (u64, Option<&'a [u8]>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    pub format: u32,
    pub record_version: u32,
    /// A hash of the kernel's boot id. While that stays the same, so does the page cache.
    pub boot: u32,
    /// The start of a recent frame. A crash tears only the last, so nothing before this is missing.
    pub whole_until: u64,
    /// The file's length when it was synced and closed; 0 while it is open.
    pub closed_at: u64,
    pub restart_counter: u8,
}

impl Header {
    /// The header of a journal that this version is writing.
    pub fn open(boot: u32, restart_counter: u8) -> Self {
        Self {
            format: FORMAT,
            record_version: RECORD_VERSION,
            boot,
            whole_until: 0,
            closed_at: 0,
            restart_counter,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(self.format);
        out.put_u32_le(self.record_version);
        out.put_u32_le(self.boot);
        out.put_u64_le(self.whole_until);
        out.put_u64_le(self.closed_at);
        out.put_u8(self.restart_counter);
        out.put_u32_le(crc(&out));
        out
    }

    pub fn decode(file: &[u8]) -> Option<Self> {
        let (covered, sum) = file.get(..HEADER_LENGTH)?.split_last_chunk()?;
        let mut fields = covered.strip_prefix(MAGIC)?;
        (crc(covered) == u32::from_le_bytes(*sum)).then(|| Self {
            format: fields.get_u32_le(),
            record_version: fields.get_u32_le(),
            boot: fields.get_u32_le(),
            whole_until: fields.get_u64_le(),
            closed_at: fields.get_u64_le(),
            restart_counter: fields.get_u8(),
        })
    }
}

/// Replaces `out` with the frame that holds `records`.
pub(crate) fn encode_frame<'a>(out: &mut Vec<u8>, records: impl Iterator<Item = Record<'a>>) {
    out.clear();
    out.put_bytes(0, FRAME_HEADER_LENGTH);
    for (key, value) in records {
        let value = value.unwrap_or_default();
        out.put_u64_le(key);
        out.put_u32_le(value.len() as u32);
        out.put_slice(value);
    }
    let (mut header, body) = out.split_at_mut(FRAME_HEADER_LENGTH);
    let length = (body.len() as u32).to_le_bytes();
    header.put_slice(&length);
    header.put_u32_le(crc(&length));
    header.put_u32_le(crc(body));
}

/// What a journal holds.
#[derive(Debug)]
pub(crate) struct Contents<'a> {
    /// The last value of each key, oldest first.
    pub records: Vec<(u64, &'a [u8])>,
    /// Where the last whole frame ends. Whatever follows was torn by a crash.
    pub length: usize,
}

/// Reads the frames behind the header, or gives the offset of the one that is damaged.
pub(crate) fn replay(file: &[u8]) -> Result<Contents<'_>, usize> {
    let mut live = HashMap::new();
    let mut length = HEADER_LENGTH;
    loop {
        match frame(&file[length..]) {
            Frame::Whole(body) => {
                apply(body, &mut live).ok_or(length)?;
                length += FRAME_HEADER_LENGTH + body.len();
            }
            Frame::Cut => break,
            Frame::Noise if !hides_a_frame(&file[length..]) => break,
            Frame::Noise | Frame::Damaged => return Err(length),
        }
    }
    let mut records: Vec<_> = live.into_iter().collect();
    records.sort_unstable_by_key(|(_, value)| value.as_ptr());
    Ok(Contents { records, length })
}

enum Frame<'a> {
    Whole(&'a [u8]),
    /// The file ends before the frame does.
    Cut,
    /// A frame was written in full, and has changed since.
    Damaged,
    /// Nothing shows that a frame starts here.
    Noise,
}

fn frame(bytes: &[u8]) -> Frame<'_> {
    let Some((mut header, rest)) = bytes.split_at_checked(FRAME_HEADER_LENGTH) else {
        return Frame::Cut;
    };
    let length = header.get_u32_le();
    if header.get_u32_le() != crc(&length.to_le_bytes()) {
        return Frame::Noise;
    }
    match rest.get(..length as usize) {
        None => Frame::Cut,
        Some(body) if header.get_u32_le() == crc(body) => Frame::Whole(body),
        Some(_) => Frame::Damaged,
    }
}

/// Whether bytes that start no frame are a last frame with a damaged length, or have frames behind
/// them. Those changes were acknowledged to peers, so they cannot be dropped as a torn write is.
fn hides_a_frame(noise: &[u8]) -> bool {
    let (header, rest) = noise.split_at(FRAME_HEADER_LENGTH);
    let is_whole = |at| matches!(frame(&noise[at..]), Frame::Whole(body) if !body.is_empty());
    (!rest.is_empty() && header.ends_with(&crc(rest).to_le_bytes()))
        || (1..noise.len()).any(is_whole)
}

fn apply<'a>(mut body: &'a [u8], live: &mut HashMap<u64, &'a [u8]>) -> Option<()> {
    while !body.is_empty() {
        let key = body.try_get_u64_le().ok()?;
        let length = body.try_get_u32_le().ok()?;
        match body.split_off(..length as usize)? {
            [] => live.remove(&key),
            value => live.insert(key, value),
        };
    }
    Some(())
}
