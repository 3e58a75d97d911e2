//! The common packet: an untagged G-PDU over IPv4 with no options at any layer, which leaves in
//! the same shape. Whatever differs is left untouched for the general path.

use core::mem::offset_of;

use aya_ebpf::bindings::xdp_action::XDP_REDIRECT;
use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr},
    udp::UdpHdr,
};
use sgw_common::{Counters, CpuState, DropReason, Route, Slot, Tag, TxEntry, feature, fold};

use crate::{
    atomic::Word,
    checksum,
    frame::{Bytes, Frame, IPV4},
    gtp::{self, G_PDU},
    maps::{self, config, enabled},
    nat, order, send, standby, verdict,
};

const IP: usize = EthHdr::LEN;
const SOURCE: usize = IP + offset_of!(Ipv4Hdr, src_addr);
const DESTINATION: usize = IP + offset_of!(Ipv4Hdr, dst_addr);
const UDP: usize = IP + Ipv4Hdr::LEN;
const UDP_LENGTH: usize = UDP + offset_of!(UdpHdr, len);
const UDP_CHECKSUM: usize = UDP + offset_of!(UdpHdr, check);
const GTP: usize = UDP + UdpHdr::LEN;
const TEID: usize = GTP + 4;
const HEADERS: usize = GTP + gtp::HEADER as usize;
const PROTOCOL: u32 = IpProto::Udp as u32;

/// The verifier removes the code of a feature that is off, but not the test for it. So the default
/// settings have a copy with no tests.
#[inline(always)]
pub fn relay(frame: Frame) -> Option<u32> {
    const CHOICES: u32 = feature::MEMBER_PORTS | feature::UDP_CHECKSUMS;
    match config!(features) & (feature::COMMON_PATH | CHOICES) {
        feature::COMMON_PATH => look_up::<true>(frame),
        features if features & feature::COMMON_PATH != 0 => look_up::<false>(frame),
        _ => None,
    }
}

/// A helper call leaves four registers, so this reads a field again rather than keep it.
#[inline(always)]
fn look_up<const DEFAULTS: bool>(frame: Frame) -> Option<u32> {
    if !DEFAULTS && standby::received(frame) {
        return None;
    }
    let bytes = frame.head::<HEADERS>()?;
    if !is_common(&bytes, frame.linear_length() - IP as u32) {
        return None;
    }
    let slot = maps::slot(bytes.be32(TEID))?;
    let counters = maps::counters(maps::cpu())?;
    let state = slot.tag.read() ^ u64::from(bytes.be32(TEID));
    if state == counters.owner_state().read() {
        forward::<DEFAULTS>(&bytes, slot, counters, true)
    } else if state & !Tag::MULTI_CPU == 0 && state & Tag::MOVED != 0 && may_share(counters) {
        order::take_ownership(slot, Tag(state | u64::from(bytes.be32(TEID))));
        forward::<DEFAULTS>(&bytes, slot, counters, false)
    } else {
        None
    }
}

#[inline(always)]
fn forward<const DEFAULTS: bool>(
    bytes: &Bytes<HEADERS>,
    slot: &Slot,
    counters: &CpuState,
    is_owner: bool,
) -> Option<u32> {
    if nat::may_be_translated(bytes.get(UDP), || Route(slot.route.read())) {
        nat::note_port(|| (bytes.get(SOURCE), bytes.get(UDP)));
    }
    let route = Route(slot.route.read());
    let (peer, hop) = maps::peer(route.plain_peer())?;
    if bytes.be16(IP + 2) > hop.plain_mtu.into() {
        return None;
    }

    let ports = peer.udp_ports.header(bytes.get(TEID + 2));
    if bytes.get::<u16>(UDP_CHECKSUM) != 0 {
        let new_teid = route.value().to_be();
        let added = u64::from(peer.sum.get()) + u64::from(ports) + u64::from(new_teid);
        bytes.set(UDP_CHECKSUM, udp_checksum(bytes, added)?);
    } else if !DEFAULTS && enabled(feature::UDP_CHECKSUMS) {
        return None;
    }
    bytes.set(UDP, ports);
    let exit = match DEFAULTS {
        true => maps::load(&hop.port),
        false => hop.port_for(bytes.be32(TEID)),
    };
    let entry = TxEntry::of_g_pdu(bytes.get(GTP), exit);
    counters.tx.entry(counters.tx.head.read()).write(entry.0);
    bytes.set_macs(hop);
    bytes.set(TEID, route.value().to_be());
    bytes.set(SOURCE, peer.pair.get());
    let (id, sum) = (
        counters.packets.read(),
        u64::from(peer.sum.get()) + bytes.term(IP),
    );
    send::finish_ipv4(bytes, IP, id, IpProto::Udp, sum);

    if !maps::redirect(exit) {
        return Some(verdict::refuse(DropReason::RewriteFailed));
    }
    let user_length = u64::from(bytes.be16(GTP + 2));
    counters.tx.head.bump(1);
    counters.packets.bump(1);
    counters.bytes.bump(user_length);
    send::count(slot, is_owner, user_length);
    Some(XDP_REDIRECT)
}

/// Whether this CPU may relay multi-CPU tunnels on the common path. Fences must know of the CPU.
#[inline(always)]
fn may_share(counters: &Counters) -> bool {
    counters.has_forwarded().read() != 0 && counters.owner_state().read() != Counters::GUARDED
}

/// Checks several fields with each comparison. `length` is the IP packet's, if it fills the frame.
#[inline(always)]
fn is_common(bytes: &Bytes<HEADERS>, length: u32) -> bool {
    let destination = bytes.get::<u32>(DESTINATION);
    let header = bytes.term(IP) + bytes.term(IP + 4) + bytes.term(IP + 8);
    // The EtherType, the IP version and the header's length.
    bytes.get::<u32>(IP - 2) & 0x00ff_ffff == 0x45 << 16 | u32::from(IPV4)
        // More Fragments, the fragment offset and the protocol.
        && bytes.get::<u32>(IP + 6) & 0xff00_ff3f == PROTOCOL << 24
        && (destination == config!(v4[0]) || destination == config!(v4[1]))
        && bytes.be16(IP + 2) == length
        && bytes.be32(UDP + 2) == length + (u32::from(gtp::PORT) << 16) - (UDP - IP) as u32
        && bytes.be32(GTP) == length + (u32::from(u16::from_be(G_PDU)) << 16) - (HEADERS - IP) as u32
        && fold(header + bytes.term(SOURCE) + u64::from(destination)) == 0xffff
}

/// The checksum once `added` takes the place of the addresses, ports and TEID (RFC 1624).
/// `None` if the whole payload must be read for it.
#[inline(always)]
fn udp_checksum(bytes: &Bytes<HEADERS>, added: u64) -> Option<u16> {
    let old = bytes.get::<u16>(UDP_CHECKSUM);
    let addresses = bytes.term(SOURCE) + bytes.term(DESTINATION);
    let length = u64::from(bytes.get::<u16>(UDP_LENGTH));
    if checksum::is_unfinished(old, addresses + length + u64::from(PROTOCOL << 8)) {
        return None;
    }
    let removed = addresses + bytes.term(UDP) + bytes.term(TEID);
    Some(fold(checksum::minus(added) + removed + u64::from(old)))
}
