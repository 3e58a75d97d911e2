//! Puts new headers before the payload, and redirects the frame.

use core::mem::offset_of;

use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};
use sgw_common::{
    Action, DropReason, Hop, Peer, Slot, SlowReason, Tag, TxEntry, TxKind, feature, fold,
};

use crate::{
    atomic::Word,
    checksum, copy, extension,
    frame::{Bytes, Frame, IPV4, IPV6},
    gtp,
    maps::{self, enabled},
    verdict::{Step, Verdict},
    work::{Chunk, Payload, Work},
};

const HOP_LIMIT: u8 = 64;
const UDP_AND_GTP: u32 = UdpHdr::LEN as u32 + gtp::HEADER;
/// The longest payload that [`move_back`] moves: enough for a jumbo frame.
const LONGEST_MOVE: u32 = checksum::LONGEST;
pub const GRE_HEADER: u32 = 8;
/// GRE's flags and version when it has a key and nothing else, in network order.
pub const GRE_KEYED: u16 = 0x2000_u16.to_be();

/// Sends the payload to the route's peer, in GTP-U or GRE. A frame that is left to the slow
/// path is unchanged.
#[inline(never)]
pub fn to_peer(frame: Frame, work: &mut Work) -> Step {
    let (peer, hop) = maps::peer(work.route.peer().into()).ok_or(DropReason::TooManyPeers)?;
    work.hop = *hop;
    let (v6, gre) = (peer.v6.get() != 0, work.route.action() == Action::Gre);
    let ip_header = if v6 { Ipv6Hdr::LEN } else { Ipv4Hdr::LEN } as u32;
    let headers = ip_header + if gre { GRE_HEADER } else { UDP_AND_GTP };
    check_hop(frame, work, headers)?;

    let payload = &mut work.payload;
    let needs_sum = v6 || payload.unfinished || enabled(feature::UDP_CHECKSUMS);
    if !gre && needs_sum && payload.sum == 0 {
        if payload.length > checksum::LONGEST {
            return Err(SlowReason::TooBig.into());
        }
        payload.sum = checksum::of_bytes(frame, &mut work.chunk, payload.start, payload.length);
    }
    copy::trace(frame, work, false);
    if work.discard.length != 0 {
        extension::discard(frame, work)?;
    }
    write_link(frame, work, headers, v6)?;
    write_tunnel(frame, work, peer)?;
    done(frame, work);
    Ok(())
}

/// Whether `work.hop` takes the payload with this many bytes of headers, Ethernet's aside.
#[inline(always)]
pub fn check_hop(frame: Frame, work: &Work, headers: u32) -> Step {
    let (hop, payload) = (&work.hop, &work.payload);
    if !hop.has(Hop::READY) {
        Err(Verdict::slow(hop.slow_reason as u8))
    } else if headers + payload.length - work.discard.length > hop.mtu.into() {
        Err(SlowReason::TooBig.into())
    } else if payload.frame_length > frame.linear_length()
        && (!hop.has(Hop::MULTI_BUFFER)
            || (payload.length > LONGEST_MOVE
                && beyond_linear_part(frame, payload, work.discard.length) > 0))
    {
        Err(SlowReason::MultiBuffer.into())
    } else if payload.unfinished && hop.has(Hop::REFINISHES) {
        Err(SlowReason::Checksum.into())
    } else {
        Ok(())
    }
}

