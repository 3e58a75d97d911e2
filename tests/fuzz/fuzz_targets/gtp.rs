//! GTPv2-C and GTP-U: no input panics, and what is read can be written and read again unchanged.
#![no_main]

use std::{fmt::Debug, net::IpAddr};

use sgw_wire::{
    Teid, gtpu,
    gtpv2::{self, *},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    user_plane(bytes);
    control_plane(bytes);
    values(Message::salvage(bytes));
});

fn user_plane(bytes: &[u8]) {
    let Ok(packet) = gtpu::Packet::parse(bytes) else {
        return;
    };
    let extensions: Vec<_> = packet.extensions().collect();
    let (kind, teid, sequence) = (packet.kind(), packet.teid(), packet.sequence());
    let mut written = gtpu::build(kind, teid, sequence, &extensions, packet.payload());
    gtpu::set_teid(&mut written, Teid(!teid.0));

    let again = gtpu::Packet::parse(&written).expect("what we write is well formed");
    assert_eq!((again.kind(), again.teid()), (kind, Teid(!teid.0)));
    assert_eq!(again.sequence(), sequence);
    assert!(again.extensions().eq(extensions));
    assert_eq!(again.payload(), packet.payload());
    assert_eq!(again.errored_tunnel(), packet.errored_tunnel());
}

fn control_plane(bytes: &[u8]) {
    let Ok(message) = Message::parse(bytes) else {
        return;
    };
    let written = gtpv2::build(message.header, |out| _ = out.copy(message.iter()));
    let again = Message::parse(&written).expect("what we write is well formed");
    assert_eq!(again.header.kind, message.header.kind);
    assert_eq!(again.header.sequence, message.header.sequence);
    assert!(again.iter().eq(message.iter()));
    assert_eq!(again.indication(), message.indication());

    if let Some(piggybacked) = message.piggybacked() {
        assert_eq!([message.bytes(), piggybacked].concat(), bytes);
        _ = Message::parse(piggybacked);
    }
}

/// Every IE with a typed value, at the top and in a group.
fn values(ies: Ies<'_>) {
    let grouped = ies.iter().filter(|ie| ie.kind.is_grouped());
    for ie in ies.iter().chain(grouped.flat_map(|ie| ie.group().iter())) {
        macro_rules! round_trip {
            ($($value:ty),*) => {$(
                if let Ok(value) = ie.check::<$value>() {
                    same_after_writing(value, &mut Vec::new());
                }
            )*};
        }
        round_trip!(Ambr, Apn, Arp, BearerQos, Cause, CauseIe, ChargingId, Ebi);
        round_trip!(EpcTimer, FqCsid, Fteid, Imsi, Indication, IpAddr, Mei);
        round_trip!(NodeFeatures, NodeType, Paa, PdnType, RatType, Recovery);

        if let Some(apn) = ie.decode::<Apn>() {
            let shown = apn.to_string();
            assert!(shown.bytes().all(|c| (b' '..=b'~').contains(&c)));
            _ = apn.is(&shown);
        }
        if let Some(mei) = ie.decode::<Mei>() {
            assert_eq!(mei.to_string().parse(), Ok(mei));
        }
        if let Some(time) = ie.decode().and_then(EpcTimer::duration) {
            assert!(EpcTimer::at_least(time).duration() >= Some(time));
        }
    }
}

fn same_after_writing<'a, T>(value: T, buffer: &'a mut Vec<u8>)
where
    T: Value<'a> + PartialEq + Debug,
{
    value.encode(buffer);
    assert_eq!(T::decode(buffer), Some(value));
}
