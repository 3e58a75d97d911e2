//! Puts new headers before the payload, and redirects the frame.

use core::mem::offset_of;

use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};
use sgw_common::{DropReason, Hop, Peer, SlowReason, Tag, TxEntry, TxKind, feature, fold};

use crate::{
    atomic::Word,
    bpf_loop::repeat,
    checksum, copy, extension,
    frame::{Bytes, CHUNK, Frame, IPV4, IPV6, LONGEST},
    gtp,
    ip::{FRAGMENT_HEADER, TAG},
    maps::{self, enabled},
    policer,
    shape::{Shape, rare, step},
    verdict::{Step, Verdict},
    work::{Payload, Work},
};

/// What [`to_peer`] puts between the IP header and the payload.
pub type Framing = u8;
pub const GTP: Framing = 0;
pub const GRE: Framing = 1;
/// UDP and GTP, in a fragment.
pub const FIRST_FRAGMENT: Framing = 2;
/// Nothing, in a fragment.
pub const LATER_FRAGMENT: Framing = 3;

const HOP_LIMIT: u8 = 64;
pub const GRE_HEADER: u32 = 8;
/// GRE's flags and version when it has a key and nothing else, in network order.
pub const GRE_KEYED: u16 = 0x2000_u16.to_be();

/// The length of the IP header, and that of all headers that [`to_peer`] writes behind Ethernet's.
#[inline(always)]
pub const fn header_lengths(framing: Framing, v6: bool) -> (u32, u32) {
    let ip = match (v6, framing) {
        (false, _) => Ipv4Hdr::LEN,
        (true, GTP | GRE) => Ipv6Hdr::LEN,
        (true, _) => Ipv6Hdr::LEN + FRAGMENT_HEADER,
    } as u32;
    match framing {
        GRE => (ip, ip + GRE_HEADER),
        LATER_FRAGMENT => (ip, ip),
        _ => (ip, ip + gtp::HEADERS),
    }
}

/// Sends the payload to the route's peer. A frame that is left to the slow path is unchanged.
#[inline(always)]
pub fn to_peer<S: Shape, const F: Framing>(frame: Frame, work: &mut Work<S>) -> Step {
    let (peer, hop) = work.peer()?;
    match !S::PLAIN && peer.v6.get() != 0 {
        true => send::<S, F, true>(frame, work, peer, hop),
        false => send::<S, F, false>(frame, work, peer, hop),
    }
}

#[inline(always)]
fn send<S: Shape, const F: Framing, const V6: bool>(
    frame: Frame,
    work: &mut Work<S>,
    peer: &Peer,
    hop: &Hop,
) -> Step {
    let (ip_header, headers) = header_lengths(F, V6);
    check_hop(frame, work, hop, headers)?;
    let payload = &mut work.payload;
    if F == GTP && payload.sum == 0 && (payload.unfinished || needs_checksum::<S>(V6)) {
        rare!();
        if payload.length > LONGEST {
            return Err(SlowReason::TooBig.into());
        }
        payload.sum = checksum::of_bytes(frame, payload.start, payload.length);
    }
    copy::trace(frame, work, false)?;
    if F == GTP || F == GRE {
        policer::police(work)?;
    }
    if S::ANY && work.discard.length != 0 {
        step!(extension::discard, frame, work)?;
    }
    let bytes = write_link(frame, work, hop, headers as usize, headers, V6)?;
    let port = log(work, hop)?;
    write_ip::<S, F, V6>(bytes, work, peer)?;
    let bytes = bytes.skip(ip_header as isize);
    if F == GRE {
        bytes.set(0, GRE_KEYED);
        bytes.set(2, if work.ip.v6 { IPV6 } else { IPV4 });
        bytes.set(4, work.route.value().to_be());
    } else if F != LATER_FRAGMENT {
        write_gtp(bytes, work, peer);
    }
    leave(frame, work, port)
}

/// Whether a datagram must leave with a UDP checksum even if it came without one.
#[inline(always)]
pub fn needs_checksum<S: Shape>(v6: bool) -> bool {
    v6 || (!S::PLAIN && enabled(feature::UDP_CHECKSUMS))
}

/// Whether `hop` takes the payload with this many bytes of headers, Ethernet's aside.
#[inline(always)]
pub fn check_hop<S: Shape>(frame: Frame, work: &Work<S>, hop: &Hop, headers: u32) -> Step {
    let (payload, discarded) = (&work.payload, work.discard.length);
    let mtu = if S::PLAIN { hop.plain_mtu } else { hop.mtu };
    if !S::PLAIN && !hop.has(Hop::READY) {
        Err(Verdict::slow(hop.slow_reason as u8))
    } else if headers + payload.length - discarded > mtu.into() {
        Err(SlowReason::TooBig.into())
    } else if S::ANY
        && work.frame_length > frame.linear_length()
        && (!hop.has(Hop::MULTI_BUFFER)
            || (payload.length > LONGEST && beyond_linear_part(frame, payload, discarded) > 0))
    {
        Err(SlowReason::MultiBuffer.into())
    } else if payload.unfinished && hop.has(Hop::REFINISHES) {
        Err(SlowReason::Checksum.into())
    } else {
        Ok(())
    }
}

