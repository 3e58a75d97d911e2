//! GTP-U that arrives on one of our addresses (TS 29.281).

use core::mem::offset_of;

use network_types::udp::UdpHdr;
use sgw_common::{Action, DropReason, SlowReason, fold};

use crate::{
    atomic::Word,
    checksum, copy, extension, fragment,
    frame::Frame,
    ip, maps, nat, order, send, sender,
    shape::{Shape, not_plain, rare, step},
    uplink,
    verdict::{NotOurs, Step, Verdict},
    work::{Payload, Work},
};

pub const PORT: u16 = 2152;
/// UDP's header, and the part of GTP's that every message has.
pub const HEADERS: u32 = UdpHdr::LEN as u32 + 8;
/// The fields of the GTP header, as offsets from the UDP header.
pub const HEAD: usize = UdpHdr::LEN;
pub const LENGTH: usize = HEAD + 2;
pub const TEID: usize = HEAD + 4;
/// The first two bytes of a message without optional fields, in network order.
pub const G_PDU: u16 = 0x30ff_u16.to_be();
pub const END_MARKER: u16 = 0x30fe_u16.to_be();
/// The E, S and PN flags.
pub const OPTIONAL_FIELDS: u16 = 0x07;

#[inline(always)]
pub fn is_g_pdu(head: u16) -> bool {
    head >> 8 == G_PDU >> 8
}

#[inline(always)]
pub fn receive<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    if !S::ANY && work.ip.is_fragment != S::FRAGMENT {
        return Err(NotOurs.into());
    }
    let result = match work.ip.is_fragment {
        true => fragment::receive(frame, work),
        false => relay(frame, work),
    };
    if let Err(verdict) = result
        && S::ANY
        && verdict.is_slow()
    {
        order::count_punt(work.teid, verdict);
    }
    result
}

#[inline(always)]
fn relay<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    step!(admit, frame, work)?;
    check(work, work.ip.end() - work.ip.next)?;
    step!(enter_tunnel, frame, work)?;
    match work.action() {
        Action::Decapsulate | Action::Gre => uplink::decapsulate(frame, work),
        _ => forward(frame, work),
    }
}

/// Lets a sound IP packet for our port go on, if its sender may send cleartext.
#[inline(always)]
pub fn admit<S: Shape>(_: Frame, work: &mut Work<S>) -> Step {
    if work.ip.next_header().get::<u16>(offset_of!(UdpHdr, dst)) != PORT.to_be() {
        return Err(NotOurs.into());
    }
    // Here a packet with optional fields has wasted the least.
    if work.ip.next_header().get::<u16>(HEAD) != G_PDU {
        not_plain!();
    }
    ip::check(work)?;
    work.sides = sender::look_up(work)?;
    match work.sides {
        0 | sender::GUARDED => Err(DropReason::NotAllowed.into()),
        sides if sides & sender::GUARDED != 0 => Err(SlowReason::Ipsec.into()),
        _ => Ok(()),
    }
}

/// Checks the UDP and GTP headers of a datagram that has `room` bytes, and lets only G-PDUs and End
/// Markers go on.
#[inline(always)]
pub fn check<S: Shape>(work: &mut Work<S>, room: u32) -> Step {
    let bytes = work.ip.next_header();
    let (udp_length, length) = (bytes.be16(offset_of!(UdpHdr, len)), bytes.be16(LENGTH));
    let fills_room = udp_length == room && HEADERS + length == room;
    let head = if S::PLAIN { G_PDU } else { bytes.get(HEAD) };
    if !fills_room || head & !0x0f != G_PDU || (!S::PLAIN && length < 4) {
        rare!();
        if udp_length > room || udp_length < HEADERS {
            return Err(DropReason::Truncated.into());
        }
        if head & 0xf0 != G_PDU & 0xf0 {
            return Err(DropReason::BadVersion.into());
        }
        if HEADERS + length > udp_length || (head & OPTIONAL_FIELDS != 0 && length < 4) {
            return Err(DropReason::Truncated.into());
        }
        match head >> 8 {
            254 | 255 => work.teid = bytes.be32(TEID),
            1 | 2 | 26 | 31 => return Err(SlowReason::PathManagement.into()),
            _ => return Err(DropReason::UnknownMessage.into()),
        }
        // In generic mode this may be many datagrams of a local sender, not yet segmented.
        if !fills_room {
            return Err(SlowReason::Unusual.into());
        }
    }
    work.teid = bytes.be32(TEID);
    Ok(())
}