/// Cuts the frame to the payload, with room for `headers` before it, and writes the Ethernet
/// header and tags before those. `work.ip.start` becomes the place behind the tags.
#[inline(never)]
pub fn write_link(frame: Frame, work: &mut Work, headers: u32, v6: bool) -> Step {
    let (hop, payload) = (&work.hop, &work.payload);
    let link = EthHdr::LEN as u32 + 4 * u32::from(hop.tag_count);
    work.ip.start = link;
    let padding = payload.frame_length - (payload.start + payload.length);
    // The kernel cuts the front of a frame only within the linear part. Where the old headers
    // reach beyond it, the payload has to move towards the new ones.
    let (start, shift) = (link + headers, beyond_linear_part(frame, payload, 0));
    if !maps::redirect(hop.port_for(work.teid))
        || !frame.cut_head(payload.start as i32 - (start + shift) as i32)
        || (shift != 0 && !move_back(frame, &mut work.chunk, start, shift, payload.length))
        || !frame.cut_tail((padding + shift) as i32)
    {
        return Err(DropReason::RewriteFailed.into());
    }
    let bytes = frame.head::<20>().ok_or(DropReason::RewriteFailed)?;
    bytes.set_macs(hop);
    if hop.tag_count > 0 {
        bytes.set(12, hop.tags[0]);
    }
    if hop.tag_count > 1 {
        bytes.set(16, hop.tags[1]);
    }
    let kind = frame.at::<2>(link - 2).ok_or(DropReason::RewriteFailed)?;
    kind.set(0, if v6 { IPV6 } else { IPV4 });
    Ok(())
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
fn move_back(frame: Frame, chunk: &mut Chunk, start: u32, shift: u32, length: u32) -> bool {
    for done in (0..LONGEST_MOVE).step_by(Chunk::SIZE) {
        if done >= length {
            break;
        }
        let (to, part) = (start + done, (length - done).min(Chunk::SIZE as u32));
        if !frame.copy_within(to + shift, to, part, &mut chunk.bytes) {
            return false;
        }
    }
    true
}

#[inline(never)]
fn write_tunnel(frame: Frame, work: &Work, peer: &Peer) -> Step {
    let written = if work.route.action() == Action::Gre {
        write_ip(frame, work, peer, IpProto::Gre, GRE_HEADER)
            .and_then(|next| write_gre(frame, work, next))
    } else {
        write_ip(frame, work, peer, IpProto::Udp, UDP_AND_GTP)
            .and_then(|next| write_gtp(frame, work, peer, next))
    };
    written.ok_or(DropReason::RewriteFailed.into())
}

/// Returns where the next header goes.
#[inline(always)]
fn write_ip(frame: Frame, work: &Work, peer: &Peer, next: IpProto, size: u32) -> Option<u32> {
    let (start, length) = (work.ip.start, size + work.payload.length);
    let tos = u32::from(work.route.tos(work.payload.tos));
    if peer.v6.get() == 0 {
        let packets = maps::counters(maps::cpu())?.packets.read();
        let bytes = frame.at::<{ Ipv4Hdr::LEN }>(start)?;
        let first = (0x45 << 24 | tos << 16 | (length + Ipv4Hdr::LEN as u32)).to_be();
        bytes.set(0, first);
        finish_ipv4(
            &bytes,
            0,
            packets,
            next,
            u64::from(first) + u64::from(peer.sum.get()),
        );
        bytes.set(offset_of!(Ipv4Hdr, src_addr), peer.pair.get());
        return Some(start + Ipv4Hdr::LEN as u32);
    }
    let bytes = frame.at::<{ Ipv6Hdr::LEN }>(start)?;
    bytes.set(0, (6 << 28 | tos << 20).to_be());
    bytes.set(
        4,
        (length << 16 | (next as u32) << 8 | u32::from(HOP_LIMIT)).to_be(),
    );
    bytes.set(offset_of!(Ipv6Hdr, src_addr), peer.source.get());
    bytes.set(offset_of!(Ipv6Hdr, dst_addr), peer.address.get());
    Some(start + Ipv6Hdr::LEN as u32)
}

/// Writes the second and third word of the IPv4 header at `at`. `sum` is that of the others.
/// Don't Fragment stays clear, so a narrower link further on loses nothing.
#[inline(always)]
pub fn finish_ipv4<const N: usize>(bytes: &Bytes<N>, at: usize, id: u64, next: IpProto, sum: u64) {
    let (id, kind) = (id & 0xffff, u16::from_ne_bytes([HOP_LIMIT, next as u8]));
    bytes.set(at + 4, id as u32);
    bytes.set(at + 8, kind);
    bytes.set(at + 10, !fold(sum + id + u64::from(kind)));
}

#[inline(always)]
fn write_gtp(frame: Frame, work: &Work, peer: &Peer, at: u32) -> Option<()> {
    let (bytes, payload) = (frame.at::<16>(at)?, &work.payload);
    let udp_length = ((UDP_AND_GTP + payload.length) as u16).to_be();
    let ports = peer.udp_ports.header((work.teid as u16).to_be());
    bytes.set(offset_of!(UdpHdr, src), ports);
    bytes.set(offset_of!(UdpHdr, len), u32::from(udp_length));
    bytes.set(8, payload.head);
    bytes.set(10, (payload.length as u16).to_be());
    bytes.set(12, work.route.value().to_be());
    if payload.sum != 0 {
        let protocol = (IpProto::Udp as u64) << 8;
        let pseudo_header = u64::from(peer.sum.get()) + u64::from(udp_length) + protocol;
        let headers = bytes.term(0) + bytes.term(4) + bytes.term(8) + bytes.term(12);
        let sum = pseudo_header + headers + u64::from(payload.sum);
        bytes.set(offset_of!(UdpHdr, check), checksum::for_udp(sum));
    }
    Some(())
}

#[inline(always)]
fn write_gre(frame: Frame, work: &Work, at: u32) -> Option<()> {
    let bytes = frame.at::<8>(at)?;
    bytes.set(0, GRE_KEYED);
    bytes.set(2, if work.ip.v6 { IPV6 } else { IPV4 });
    bytes.set(4, work.route.value().to_be());
    Some(())
}

/// Traces, logs and counts a frame that is ready to leave.
#[inline(never)]
pub fn done(frame: Frame, work: &Work) {
    copy::trace(frame, work, true);
    let cpu = maps::cpu();
    let (Some(slot), Some(counters)) = (maps::slot(work.teid), maps::counters(cpu)) else {
        return;
    };
    let (kind, length) = if gtp::is_g_pdu(work.payload.head) {
        (TxKind::Packet, work.payload.user_length as u16)
    } else if work.is_trigger {
        (TxKind::PendingMarker, work.marker)
    } else {
        (TxKind::RelayedMarker, 0)
    };
    let entry = TxEntry::new(kind, work.hop.port_for(work.teid), work.teid, length);
    counters.tx.entry(counters.tx.head.read()).write(entry.0);
    counters.tx.head.bump(1);
    if kind == TxKind::Packet {
        counters.packets.bump(1);
        counters.bytes.bump(length.into());
        let is_owner = Tag(slot.tag.read()).owner() == Tag::owned_by(cpu);
        count(slot, is_owner, length.into());
    }
}

/// A CPU that has had the tunnel to itself for an epoch needs no locked instruction.
#[inline(always)]
pub fn count(slot: &Slot, is_owner: bool, length: u64) {
    if is_owner {
        slot.packets.bump(1);
        slot.bytes.bump(length);
    } else {
        slot.packets.atomic_add(1);
        slot.bytes.atomic_add(length);
    }
}
