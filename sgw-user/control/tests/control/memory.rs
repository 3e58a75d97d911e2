//! What a session and a path switch cost in heap. Neither depends on the machine's speed.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use sgw_control::Effects;

use crate::prelude::*;

thread_local! {
    /// This thread's allocations so far, and the bytes that it holds.
    static HEAP: Cell<(usize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (count, bytes) = HEAP.get();
        HEAP.set((count + 1, bytes + layout.size() as isize));
        // SAFETY: the caller's promises hold for this call too.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let (count, bytes) = HEAP.get();
        HEAP.set((count, bytes - layout.size() as isize));
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn a_session_takes_under_600_bytes() {
    // Tables double, so a million halved eight times leaves them as full as a million does.
    const SESSIONS: u32 = 3906;
    let mut rig = Rig::with(|config| config.limits.bearers = SESSIONS);
    for subscriber in 1..=SESSIONS {
        rig.create(Pdn::of(subscriber));
        rig.wait(Duration::from_secs(1));
    }
    let with = HEAP.get().1;
    drop(rig.0.sgw);
    let each = (with - HEAP.get().1) / SESSIONS as isize;
    println!("{each} bytes a session");
    assert!(each < 600, "{each} bytes");
}

#[test]
fn usage_records_add_under_100_bytes_to_a_session() {
    const SESSIONS: u32 = 976;
    let heap_of_a_session = |usage| {
        let mut rig = Rig::with(|config| (config.limits.bearers, config.usage) = (SESSIONS, usage));
        (1..=SESSIONS).for_each(|subscriber| _ = rig.create(Pdn::of(subscriber)));
        rig.wait(Duration::from_secs(60));
        let with = HEAP.get().1;
        drop(rig.0.sgw);
        (with - HEAP.get().1) / SESSIONS as isize
    };
    let added = heap_of_a_session(Some(crate::usage::CONFIG)) - heap_of_a_session(None);
    println!("{added} bytes a session");
    assert!((1..100).contains(&added), "{added} bytes");
}

#[test]
fn a_path_switch_allocates_only_its_answer() {
    let mut rig = Rig::with(|config| config.limits.cached_responses = 100);
    let (pdn, mut effects) = (rig.attach(1), Effects::default());
    let mut allocations_of_a_batch = || {
        let switch = |radio| {
            rig.compose(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
                messages::modify_bearer(out, &modify(&[pdn.radio(radio, 5)]))
            })
        };
        let batch: Vec<Packet> = [ENB2, ENB].repeat(16).into_iter().map(switch).collect();
        let before = HEAP.get().0;
        batch.iter().for_each(|request| rig.feed(request));
        rig.sgw.take_effects(&mut effects);
        assert_eq!(effects.changes.len(), 32);
        HEAP.get().0 - before
    };
    let counts: Vec<usize> = (0..30).map(|_| allocations_of_a_batch()).collect();
    // The first batches fill the cache. After them there is one allocation for each answer, and one
    // for the batch of them. The cache's index may double once more, when the marks of removed
    // entries have used up its room; its hasher's random seed decides in which batch.
    let others: Vec<_> = counts[10..].iter().filter(|&&count| count != 33).collect();
    assert!(matches!(others[..], [] | [34]), "{counts:?}");
}
