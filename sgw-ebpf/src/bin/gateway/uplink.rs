//! Uplink that leaves its GTP-U tunnel: as plain IP for local breakout, or in GRE to an LMA.

use core::mem::offset_of;

use aya_ebpf::{
    bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup},
    helpers,
    macros::map,
    maps::PerCpuArray,
};
use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use sgw_common::{Action, Address, DropReason, Hop, Meta, Selector, SlowReason, feature, fold};

use crate::{
    atomic::Word,
    copy,
    frame::{Bytes, Frame},
    ip,
    maps::{self, SGW_CLASSIFIERS, SGW_CONFIG, SGW_EXITS, config, enabled},
    policer, send,
    shape::{Shape, step},
    verdict::{Step, Verdict},
    work::Work,
};

const ROUTER_SOLICITATION: u8 = 133;
const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;
/// A [`Flow`] lasts until [`rough_time`] passes a multiple of two to the power of this many
/// nanoseconds, 67 ms. So XDP follows the kernel's routes even while no process runs.
const FLOW_LIFETIME_SHIFT: u32 = 26;

/// The loader sets the size to [`sgw_common::CACHED_FLOWS`] if there is local breakout.
#[map]
static SGW_FLOWS: PerCpuArray<Flow> = PerCpuArray::with_max_entries(1, 0);

/// The cached way out for a tunnel's packets between two addresses, which have passed the checks.
#[repr(C)]
struct Flow {
    source: Address,
    destination: Address,
    /// The TEID, and above it the protocol, the family, and whether the packet has hops left.
    kind: u64,
    /// The time and [`sgw_common::CpuState::rules`] for which the entry holds.
    version: u64,
    hop: Hop,
    /// The longest packet that the route is known to take.
    longest: u32,
    /// The hop is a router's, and not the way into the kernel.
    is_routed: bool,
}

const HAS_HOPS_LEFT: u64 = 1 << 40;
const IS_V6: u64 = 1 << 41;

#[inline(always)]
pub fn decapsulate<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    step!(read_user_packet, frame, work)?;
    match work.action() {
        Action::Gre => step!(send::to_peer::<S, { send::GRE }>, frame, work),
        _ => step!(break_out, frame, work),
    }
}

#[inline(always)]
fn read_user_packet<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    if !enabled(feature::BREAKOUT | feature::GRE) {
        return Err(DropReason::Discarded.into());
    }
    let end = work.payload.start + work.payload.length;
    ip::read_inner(frame, work, end - work.payload.user_length, end)?;
    let ip = &work.ip;
    if ip.protocol == IpProto::Ipv6Icmp as u8
        && ip.hop_limit() == 255
        && ip.next < ip.end()
        && ip.next_header().get::<u8>(0) == ROUTER_SOLICITATION
    {
        return Err(SlowReason::RouterSolicitation.into());
    }
    Ok(())
}

#[inline(always)]
fn break_out<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let version = rough_time() >> FLOW_LIFETIME_SHIFT << 32 ^ work.cpu()?.rules.read();
    let hash = work.ip.source().hash() ^ work.ip.destination().hash().rotate_left(23);
    let flow = SGW_FLOWS.get_ptr_mut(maps::index(hash, sgw_common::CACHED_FLOWS));
    // SAFETY: only this CPU uses this entry.
    let flow = unsafe { &mut *flow.ok_or(DropReason::Discarded)? };
    let (ip, length) = (&work.ip, work.payload.length);
    let (source, destination) = (ip.source(), ip.destination());
    let kind = u64::from(work.teid)
        | u64::from(ip.protocol) << 32
        | if ip.hop_limit() > 1 { HAS_HOPS_LEFT } else { 0 }
        | if ip.v6 { IS_V6 } else { 0 };
    if (flow.version, flow.kind, flow.source, flow.destination)
        != (version, kind, source, destination)
        || length > flow.longest
    {
        (flow.version, flow.kind, flow.source, flow.destination) = (0, kind, source, destination);
        flow.longest = length;
        resolve(frame, flow, work.route.value(), version)?;
    }
    send::check_hop(frame, work, &flow.hop, 0)?;
    copy::trace(frame, work, false)?;
    policer::police(work)?;
    let bytes = send::write_link(frame, work, &flow.hop, Ipv4Hdr::LEN, 0, work.ip.v6)?;
    if flow.is_routed {
        count_hop(bytes, work.ip.v6);
    }
    let port = send::log(work, &flow.hop)?;
    send::leave(frame, work, port)
}