/// Finds the message's route and its payload.
#[inline(always)]
pub fn enter_tunnel<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let in_order = order::find_route(work);
    if !S::ANY {
        in_order?;
    }
    let port = || work.ip.next_header().get(offset_of!(UdpHdr, src));
    if nat::may_be_translated(port(), || work.route)
        && work.action() != Action::None
        && work.check_side().is_ok()
    {
        nat::note_port(|| (work.ip.source().v4(), port()));
    }
    // A lookup takes most registers, so the last comes before the payload's fields are read.
    work.peer()?;
    read_payload(work);
    if work.payload.head & OPTIONAL_FIELDS != 0 {
        step!(extension::read, frame, work)?;
    }
    let is_marker = S::ANY && !is_g_pdu(work.payload.head);
    if work.action() == Action::None {
        rare!();
        return Err(unknown(work.teid, is_marker));
    }
    work.check_side()?;
    if is_marker && work.action() != Action::Forward {
        return Err(DropReason::StrayEndMarker.into());
    }
    in_order
}

#[inline(always)]
fn read_payload<S: Shape>(work: &mut Work<S>) {
    let (ip, bytes) = (&work.ip, work.ip.next_header());
    let (length, field) = (
        bytes.be16(LENGTH),
        bytes.get::<u16>(offset_of!(UdpHdr, check)),
    );
    work.payload = Payload {
        start: ip.next + HEADERS,
        length,
        user_length: length,
        head: if S::PLAIN { G_PDU } else { bytes.get(HEAD) },
        tos: if S::PLAIN { 0 } else { ip.tos() },
        ..Payload::default()
    };
    if field == 0 {
        return;
    }
    let pseudo_header = ip.pseudo_header(HEADERS + length);
    // A sender finishes the checksum before it fragments.
    work.payload.unfinished = !ip.is_fragment && checksum::is_unfinished(field, pseudo_header);
    if !work.payload.unfinished {
        // A whole datagram sums to zero, so the headers give the payload's sum. If the checksum is
        // wrong, the new one is wrong by as much.
        let headers = bytes.term(0) + bytes.term(4) + bytes.term(8) + bytes.term(12);
        work.payload.sum = fold(checksum::minus(pseudo_header + headers));
    }
}

/// Puts the payload on the next tunnel, for a route that does not decapsulate.
#[inline(always)]
pub fn forward<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    match work.action() {
        Action::Forward => step!(send::to_peer::<S, { send::GTP }>, frame, work),
        Action::Buffer => Err(SlowReason::Buffering.into()),
        _ => copy::trace(frame, work, false).and(Err(DropReason::Discarded.into())),
    }
}

/// Punts as many G-PDUs as can get an Error Indication, so that a flood stays in the driver.
#[inline(never)]
fn unknown(teid: u32, is_marker: bool) -> Verdict {
    if is_marker {
        return DropReason::StrayEndMarker.into();
    }
    let now = maps::now();
    let counters = maps::counters(maps::cpu());
    let Some(counters) = counters.filter(|_| teid != 0 && order::slow_path_runs(now)) else {
        return DropReason::UnknownTeid.into();
    };
    if now > counters.allowance_until.read() {
        counters.allowance_until.write(now + 1_000_000_000);
        counters.allowance.write(maps::punt_rate().into());
    }
    let Some(left) = counters.allowance.read().checked_sub(1) else {
        return DropReason::UnknownTeid.into();
    };
    counters.allowance.write(left);
    SlowReason::UnknownTeid.into()
}
