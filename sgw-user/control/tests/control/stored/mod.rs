//! The stored format against its golden files, so that no change to the bytes goes unnoticed.
//!
//! `golden/format-N.layout` describes the types of version N. `golden/format-N.records` holds
//! sample records: those of version 1 were written by the released binary, and those of a later
//! version are the same records, migrated.

use std::{
    collections::BTreeMap,
    env,
    fmt::Write,
    fs,
    path::{Path, PathBuf},
};

use sgw_control::stored::{self, DecodeError, RECORD_VERSION};

/// The last version that a release has written. Its golden files and all earlier ones are frozen.
const RELEASED_VERSION: u32 = 1;

fn golden(version: u32, extension: &str) -> PathBuf {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/control/stored/golden");
    dir.join(format!("format-{version}.{extension}"))
}

/// Compares `actual` with a golden file. `SGW_UPDATE_GOLDEN=1` rewrites an unreleased version's.
fn assert_golden(version: u32, extension: &str, actual: &str) {
    let (path, is_frozen) = (golden(version, extension), version <= RELEASED_VERSION);
    if !is_frozen && env::var_os("SGW_UPDATE_GOLDEN").is_some() {
        fs::write(&path, actual).unwrap();
    }
    let expected = fs::read_to_string(&path).unwrap_or_default();
    let advice = if is_frozen {
        "This version is released, so its bytes must not change: mark the change with #[since] or \
         #[until] of a new version. Only a name may be changed in the file, by hand."
    } else {
        "If the change is meant, run this test with SGW_UPDATE_GOLDEN=1."
    };
    let difference = expected.lines().zip(actual.lines()).find(|(a, b)| a != b);
    assert!(
        expected == actual,
        "stored format {version} differs from {}, first at {difference:#?}\n{advice}",
        path.display()
    );
}

fn samples(version: u32) -> Vec<(u64, Vec<u8>)> {
    let record = |line: &str| {
        let (key, hex) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes = (0..hex.len()).step_by(2).map(byte).collect();
        (u64::from_str_radix(key, 16).unwrap(), bytes)
    };
    let text = fs::read_to_string(golden(version, "records")).unwrap();
    text.lines().map(record).collect()
}

/// The samples of `version`, in the current version.
fn migrated(version: u32) -> Vec<(u64, Vec<u8>)> {
    let migrate = |(key, bytes): (u64, Vec<u8>)| {
        let bytes = stored::migrate(version, key, &bytes);
        (key, bytes.unwrap_or_else(|why| panic!("{key:#x}: {why}")))
    };
    samples(version).into_iter().map(migrate).collect()
}

#[test]
fn the_layout_of_every_version_is_the_golden_one() {
    for version in 1..=RECORD_VERSION {
        assert_golden(version, "layout", &stored::layout(version));
    }
}

#[test]
fn the_records_of_every_version_migrate_to_the_golden_bytes() {
    for version in 1..=RECORD_VERSION {
        let mut text = String::new();
        for (key, bytes) in migrated(version) {
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            writeln!(text, "{key:016x} {hex}").unwrap();
        }
        assert_golden(RECORD_VERSION, "records", &text);
    }
}

#[test]
fn the_first_samples_use_every_kind_variant_and_field() {
    let usage = |(key, bytes): (u64, Vec<u8>)| stored::usage(1, key, &bytes).unwrap();
    let used: stored::Usage = samples(1).into_iter().flat_map(usage).collect();
    for line in stored::layout(1).lines().filter(|line| !line.is_empty()) {
        assert!(used.contains(line.split(' ').next().unwrap()), "{line}");
    }
}

#[test]
fn a_record_that_is_longer_or_shorter_is_rejected() {
    const RESPONSES: u64 = 5;
    let current = BTreeMap::from([(1, samples(1)), (RECORD_VERSION, migrated(1))]);
    for (version, records) in current {
        for (key, bytes) in records {
            let decode = |bytes: &[u8]| stored::migrate(version, key, bytes).err();
            let longer = decode(&[&bytes[..], &[0]].concat());
            if key >> 56 == RESPONSES {
                // A batch fills its record, so a further byte begins an entry.
                assert_eq!(longer, Some(DecodeError::Truncated));
                continue;
            }
            assert_eq!(longer, Some(DecodeError::TrailingBytes(1)), "{key:#x}");
            for length in 0..bytes.len() {
                let shorter = decode(&bytes[..length]);
                assert_eq!(shorter, Some(DecodeError::Truncated), "{key:#x}");
            }
        }
    }
}

#[test]
fn unknown_kinds_and_versions_are_rejected() {
    let (key, bytes) = &samples(1)[0];
    let error = |version, key| stored::migrate(version, key, bytes).unwrap_err();
    const CLEANUP_SINCE_2: u64 = 7 << 56;
    for unknown in [0, 0x7f << 56, 0x80 << 56 | 9 << 32, CLEANUP_SINCE_2] {
        assert_eq!(error(1, unknown), DecodeError::UnknownKind);
    }
    for unknown in [0, RECORD_VERSION + 1] {
        assert_eq!(error(unknown, *key), DecodeError::Invalid("version"));
    }
}
