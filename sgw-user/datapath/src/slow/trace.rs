//! Frames for `sgw trace`. Sockets show no headers, so those are made up from what is known.

use std::{
    net::{IpAddr, SocketAddr},
    time::SystemTime,
};

use etherparse::{IpHeaders, IpNumber, PacketBuilder, PacketBuilderStep};
use sgw_common::Route;

use super::{inner, outbox::PacketContext};
use crate::{Shared, TracedFrame};

const MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];

pub fn udp(
    shared: &Shared,
    context: PacketContext,
    outbound: bool,
    from: SocketAddr,
    to: SocketAddr,
    message: &[u8],
) {
    emit(shared, context, outbound, |frame| {
        ip(from.ip(), to.ip())?
            .udp(from.port(), to.port())
            .write(frame, message)
            .ok()
    });
}

pub fn gre(shared: &Shared, context: PacketContext, from: IpAddr, to: IpAddr, packet: &[u8]) {
    emit(shared, context, true, |frame| {
        ip(from, to)?.write(frame, IpNumber::GRE, packet).ok()
    });
}

pub fn plain(shared: &Shared, context: PacketContext, outbound: bool, packet: &[u8]) {
    emit(shared, context, outbound, |frame| {
        *frame = [MACS.as_flattened(), &inner::ether_type(packet), packet].concat();
        Some(())
    });
}

fn ip(from: IpAddr, to: IpAddr) -> Option<PacketBuilderStep<IpHeaders>> {
    let link = PacketBuilder::ethernet2(MACS[1], MACS[0]);
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => Some(link.ipv4(from.octets(), to.octets(), 64)),
        (IpAddr::V6(from), IpAddr::V6(to)) => Some(link.ipv6(from.octets(), to.octets(), 64)),
        _ => None,
    }
}

fn emit(
    shared: &Shared,
    context: PacketContext,
    outbound: bool,
    build: impl FnOnce(&mut Vec<u8>) -> Option<()>,
) {
    let mut bytes = Vec::new();
    if context.route.has(Route::TRACED)
        && let Some(sink) = shared.traced.get()
        && build(&mut bytes).is_some()
    {
        let (time, original_length) = (SystemTime::now(), bytes.len() as u32);
        sink(
            context.teid,
            TracedFrame {
                time,
                outbound,
                bytes,
                original_length,
            },
        );
    }
}
