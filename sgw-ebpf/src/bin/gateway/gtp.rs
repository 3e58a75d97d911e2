//! GTP-U that arrives on one of our addresses (TS 29.281).

use core::mem::offset_of;

use network_types::udp::UdpHdr;
use sgw_common::{Action, DropReason, SlowReason, fold};

use crate::{
    atomic::Word,
    checksum, copy, extension,
    frame::Frame,
    ip,
    maps::{self, config},
    nat, order, send, uplink,
    verdict::{Step, Verdict},
    work::Work,
};

pub const PORT: u16 = 2152;
/// The part of the header that every message has.
pub const HEADER: u32 = 8;
/// The first two bytes of a message without optional fields, in network order.
pub const G_PDU: u16 = 0x30ff_u16.to_be();
pub const END_MARKER: u16 = 0x30fe_u16.to_be();
/// The E, S and PN flags.
pub const OPTIONAL_FIELDS: u16 = 0x07;

const UDP: u32 = UdpHdr::LEN as u32;

#[inline(always)]
pub fn is_g_pdu(head: u16) -> bool {
    head >> 8 == G_PDU >> 8
}

#[inline(always)]
pub fn receive(frame: Frame, work: &mut Work) -> Step {
    let result = read(frame, work).and_then(|()| handle(frame, work));
    if let Err(verdict) = result
        && verdict.is_slow()
    {
        order::count_punt(work.teid, verdict);
    }
    result
}

/// Checks the UDP and GTP headers, and lets only G-PDUs and End Markers go on.
#[inline(never)]
fn read(frame: Frame, work: &mut Work) -> Step {
    let port = frame.read::<4>(work.ip.next).ok_or(Verdict::NOT_OURS)?;
    if work.ip.is_later_fragment || port.be16(offset_of!(UdpHdr, dst)) != PORT.into() {
        return Err(Verdict::NOT_OURS);
    }
    work.source_port = port.get(offset_of!(UdpHdr, src));
    ip::check(work)?;
    work.sides = maps::allowed(&work.ip.source, work.sides);
    if work.sides == 0 {
        return Err(DropReason::NotAllowed.into());
    }
    if maps::is_guarded(&work.ip.source) {
        return Err(SlowReason::Ipsec.into());
    }
    let room = work.ip.end - work.ip.next;
    let bytes = frame
        .read::<16>(work.ip.next)
        .filter(|_| room >= UDP + HEADER);
    if work.ip.is_fragment {
        work.teid = bytes.map_or(0, |bytes| bytes.be32(12));
        return Err(SlowReason::Fragment.into());
    }
    let bytes = bytes.ok_or(DropReason::Truncated)?;
    let udp_length = bytes.be16(offset_of!(UdpHdr, len));
    let (head, length) = (bytes.get::<u16>(8), bytes.be16(10));
    if udp_length > room || udp_length < UDP + HEADER {
        return Err(DropReason::Truncated.into());
    }
    if head & 0xf0 != G_PDU & 0xf0 {
        return Err(DropReason::BadVersion.into());
    }
    if UDP + HEADER + length > udp_length || (head & OPTIONAL_FIELDS != 0 && length < 4) {
        return Err(DropReason::Truncated.into());
    }
    match head >> 8 {
        254 | 255 => work.teid = bytes.be32(12),
        1 | 2 | 26 | 31 => return Err(SlowReason::PathManagement.into()),
        _ => return Err(DropReason::UnknownMessage.into()),
    }
    // In generic mode this may be many datagrams of a local sender, not yet segmented.
    if UDP + HEADER + length != room {
        return Err(SlowReason::Unusual.into());
    }

    let field = bytes.get::<u16>(offset_of!(UdpHdr, check));
    let pseudo_header = checksum::pseudo_header(&work.ip);
    let headers = bytes.term(0) + bytes.term(4) + bytes.term(8) + bytes.term(12);
    let payload = &mut work.payload;
    payload.start = work.ip.next + UDP + HEADER;
    (payload.length, payload.user_length) = (length, length);
    (payload.head, payload.tos) = (head, work.ip.tos);
    payload.unfinished = checksum::is_unfinished(field, pseudo_header);
    // A whole datagram sums to zero, so the headers give the payload's sum. If the checksum is
    // wrong, the new one is wrong by as much.
    payload.sum = match field == 0 || payload.unfinished {
        true => 0,
        false => fold(checksum::minus(pseudo_header + headers)),
    };
    Ok(())
}

#[inline(always)]
fn handle(frame: Frame, work: &mut Work) -> Step {
    let in_order = order::find_route(work);
    if work.payload.head & OPTIONAL_FIELDS != 0 {
        extension::read(frame, work)?;
    }
    let is_marker = !is_g_pdu(work.payload.head);
    if work.route.action() == Action::None {
        return Err(unknown(work.teid, is_marker));
    }
    if work.sides & work.route.side() == 0 {
        return Err(DropReason::NotAllowed.into());
    }
    if is_marker && work.route.action() != Action::Forward {
        return Err(DropReason::StrayEndMarker.into());
    }
    if nat::may_be_translated(work.source_port, || work.route) {
        nat::note_port(|| (work.ip.source.v4(), work.source_port));
    }
    in_order?;
    match work.route.action() {
        Action::Decapsulate | Action::Gre => uplink::decapsulate(frame, work),
        _ => forward(frame, work),
    }
}

/// Puts the payload on the next tunnel, for a route that does not decapsulate.
#[inline(always)]
pub fn forward(frame: Frame, work: &mut Work) -> Step {
    match work.route.action() {
        Action::Forward => send::to_peer(frame, work),
        Action::Buffer => Err(SlowReason::Buffering.into()),
        _ => {
            copy::trace(frame, work, false);
            Err(DropReason::Discarded.into())
        }
    }
}

/// Passes up as many G-PDUs as can get an Error Indication, so that a flood stays in the driver.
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
        counters.allowance.write(config!(unknown_teid_rate).into());
    }
    let Some(left) = counters.allowance.read().checked_sub(1) else {
        return DropReason::UnknownTeid.into();
    };
    counters.allowance.write(left);
    SlowReason::UnknownTeid.into()
}