/// A time that moves on at least every 100 ms. While the slow path's thread exists, its heartbeat
/// serves, which costs no helper call.
#[inline(always)]
fn rough_time() -> u64 {
    maps::meta()
        .filter(|meta| meta.slow_path_thread.read() & Meta::THREAD_DIED == 0)
        .map_or_else(maps::coarse_now, |meta| meta.alive_until.read())
}

/// Checks the flow's addresses, and finds its hop.
#[inline(never)]
fn resolve(frame: Frame, flow: &mut Flow, pdn: u32, version: u64) -> Result<(), Verdict> {
    let selector = Selector::of_address(flow.source, flow.kind & IS_V6 != 0);
    // SAFETY: an entry that is replaced stays readable until the program ends.
    if unsafe { SGW_CLASSIFIERS.get(selector) }.is_none_or(|classifier| classifier.pdn != pdn) {
        return Err(DropReason::ForgedSource.into());
    }
    let is_destination = |address| maps::is_configured(address, &flow.destination);
    let mut ours = SGW_CONFIG.own.iter().chain(&SGW_CONFIG.protected);
    if ours.any(is_destination) || SGW_CONFIG.same_host.iter().any(is_destination) {
        return Err(DropReason::ProtectedAddress.into());
    }
    flow.is_routed =
        enabled(feature::ROUTING) && flow.kind & HAS_HOPS_LEFT != 0 && route(frame, flow);
    if !flow.is_routed {
        // The kernel resolves neighbours, fragments, and sends whatever ICMP is due.
        // SAFETY: as above.
        flow.hop = *unsafe { SGW_EXITS.get(Hop::INTO_KERNEL) }.ok_or(SlowReason::NoRoute)?;
    }
    // The next packet may find the neighbour resolved.
    if flow.is_routed || !enabled(feature::ROUTING) {
        flow.version = version;
    }
    Ok(())
}

/// Asks the kernel's tables as if the packet had come in by the breakout device, and sets
/// `flow.hop` if XDP can send it that way.
#[inline(always)]
fn route(frame: Frame, flow: &mut Flow) -> bool {
    let v6 = flow.kind & IS_V6 != 0;
    let words = |address: Address| {
        if v6 {
            address.words()
        } else {
            [address.v4(), 0, 0, 0]
        }
    };
    // SAFETY: the structure is all integers.
    let mut query: bpf_fib_lookup = unsafe { core::mem::zeroed() };
    query.family = if v6 { AF_INET6 } else { AF_INET };
    query.l4_protocol = (flow.kind >> 32) as u8;
    query.ifindex = config!(kernel_index);
    query.__bindgen_anon_1.tot_len = flow.longest as u16;
    query.__bindgen_anon_3.ipv6_src = words(flow.source);
    query.__bindgen_anon_4.ipv6_dst = words(flow.destination);
    let (ctx, size) = (
        frame.context().ctx.cast(),
        size_of::<bpf_fib_lookup>() as i32,
    );
    // SAFETY: the context is the running program's, and `size` is the query's.
    let result = unsafe { helpers::bpf_fib_lookup(ctx, &raw mut query, size, 0) };
    if result != BPF_FIB_LKUP_RET_SUCCESS.into() {
        return false;
    }
    // SAFETY: as in `resolve`.
    let Some(exit) = (unsafe { SGW_EXITS.get(query.ifindex) }) else {
        return false;
    };
    let (to, from) = (query.dmac, query.smac);
    flow.hop = *exit;
    flow.hop.macs = [
        u32::from_ne_bytes([to[0], to[1], to[2], to[3]]),
        u32::from_ne_bytes([to[4], to[5], from[0], from[1]]),
        u32::from_ne_bytes([from[2], from[3], from[4], from[5]]),
    ];
    true
}

/// Lowers the hop limit in an IP header, as a router does.
#[inline(always)]
fn count_hop(bytes: Bytes, v6: bool) {
    let (v4_field, v6_field) = (offset_of!(Ipv4Hdr, ttl), offset_of!(Ipv6Hdr, hop_limit));
    if v6 {
        bytes.set(v6_field, bytes.get::<u8>(v6_field) - 1);
    } else {
        let checksum: u16 = bytes.get(offset_of!(Ipv4Hdr, check));
        bytes.set(v4_field, bytes.get::<u8>(v4_field) - 1);
        bytes.set(
            offset_of!(Ipv4Hdr, check),
            !fold(u64::from(!checksum) + 0xfffe),
        );
    }
}
