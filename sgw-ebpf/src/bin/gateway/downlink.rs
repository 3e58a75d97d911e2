//! Downlink that comes without a TEID: plain IP for local breakout, and GRE from an LMA.

use network_types::ip::IpProto;
use sgw_common::{Action, DropReason, Flow, Selector, feature, side};

use crate::{
    checksum, copy,
    frame::{Frame, IPV4, IPV6},
    gtp, ip,
    maps::{self, SGW_CLASSIFIERS, SGW_FILTERS, enabled},
    order,
    send::{GRE_HEADER, GRE_KEYED},
    verdict::{Step, Verdict},
    work::Work,
};

const GRE_CHECKSUM: u16 = 0x8000_u16.to_be();
const GRE_SEQUENCE: u16 = 0x1000_u16.to_be();

/// Sends a packet to the UE that has its destination address, if there is one.
#[inline(always)]
pub fn plain(frame: Frame, work: &mut Work, otherwise: Verdict) -> Step {
    let selector = Selector::of_address(work.ip.destination, work.ip.v6);
    work.teid = default_tunnel(&selector).ok_or(otherwise)?;
    ip::check(work)?;
    ip::take_as_payload(work);
    work.payload.tos = work.ip.tos;
    encapsulate(frame, work, &selector)
}

/// Takes a packet out of keyed GRE (RFC 2890). Fragments and keys that are not ours are the
/// kernel's, and the slow path has a socket for them.
#[inline(always)]
pub fn gre(frame: Frame, work: &mut Work) -> Step {
    let bytes = frame.read::<12>(work.ip.next).ok_or(Verdict::NOT_OURS)?;
    let (flags, kind) = (bytes.get::<u16>(0), bytes.get::<u16>(2));
    if work.ip.is_fragment
        || work.sides & side::CORE == 0
        || flags & !(GRE_CHECKSUM | GRE_SEQUENCE) != GRE_KEYED
        || (kind != IPV4 && kind != IPV6)
        || maps::is_guarded(&work.ip.source)
    {
        return Err(Verdict::NOT_OURS);
    }
    let (key, mut header) = match flags & GRE_CHECKSUM {
        0 => (bytes.be32(4), GRE_HEADER),
        _ => (bytes.be32(8), GRE_HEADER + 4),
    };
    if flags & GRE_SEQUENCE != 0 {
        header += 4;
    }
    let selector = Selector::of_gre_key(key);
    work.teid = default_tunnel(&selector).ok_or(Verdict::NOT_OURS)?;
    ip::check(work)?;
    if maps::allowed(&work.ip.source, side::CORE) == 0 {
        return Err(DropReason::NotAllowed.into());
    }
    work.payload.tos = work.ip.tos;
    ip::read_inner(frame, work, work.ip.next + header, work.ip.end)?;
    encapsulate(frame, work, &selector)
}

/// The default bearer's tunnel; zero if filters must be asked first.
#[inline(always)]
fn default_tunnel(selector: &Selector) -> Option<u32> {
    // SAFETY: an entry that is replaced stays readable until the program ends.
    let classifier = unsafe { SGW_CLASSIFIERS.get(selector) }?;
    Some(if classifier.filtered == 0 {
        classifier.default
    } else {
        0
    })
}

#[inline(never)]
fn encapsulate(frame: Frame, work: &mut Work, selector: &Selector) -> Step {
    if work.teid == 0 {
        work.teid = filter(frame, work, selector);
    }
    work.payload.head = gtp::G_PDU;
    let in_order = order::find_route(work);
    if work.route.action() == Action::None {
        return Err(DropReason::UnknownUe.into());
    }
    let Err(verdict) = in_order.and_then(|()| finish_and_forward(frame, work)) else {
        return Ok(());
    };
    if !verdict.is_slow() {
        return Err(verdict);
    }
    // Counted first: the slow path may count it off as soon as it is in the ring.
    order::count_punt(work.teid, verdict);
    if !copy::pass_up(frame, work) {
        return Err(DropReason::SlowPathFull.into());
    }
    Err(verdict.copied())
}

#[inline(never)]
fn filter(frame: Frame, work: &Work, selector: &Selector) -> u32 {
    let has_ports = [IpProto::Tcp, IpProto::Udp, IpProto::Sctp]
        .into_iter()
        .any(|protocol| protocol as u8 == work.ip.protocol);
    let ports = frame.read::<4>(work.ip.next);
    let ports = ports.filter(|_| has_ports && !work.ip.is_later_fragment);
    let ports = ports.map_or(0, |bytes| bytes.be32(0));
    let flow = Flow {
        source: work.ip.source,
        source_port: (ports >> 16) as u16,
        destination_port: ports as u16,
        protocol: work.ip.protocol,
        tos: work.ip.tos,
    };
    // SAFETY: as in `default_tunnel`.
    let (filters, classifier) =
        unsafe { (SGW_FILTERS.get(selector), SGW_CLASSIFIERS.get(selector)) };
    let default = classifier.map_or(0, |classifier| classifier.default);
    filters
        .and_then(|filters| filters.pick(&flow))
        .unwrap_or(default)
}

#[inline(always)]
fn finish_and_forward(frame: Frame, work: &mut Work) -> Step {
    work.payload.unfinished = false;
    if enabled(feature::BREAKOUT) && !work.ip.is_fragment {
        finish_checksum(frame, work)?;
    }
    gtp::forward(frame, work)
}

/// A server in a local container leaves its TCP or UDP checksum to hardware, and no NIC would
/// find that checksum inside the tunnel.
#[inline(never)]
fn finish_checksum(frame: Frame, work: &mut Work) -> Step {
    let offset = match work.ip.protocol {
        protocol if protocol == IpProto::Tcp as u8 => 16,
        protocol if protocol == IpProto::Udp as u8 => 6,
        _ => return Ok(()),
    };
    let (start, length) = (work.ip.next, work.ip.end - work.ip.next);
    let Some(field) = frame
        .at::<2>(start + offset)
        .filter(|_| offset + 2 <= length)
    else {
        return Ok(());
    };
    if !checksum::is_unfinished(field.get(0), checksum::pseudo_header(&work.ip)) {
        return Ok(());
    }
    // A long packet may hold many segments. The slow path knows it by the unfinished checksum.
    let mtu = maps::peer(work.route.peer().into()).map_or(0, |(_, hop)| hop.mtu);
    if work.payload.length > mtu.into() || length > checksum::LONGEST {
        return Ok(());
    }
    work.payload.unfinished = true;
    let sum = checksum::of_bytes(frame, &mut work.chunk, start, length);
    field.set(0, checksum::for_udp(sum.into()));
    Ok(())
}
