//! What the allow-lists and the inbound IPsec policies say of a packet's source.
//!
//! Both are longest-prefix tries, and a lookup costs as much as the rest of the relay. So each CPU
//! caches the answers, until userspace changes [`CpuState::rules`].

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    macros::map,
    maps::{LpmTrie, PerCpuArray, lpm_trie::Key},
};
use sgw_common::{Address, CpuState, side};

use crate::{
    atomic::Word,
    maps,
    shape::{Shape, rare},
    verdict::{NotOurs, Verdict},
    work::Work,
};

const BOTH_SIDES: u8 = side::ACCESS | side::CORE;
/// Beside the bits of [`side`]: the kernel must decide whether cleartext is welcome.
pub const GUARDED: u8 = 4;
const CACHED: u32 = 4096;

/// The sides that a source may send to.
#[map]
static SGW_ALLOWED: LpmTrie<[u32; 4], u8> = LpmTrie::with_max_entries(1 << 22, BPF_F_NO_PREALLOC);
/// The sources that an inbound IPsec policy may cover.
#[map]
static SGW_GUARDED: LpmTrie<[u32; 4], u8> = LpmTrie::with_max_entries(1 << 20, BPF_F_NO_PREALLOC);
#[map]
static SGW_SOURCES: PerCpuArray<Source> = PerCpuArray::with_max_entries(CACHED, 0);

struct Source {
    address: Address,
    rules: u32,
    answer: u8,
}

/// The sides that the packet may be for, by its source and its destination, and [`GUARDED`].
#[inline(always)]
pub fn look_up<S: Shape>(work: &Work<S>) -> Result<u8, Verdict> {
    if S::PLAIN {
        return Ok(BOTH_SIDES);
    }
    let rules = work.cpu()?.rules.read();
    if rules & CpuState::SWITCHES == 0 {
        return Ok(BOTH_SIDES);
    }
    if !S::ANY && rules & CpuState::LOGS_PACKETS != 0 {
        rare!();
    }
    let entry = SGW_SOURCES.get_ptr_mut(maps::index(work.ip.source().hash(), CACHED));
    // SAFETY: only this CPU uses this entry.
    let entry = unsafe { &mut *entry.ok_or(NotOurs)? };
    let address = work.ip.source();
    if entry.address != address || entry.rules != rules as u32 {
        (entry.address, entry.rules) = (address, rules as u32);
        refresh(entry);
    }
    // Without allow-lists, each of our addresses serves both sides.
    let rules = u64::from(maps::load(&entry.rules));
    Ok(match rules & CpuState::HAS_ALLOW_LISTS {
        0 => entry.answer,
        _ => entry.answer & (GUARDED | maps::sides_of(&work.ip)),
    })
}

#[inline(never)]
fn refresh(entry: &mut Source) {
    let key = Key::new(128, entry.address.words());
    let guarded = SGW_GUARDED.get(&key).map_or(0, |_| GUARDED);
    entry.answer = guarded | SGW_ALLOWED.get(&key).map_or(0, |sides| *sides);
}
