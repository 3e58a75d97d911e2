//! The benchmark's load generator, and the bare redirect that is its baseline.
//!
//! The generator is a closed loop: it counts each frame that the gateway delivers, addresses it
//! to the next bearer and sends it in again. With a limit of zero it only counts.

#![cfg_attr(target_arch = "bpf", no_std, no_main)]

mod frame;

use aya_ebpf::{
    bindings::{
        BPF_F_BROADCAST, BPF_F_MMAPABLE,
        xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS},
    },
    helpers::{
        bpf_get_smp_processor_id, bpf_ktime_get_ns, bpf_xdp_adjust_head, bpf_xdp_adjust_tail,
    },
    macros::{map, xdp},
    maps::{Array, DevMap},
    programs::XdpContext,
};
use frame::{Arrival, Fragment, Frame};
use sgw_common::{
    Volatile,
    load::{
        EnbTeid,
        Framing::{
            self, Gre4, Gtp4, Gtp6, Pdcp4, Plain, Sequence4, Site4, TaggedGtp4, TaggedSite4,
        },
        Lane, Path, Route, Target, stamp,
    },
};

// The loader sets the sizes that are 1 here.
#[map]
static LANES: Array<Lane> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static TARGETS: Array<Volatile<Target>> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static PATHS: Array<Path> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// By identification and eNodeB: the TEID of a first fragment whose last has not arrived yet.
#[map]
static FIRSTS: Array<[Volatile<u32>; 2]> = Array::with_max_entries(1 << 16, 0);
/// The generator's two interfaces, or for the baseline the way out by the way in.
#[map]
static PORTS: DevMap = DevMap::with_max_entries(1, 0);
/// Each holds one interface twice, so that a broadcast clones a frame. A loop that has
/// begun leaves its CPU little time to send more seeds.
#[map]
static CLONE_ACCESS: DevMap = DevMap::with_max_entries(2, 0);
#[map]
static CLONE_CORE: DevMap = DevMap::with_max_entries(2, 0);

/// The least that any XDP gateway must do. It does not even read the frame.
#[xdp]
fn bare_redirect(ctx: XdpContext) -> u32 {
    let port = ctx.ingress_ifindex() as u32;
    PORTS.redirect(port, 0).unwrap_or(XDP_DROP)
}

macro_rules! generators {
    ($($name:ident: $out:ident, $back:ident, $check:ident, $pattern:ident;)*) => {$(
        #[xdp]
        fn $name(ctx: XdpContext) -> u32 {
            let route = Route { out: $out, back: $back };
            let job = Job { route, check: Check::$check, pattern: Pattern::$pattern };
            arrive(&ctx, job).unwrap_or(XDP_PASS)
        }
    )*};
}

generators! {
    load_relay4: Gtp4, Gtp4, Key, Whole;
    load_relay6: Gtp6, Gtp6, Key, Whole;
    load_order4: Gtp4, Gtp4, Order, Whole;
    load_order6: Gtp6, Gtp6, Order, Whole;
    load_to_plain: Gtp4, Plain, Key, Whole;
    load_from_plain: Plain, Gtp4, Key, Whole;
    load_to_gre: Gtp4, Gre4, Key, Whole;
    load_from_gre: Gre4, Gtp4, Key, Whole;
    load_sequence: Sequence4, Sequence4, Key, Whole;
    load_pdcp: Pdcp4, Pdcp4, Key, Whole;
    load_vlan: TaggedGtp4, Gtp4, Key, Whole;
    load_site: TaggedSite4, Site4, Key, Whole;
    load_site_untagged: Site4, Site4, Key, Whole;
    load_order_site: TaggedSite4, Site4, Order, Whole;
    load_resizing: Gtp4, Gtp4, Key, Resizing;
    load_mixed: Gtp4, Gtp4, Key, Mixed;
    load_fragments4: Gtp4, Gtp4, Key, Fragments;
    load_fragments6: Gtp6, Gtp6, Key, Fragments;
    load_order_fragments4: Gtp4, Gtp4, Order, Fragments;
    load_order_fragments6: Gtp6, Gtp6, Order, Fragments;
}

/// The constants of one program.
#[derive(Clone, Copy)]
struct Job {
    route: Route,
    check: Check,
    pattern: Pattern,
}

/// Which frames go out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pattern {
    /// Each keeps its size.
    Whole,
    /// The same, with the helper call that a change of framing needs.
    Resizing,
    /// One in a hundred has the second template, and the others the first.
    Mixed,
    /// The second and the third template in turn, once the first has filled the loop.
    Fragments,
}

/// What makes an arrival right.
#[derive(Clone, Copy)]
enum Check {
    /// It has the key that its stamp expects.
    Key,
    /// It is on any path of its bearer, at that path's eNodeB, ahead of the path's End Marker.
    Order,
}

