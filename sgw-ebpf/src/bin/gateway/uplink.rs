//! Uplink that leaves its GTP-U tunnel: as plain IP for local breakout, or in GRE to an LMA.

use core::mem::offset_of;

use aya_ebpf::{
    bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup},
    helpers,
};
use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};
use sgw_common::{Action, Address, DropReason, Hop, Selector, SlowReason, feature, fold};

use crate::{
    copy,
    frame::Frame,
    ip,
    maps::{self, SGW_CLASSIFIERS, SGW_CONFIG, SGW_EXITS, config, enabled},
    send,
    verdict::Step,
    work::{Ip, Work},
};

const ROUTER_SOLICITATION: u8 = 133;
const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[inline(never)]
pub fn decapsulate(frame: Frame, work: &mut Work) -> Step {
    if !enabled(feature::BREAKOUT | feature::GRE) {
        return Err(DropReason::Discarded.into());
    }
    let end = work.payload.start + work.payload.length;
    ip::read_inner(frame, work, end - work.payload.user_length, end)?;
    if is_router_solicitation(frame, &work.ip) {
        return Err(SlowReason::RouterSolicitation.into());
    }
    if work.route.action() == Action::Gre {
        return send::to_peer(frame, work);
    }
    check_addresses(work)?;
    let routed = enabled(feature::ROUTING) && work.ip.hop_limit > 1 && route(frame, work);
    if !routed {
        // The kernel resolves neighbours, fragments, and sends whatever ICMP is due.
        // SAFETY: as in `check_addresses`.
        work.hop = *unsafe { SGW_EXITS.get(Hop::INTO_KERNEL) }.ok_or(SlowReason::NoRoute)?;
    }
    send::check_hop(frame, work, 0)?;
    copy::trace(frame, work, false);
    send::write_link(frame, work, 0, work.ip.v6)?;
    if routed {
        count_hop(frame, &work.ip).ok_or(DropReason::RewriteFailed)?;
    }
    send::done(frame, work);
    Ok(())
}

#[inline(always)]
fn is_router_solicitation(frame: Frame, ip: &Ip) -> bool {
    ip.protocol == IpProto::Ipv6Icmp as u8
        && ip.hop_limit == 255
        && ip.next < ip.end
        && (frame.read::<1>(ip.next)).is_some_and(|kind| kind.get::<u8>(0) == ROUTER_SOLICITATION)
}

#[inline(never)]
fn check_addresses(work: &Work) -> Step {
    let selector = Selector::of_address(work.ip.source, work.ip.v6);
    // SAFETY: an entry that is replaced stays readable until the program ends.
    let owner = unsafe { SGW_CLASSIFIERS.get(selector) }.map(|classifier| classifier.pdn);
    if owner != Some(work.route.value()) {
        return Err(DropReason::ForgedSource.into());
    }
    let mut ours = SGW_CONFIG.own.iter().chain(&SGW_CONFIG.protected);
    if ours.any(|address| maps::is_configured(address, &work.ip.destination)) {
        return Err(DropReason::ProtectedAddress.into());
    }
    Ok(())
}

/// Asks the kernel's tables as if the packet had come in by the breakout device, and sets
/// `work.hop` if XDP can send it that way.
#[inline(never)]
fn route(frame: Frame, work: &mut Work) -> bool {
    let words = |address: Address| match work.ip.v6 {
        true => [
            address.high,
            address.high >> 32,
            address.low,
            address.low >> 32,
        ]
        .map(|w| w as u32),
        false => [address.v4(), 0, 0, 0],
    };
    // SAFETY: the structure is all integers.
    let mut query: bpf_fib_lookup = unsafe { core::mem::zeroed() };
    query.family = if work.ip.v6 { AF_INET6 } else { AF_INET };
    query.l4_protocol = work.ip.protocol;
    query.ifindex = config!(kernel_index);
    query.__bindgen_anon_1.tot_len = work.payload.length as u16;
    query.__bindgen_anon_3.ipv6_src = words(work.ip.source);
    query.__bindgen_anon_4.ipv6_dst = words(work.ip.destination);
    let (ctx, size) = (
        frame.context().ctx.cast(),
        size_of::<bpf_fib_lookup>() as i32,
    );
    // SAFETY: the context is the running program's, and `size` is the query's.
    let result = unsafe { helpers::bpf_fib_lookup(ctx, &raw mut query, size, 0) };
    if result != BPF_FIB_LKUP_RET_SUCCESS.into() {
        return false;
    }
    // SAFETY: as in `check_addresses`.
    let Some(exit) = (unsafe { SGW_EXITS.get(query.ifindex) }) else {
        return false;
    };
    let (to, from) = (query.dmac, query.smac);
    work.hop = *exit;
    work.hop.macs = [
        u32::from_ne_bytes([to[0], to[1], to[2], to[3]]),
        u32::from_ne_bytes([to[4], to[5], from[0], from[1]]),
        u32::from_ne_bytes([from[2], from[3], from[4], from[5]]),
    ];
    true
}

/// Lowers the hop limit of the packet at `ip.start`, as a router does.
#[inline(always)]
fn count_hop(frame: Frame, ip: &Ip) -> Option<()> {
    let bytes = frame.at::<{ Ipv4Hdr::LEN }>(ip.start)?;
    if ip.v6 {
        bytes.set(offset_of!(Ipv6Hdr, hop_limit), ip.hop_limit - 1);
    } else {
        let checksum: u16 = bytes.get(offset_of!(Ipv4Hdr, check));
        bytes.set(offset_of!(Ipv4Hdr, ttl), ip.hop_limit - 1);
        bytes.set(
            offset_of!(Ipv4Hdr, check),
            !fold(u64::from(!checksum) + 0xfffe),
        );
    }
    Some(())
}
