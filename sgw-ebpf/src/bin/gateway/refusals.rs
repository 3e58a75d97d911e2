//! Tracepoint programs that find the redirected frames which never left.
//!
//! The tracepoints fire for every XDP program on the machine, on the CPU that ran the program and
//! before that CPU does other network work. So an event is about our frames exactly if this CPU's
//! [`TxLog`] has frames whose fate is open.
//!
//! A refused packet is counted as a drop and taken off its tunnel's counters. A refused End Marker
//! is left pending, and userspace sends it again.

use aya_ebpf::{
    helpers::bpf_probe_read_kernel, macros::raw_tracepoint, programs::RawTracePointContext,
};
use sgw_common::{
    Action, CpuState, DropReason, MarkerState, Meta, Route, Tag, TxEntry, TxKind, TxLog,
};

use crate::{
    atomic::Word,
    bpf_loop::repeat,
    maps::{self, SGW_REFUSED},
};

/// The kernel's `DEV_MAP_BULK_SIZE`. A shorter bulk goes to the driver only at the end of a poll.
const BULK: u64 = 16;
/// How many entries a relayed End Marker tries before it is given up.
const PROBES: u64 = 8;

/// Where `struct net_device` has its `ifindex`, or 0 if that is not known. The loader sets it.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".rodata")]
static SGW_IFINDEX_OFFSET: u64 = 0;

/// Native mode: a bulk has gone to a driver. The arguments are the ingress and egress devices, the
/// numbers of frames sent and dropped, and an error.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
pub fn sgw_xmit(ctx: RawTracePointContext) -> u32 {
    let Some(cpu) = own_event(ctx.arg(0)) else {
        return 0;
    };
    let dropped = u64::from(ctx.arg::<u32>(3));
    let frames = u64::from(ctx.arg::<u32>(2)) + dropped;
    if dropped != 0 {
        let reason = match ctx.arg::<u32>(4) {
            0 => DropReason::TxRingFull,
            _ => DropReason::TxError,
        };
        refuse_tail(cpu, ifindex(ctx.arg(1)), frames, dropped, reason);
    }
    if frames < BULK {
        cpu.tx.flushing.write(1);
    }
    settle(&cpu.tx, frames);
    0
}

/// Either mode: the latest frame could not be redirected. The first argument is its ingress device.
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
pub fn sgw_redirect_err(ctx: RawTracePointContext) -> u32 {
    if let Some(cpu) = own_event(ctx.arg(0)) {
        refuse_latest(cpu, DropReason::TxError);
    }
    0
}

/// Generic mode: the driver has the latest frame.
#[raw_tracepoint(tracepoint = "xdp_redirect")]
pub fn sgw_redirected(_: RawTracePointContext) -> u32 {
    if let Some(cpu) = own_event(0) {
        settle(&cpu.tx, cpu.tx.queued.read());
    }
    0
}

/// Generic mode: a packet is freed between our program's end and the `xdp_redirect` tracepoint.
/// That is how a stopped queue shows, and a drop inside a virtual driver.
#[raw_tracepoint(tracepoint = "kfree_skb")]
pub fn sgw_freed(_: RawTracePointContext) -> u32 {
    if let Some(cpu) = own_event(0) {
        refuse_latest(cpu, DropReason::TxRingFull);
    }
    0
}

/// This CPU's state, if the event is about our frames.
#[inline(always)]
fn own_event(ingress: u64) -> Option<&'static CpuState> {
    let cpu = maps::counters(maps::cpu())?;
    let (log, head, seen) = (&cpu.tx, cpu.tx.head.read(), cpu.tx.seen.read());
    if head == seen {
        return (log.queued.read() != 0 && log.ingress.read() == ingress).then_some(cpu);
    }
    if log.flushing.read() != 0 {
        // A new poll has begun. Frames of the last one that no event told of are forgotten.
        log.flushing.write(0);
        log.queued.write(0);
        log.settled.write(seen);
    }
    log.queued.bump(head.wrapping_sub(seen));
    log.seen.write(head);
    log.ingress.write(ingress);
    Some(cpu)
}

#[inline(always)]
fn settle(log: &TxLog, frames: u64) {
    let queued = log.queued.read().saturating_sub(frames);
    log.queued.write(queued);
    if queued == 0 {
        log.settled.write(log.seen.read());
    }
}

/// The interface index of a `struct net_device`, or 0.
#[inline(always)]
fn ifindex(device: u64) -> u32 {
    match maps::load(&SGW_IFINDEX_OFFSET) {
        0 => 0,
        // SAFETY: the helper checks the address, and any bytes are a `u32`.
        offset => unsafe { bpf_probe_read_kernel((device + offset) as *const u32) }.unwrap_or(0),
    }
}

#[inline(always)]
fn refuse_latest(cpu: &CpuState, reason: DropReason) {
    let latest = cpu.tx.seen.read().wrapping_sub(1);
    refuse(cpu, latest, reason, TxKind::NotQueued);
    settle(&cpu.tx, 1);
}

/// A driver takes the start of a bulk, so the `dropped` ones are the device's latest `frames`.
#[inline(never)]
fn refuse_tail(cpu: &CpuState, device: u32, frames: u64, dropped: u64, reason: DropReason) {
    let (log, [skip, wanted]) = (&cpu.tx, &cpu.tx.search);
    // A full bulk leaves when a 17th frame comes, which is in the log already and not in the bulk.
    skip.write(0);
    if frames == BULK {
        repeat(TxLog::SIZE as u32, move |turn| {
            let is_queued = is_queued_for(log, u64::from(turn) + 1, device);
            is_queued.inspect(|it| skip.bump((*it).into())).is_some()
        });
        skip.write((skip.read() % BULK == 1).into());
    }
    wanted.write(dropped);
    repeat(TxLog::SIZE as u32, move |turn| {
        wanted.read() != 0 && refuse_if_wanted(cpu, u64::from(turn) + 1, device, reason)
    });
    // Frames that the log no longer has are counted too, though not for their tunnels.
    log.refused[0].bump(wanted.read());
    count_drops(cpu, reason, wanted.read());
}

