use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sgw_control::RestoreError;
use tempfile::TempDir;

use super::*;

type State = BTreeMap<u64, Vec<u8>>;

const BOOT: u32 = 1;
const NEXT_BOOT: u32 = 2;

fn open(dir: &TempDir, boot: u32) -> (Store, State) {
    let restore = |stored: Stored<'_>| {
        let owned = stored
            .records
            .iter()
            .map(|(key, value)| (*key, value.to_vec()));
        Ok((owned.collect(), Vec::new()))
    };
    Store::open(dir.path(), boot, || None, restore).unwrap()
}

/// A journal of two batches, left as by `kill -9`: its restart counter and its bytes.
fn crashed(dir: &TempDir) -> (u8, Vec<u8>) {
    let (mut store, _) = open(dir, BOOT);
    store.commit([(1, Some(&b"one"[..])), (2, Some(b"two"))].into_iter());
    store.commit([(1, None), (3, Some(&b"three"[..]))].into_iter());
    let bytes = fs::read(dir.path().join(JOURNAL)).unwrap();
    (store.restart_counter(), bytes)
}

fn keys(state: &State) -> Vec<u64> {
    state.keys().copied().collect()
}

#[test]
fn a_torn_batch_is_dropped_whole_and_the_journal_goes_on() {
    let dir = TempDir::new().unwrap();
    let (counter, bytes) = crashed(&dir);
    for missing in 1..=41 {
        fs::write(dir.path().join(JOURNAL), &bytes[..bytes.len() - missing]).unwrap();
        let (mut store, state) = open(&dir, BOOT);
        assert_eq!(
            (keys(&state), store.restart_counter()),
            (vec![1, 2], counter)
        );
        store.commit([(4, Some(&b"4"[..]))].into_iter());
        assert_eq!(keys(&open(&dir, BOOT).1), [1, 2, 4]);
    }
}

#[test]
fn a_journal_that_lacks_more_than_its_last_batch_is_corrupt() {
    let dir = TempDir::new().unwrap();
    let (counter, bytes) = crashed(&dir);
    open(&dir, BOOT).0.commit([(2, None)].into_iter());
    let journal = File::options().write(true).open(dir.path().join(JOURNAL));
    journal.unwrap().set_len(bytes.len() as u64 - 1).unwrap();
    let (store, state) = open(&dir, BOOT);
    assert_eq!((state.len(), store.restart_counter()), (0, counter + 1));
}

#[test]
fn noise_behind_the_last_batch_is_dropped() {
    let dir = TempDir::new().unwrap();
    let (counter, bytes) = crashed(&dir);
    for noise in [&[0; 4096][..], &[0; 12], &[0xff; 5], b"not a frame at all"] {
        fs::write(dir.path().join(JOURNAL), [&bytes, noise].concat()).unwrap();
        let (store, state) = open(&dir, BOOT);
        assert_eq!(
            (keys(&state), store.restart_counter()),
            (vec![2, 3], counter)
        );
    }
}

#[test]
fn a_flipped_bit_anywhere_sets_the_journal_aside_and_raises_the_counter() {
    let dir = TempDir::new().unwrap();
    let (mut counter, bytes) = crashed(&dir);
    for at in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x10;
        fs::write(dir.path().join(JOURNAL), &damaged).unwrap();
        let (store, state) = open(&dir, BOOT);
        counter = counter.wrapping_add(1);
        assert_eq!((state.len(), store.restart_counter()), (0, counter), "{at}");
        assert!(store.report().lost_at_start.unwrap().contains("corrupt"));
        let aside = dir.path().join(format!("journal.set-aside-{counter}"));
        assert_eq!(fs::read(aside).unwrap(), damaged);
    }
}

#[test]
fn only_a_closed_journal_is_trusted_after_a_reboot() {
    let dir = TempDir::new().unwrap();
    let (counter, _) = crashed(&dir);
    open(&dir, BOOT).0.close().unwrap();
    let (store, state) = open(&dir, NEXT_BOOT);
    assert_eq!(
        (keys(&state), store.restart_counter()),
        (vec![2, 3], counter)
    );

    let (store, state) = open(&dir, NEXT_BOOT + 1);
    assert_eq!((state.len(), store.restart_counter()), (0, counter + 1));
    assert!(store.report().lost_at_start.unwrap().contains("power loss"));
}

#[test]
fn sound_state_that_this_start_cannot_use_is_left_as_it_is() {
    let dir = TempDir::new().unwrap();
    let (_, mut bytes) = crashed(&dir);
    let path = dir.path().join(JOURNAL);
    let refusal = || {
        let too_small = |_: Stored<'_>| Err::<((), _), _>(RestoreError::DoesNotFit("x".into()));
        let error = Store::open(dir.path(), BOOT, || None, too_small)
            .err()
            .unwrap();
        error.to_string()
    };
    assert!(refusal().contains("do not fit"));
    assert_eq!(fs::read(&path).unwrap(), bytes);

    let mut later = Header::decode(&bytes).unwrap();
    later.record_version += 1;
    bytes[..format::HEADER_LENGTH].copy_from_slice(&later.encode());
    fs::write(&path, &bytes).unwrap();
    assert!(refusal().contains("has version"));
    assert_eq!(fs::read(&path).unwrap(), bytes);
}

#[test]
fn a_crash_at_any_stage_of_compaction_keeps_every_commit() {
    let dir = TempDir::new().unwrap();
    let mut random = StdRng::seed_from_u64(5);
    let (mut store, mut state) = open(&dir, BOOT);
    let mut compactions = 0;
    for step in 0..4000_u32 {
        let key = random.random_range(0..40);
        let value = random.random_bool(0.8).then(|| step.to_le_bytes().to_vec());
        store.commit([(key, value.as_deref())].into_iter());
        match value {
            Some(value) => state.insert(key, value),
            None => state.remove(&key),
        };
        store.compact_at = 0;
        if let Some(cursor) = store.wants_copy(Instant::now()) {
            let slice = state.range(u64::from(cursor)..u64::from(cursor + 8));
            let next = Some(cursor + 8).filter(|&next| next < 40);
            store.copy(slice.map(|(key, value)| (*key, Some(&value[..]))), next);
        }
        if random.random_bool(0.05) {
            // A dead process renames nothing later.
            if let Some(Stage::Renaming(rename)) = store.draft.take().map(|draft| draft.stage) {
                rename.join().unwrap().unwrap();
                compactions += 1;
            }
            compactions += store.report().compactions;
            let restored;
            (store, restored) = open(&dir, BOOT);
            assert_eq!(restored, state, "at step {step}");
        }
    }
    assert!(compactions > 50, "only {compactions} compactions");
}