/// `None` leaves the frame to the kernel.
#[inline(always)]
fn arrive(ctx: &XdpContext, job: Job) -> Option<u32> {
    let (lane, back) = (LANES.get(cpu())?, job.route.back);
    if job.pattern == Pattern::Fragments
        && let Some(frame) = Frame::new(ctx, back.size())
        && let Some(fragment) = frame.fragment(back)
    {
        let is_right = check_fragment(ctx, lane, job, fragment)?;
        return turn(ctx, lane, job, is_right, 0);
    }
    let frame = Frame::new(ctx, back.key_offset() + 4)?;
    match frame.classify(back)? {
        Arrival::Data(user) if user == back.size() => receive(ctx, lane, job, back.size()),
        Arrival::Data(_) if back.options() == 0 => receive(ctx, lane, job, back.size() + 4),
        Arrival::Data(_) => receive(ctx, lane, job, back.size() - back.options()),
        Arrival::EndMarker => note_marker(frame, lane, back),
    }
}

/// Takes a frame whose user packet starts at `user`.
#[inline(always)]
fn receive(ctx: &XdpContext, lane: &Lane, job: Job, user: usize) -> Option<u32> {
    let frame = Frame::new(ctx, user + stamp::END)?;
    let is_right = check(frame, lane, job, frame.key(job.route.back), user)?;
    turn(
        ctx,
        lane,
        job,
        is_right,
        user as i32 - job.route.out.size() as i32,
    )
}

/// Whether a frame with this key is right. `None` if it has no stamp.
#[inline(always)]
fn check(frame: Frame, lane: &Lane, job: Job, key: u32, user: usize) -> Option<bool> {
    if frame.get::<u16>(user + stamp::MARK) != stamp::MAGIC {
        return None;
    }
    let expected = frame.get(user + stamp::EXPECTED);
    Some(match job.check {
        Check::Key => key == expected,
        Check::Order => {
            is_on_its_path(frame, lane, job.route.back, key)
                && EnbTeid(u32::from_be(key)).bearer() == EnbTeid(u32::from_be(expected)).bearer()
        }
    })
}

/// A last fragment is right if its first came to the same eNodeB with the same identification.
#[inline(always)]
fn check_fragment(ctx: &XdpContext, lane: &Lane, job: Job, fragment: Fragment) -> Option<bool> {
    let (back, firsts) = (
        job.route.back,
        FIRSTS.get(u16::from_be(fragment.id).into())?,
    );
    let frame = Frame::new(ctx, back.size())?;
    let first = &firsts[(frame.tunnel_destination(back) >> 24 & 1) as usize];
    if fragment.is_first {
        let user = back.size() + fragment_header(back);
        let frame = Frame::new(ctx, user + stamp::END)?;
        first.set(frame.get(user - 4));
        return check(frame, lane, job, frame.get(user - 4), user);
    }
    let key = first.get();
    first.set(0);
    Some(key != 0 && (matches!(job.check, Check::Key) || is_on_its_path(frame, lane, back, key)))
}

const fn fragment_header(framing: Framing) -> usize {
    if matches!(framing, Gtp6) { 8 } else { 0 }
}

/// Counts a frame, and sends it in again with `shift` bytes less at its front.
#[inline(always)]
fn turn(ctx: &XdpContext, lane: &Lane, job: Job, is_right: bool, shift: i32) -> Option<u32> {
    if is_right {
        lane.received.add(1);
    } else {
        lane.misdelivered.add(1);
    }
    let last_is_due = job.pattern == Pattern::Fragments && lane.fragments.get() & 1 == 1;
    if lane.sent.get() >= lane.limit.get() && !last_is_due {
        return Some(XDP_DROP);
    }
    let resizes = shift != 0 || job.pattern == Pattern::Resizing;
    // SAFETY: no pointer into the frame is used after this.
    if resizes && unsafe { bpf_xdp_adjust_head(ctx.ctx, shift) } != 0 {
        return Some(XDP_ABORTED);
    }
    let action = match job.pattern {
        Pattern::Fragments => send_fragment(ctx, lane, job.route),
        _ => send(ctx, lane, job),
    };
    Some(action.unwrap_or(XDP_ABORTED))
}

#[inline(always)]
fn send(ctx: &XdpContext, lane: &Lane, Job { route, pattern, .. }: Job) -> Option<u32> {
    let (target, user) = (next_target(lane)?, route.out.size());
    // The golden ratio spreads the chosen frames evenly, and over all bearers.
    let is_chosen = (lane.sent.get() as u32).wrapping_mul(0x9e37_79b9) < u32::MAX / 100;
    let mixed =
        (pattern == Pattern::Mixed).then(|| usize::from(is_chosen && lane.wanted[0].get() == 0));
    if let Some(template) = mixed {
        resize(ctx, lane, template)?;
    }
    let frame = Frame::new(ctx, user + stamp::END)?;
    let size = usize::from(frame.get::<u8>(user + stamp::SIZE));
    // A gateway that routes the user's packet changes its header too.
    let routed = route.out == Plain || route.back == Plain;
    let length = if routed { user + 20 } else { user };
    frame.fill(lane.templates.get(mixed.unwrap_or(size))?, length);
    route.address(target, |at, word| frame.put(at, word));
    redirect(lane, lane.wanted.get(size)?)
}

