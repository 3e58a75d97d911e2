//! Relays the outer fragments of a G-PDU one by one, without reassembly.
//!
//! The first fragment has the TEID. It opens a [`Datagram`], which takes the later fragments down
//! the same path. If XDP cannot relay the first fragment, or a later one comes before it, the kernel
//! reassembles the datagram for the slow path. A [`Reassembly`] then keeps all its fragments there.

use core::sync::atomic::AtomicU64;

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_NOEXIST},
    macros::map,
    maps::{Array, LruHashMap},
};
use sgw_common::{Action, DropReason, OpenDatagrams, Route, SlowReason, Volatile, feature};

use crate::{
    atomic::Word,
    frame::Frame,
    gtp, ip, maps, order, policer, send, sender,
    shape::{Shape, rare, step},
    verdict::{NotOurs, Step, Verdict},
    work::{Payload, Work},
};

const DATAGRAMS: u32 = 1 << 14;
/// How many entries of [`SGW_DATAGRAMS`] a datagram may take one of.
const PROBES: u64 = 4;
/// The size of the tables of counters.
const COUNTERS: u32 = 1024;
/// The kernel's longest time for a reassembly, 60 s, in epochs.
const REASSEMBLY_EPOCHS: u64 = 60_000_000_000 >> OpenDatagrams::EPOCH_SHIFT;
/// After this many more datagrams of one sender, an IPv4 identification may be in use again.
const REUSE_DISTANCE: u64 = 1 << 14;
/// The most that IPv4 carries.
const LONGEST_DATAGRAM: u32 = 65_515;
/// A sender's first fragment of this length is taken to be its longest.
const FULL_FRAGMENT: u32 = 512;
/// Part of [`Datagram::missing`] until the last fragment has come.
const LAST_MISSING: u64 = 1 << 32;

/// The values of [`Datagram::state`] that are no key. A later fragment that goes to the kernel
/// cancels an entry that another CPU is filling, since it may be for the same datagram.
const FREE: u64 = 0;
const FILLING: u64 = 1;
const CANCELLED: u64 = 2;

#[map]
static SGW_DATAGRAMS: Array<Datagram> = Array::with_max_entries(DATAGRAMS, 0);
#[map]
static SGW_OPEN: Array<OpenDatagrams> =
    Array::with_max_entries(OpenDatagrams::COUNT, BPF_F_MMAPABLE);
#[map]
static SGW_REASSEMBLY: LruHashMap<u64, Reassembly> = LruHashMap::with_max_entries(DATAGRAMS, 0);
/// By the peer: the identification for its next fragmented datagram.
#[map]
static SGW_NEXT_ID: Array<AtomicU64> = Array::with_max_entries(COUNTERS, 0);
/// By the sender: how many first fragments have come.
#[map]
static SGW_ARRIVED: Array<AtomicU64> = Array::with_max_entries(COUNTERS, 0);

/// A datagram whose first fragment XDP has relayed.
#[repr(C, align(64))]
struct Datagram {
    /// The datagram's [`key`], or one of the three states.
    state: AtomicU64,
    /// How many bytes are still to come.
    missing: AtomicU64,
    epoch: AtomicU64,
    route: Volatile<Route>,
    teid: Volatile<u32>,
    id: Volatile<u32>,
    /// The lengths of the first fragment's data, of the UDP datagram, and of the user's packet.
    first: Volatile<u32>,
    total: Volatile<u32>,
    user_length: Volatile<u32>,
    /// Not zero if the datagram exceeds its bit rate, so that all its fragments are dropped.
    is_policed: Volatile<u32>,
}

/// A datagram of which the kernel has some fragments.
struct Reassembly {
    /// The bytes that have come, less the datagram's length once that is known.
    balance: AtomicU64,
    /// The epoch and the sender's count in [`SGW_ARRIVED`] when the first of them came.
    epoch: u64,
    arrived: u64,
}

#[inline(always)]
pub fn receive<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    if work.ip.is_later_fragment() {
        step!(later, frame, work)?;
        return step!(send::to_peer::<S, { send::LATER_FRAGMENT }>, frame, work);
    }
    let result = first(frame, work);
    if S::ANY && result.is_err_and(Verdict::is_passed) {
        leave_to_kernel(work);
    }
    result
}

#[inline(always)]
fn first<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    step!(gtp::admit, frame, work)?;
    match step!(open, frame, work) {
        Ok(()) => step!(send::to_peer::<S, { send::FIRST_FRAGMENT }>, frame, work),
        Err(verdict) if verdict == DropReason::RateLimited.into() => Err(verdict),
        Err(verdict) => {
            // Whatever is wrong with the datagram, the slow path finds it in the whole.
            work.teid = work.ip.next_header().be32(gtp::TEID);
            let follows = verdict == SlowReason::KeepingOrder.into();
            Err(if follows {
                verdict
            } else {
                SlowReason::Fragment.into()
            })
        }
    }
}

