//! Reads Ethernet, VLAN and IP headers.

use core::{cell::UnsafeCell, marker::PhantomData, mem::offset_of};

use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
};
use sgw_common::{Address, DropReason, fold};

use crate::{
    frame::{Bytes, Frame, IPV4, IPV6, bounded},
    shape::{Shape, not_plain, rare, step},
    verdict::{NotOurs, Step, Verdict},
    work::{Payload, Work},
};

const CUSTOMER_TAG: u16 = 0x8100_u16.to_be();
const SERVICE_TAG: u16 = 0x88a8_u16.to_be();
pub const TAG: usize = 4;
pub const FRAGMENT_HEADER: usize = 8;
/// How much of the next header can be read: UDP and GTP, GRE, or TCP up to its checksum.
const NEXT_HEADER: usize = 20;

/// An IP header. Offsets count from the start of the frame. A field is read when it is needed,
/// which spares registers.
pub struct Ip<S> {
    /// The header and the next one. The shape `Any` has them in `copies` instead.
    headers: [Bytes; 2],
    copies: UnsafeCell<[[u64; 5]; 2]>,
    pub start: u32,
    /// Where the next header starts, behind options and a Fragment header.
    pub next: u32,
    options_sum: u64,
    /// A fragment's identification, in network order.
    pub id: u32,
    /// A fragment's offset in bytes, and in the lowest bit More Fragments.
    pub fragment: u32,
    pub is_fragment: bool,
    pub protocol: u8,
    pub v6: bool,
    shape: PhantomData<S>,
}

impl<S: Shape> Ip<S> {
    #[inline(always)]
    fn bytes(&self, which: usize) -> Bytes {
        match S::ANY {
            true => Bytes(
                self.copies
                    .get()
                    .cast::<[u64; 5]>()
                    .wrapping_add(which)
                    .cast(),
            ),
            false => self.headers[which],
        }
    }

    #[inline(always)]
    pub fn header(&self) -> Bytes {
        self.bytes(0)
    }

    /// The start of the next header. What lies beyond the frame reads as zeros.
    #[inline(always)]
    pub fn next_header(&self) -> Bytes {
        self.bytes(1)
    }

    #[inline(always)]
    fn address(&self, v4: usize, v6: usize) -> Address {
        let bytes = self.header();
        match self.v6 {
            true => Address {
                high: bytes.get(v6),
                low: bytes.get(v6 + 8),
            },
            false => Address::mapped(bytes.get(v4)),
        }
    }

    #[inline(always)]
    pub fn source(&self) -> Address {
        self.address(offset_of!(Ipv4Hdr, src_addr), offset_of!(Ipv6Hdr, src_addr))
    }

    #[inline(always)]
    pub fn destination(&self) -> Address {
        self.address(offset_of!(Ipv4Hdr, dst_addr), offset_of!(Ipv6Hdr, dst_addr))
    }

    #[inline(always)]
    pub fn end(&self) -> u32 {
        self.start
            + match self.v6 {
                true => Ipv6Hdr::LEN as u32 + self.header().be16(offset_of!(Ipv6Hdr, payload_len)),
                false => self.header().be16(offset_of!(Ipv4Hdr, tot_len)),
            }
    }

    #[inline(always)]
    pub fn tos(&self) -> u8 {
        match self.v6 {
            true => (self.header().be16(0) >> 4) as u8,
            false => self.header().get(offset_of!(Ipv4Hdr, tos)),
        }
    }

    #[inline(always)]
    pub fn hop_limit(&self) -> u8 {
        match self.v6 {
            true => self.header().get(offset_of!(Ipv6Hdr, hop_limit)),
            false => self.header().get(offset_of!(Ipv4Hdr, ttl)),
        }
    }

    /// Whether this is a fragment that does not start with the next header.
    #[inline(always)]
    pub fn is_later_fragment(&self) -> bool {
        self.fragment > 1
    }

    /// The sum of the pseudo-header for `length` bytes of the next protocol.
    #[inline(always)]
    pub fn pseudo_header(&self, length: u32) -> u64 {
        let addresses = match self.v6 {
            true => self.source().sum() + self.destination().sum(),
            false => u64::from(self.source().v4()) + u64::from(self.destination().v4()),
        };
        addresses + u64::from((length as u16).to_be()) + (u64::from(self.protocol) << 8)
    }
}

