//! The gateway's XDP programs.
//!
//! [`common`] relays the usual packet in one straight run. Every other packet takes the general
//! path: a function for each step, which leaves its findings in [`work::Work`].

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]

mod atomic;
mod checksum;
mod common;
mod copy;
mod downlink;
mod extension;
mod frame;
mod gtp;
mod ip;
mod maps;
mod marker;
mod nat;
mod order;
mod refusals;
mod send;
mod standby;
mod uplink;
mod verdict;
mod work;

use aya_ebpf::{bindings::xdp_action::XDP_PASS, macros::xdp, programs::XdpContext};
use network_types::ip::IpProto;
use sgw_common::{DropReason, feature};

use frame::Frame;
use maps::enabled;
use verdict::{Step, Verdict};
use work::Work;

sgw_ebpf::object!();

/// Runs on the gateway's ports.
#[xdp(frags)]
pub fn sgw(ctx: XdpContext) -> u32 {
    let frame = Frame::new(&ctx);
    common::relay(frame).unwrap_or_else(|| general(frame))
}

/// A function of its own, so that the common path has the registers to itself.
#[inline(never)]
fn general(frame: Frame) -> u32 {
    run(frame, receive)
}

/// Runs on the private tap, and turns a trigger frame into an End Marker.
#[xdp(frags)]
pub fn sgw_marker(ctx: XdpContext) -> u32 {
    run(Frame::new(&ctx), marker::emit)
}

/// Runs behind the device that the kernel routes the breakout pools to.
#[xdp(frags)]
pub fn sgw_pool(ctx: XdpContext) -> u32 {
    run(Frame::new(&ctx), |frame, work| {
        ip::find(frame, work).or(Err(Verdict::CONSUMED))?;
        // The kernel's own multicast on the device is not for a UE.
        if work.ip.is_multicast() {
            return Err(Verdict::CONSUMED);
        }
        downlink::plain(frame, work, DropReason::UnknownUe.into())
    })
}

#[inline(always)]
fn run(frame: Frame, path: impl FnOnce(Frame, &mut Work) -> Step) -> u32 {
    let Some(work) = Work::get() else {
        return XDP_PASS;
    };
    (work.teid, work.is_trigger, work.discard.length) = (0, false, 0);
    let verdict = path(frame, work).err().unwrap_or(Verdict::REDIRECTED);
    verdict::conclude(frame, work, verdict)
}

#[inline(always)]
fn receive(frame: Frame, work: &mut Work) -> Step {
    // With no process to follow a failover, the standby port may be the active one by now.
    if standby::received(frame) && order::slow_path_runs(maps::now()) {
        return Err(Verdict::NOT_OURS);
    }
    ip::find(frame, work)?;
    work.sides = maps::sides_of(&work.ip.destination);
    if work.sides == 0 && enabled(feature::ROUTING) {
        downlink::plain(frame, work, Verdict::NOT_OURS)
    } else if work.sides == 0 {
        Err(Verdict::NOT_OURS)
    } else if work.ip.protocol == IpProto::Udp as u8 {
        gtp::receive(frame, work)
    } else if work.ip.protocol == IpProto::Gre as u8 && enabled(feature::GRE) {
        downlink::gre(frame, work)
    } else {
        Err(Verdict::NOT_OURS)
    }
}