/// Opens the datagram, if XDP will be able to relay all its fragments.
#[inline(always)]
fn open<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let refused = SlowReason::Fragment;
    let (first, total) = (work.ip.end() - work.ip.next, work.ip.next_header().be16(4));
    if work.ip.fragment != 1 || first % 8 != 0 || first >= total || total > LONGEST_DATAGRAM {
        return Err(refused.into());
    }
    gtp::check(work, total)?;
    step!(gtp::enter_tunnel, frame, work)?;
    let ((peer, hop), payload) = (work.peer()?, &work.payload);
    let (v6, rest) = (peer.v6.get() != 0, total - first);
    let (ip_header, headers) = send::header_lengths(send::FIRST_FRAGMENT, v6);
    if work.action() != Action::Forward
        || !gtp::is_g_pdu(payload.head)
        || work.discard.length != 0
        || payload.user_length < rest
        || (payload.sum == 0 && send::needs_checksum::<S>(v6))
        || (first < FULL_FRAGMENT && ip_header + rest > hop.mtu.into())
    {
        return Err(refused.into());
    }
    (work.payload.length, work.payload.rest) = (first - gtp::HEADERS, rest);
    send::check_hop(frame, work, hop, headers)?;
    if !S::ANY {
        crate::copy::trace(frame, work, false)?;
    }

    let exceeds = policer::exceeds(work);
    let (key, epoch) = (key(work), epoch());
    let datagram = take_entry(key, epoch).ok_or(refused)?;
    let ids = SGW_NEXT_ID.get(u32::from(work.route.peer()) % COUNTERS);
    work.payload.id = ids.map_or(0, |next| next.fetch_and_add(1)) as u32;
    work.payload.is_partial = true;
    datagram.missing.write(LAST_MISSING + u64::from(rest));
    datagram.epoch.write(epoch);
    datagram.route.set(work.route);
    datagram.teid.set(work.teid);
    datagram.id.set(work.payload.id);
    datagram.first.set(first);
    datagram.total.set(total);
    datagram.user_length.set(work.payload.user_length);
    datagram.is_policed.set(exceeds.into());
    if !commit(datagram, key, sender_index(work)) {
        return Err(refused.into());
    }
    policer::police_datagram(work, exceeds)
}

/// An entry that is free, that the same key had before, or that no End Marker waits for any more.
#[inline(always)]
fn take_entry(key: u64, epoch: u64) -> Option<&'static Datagram> {
    (0..PROBES).find_map(|probe| {
        let datagram = entry(key, probe)?;
        let state = datagram.state.read();
        let is_old = state > CANCELLED && !OpenDatagrams::is_recent(datagram.epoch.read(), epoch);
        let is_free = state == FREE || state == key || is_old;
        (is_free && datagram.state.replace(state, FILLING)).then_some(datagram)
    })
}

/// Counts a filled entry as open on its path and gives it its key, or frees it.
///
/// A switch stores the route and then reads the count. This raises the count and then reads the
/// route again, so either the End Marker waits for the datagram or the datagram is not opened.
#[inline(never)]
fn commit(datagram: &Datagram, key: u64, sender: u32) -> bool {
    let (route, epoch) = (datagram.route.get(), datagram.epoch.read());
    if let Some(arrived) = SGW_ARRIVED.get(sender)
        && let Some(open) = SGW_OPEN.get(OpenDatagrams::index(route))
        && let Some(slot) = maps::slot(datagram.teid.get())
        && reassembly(key, epoch, arrived).is_none()
    {
        arrived.bump(1);
        let (count, before) = (open.of_epoch(epoch), open.of_epoch(epoch).read());
        if !OpenDatagrams::counts(before, epoch) {
            count.replace(before, OpenDatagrams::none(epoch));
        }
        if OpenDatagrams::has_room(count.fetch_and_add(1), epoch)
            && slot.route.read() == route.0
            && datagram.state.replace(FILLING, key)
        {
            return true;
        }
        close(route, epoch);
    }
    datagram.state.write(FREE);
    false
}

#[inline(always)]
fn close(route: Route, epoch: u64) {
    if let Some(open) = SGW_OPEN.get(OpenDatagrams::index(route))
        && OpenDatagrams::is_open(open.of_epoch(epoch).read(), epoch)
    {
        open.of_epoch(epoch).atomic_add(1_u64.wrapping_neg());
    }
}

