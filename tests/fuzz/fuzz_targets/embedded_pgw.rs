//! What local breakout and PMIP read: PMIPv6, Diameter, packet filters, TFTs and PCOs.
#![no_main]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use sgw_wire::{
    diameter::{self, ResultCode, base, gxx::Decision},
    ip::{PacketFilter, pco, tft},
    pmip,
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match input {
        [0, bytes @ ..] => mobility(bytes),
        [1, bytes @ ..] => diameter(bytes),
        [2, avps @ ..] => diameter(&with_header(avps)),
        [3, bytes @ ..] => rule(&String::from_utf8_lossy(bytes)),
        [4, bytes @ ..] => template(bytes),
        [5, bytes @ ..] => options(bytes),
        _ => {}
    }
});

fn mobility(bytes: &[u8]) {
    let Ok(message) = pmip::Message::parse(bytes) else {
        return;
    };
    let written = message.encode();
    // Alignment can make the same options longer than a message may be.
    if written.len() <= 2048 {
        assert_eq!(pmip::Message::parse(&written), Ok(message));
    }
}

/// A Re-Auth-Request of the right length, which lets the fuzzer work on the AVPs alone.
fn with_header(avps: &[u8]) -> Vec<u8> {
    let [_, high, middle, low] = (20 + avps.len() as u32).to_be_bytes();
    [&[1, high, middle, low, 0xc0, 0, 1, 2][..], &[0; 12], avps].concat()
}

fn diameter(bytes: &[u8]) {
    let Ok(message) = diameter::Message::parse(bytes) else {
        return;
    };
    let node = base::Node {
        host: "sgw.example".into(),
        realm: "example".into(),
        address: Ipv4Addr::LOCALHOST.into(),
    };
    _ = (message.result(), base::offers_gxx(&message));
    let decision = Decision::parse(message.avps);
    let written = node.answer(&message, ResultCode::SUCCESS, |avps| decision.encode(avps));

    let again = diameter::Message::parse(&written).expect("what we write is well formed");
    assert_eq!(again.result(), Some(ResultCode::SUCCESS));
    let again = Decision::parse(again.avps);
    assert_eq!(again.remove, decision.remove);
    assert_eq!(again.events, decision.events);
    assert_eq!(again.ambr, decision.ambr);
    assert_eq!(again.install.len(), decision.install.len());
    for (again, rule) in again.install.iter().zip(&decision.install) {
        assert_eq!((again.qos, &again.filters), (rule.qos, &rule.filters));
    }
}

fn rule(text: &str) {
    for filter in PacketFilter::parse_rule(text).unwrap_or_default() {
        // The text form is always that of the downlink.
        let again = PacketFilter::parse_rule(&filter.to_string()).expect("our own rule");
        let direction = filter.direction;
        let again = again.iter().map(|&it| PacketFilter { direction, ..it });
        assert!(again.eq([filter]));

        let entries = vec![tft::Entry {
            precedence: 1,
            filter,
        }];
        assert_eq!(tft::parse(&tft::encode(&entries)), Some(entries));
    }
}

fn template(bytes: &[u8]) {
    if let Some(entries) = tft::parse(bytes) {
        assert_eq!(tft::parse(&tft::encode(&entries)), Some(entries));
    }
}

fn options(request: &[u8]) {
    let v4 = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 53));
    let servers = [v4, v4, Ipv6Addr::LOCALHOST.into()];
    let Some(answer) = pco::answer(request, &servers, 1400) else {
        return;
    };
    assert_eq!(pco::encode(pco::containers(&answer)), answer);
    for (answered, _) in pco::containers(&answer) {
        assert!(pco::containers(request).any(|(asked, _)| asked == answered));
    }
}
