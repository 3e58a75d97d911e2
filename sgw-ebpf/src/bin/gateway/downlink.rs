//! Downlink that comes without a TEID: plain IP for local breakout, and GRE from an LMA.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use network_types::ip::IpProto;
use sgw_common::{Action, CACHED_FLOWS, DropReason, Flow, Selector, feature, side};

use crate::{
    atomic::Word,
    checksum, copy,
    frame::{Frame, IPV4, IPV6, LONGEST},
    gtp, ip,
    maps::{self, SGW_CLASSIFIERS, SGW_FILTERS, enabled},
    order,
    send::{GRE_HEADER, GRE_KEYED},
    sender,
    shape::{Shape, rare, step},
    verdict::{NotOurs, Step, Verdict},
    work::Work,
};

/// Spares a packet the hash lookup. The loader sets the size to [`CACHED_FLOWS`] if there are
/// classifiers.
#[map]
static SGW_SELECTORS: PerCpuArray<Cached> = PerCpuArray::with_max_entries(1, 0);

/// An answer of [`default_tunnel`], and the [`sgw_common::Meta::classifier_changes`] it holds for.
struct Cached {
    selector: Selector,
    changes: u64,
    teid: u32,
}

const GRE_CHECKSUM: u16 = 0x8000_u16.to_be();
const GRE_SEQUENCE: u16 = 0x1000_u16.to_be();

/// Finds the tunnel to the UE that has the packet's destination address, if there is one.
#[inline(always)]
pub fn plain<S: Shape>(work: &mut Work<S>, otherwise: impl Into<Verdict>) -> Step {
    if !S::ANY && work.is_logged() {
        rare!();
    }
    let selector = Selector::of_address(work.ip.destination(), work.ip.v6);
    work.teid = default_tunnel(&selector).ok_or_else(|| otherwise.into())?;
    ip::check(work)?;
    ip::take_as_payload(work, work.ip.tos());
    classify(work, &selector);
    Ok(())
}

/// Takes a packet out of keyed GRE (RFC 2890). Fragments and keys that are not ours are the
/// kernel's, and the slow path has a socket for them.
#[inline(always)]
pub fn gre<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let (bytes, sides) = (work.ip.next_header(), sender::look_up(work)?);
    let (flags, kind) = (bytes.get::<u16>(0), bytes.get::<u16>(2));
    if work.ip.is_fragment
        || maps::sides_of(&work.ip) & side::CORE == 0
        || flags & !(GRE_CHECKSUM | GRE_SEQUENCE) != GRE_KEYED
        || (kind != IPV4 && kind != IPV6)
        || sides & sender::GUARDED != 0
    {
        return Err(NotOurs.into());
    }
    let (key, mut header) = match flags & GRE_CHECKSUM {
        0 => (bytes.be32(4), GRE_HEADER),
        _ => (bytes.be32(8), GRE_HEADER + 4),
    };
    if flags & GRE_SEQUENCE != 0 {
        header += 4;
    }
    let selector = Selector::of_gre_key(key);
    work.teid = default_tunnel(&selector).ok_or(NotOurs)?;
    ip::check(work)?;
    if sides & side::CORE == 0 {
        return Err(DropReason::NotAllowed.into());
    }
    work.payload.tos = work.ip.tos();
    ip::read_inner(frame, work, work.ip.next + header, work.ip.end())?;
    classify(work, &selector);
    Ok(())
}

/// The default bearer's tunnel; zero if filters must be asked first.
#[inline(always)]
fn default_tunnel(selector: &Selector) -> Option<u32> {
    let changes = &maps::meta()?.classifier_changes;
    let cached = SGW_SELECTORS.get_ptr_mut(maps::index(selector.hash(), CACHED_FLOWS))?;
    // SAFETY: only this CPU uses this entry.
    let cached = unsafe { &mut *cached };
    if (cached.selector, cached.changes) != (*selector, changes.read()) {
        // Read before the classifier, so an answer that is outdated meanwhile has an old count.
        let changes = changes.read_in_order();
        // SAFETY: an entry that is replaced stays readable until the program ends.
        let classifier = unsafe { SGW_CLASSIFIERS.get(selector) }?;
        cached.teid = match classifier.filtered {
            0 => classifier.default,
            _ => 0,
        };
        (cached.selector, cached.changes) = (*selector, changes);
    }
    Some(cached.teid)
}

#[inline(always)]
fn classify<S: Shape>(work: &mut Work<S>, selector: &Selector) {
    if work.teid == 0 {
        let ip = &work.ip;
        let has_ports =
            [IpProto::Tcp, IpProto::Udp, IpProto::Sctp].map(|it| it as u8 == ip.protocol);
        let has_ports = (has_ports[0] || has_ports[1] || has_ports[2]) && !ip.is_later_fragment();
        let ports = if has_ports {
            ip.next_header().be32(0)
        } else {
            0
        };
        let flow = Flow {
            source: ip.source(),
            source_port: (ports >> 16) as u16,
            destination_port: ports as u16,
            protocol: ip.protocol,
            tos: ip.tos(),
        };
        work.teid = filter(selector, &flow);
    }
}

#[inline(never)]
fn filter(selector: &Selector, flow: &Flow) -> u32 {
    // SAFETY: as in `default_tunnel`.
    let (filters, classifier) =
        unsafe { (SGW_FILTERS.get(selector), SGW_CLASSIFIERS.get(selector)) };
    let default = classifier.map_or(0, |classifier| classifier.default);
    filters
        .and_then(|filters| filters.pick(flow))
        .unwrap_or(default)
}

/// Puts the packet on the tunnel that [`plain`] or [`gre`] has found.
#[inline(always)]
pub fn forward_or_punt<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let mut result = order::find_route(work);
    if work.action() == Action::None {
        return Err(DropReason::UnknownUe.into());
    }
    work.payload.unfinished = false;
    if result.is_ok() && enabled(feature::BREAKOUT) && !work.ip.is_fragment {
        result = step!(finish_checksum, frame, work);
    }
    if result.is_ok() {
        result = gtp::forward(frame, work);
    }
    let Some(verdict) = result.err().filter(|verdict| S::ANY && verdict.is_slow()) else {
        return result;
    };
    // Counted first: the slow path may count it off as soon as it is in the ring.
    order::count_punt(work.teid, verdict);
    match copy::pass_up(frame, work) {
        true => Err(verdict.copied()),
        false => Err(DropReason::SlowPathFull.into()),
    }
}

/// A server in a local container leaves its TCP or UDP checksum to hardware, and no NIC would
/// find that checksum inside the tunnel.
#[inline(always)]
fn finish_checksum<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let (offset, field) = match work.ip.protocol {
        protocol if protocol == IpProto::Tcp as u8 => (16, work.ip.next_header().get(16)),
        protocol if protocol == IpProto::Udp as u8 => (6, work.ip.next_header().get(6)),
        _ => return Ok(()),
    };
    let (start, length) = (work.ip.next, work.ip.end() - work.ip.next);
    if !checksum::is_unfinished(field, work.ip.pseudo_header(length)) || offset + 2 > length {
        return Ok(());
    }
    rare!();
    // A long packet may hold many segments. The slow path knows it by the unfinished checksum.
    if work.payload.length > work.peer()?.1.mtu.into() || length > LONGEST {
        return Ok(());
    }
    let sum = checksum::of_bytes(frame, start, length);
    if let Some(field) = frame.at(start + offset, 2) {
        field.set(0, checksum::for_udp(sum.into()));
        work.payload.unfinished = true;
    }
    Ok(())
}