/// How many bytes from an IP header on the shapes other than `Any` need in the linear part.
const fn span(v6: bool) -> usize {
    NEXT_HEADER
        + if v6 {
            Ipv6Hdr::LEN + FRAGMENT_HEADER
        } else {
            Ipv4Hdr::LEN
        }
}

/// Whether the frame has the EtherType of IPv6, with or without a tag before it.
#[inline(always)]
pub fn looks_like_v6(frame: Frame) -> bool {
    frame.head(EthHdr::LEN + TAG).is_some_and(|bytes| {
        let kind = bytes.get::<u16>(EthHdr::LEN - 2);
        kind == IPV6 || (kind != IPV4 && bytes.get::<u16>(EthHdr::LEN + 2) == IPV6)
    })
}

/// Reads the frame's IP header, behind at most two VLAN tags.
#[inline(always)]
pub fn find<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let mut bytes = work.ip.header();
    if S::ANY {
        copy(frame, bytes, 0, EthHdr::LEN + 2 * TAG)?;
    } else {
        let link = EthHdr::LEN + if S::PLAIN { 0 } else { TAG };
        bytes = frame.head(link + span(S::IPV6)).ok_or(NotOurs)?;
    }
    let is_tag = |kind| kind == CUSTOMER_TAG || kind == SERVICE_TAG;
    let (mut kind, mut start) = (bytes.get::<u16>(EthHdr::LEN - 2), EthHdr::LEN);
    if !S::PLAIN && is_tag(kind) {
        (kind, start) = (bytes.get(start + 2), start + TAG);
        if S::ANY && is_tag(kind) {
            (kind, start) = (bytes.get(start + 2), start + TAG);
        }
    }
    let v6 = if S::ANY { kind == IPV6 } else { S::IPV6 };
    if kind != if v6 { IPV6 } else { IPV4 } {
        return Err(NotOurs.into());
    }
    (work.ip.start, work.ip.v6, work.frame_length) = (start as u32, v6, frame.linear_length());
    if !S::ANY {
        work.ip.headers[0] = bytes.skip(start as isize);
    }
    step!(read, frame, work)
}

/// Drops a packet that the kernel would not deliver.
#[inline(always)]
pub fn check<S: Shape>(work: &Work<S>) -> Step {
    let (ip, bytes) = (&work.ip, work.ip.header());
    let sum = || bytes.term(0) + bytes.term(4) + bytes.term(8) + bytes.term(12) + bytes.term(16);
    if !ip.v6 && fold(sum() + ip.options_sum) != 0xffff {
        return Err(DropReason::BadIpChecksum.into());
    }
    let end = ip.end();
    let is_whole = match S::PLAIN {
        true => end == work.frame_length,
        false => end <= work.frame_length && end >= ip.next,
    };
    if !is_whole {
        return Err(DropReason::Truncated.into());
    }
    Ok(())
}

/// Reads the user's packet in a tunnel, which lies between `start` and `end`, and makes it the
/// payload.
#[inline(always)]
pub fn read_inner<S: Shape>(frame: Frame, work: &mut Work<S>, start: u32, end: u32) -> Step {
    let v6 = frame.read::<S, u8>(start).ok_or(DropReason::NotIp)? >> 4 == 6;
    let result = match v6 {
        true => read_at(frame, work, start, true),
        false => read_at(frame, work, start, false),
    };
    if result.is_err() || work.ip.end() > end {
        return Err(DropReason::NotIp.into());
    }
    take_as_payload(work, work.payload.tos);
    Ok(())
}

#[inline(always)]
fn read_at<S: Shape>(frame: Frame, work: &mut Work<S>, start: u32, v6: bool) -> Step {
    (work.ip.start, work.ip.v6) = (start, v6);
    if !S::ANY {
        work.ip.headers[0] = frame.at(start, span(v6)).ok_or(NotOurs)?;
    }
    step!(read, frame, work)?;
    check(work)
}

#[inline(always)]
pub fn take_as_payload<S: Shape>(work: &mut Work<S>, tos: u8) {
    let length = work.ip.end() - work.ip.start;
    work.payload = Payload {
        start: work.ip.start,
        length,
        user_length: length,
        head: crate::gtp::G_PDU,
        tos,
        unfinished: work.payload.unfinished,
        ..Payload::default()
    };
}