/// Finds a later fragment's datagram and route, and counts it as arrived.
#[inline(always)]
fn later<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    // The fragment shows no port, so whatever is not relayed may be for another socket.
    ip::check(work).or(Err(NotOurs))?;
    if !(1..sender::GUARDED).contains(&sender::look_up(work)?) {
        return Err(NotOurs.into());
    }
    let (key, length) = (key(work), work.ip.end() - work.ip.next);
    let mut found = find(key, work.ip.fragment, length);
    if found.is_none() {
        rare!();
        leave_to_kernel(work);
        // Another CPU may have opened the datagram meanwhile.
        found = find(key, work.ip.fragment, length);
    }
    let datagram = found.ok_or(NotOurs)?;
    let (route, opened) = (datagram.route.get(), datagram.epoch.read());
    work.teid = datagram.teid.get();
    work.payload = Payload {
        start: work.ip.next,
        length,
        user_length: datagram.user_length.get(),
        id: datagram.id.get(),
        head: gtp::G_PDU,
        tos: work.ip.tos(),
        ..Payload::default()
    };
    // This makes the CPU known to the End Marker. The fragment follows no punted packet.
    let _ = order::find_route(work);
    let (present, now) = (core::mem::replace(&mut work.route, route), epoch());
    if datagram.state.read_in_order() != key || now.wrapping_sub(opened) > REASSEMBLY_EPOCHS {
        return Err(NotOurs.into());
    }
    let (peer, hop) = work.peer()?;
    let headers = send::header_lengths(send::LATER_FRAGMENT, peer.v6.get() != 0).1;
    if present.action() == Action::None
        || (present.path() != route.path() && !OpenDatagrams::is_recent(opened, now))
        || send::check_hop(frame, work, hop, headers).is_err()
    {
        return Err(DropReason::LateFragment.into());
    }
    if !S::ANY {
        crate::copy::trace(frame, work, false)?;
    }
    let is_policed = maps::enabled(feature::BIT_RATES) && datagram.is_policed.get() != 0;
    let arrived = u64::from(length)
        + if work.ip.fragment & 1 == 0 {
            LAST_MISSING
        } else {
            0
        };
    work.payload.is_partial = datagram.missing.fetch_and_add(arrived.wrapping_neg()) > arrived;
    if !work.payload.is_partial && datagram.state.replace(key, FREE) {
        close(route, opened);
    }
    if is_policed {
        return policer::drop_fragment(work);
    }
    Ok(())
}

/// The open datagram that a later fragment fits into. One that overlaps the first fits none.
#[inline(always)]
fn find(key: u64, fragment: u32, length: u32) -> Option<&'static Datagram> {
    // The entry's other fields are this datagram's only if they are read after the key.
    let has_key = |it: &&Datagram| it.state.read_in_order() == key;
    let datagram = (0..PROBES).find_map(|i| entry(key, i).filter(has_key))?;
    let (start, total) = (fragment & !1, datagram.total.get());
    let ends_right = if fragment & 1 == 0 {
        start + length == total
    } else {
        start + length < total
    };
    (start >= datagram.first.get() && ends_right).then_some(datagram)
}

/// Notes that the kernel gets this fragment.
#[inline(never)]
fn leave_to_kernel<S: Shape>(work: &Work<S>) {
    let (key, epoch, fragment) = (key(work), epoch(), work.ip.fragment);
    let Some(arrived) = SGW_ARRIVED.get(sender_index(work)) else {
        return;
    };
    // A last fragment adds its length, and takes off the datagram's.
    let change = match fragment & 1 {
        0 => u64::from(fragment).wrapping_neg(),
        _ => work.ip.end().wrapping_sub(work.ip.next).into(),
    };
    if reassembly(key, epoch, arrived).is_none() {
        let new = Reassembly {
            balance: AtomicU64::new(0),
            epoch,
            arrived: arrived.read(),
        };
        // If another CPU was first, its entry serves.
        let _ = SGW_REASSEMBLY.insert(key, new, BPF_NOEXIST.into());
    }
    if reassembly(key, epoch, arrived)
        .is_some_and(|it| it.balance.fetch_and_add(change) == change.wrapping_neg())
    {
        let _ = SGW_REASSEMBLY.remove(key);
    }
    for datagram in (0..PROBES).filter_map(|probe| entry(key, probe)) {
        if fragment > 1 {
            datagram.state.replace(FILLING, CANCELLED);
        } else {
            // An earlier datagram with this identification must not take the later fragments.
            datagram.state.replace(key, FREE);
        }
    }
}

/// The kernel's reassembly of this datagram, unless that is too old to be of the same datagram.
#[inline(always)]
fn reassembly(key: u64, epoch: u64, arrived: &AtomicU64) -> Option<&'static Reassembly> {
    // SAFETY: an entry that is removed stays readable until the program ends.
    let found = unsafe { SGW_REASSEMBLY.get(key) }?;
    if epoch <= found.epoch + REASSEMBLY_EPOCHS && arrived.read() < found.arrived + REUSE_DISTANCE {
        return Some(found);
    }
    let _ = SGW_REASSEMBLY.remove(key);
    None
}

/// A hash of the addresses and the identification. It is none of the three states.
#[inline(always)]
fn key<S: Shape>(work: &Work<S>) -> u64 {
    let addresses = work.ip.source().hash() ^ work.ip.destination().hash().rotate_left(23);
    addresses.wrapping_add(work.ip.id.into()) | 1 << 63
}

#[inline(always)]
fn entry(key: u64, probe: u64) -> Option<&'static Datagram> {
    let factor = 0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(2 * probe + 1);
    SGW_DATAGRAMS.get(maps::index(key.wrapping_mul(factor), DATAGRAMS))
}

#[inline(always)]
fn sender_index<S: Shape>(work: &Work<S>) -> u32 {
    maps::index(work.ip.source().hash(), COUNTERS)
}

#[inline(always)]
fn epoch() -> u64 {
    maps::coarse_now() >> OpenDatagrams::EPOCH_SHIFT
}
