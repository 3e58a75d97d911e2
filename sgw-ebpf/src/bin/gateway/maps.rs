//! The maps and the load-time settings. The loader sets every size given here as 1.

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, xdp_action::XDP_REDIRECT},
    helpers::{
        bpf_get_smp_processor_id, bpf_jiffies64, bpf_ktime_get_coarse_ns, bpf_ktime_get_ns,
        bpf_redirect_map,
    },
    macros::map,
    maps::{Array, DevMap, HashMap, RingBuf},
};
use sgw_common::{
    Address, Classifier, Config, CpuState, Filters, Hop, Meta, Peer, Selector, Slot, Tag, side,
};

use crate::{atomic::Word, ip::Ip, shape::Shape};

#[map]
static SGW_META: Array<Meta> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SGW_TUNNELS: Array<Slot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SGW_PEERS: Array<Peer> = Array::with_max_entries(Peer::COUNT, BPF_F_MMAPABLE);
#[map]
static SGW_COUNTERS: Array<CpuState> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SGW_PORTS: DevMap = DevMap::with_max_entries(Hop::PORTS, 0);
/// The interface index at each entry of `SGW_PORTS`. A tracepoint program may not use a device map.
#[map]
static SGW_IFINDEXES: Array<u32> = Array::with_max_entries(Hop::PORTS, 0);
/// How many packets with an unknown TEID each CPU passes up in a second.
#[map]
static SGW_PUNT_RATE: Array<u32> = Array::with_max_entries(1, 0);
#[map]
pub static SGW_CLASSIFIERS: HashMap<Selector, Classifier> =
    HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
pub static SGW_FILTERS: HashMap<Selector, Filters> =
    HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// The way out of each device that breakout uplink may be routed to, by its index.
#[map]
pub static SGW_EXITS: HashMap<u32, Hop> = HashMap::with_max_entries(4096, BPF_F_NO_PREALLOC);
/// Downlink that came without a TEID, and that XDP could not finish.
#[map]
pub static SGW_DOWNLINK: RingBuf = RingBuf::with_byte_size(1, 0);
#[map]
pub static SGW_TRACE: RingBuf = RingBuf::with_byte_size(4 << 20, 0);
/// Refused End Markers of other nodes: the index of a pending marker, and above it the CPU.
#[map]
pub static SGW_REFUSED: RingBuf = RingBuf::with_byte_size(64 << 10, 0);

#[unsafe(no_mangle)]
#[unsafe(link_section = ".rodata")]
// SAFETY: `Config` is all integers.
pub static SGW_CONFIG: Config = unsafe { core::mem::zeroed() };

/// Reads a field of the [`Config`] that the loader gave, not of the one compiled in.
macro_rules! config {
    ($($field:tt)+) => {
        $crate::maps::load(&$crate::maps::SGW_CONFIG.$($field)+)
    };
}
pub(crate) use config;

#[inline(always)]
pub fn load<T: Copy>(field: &T) -> T {
    // SAFETY: a reference is valid for reads.
    unsafe { core::ptr::read_volatile(field) }
}

#[inline(always)]
pub fn enabled(feature: u32) -> bool {
    config!(features) & feature != 0
}

#[inline(always)]
pub fn is_configured(configured: &Address, address: &Address) -> bool {
    load(&configured.low) == address.low && load(&configured.high) == address.high
}

/// Whether the packet is for one of our user-plane addresses.
#[inline(always)]
pub fn is_ours<S: Shape>(ip: &Ip<S>) -> bool {
    if ip.v6 {
        return sides_of(ip) != 0;
    }
    let address = ip.destination().v4();
    address == config!(v4[0]) || address == config!(v4[1]) || is_for_same_host(ip)
}

/// Whether the packet is for our address for PGWs on this host.
#[inline(always)]
fn is_for_same_host<S: Shape>(ip: &Ip<S>) -> bool {
    enabled(sgw_common::feature::SAME_HOST_PGW)
        && match ip.v6 {
            true => is_configured(&SGW_CONFIG.same_host[1], &ip.destination()),
            false => config!(same_host[0].low) == ip.destination().low,
        }
}

/// The sides on which the packet's destination is our address.
#[inline(always)]
pub fn sides_of<S: Shape>(ip: &Ip<S>) -> u8 {
    let address = ip.destination();
    let is_ours = |side: usize| match ip.v6 {
        true => is_configured(&SGW_CONFIG.own[2 * side + 1], &address),
        false => config!(own[2 * side].low) == address.low,
    };
    let access = if is_ours(0) { side::ACCESS } else { 0 };
    let is_core = is_ours(1) || is_for_same_host(ip);
    access | if is_core { side::CORE } else { 0 }
}

/// The entry for a hash in a table of `size`, which is a power of two.
#[inline(always)]
pub const fn index(hash: u64, size: u32) -> u32 {
    (hash >> (64 - size.ilog2())) as u32
}

#[inline(always)]
pub fn meta() -> Option<&'static Meta> {
    SGW_META.get(0)
}

#[inline(always)]
pub fn slot(teid: u32) -> Option<&'static Slot> {
    SGW_TUNNELS.get(teid & config!(slot_mask))
}

/// A peer and the hop that is in use.
#[inline(always)]
pub fn peer(index: u32) -> Option<(&'static Peer, &'static Hop)> {
    let peer = SGW_PEERS.get(index)?;
    let hop = &peer.hops[peer.active.read() as usize & 1];
    // SAFETY: the hop in use is not written to.
    Some((peer, unsafe { &*hop.as_ptr() }))
}

#[inline(always)]
pub fn cpu() -> u32 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_get_smp_processor_id() }
}

#[inline(always)]
pub fn counters(cpu: u32) -> Option<&'static CpuState> {
    SGW_COUNTERS.get(cpu)
}

/// The monotonic clock, in nanoseconds.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}

/// The monotonic clock at the last timer tick, which is cheaper to read.
#[inline(always)]
pub fn coarse_now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// The count of timer ticks. The verifier turns this call into a read from memory.
#[inline(always)]
pub fn jiffies() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_jiffies64() }
}

/// The present [`Tag::epoch`].
#[inline(always)]
pub fn epoch() -> u64 {
    Tag::epoch(
        coarse_now(),
        meta().map_or(0, |meta| meta.epoch_shift.read()),
    )
}

#[inline(always)]
pub fn punt_rate() -> u32 {
    SGW_PUNT_RATE.get(0).map_or(0, |rate| *rate)
}

/// The interface index of a port, or 0.
#[inline(always)]
pub fn ifindex(port: u32) -> u32 {
    SGW_IFINDEXES.get(port).map_or(0, |ifindex| *ifindex)
}

/// Has the frame leave by this port once the program returns `XDP_REDIRECT`.
#[inline(always)]
pub fn redirect(port: u32) -> bool {
    let map = core::ptr::from_ref(&SGW_PORTS).cast_mut().cast();
    // SAFETY: a `DevMap` is its definition. aya's own call spends four instructions on the sign.
    unsafe { bpf_redirect_map(map, port.into(), 0) == XDP_REDIRECT.into() }
}
