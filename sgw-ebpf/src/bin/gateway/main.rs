//! The gateway's XDP programs.
//!
//! There is one path, which is compiled once for each shape of packet: see [`shape`].

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]
#![warn(unused_crate_dependencies)]

mod atomic;
mod bpf_loop;
mod checksum;
mod copy;
mod deadlines;
mod downlink;
mod extension;
mod fragment;
mod frame;
mod gtp;
mod ip;
mod log;
mod maps;
mod marker;
mod nat;
mod order;
mod policer;
mod refusals;
mod send;
mod sender;
mod shape;
mod standby;
mod uplink;
mod verdict;
mod work;

use core::hint::cold_path;

use aya_ebpf::{
    bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_REDIRECT},
    macros::xdp,
    programs::XdpContext,
};
use network_types::ip::IpProto;
use sgw_common::{CpuState, DropReason, feature};

use atomic::Word;
use frame::Frame;
use maps::enabled;
use shape::{Any, Metered, Plain, Shape, Usual, not_plain, step};
use verdict::{NotOurs, Step, Verdict};
use work::Work;

sgw_ebpf::object!();

/// Runs on the gateway's ports.
#[xdp(frags)]
#[inline(always)]
pub fn sgw(ctx: XdpContext) -> u32 {
    relay(Frame::new(&ctx))
}

/// Runs on the private tap, and turns a trigger frame into an End Marker.
#[xdp(frags)]
pub fn sgw_marker(ctx: XdpContext) -> u32 {
    run(Frame::new(&ctx), marker::emit)
}

/// Runs behind the device that the kernel routes the breakout pools to.
#[xdp(frags)]
pub fn sgw_pool(ctx: XdpContext) -> u32 {
    run(Frame::new(&ctx), from_kernel)
}

/// Takes the place of [`sgw`] in a gateway of a pair.
#[xdp(frags)]
#[inline(always)]
pub fn sgw_leased(ctx: XdpContext) -> u32 {
    if !deadlines::has_lease() {
        cold_path();
        return XDP_PASS;
    }
    relay(Frame::new(&ctx))
}

/// Takes the place of [`sgw_pool`] in a gateway of a pair.
#[xdp(frags)]
pub fn sgw_pool_leased(ctx: XdpContext) -> u32 {
    if deadlines::has_lease() {
        run(Frame::new(&ctx), from_kernel)
    } else {
        XDP_DROP
    }
}

/// Tries the shapes from the narrowest to the widest.
#[inline(always)]
fn relay(frame: Frame) -> u32 {
    if !enabled(feature::COMMON_PATH) {
        cold_path();
        if enabled(feature::METERED_PATH)
            && let Some(action) = attempt::<Metered>(frame)
        {
            return action;
        }
    } else if let Some(action) = attempt::<Plain>(frame) {
        return action;
    }
    if let Some(action) = usual::<false>(frame) {
        return action;
    }
    match fragments(frame) {
        XDP_ABORTED => run(frame, receive),
        action => action,
    }
}

/// In line, since a call costs about 12 ns on a CPU whose kernel uses return thunks.
#[inline(always)]
fn usual<const FRAGMENT: bool>(frame: Frame) -> Option<u32> {
    match ip::looks_like_v6(frame) {
        true => attempt::<Usual<true, FRAGMENT>>(frame),
        false => attempt::<Usual<false, FRAGMENT>>(frame),
    }
}

/// Returns `XDP_ABORTED` for a frame that needs the shape [`Any`].
///
/// A function of its own, so that its large stack frame is gone when that shape runs. A chain of
/// calls may have 512 bytes, and Linux 6.1 rounds each frame up to 32.
#[inline(never)]
fn fragments(frame: Frame) -> u32 {
    usual::<true>(frame).unwrap_or(XDP_ABORTED)
}

/// `None` if the frame is unchanged, and needs a wider shape.
#[inline(always)]
fn attempt<S: Shape>(frame: Frame) -> Option<u32> {
    let cpu = maps::counters(maps::cpu());
    let has_rules = |cpu: &&CpuState| cpu.rules.read() & CpuState::SWITCHES != 0;
    let Some(cpu) = cpu.filter(|cpu| !(S::PLAIN && has_rules(cpu))) else {
        cold_path();
        return None;
    };
    let mut work = Work::<S>::new(cpu);
    match receive(frame, &mut work) {
        Ok(()) => Some(XDP_REDIRECT),
        Err(_) if work.is_rewritten => Some(verdict::refuse(DropReason::RewriteFailed)),
        Err(verdict) if work.is_policed => Some(verdict::discard(verdict)),
        Err(_) => None,
    }
}

#[inline(never)]
fn run(frame: Frame, path: impl FnOnce(Frame, &mut Work<Any>) -> Step) -> u32 {
    let Some(work) = Work::in_map() else {
        return XDP_PASS;
    };
    let verdict = path(frame, work).err().unwrap_or(Verdict::REDIRECTED);
    verdict::conclude(frame, work, verdict)
}

#[inline(always)]
fn receive<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    // With no process to follow a failover, the standby port may be the active one by now.
    if !S::PLAIN && standby::received(frame) && (!S::ANY || order::slow_path_runs(maps::now())) {
        return Err(NotOurs.into());
    }
    step!(ip::find, frame, work)?;
    if work.ip.protocol == IpProto::Udp as u8 && maps::is_ours(&work.ip) {
        let step = gtp::receive(frame, work);
        return deadlines::without_process(frame, work, step);
    }
    not_plain!();
    let is_ours = maps::is_ours(&work.ip);
    if S::FRAGMENT {
        return Err(NotOurs.into());
    } else if !is_ours && enabled(feature::ROUTING) {
        downlink::plain(work, NotOurs)?;
    } else if is_ours && work.ip.protocol == IpProto::Gre as u8 && enabled(feature::GRE) {
        step!(downlink::gre, frame, work)?;
    } else {
        return Err(NotOurs.into());
    }
    downlink::forward_or_punt(frame, work)
}

#[inline(always)]
fn from_kernel(frame: Frame, work: &mut Work<Any>) -> Step {
    ip::find(frame, work).or(Err(Verdict::CONSUMED))?;
    // The kernel's own multicast on the device is not for a UE.
    let destination = work.ip.destination();
    let is_multicast = match work.ip.v6 {
        true => destination.high as u8 == 0xff,
        false => destination.v4() as u8 >= 224,
    };
    if is_multicast {
        return Err(Verdict::CONSUMED);
    }
    downlink::plain(work, DropReason::UnknownUe)?;
    downlink::forward_or_punt(frame, work)
}
