//! The traffic of a dedicated bearer: UDP to and from one port of the server.

use sgw_wire::{
    diameter::gxx::Definition,
    ip::{
        PacketFilter,
        tft::{Entry, encode, parse},
    },
};

use super::qos;

fn filter(port: u16) -> PacketFilter {
    PacketFilter {
        protocol: Some(libc::IPPROTO_UDP as u8),
        remote_ports: Some((port, port)),
        ..PacketFilter::default()
    }
}

/// The value of a Bearer TFT IE that matches the server's `port`.
pub fn tft(port: u16) -> Vec<u8> {
    encode(&[Entry {
        precedence: port as u8,
        filter: filter(port),
    }])
}

/// A PCRF's QoS rule for the same traffic. Its precedence is the QCI.
pub fn qos_rule(name: &str, qci: u8, port: u16) -> Definition {
    Definition {
        name: name.into(),
        precedence: Some(qci.into()),
        qos: Some(qos(qci)),
        filters: vec![filter(port)],
        fault: None,
    }
}

/// The lowest remote port of the first filter that names one.
pub fn remote_port(tft: &[u8]) -> Option<u16> {
    parse(tft)?
        .iter()
        .find_map(|entry| Some(entry.filter.remote_ports?.0))
}
