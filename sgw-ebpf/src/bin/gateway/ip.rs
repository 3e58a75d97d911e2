//! Reads Ethernet, VLAN and IP headers.

use core::mem::offset_of;

use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
};
use sgw_common::{Address, DropReason, fold};

use crate::{
    frame::{Frame, IPV4, IPV6},
    verdict::{Step, Verdict},
    work::{Ip, Work},
};

const CUSTOMER_TAG: u16 = 0x8100_u16.to_be();
const SERVICE_TAG: u16 = 0x88a8_u16.to_be();

/// Reads the frame's IP header, behind at most two VLAN tags.
#[inline(always)]
pub fn find(frame: Frame, work: &mut Work) -> Step {
    let bytes = frame
        .read::<{ EthHdr::LEN + 8 }>(0)
        .ok_or(Verdict::NOT_OURS)?;
    let (mut kind, mut start) = (bytes.get::<u16>(EthHdr::LEN - 2), EthHdr::LEN);
    for next in [EthHdr::LEN + 4, EthHdr::LEN + 8] {
        if kind != CUSTOMER_TAG && kind != SERVICE_TAG {
            break;
        }
        (kind, start) = (bytes.get(next - 2), next);
    }
    if kind != IPV4 && kind != IPV6 {
        return Err(Verdict::NOT_OURS);
    }
    work.ip.start = start as u32;
    if !read(frame, &mut work.ip) || work.ip.v6 != (kind == IPV6) {
        return Err(Verdict::NOT_OURS);
    }
    // Only a frame whose first buffer ends before its packet does can have more.
    work.payload.frame_length = frame.linear_length();
    if work.payload.frame_length < work.ip.end {
        work.payload.frame_length = frame.length();
    }
    Ok(())
}

/// Drops a packet that the kernel would not deliver.
#[inline(always)]
pub fn check(work: &Work) -> Step {
    if !work.ip.checksum_ok {
        return Err(DropReason::BadIpChecksum.into());
    }
    if work.ip.end > work.payload.frame_length || work.ip.end < work.ip.next {
        return Err(DropReason::Truncated.into());
    }
    Ok(())
}

/// Reads the user's packet in a tunnel, which lies between `start` and `end`, and makes it the
/// payload.
#[inline(always)]
pub fn read_inner(frame: Frame, work: &mut Work, start: u32, end: u32) -> Step {
    work.ip.start = start;
    if !read(frame, &mut work.ip) || check(work).is_err() || work.ip.end > end {
        return Err(DropReason::NotIp.into());
    }
    take_as_payload(work);
    Ok(())
}

#[inline(always)]
pub fn take_as_payload(work: &mut Work) {
    work.payload.start = work.ip.start;
    work.payload.length = work.ip.end - work.ip.start;
    work.payload.user_length = work.payload.length;
    work.payload.sum = 0;
}

/// Fills `ip` from the header at `ip.start`, and says whether there is one.
#[inline(never)]
fn read(frame: Frame, ip: &mut Ip) -> bool {
    let Some(first) = frame.read::<1>(ip.start) else {
        return false;
    };
    match first.get::<u8>(0) >> 4 {
        4 => read_v4(frame, ip).is_some(),
        6 => read_v6(frame, ip).is_some(),
        _ => false,
    }
}

#[inline(always)]
fn read_v4(frame: Frame, ip: &mut Ip) -> Option<()> {
    let bytes = frame.read::<{ Ipv4Hdr::LEN }>(ip.start)?;
    let length = u32::from(bytes.get::<u8>(0) & 15) * 4;
    let fragment = bytes.be16(offset_of!(Ipv4Hdr, frags));
    ip.v6 = false;
    ip.next = ip.start + length;
    ip.end = ip.start + bytes.be16(offset_of!(Ipv4Hdr, tot_len));
    ip.tos = bytes.get(offset_of!(Ipv4Hdr, tos));
    ip.hop_limit = bytes.get(offset_of!(Ipv4Hdr, ttl));
    ip.protocol = bytes.get(offset_of!(Ipv4Hdr, proto));
    ip.source = Address::mapped(bytes.get(offset_of!(Ipv4Hdr, src_addr)));
    ip.destination = Address::mapped(bytes.get(offset_of!(Ipv4Hdr, dst_addr)));
    ip.is_fragment = fragment & 0x3fff != 0;
    ip.is_later_fragment = fragment & 0x1fff != 0;

    let mut sum = bytes.term(0) + bytes.term(4) + bytes.term(8) + bytes.term(12) + bytes.term(16);
    for option in (5..15).map(|word| word * 4) {
        if option >= length {
            break;
        }
        sum += frame.read::<4>(ip.start + option)?.term(0);
    }
    ip.checksum_ok = fold(sum) == 0xffff;
    (length >= Ipv4Hdr::LEN as u32).then_some(())
}

/// Skips options and a Fragment header. Packets with other extension headers reach the slow
/// path's sockets through the kernel.
#[inline(always)]
fn read_v6(frame: Frame, ip: &mut Ip) -> Option<()> {
    let bytes = frame.read::<{ Ipv6Hdr::LEN }>(ip.start)?;
    let address = |at| Address {
        high: bytes.get(at),
        low: bytes.get(at + 8),
    };
    ip.v6 = true;
    ip.checksum_ok = true;
    ip.next = ip.start + Ipv6Hdr::LEN as u32;
    ip.end = ip.next + bytes.be16(offset_of!(Ipv6Hdr, payload_len));
    ip.tos = (bytes.be16(0) >> 4) as u8;
    ip.hop_limit = bytes.get(offset_of!(Ipv6Hdr, hop_limit));
    ip.protocol = bytes.get(offset_of!(Ipv6Hdr, next_hdr));
    ip.source = address(offset_of!(Ipv6Hdr, src_addr));
    ip.destination = address(offset_of!(Ipv6Hdr, dst_addr));
    for options in [IpProto::HopOpt, IpProto::Ipv6Opts] {
        if ip.protocol == options as u8 {
            let header = frame.read::<2>(ip.next)?;
            ip.protocol = header.get(0);
            ip.next += 8 * (u32::from(header.get::<u8>(1)) + 1);
        }
    }
    ip.is_fragment = ip.protocol == IpProto::Ipv6Frag as u8;
    ip.is_later_fragment = false;
    if ip.is_fragment {
        let fragment = frame.read::<8>(ip.next)?;
        ip.protocol = fragment.get(0);
        ip.is_later_fragment = fragment.be16(2) >> 3 != 0;
        ip.next += 8;
    }
    // An address in `::/64` could pass for an IPv4 one.
    (ip.destination.high != 0).then_some(())
}