/// Cuts the frame to the payload, with room for `headers` before it, and writes the Ethernet
/// header and tags before those. Returns the `wanted` bytes behind the tags.
#[inline(always)]
pub fn write_link<S: Shape>(
    frame: Frame,
    work: &mut Work<S>,
    hop: &Hop,
    wanted: usize,
    headers: u32,
    v6: bool,
) -> Result<Bytes, Verdict> {
    work.is_rewritten = true;
    let set_macs = |bytes: Bytes| {
        // SAFETY: the twelve bytes are the start of a `Hop`, which is aligned to eight.
        bytes.set(0, unsafe { hop.macs.as_ptr().cast::<u64>().read() });
        bytes.set(8, hop.macs[2]);
    };
    if S::PLAIN {
        set_macs(work.ip.header().skip(-(EthHdr::LEN as isize)));
        return Ok(work.ip.header());
    }
    let (payload, tags, failed) = (&work.payload, hop.tag_count, DropReason::RewriteFailed);
    let padding = work.frame_length - (payload.start + payload.length);
    let start = (EthHdr::LEN + TAG * usize::from(tags)) as u32 + headers;
    // The kernel cuts the front of a frame only within the linear part. Where the old headers
    // reach beyond it, the payload has to move towards the new ones.
    let shift = if S::ANY {
        beyond_linear_part(frame, payload, 0)
    } else {
        0
    };
    if !frame.cut_head(payload.start as i32 - (start + shift) as i32)
        || (shift != 0 && !move_back(frame, start, shift, payload.length))
        || !frame.cut_tail((padding + shift) as i32)
    {
        return Err(failed.into());
    }
    let write = |tags: usize| {
        let link = EthHdr::LEN + TAG * tags;
        let bytes = frame.head(link + wanted).ok_or(failed)?;
        set_macs(bytes);
        (0..tags).for_each(|i| bytes.set(EthHdr::LEN - 2 + TAG * i, hop.tags[i]));
        bytes.set(link - 2, if v6 { IPV6 } else { IPV4 });
        Ok(bytes.skip(link as isize))
    };
    match tags {
        0 => write(0),
        1 => write(1),
        _ => write(2),
    }
}

/// How far the old headers and an IP header at the start of the payload reach beyond the linear
/// part, once `discarded` bytes of the payload count as headers.
#[inline(always)]
fn beyond_linear_part(frame: Frame, payload: &Payload, discarded: u32) -> u32 {
    let end = payload.start + payload.length.min(discarded + Ipv4Hdr::LEN as u32);
    end.saturating_sub(frame.linear_length())
}

/// Moves `length` bytes from `start + shift` to `start`.
#[inline(never)]
fn move_back(frame: Frame, start: u32, shift: u32, length: u32) -> bool {
    let mut is_moved = true;
    repeat(length.div_ceil(CHUNK), |turn| {
        let (to, left) = (start + turn * CHUNK, length - turn * CHUNK);
        is_moved = frame.copy_within(to + shift, to, left.min(CHUNK));
        is_moved
    });
    is_moved
}

/// Don't Fragment stays clear, so a narrower link further on loses nothing.
#[inline(always)]
fn write_ip<S: Shape, const F: Framing, const V6: bool>(
    bytes: Bytes,
    work: &Work<S>,
    peer: &Peer,
) -> Step {
    let (payload, is_fragment) = (&work.payload, F == FIRST_FRAGMENT || F == LATER_FRAGMENT);
    let length = header_lengths(F, V6).1 + payload.length;
    let tos = u32::from(work.route.tos(payload.tos));
    let protocol = if F == GRE { IpProto::Gre } else { IpProto::Udp } as u32;
    if V6 {
        let next = if is_fragment {
            IpProto::Ipv6Frag as u32
        } else {
            protocol
        };
        let length = length - Ipv6Hdr::LEN as u32;
        bytes.set(0, (6 << 28 | tos << 20).to_be());
        bytes.set(4, (length << 16 | next << 8 | u32::from(HOP_LIMIT)).to_be());
        bytes.set(offset_of!(Ipv6Hdr, src_addr), peer.source.get());
        bytes.set(offset_of!(Ipv6Hdr, dst_addr), peer.address.get());
        if is_fragment {
            bytes.set(Ipv6Hdr::LEN, (protocol << 24 | work.ip.fragment).to_be());
            bytes.set(Ipv6Hdr::LEN + 4, payload.id.to_be());
        }
        return Ok(());
    }
    let first = if S::PLAIN {
        bytes.get(0)
    } else {
        (0x45 << 24 | tos << 16 | length).to_be()
    };
    let second = match (is_fragment, work.ip.fragment) {
        (true, fragment) => (payload.id << 16 | (fragment & 1) << 13 | fragment >> 3).to_be(),
        (false, _) => work.cpu()?.packets.read() as u32 & 0xffff,
    };
    let third = u16::from_ne_bytes([HOP_LIMIT, protocol as u8]);
    let sum = u64::from(first) + u64::from(second) + u64::from(third) + u64::from(peer.sum.get());
    if !S::PLAIN {
        bytes.set(0, first);
    }
    bytes.set(4, second);
    bytes.set(8, third);
    bytes.set(offset_of!(Ipv4Hdr, check), !fold(sum));
    bytes.set(offset_of!(Ipv4Hdr, src_addr), peer.pair.get());
    Ok(())
}