/// Reads the header at `ip.start`, of the family `ip.v6`.
#[inline(always)]
fn read<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    let ip = &mut work.ip;
    (ip.options_sum, ip.fragment, ip.is_fragment) = (0, 0, false);
    let length = if ip.v6 {
        read_v6(frame, ip)?
    } else {
        read_v4(frame, ip)?
    };
    ip.next = ip.start + length;
    if !S::ANY {
        ip.headers[1] = ip.header().skip(length as isize);
        return Ok(());
    }
    // Only a frame whose first buffer ends before its packet does can have more.
    if work.frame_length < ip.end() {
        work.frame_length = frame.length();
    }
    ip.copies.get_mut()[1][..3].fill(0);
    let left = work
        .frame_length
        .saturating_sub(ip.next)
        .min(NEXT_HEADER as u32);
    if left != 0 {
        copy(frame, ip.next_header(), ip.next, bounded(left, 32) as usize)?;
    }
    Ok(())
}

/// Returns the header's length.
#[inline(always)]
fn read_v4<S: Shape>(frame: Frame, ip: &mut Ip<S>) -> Result<u32, Verdict> {
    let (bytes, mut length) = (ip.header(), Ipv4Hdr::LEN as u32);
    if S::ANY {
        copy(frame, bytes, ip.start, Ipv4Hdr::LEN)?;
    }
    let first = bytes.get::<u8>(0);
    if first != 0x45 {
        rare!();
        if !(0x46..=0x4f).contains(&first) {
            return Err(NotOurs.into());
        }
        let options = u32::from(first & 15) * 4 - length;
        ip.options_sum = crate::checksum::of_bytes(frame, ip.start + length, options).into();
        length += options;
    }
    ip.protocol = bytes.get(offset_of!(Ipv4Hdr, proto));
    if bytes.get::<u16>(offset_of!(Ipv4Hdr, frags)) & 0x3fff_u16.to_be() != 0 {
        not_plain!();
        let field = bytes.be16(offset_of!(Ipv4Hdr, frags));
        (ip.is_fragment, ip.fragment) = (true, (field & 0x1fff) << 3 | field >> 13 & 1);
        ip.id = bytes.get::<u16>(offset_of!(Ipv4Hdr, id)).into();
    }
    Ok(length)
}

/// Returns the length of the header with its options and its Fragment header. Packets with other
/// extension headers reach the slow path's sockets through the kernel.
#[inline(always)]
fn read_v6<S: Shape>(frame: Frame, ip: &mut Ip<S>) -> Result<u32, Verdict> {
    let (bytes, mut length) = (ip.header(), Ipv6Hdr::LEN as u32);
    if S::ANY {
        copy(frame, bytes, ip.start, Ipv6Hdr::LEN)?;
    }
    // An address in `::/64` could pass for an IPv4 one.
    if bytes.get::<u8>(0) >> 4 != 6 || bytes.get::<u64>(offset_of!(Ipv6Hdr, dst_addr)) == 0 {
        return Err(NotOurs.into());
    }
    ip.protocol = bytes.get(offset_of!(Ipv6Hdr, next_hdr));
    for options in [IpProto::HopOpt, IpProto::Ipv6Opts] {
        if ip.protocol == options as u8 {
            rare!();
            let header = frame.read::<S, u16>(ip.start + length);
            let [next, words] = header.ok_or(NotOurs)?.to_ne_bytes();
            (ip.protocol, length) = (next, length + 8 * (u32::from(words) + 1));
        }
    }
    if ip.protocol == IpProto::Ipv6Frag as u8 {
        let header: u64 = match S::ANY {
            true => frame.read::<S, _>(ip.start + length).ok_or(NotOurs)?,
            false => bytes.get(Ipv6Hdr::LEN),
        };
        (ip.is_fragment, ip.protocol, ip.id) = (true, header as u8, (header >> 32) as u32);
        ip.fragment = u32::from(u16::from_be((header >> 16) as u16) & !6);
        length += FRAGMENT_HEADER as u32;
    }
    Ok(length)
}

/// Fills one of [`Ip::copies`].
#[inline(always)]
fn copy(frame: Frame, to: Bytes, from: u32, length: usize) -> Step {
    // SAFETY: no caller asks for more than a copy holds.
    let is_there = unsafe { frame.load(from, length as u32, to.0) };
    Ok(is_there.then_some(()).ok_or(NotOurs)?)
}
