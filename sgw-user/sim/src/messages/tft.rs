//! The TFT of a dedicated bearer, which carries UDP to and from one port of the server.

use sgw_wire::ip::{
    PacketFilter,
    tft::{Entry, encode, parse},
};

pub fn tft(port: u16) -> Vec<u8> {
    let filter = PacketFilter {
        protocol: Some(libc::IPPROTO_UDP as u8),
        remote_ports: Some((port, port)),
        ..PacketFilter::default()
    };
    encode(&[Entry {
        precedence: port as u8,
        filter,
    }])
}

/// The lowest remote port of the first filter that names one.
pub fn remote_port(tft: &[u8]) -> Option<u16> {
    parse(tft)?
        .iter()
        .find_map(|entry| Some(entry.filter.remote_ports?.0))
}