/// Whatever came, the next frame of the pattern goes out. Once the loop is full that is a frame of
/// the same size, since frames come back in order.
#[inline(always)]
fn send_fragment(ctx: &XdpContext, lane: &Lane, route: Route) -> Option<u32> {
    let count = lane.fragments.get();
    let id = ((count >> 1 << 4 | cpu() & 15) as u16).to_be();
    // Every byte that is not zero in all three templates.
    let (long, short) = if route.out == Gtp6 {
        (128, 128)
    } else {
        (96, 64)
    };
    let rewrite = |template: usize, length: usize| {
        resize(ctx, lane, template)?;
        let frame = Frame::new(ctx, length)?;
        frame.fill(&lane.templates[template], length);
        Some(frame)
    };
    if lane.wanted[0].get() != 0 {
        let frame = rewrite(0, long)?;
        route.address(next_target(lane)?, |at, word| frame.put(at, word));
        return redirect(lane, &lane.wanted[0]);
    }
    if count & 1 == 0 {
        let (frame, header) = (rewrite(1, long)?, fragment_header(route.out));
        route.address(next_target(lane)?, |at, word| frame.put(at + header, word));
        frame.set_id(route.out, id);
    } else {
        rewrite(2, short)?.set_id(route.out, id);
    }
    lane.fragments.set(count.wrapping_add(1));
    redirect(lane, &lane.wanted[0])
}

/// Gives the frame the length of a template.
#[inline(always)]
fn resize(ctx: &XdpContext, lane: &Lane, template: usize) -> Option<()> {
    let growth = lane.lengths.get(template)?.get() as i32 - (ctx.data_end() - ctx.data()) as i32;
    // SAFETY: no pointer into the frame is used after this.
    (growth == 0 || unsafe { bpf_xdp_adjust_tail(ctx.ctx, growth) } == 0).then_some(())
}

#[inline(always)]
fn next_target(lane: &Lane) -> Option<Target> {
    let cursor = lane.cursor.get();
    let target = TARGETS.get(cursor)?.get();
    let wraps = cursor + 1 >= lane.end.get();
    lane.cursor
        .set(if wraps { lane.first.get() } else { cursor + 1 });
    Some(target)
}

/// Sends the frame twice while the loop wants more of its size.
#[inline(always)]
fn redirect(lane: &Lane, wanted: &Volatile<u32>) -> Option<u32> {
    if wanted.get() == 0 {
        lane.sent.add(1);
        return PORTS.redirect(lane.port.get(), 0).ok();
    }
    wanted.set(wanted.get() - 1);
    lane.sent.add(2);
    match lane.port.get() {
        0 => CLONE_ACCESS.redirect(0, BPF_F_BROADCAST.into()).ok(),
        _ => CLONE_CORE.redirect(0, BPF_F_BROADCAST.into()).ok(),
    }
}

/// Whether the frame went to the eNodeB that owns the TEID `key`. Counts it if it is late.
#[inline(always)]
fn is_on_its_path(frame: Frame, lane: &Lane, framing: Framing, key: u32) -> bool {
    let Some((teid, path)) = path_of(frame, lane, framing, key) else {
        return false;
    };
    if path.has_ended(teid.generation()) {
        lane.late.add(1);
    }
    true
}

#[inline(always)]
fn note_marker(frame: Frame, lane: &Lane, framing: Framing) -> Option<u32> {
    let (teid, path) = path_of(frame, lane, framing, frame.key(framing))?;
    // Of several markers for one path, the first counts.
    if !path.has_ended(teid.generation()) {
        // SAFETY: the helper has no preconditions.
        path.marked_at.set(unsafe { bpf_ktime_get_ns() });
        path.open.set(teid.generation().wrapping_add(1));
    }
    Some(XDP_DROP)
}

/// The bearer's path, if the frame went to the eNodeB that owns the TEID `key`.
#[inline(always)]
fn path_of(
    frame: Frame,
    lane: &Lane,
    framing: Framing,
    key: u32,
) -> Option<(EnbTeid, &'static Path)> {
    let teid = EnbTeid(u32::from_be(key));
    let path = PATHS.get(teid.bearer())?;
    (frame.tunnel_destination(framing) == lane.enbs[teid.enb()].get()).then_some((teid, path))
}

#[inline(always)]
fn cpu() -> u32 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_get_smp_processor_id() }
}

sgw_ebpf::object!();
