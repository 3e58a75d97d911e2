//! The chain of migrations, which brings a record of any earlier version to the current one.
//!
//! Decoding already gives a field that an old record lacks its default. A migration does the rest:
//! it computes a new field from old ones, or corrects a value whose meaning has changed.

use super::{
    DecodeError, RECORD_VERSION,
    record::{self, Record},
};

/// The first entry leads from version 1 to 2, the next from 2 to 3, and so on.
const MIGRATIONS: [fn(&mut Record); RECORD_VERSION as usize - 1] = [from_1_to_2];

/// Version 2 adds the records of queued clean-up requests. Version 1 kept those in memory only.
fn from_1_to_2(_: &mut Record) {}

/// Decodes a record of format `version`, and migrates it to the current version.
pub(super) fn read(version: u32, key: u64, bytes: &[u8]) -> Result<Record, DecodeError> {
    let mut record = record::decode(version, key, bytes, None)?;
    for migration in &MIGRATIONS[version as usize - 1..] {
        migration(&mut record);
    }
    Ok(record)
}

/// The bytes that a record of format `version` has in the current version.
pub fn migrate(version: u32, key: u64, bytes: &[u8]) -> Result<Vec<u8>, DecodeError> {
    let mut out = Vec::with_capacity(2 * bytes.len());
    read(version, key, bytes)?.encode(&mut out);
    Ok(out)
}