/// Whether the frame `age` back from the head entered the bulk queue of `device`, or of any device
/// if that is 0. `None` for a frame of an earlier poll.
#[inline(always)]
fn is_queued_for(log: &TxLog, age: u64, device: u32) -> Option<bool> {
    let seen = log.seen.read();
    if age > seen.wrapping_sub(log.settled.read()) {
        return None;
    }
    let entry = TxEntry(log.entry(seen.wrapping_sub(age)).read());
    let egress = maps::ifindex(entry.port());
    let is_for_device = device == 0 || egress == 0 || egress == device;
    Some(is_for_device && entry.kind() != TxKind::NotQueued)
}

/// One step of the search. False for a frame of an earlier poll.
#[inline(always)]
fn refuse_if_wanted(cpu: &CpuState, age: u64, device: u32, reason: DropReason) -> bool {
    let (log, [skip, wanted]) = (&cpu.tx, &cpu.tx.search);
    let Some(is_queued) = is_queued_for(log, age, device) else {
        return false;
    };
    let index = log.seen.read().wrapping_sub(age);
    if !is_queued || TxEntry(log.entry(index).read()).kind() == TxKind::Refused {
        return true;
    }
    if skip.read() != 0 {
        skip.write(0);
    } else {
        wanted.write(wanted.read().wrapping_sub(1));
        refuse(cpu, index, reason, TxKind::Refused);
    }
    true
}

/// Deals with the frame at `index` of the log, and marks its entry as `counted`.
#[inline(never)]
fn refuse(cpu: &CpuState, index: u64, reason: DropReason, counted: TxKind) {
    let entry = TxEntry(cpu.tx.entry(index).read());
    cpu.tx
        .entry(index)
        .write(TxEntry::new(counted, entry.port(), 0, 0).0);
    match entry.kind() {
        TxKind::Packet => uncount_packet(cpu, entry, reason),
        TxKind::PendingMarker => leave_pending(cpu, entry, reason),
        TxKind::RelayedMarker if make_pending(cpu, entry.teid()) => cpu.end_marker_retries.bump(1),
        TxKind::RelayedMarker => {
            cpu.end_markers_abandoned.bump(1);
            count_drops(cpu, reason, 1);
        }
        TxKind::Fragment => count_drops(cpu, reason, 1),
        TxKind::Refused | TxKind::NotQueued => {}
    }
}

#[inline(always)]
fn uncount_packet(cpu: &CpuState, entry: TxEntry, reason: DropReason) {
    let length = u64::from(entry.length());
    cpu.tx.refused[0].bump(1);
    cpu.tx.refused[1].bump(length);
    count_drops(cpu, reason, 1);
    if let Some(slot) = maps::slot(entry.teid())
        && Tag(slot.tag.read()).teid() == entry.teid()
    {
        slot.packets.atomic_add(1_u64.wrapping_neg());
        slot.bytes.atomic_add(length.wrapping_neg());
    }
}

/// Tells the thread that wrote the trigger, which is still in that system call.
#[inline(always)]
fn leave_pending(cpu: &CpuState, entry: TxEntry, reason: DropReason) {
    // Read back from memory, or the compiler masks before the byte swap, which Linux 6.1 cannot
    // follow.
    let index = usize::from(maps::load(&entry.length())) % Meta::PENDING_MARKERS;
    let state = match reason {
        DropReason::TxRingFull => MarkerState::RingFull,
        _ => MarkerState::TxError,
    };
    if let Some(meta) = maps::meta() {
        let pending = &meta.pending_markers()[index];
        pending.teid.write(state.word(entry.teid()));
    }
    cpu.tx.refused[2].bump((index < Meta::OWN_MARKERS).into());
}

/// Notes another node's End Marker as pending, and wakes userspace. False if there is no room.
#[inline(never)]
fn make_pending(cpu: &CpuState, teid: u32) -> bool {
    let (Some(meta), Some(slot)) = (maps::meta(), maps::slot(teid)) else {
        return false;
    };
    let route = slot.route.read();
    if Tag(slot.tag.read()).teid() != teid || Route(route).action() != Action::Forward {
        return false;
    }
    let this_cpu = u64::from(maps::cpu());
    for _ in 0..PROBES {
        // An odd step visits every entry, and soon leaves a run that another CPU has filled.
        cpu.tx.next_relayed.bump(1 + 202 * this_cpu);
        let index = Meta::relayed_index(cpu.tx.next_relayed.read());
        let pending = &meta.pending_markers()[index];
        if pending.route.replace(0, route) {
            pending.teid.write(MarkerState::Waiting.word(teid));
            // The ring has room for every entry.
            let _ = SGW_REFUSED.output::<u64>(this_cpu << 32 | index as u64, 0);
            return true;
        }
    }
    false
}

#[inline(always)]
fn count_drops(cpu: &CpuState, reason: DropReason, packets: u64) {
    match reason {
        DropReason::TxRingFull => cpu.drops[DropReason::TxRingFull as usize].bump(packets),
        _ => cpu.drops[DropReason::TxError as usize].bump(packets),
    }
}