#[inline(always)]
fn write_gtp<S: Shape>(bytes: Bytes, work: &Work<S>, peer: &Peer) {
    let (payload, length) = (&work.payload, work.payload.length + work.payload.rest);
    let teid_end = if S::PLAIN {
        bytes.get(gtp::TEID + 2)
    } else {
        (work.teid as u16).to_be()
    };
    bytes.set(offset_of!(UdpHdr, src), peer.udp_ports.header(teid_end));
    bytes.set(gtp::TEID, work.route.value().to_be());
    if !S::PLAIN {
        bytes.set(
            offset_of!(UdpHdr, len),
            ((gtp::HEADERS + length) << 16).to_be(),
        );
        bytes.set(gtp::HEAD, payload.head);
        bytes.set(gtp::LENGTH, (length as u16).to_be());
    }
    if payload.sum != 0 {
        let udp_length = u64::from(bytes.get::<u16>(offset_of!(UdpHdr, len)));
        let pseudo_header = u64::from(peer.sum.get()) + udp_length + ((IpProto::Udp as u64) << 8);
        let head = u64::from(payload.head) + u64::from((length as u16).to_be());
        let headers = bytes.term(0) + udp_length + head + bytes.term(gtp::TEID);
        let sum = pseudo_header + headers + u64::from(payload.sum);
        bytes.set(offset_of!(UdpHdr, check), checksum::for_udp(sum));
    }
}

/// Prepares the frame's entry in the log of redirected frames, and returns its port.
#[inline(always)]
pub fn log<S: Shape>(work: &Work<S>, hop: &Hop) -> Result<u32, Verdict> {
    let port = if S::PLAIN {
        hop.port
    } else {
        hop.port_for(work.teid)
    };
    let entry = match kind(work) {
        _ if S::PLAIN => TxEntry::of_g_pdu(work.ip.next_header().get(gtp::HEAD), port),
        TxKind::PendingMarker => TxEntry::new(TxKind::PendingMarker, port, work.teid, work.marker),
        kind => TxEntry::new(kind, port, work.teid, work.payload.user_length as u16),
    };
    let log = &work.cpu()?.tx;
    log.entry(log.head.read()).write(entry.0);
    Ok(port)
}

#[inline(always)]
fn kind<S: Shape>(work: &Work<S>) -> TxKind {
    match !S::ANY || gtp::is_g_pdu(work.payload.head) {
        true if work.payload.is_partial => TxKind::Fragment,
        true => TxKind::Packet,
        false if work.is_trigger => TxKind::PendingMarker,
        false => TxKind::RelayedMarker,
    }
}

/// Redirects, traces and counts a frame that is ready.
#[inline(always)]
pub fn leave<S: Shape>(frame: Frame, work: &mut Work<S>, port: u32) -> Step {
    if !maps::redirect(port) {
        return Err(DropReason::RewriteFailed.into());
    }
    if S::ANY {
        copy::trace(frame, work, true)?;
    }
    let (cpu, slot, length) = (work.cpu()?, work.slot()?, work.payload.user_length.into());
    cpu.tx.head.bump(1);
    if kind(work) != TxKind::Packet {
        return Ok(());
    }
    cpu.packets.bump(1);
    cpu.bytes.bump(length);
    // A CPU that has had the tunnel to itself for an epoch needs no locked instruction, unless the
    // count must be exact at the moment when another CPU or the slow path takes a packet.
    let is_exact = S::METERS && enabled(feature::USAGE);
    if !is_exact && (S::PLAIN || Tag(slot.tag.read()).owner() == cpu.owner_state().read()) {
        slot.packets.bump(1);
        slot.bytes.bump(length);
    } else {
        slot.packets.atomic_add(1);
        slot.bytes.atomic_add(length);
    }
    Ok(())
}
