//! Properties of the GTPv2-C codec, from a fixed seed.

use std::{
    fmt::Debug,
    net::{Ipv4Addr, Ipv6Addr},
};

use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

use crate::prelude::*;

#[derive(Debug, Clone, PartialEq)]
enum Tree {
    Leaf(IeType, u8, Vec<u8>),
    Bearer(u8, Vec<Tree>),
}

fn trees() -> impl Strategy<Value = Vec<Tree>> {
    let kind = any::<u8>()
        .prop_map(IeType)
        .prop_filter("not grouped", |kind| !kind.is_grouped());
    let leaf = (kind, 0..16u8, vec(any::<u8>(), 0..30))
        .prop_map(|(kind, instance, value)| Tree::Leaf(kind, instance, value));
    vec(
        leaf.prop_recursive(3, 20, 4, |inner| {
            (0..16u8, vec(inner, 0..4)).prop_map(|(instance, ies)| Tree::Bearer(instance, ies))
        }),
        0..6,
    )
}

fn headers() -> impl Strategy<Value = Header> {
    (4..=255u8, any::<u32>(), 0..1u32 << 24, option::of(0..16u8)).prop_map(
        |(kind, teid, sequence, priority)| Header {
            kind: Type(kind),
            teid: Teid(teid),
            sequence: Sequence(sequence),
            priority,
        },
    )
}

fn write(out: &mut Builder<'_>, trees: &[Tree]) {
    for tree in trees {
        match tree {
            Tree::Leaf(kind, instance, value) => out.raw(*kind, *instance, value),
            Tree::Bearer(instance, inner) => out.bearer(*instance, |out| write(out, inner)),
        };
    }
}

fn read(ies: Ies<'_>) -> Vec<Tree> {
    let tree = |ie: Ie<'_>| match ie.kind {
        IeType::BEARER_CONTEXT => Tree::Bearer(ie.instance, read(ie.group())),
        kind => Tree::Leaf(kind, ie.instance, ie.value.to_vec()),
    };
    ies.iter().map(tree).collect()
}

fn encoded<'a>(value: impl Value<'a>) -> Vec<u8> {
    let mut bytes = Vec::new();
    value.encode(&mut bytes);
    bytes
}

fn survives<T: for<'a> Value<'a> + Copy + PartialEq + Debug>(value: T) {
    assert_eq!(T::decode(&encoded(value)), Some(value));
}

fn survives_if_read<T: for<'a> Value<'a> + Copy + PartialEq + Debug>(bytes: &[u8]) {
    if let Some(value) = T::decode(bytes) {
        survives(value);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(29_274), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_message_reads_as_it_was_written_and_relays_unchanged(header in headers(), trees in trees()) {
        let bytes = build(header, |out| write(out, &trees));
        let message = Message::parse(&bytes).unwrap();
        prop_assert_eq!((message.header, read(message.ies)), (header, trees));
        prop_assert_eq!(&build(header, |out| _ = out.copy(message.iter())), &bytes);
    }

    #[test]
    fn no_part_of_a_message_passes_for_a_whole(header in headers(), trees in trees()) {
        let bytes = build(header, |out| write(out, &trees));
        prop_assert!((0..bytes.len()).all(|length| Message::parse(&bytes[..length]).is_err()));
    }

    #[test]
    fn a_damaged_message_is_refused_or_accounted_for_to_the_octet(header in headers(), trees in trees(), damage in vec(any::<(usize, u8)>(), 1..4)) {
        let mut bytes = build(header, |out| write(out, &trees));
        for (place, octet) in damage {
            let place = place % bytes.len();
            bytes[place] = octet;
        }
        if let Ok(message) = Message::parse(&bytes) {
            prop_assert_eq!(message.iter().map(|ie| 4 + ie.value.len()).sum::<usize>(), message.ies.bytes().len());
        }
    }

    #[test]
    fn a_piggybacked_message_comes_off_whole(first in headers(), second in headers(), trees in trees()) {
        let [mut datagram, piggybacked] = [first, second].map(|header| build(header, |out| write(out, &trees)));
        piggyback(&mut datagram, &piggybacked);
        let message = Message::parse(&datagram).unwrap();
        prop_assert_eq!((read(message.ies), message.piggybacked()), (trees, Some(&piggybacked[..])));
    }

    #[test]
    fn whatever_value_is_read_can_be_written_and_read_again(bytes in vec(any::<u8>(), 0..30)) {
        survives_if_read::<Fteid>(&bytes);
        survives_if_read::<Paa>(&bytes);
        survives_if_read::<BearerQos>(&bytes);
        survives_if_read::<CauseIe>(&bytes);
        survives_if_read::<Indication>(&bytes);
        survives_if_read::<Imsi>(&bytes);
        survives_if_read::<Ambr>(&bytes);
        survives_if_read::<IpAddr>(&bytes);
        if let Some(set) = FqCsid::decode(&bytes) {
            prop_assert!(bytes.starts_with(&encoded(set)));
        }
        prop_assert!(Apn(&bytes).to_string().bytes().all(|octet| (b' '..=b'~').contains(&octet)));
    }

    #[test]
    fn fteids_and_imsis_survive(interface in 0..64u8, teid: u32, v4: Ipv4Addr, v6: Ipv6Addr, families in 1..4u8, digits in vec(b'0'..=b'9', 1..=15)) {
        survives(Fteid { interface: If(interface), teid: Teid(teid), v4: (families & 1 != 0).then_some(v4), v6: (families & 2 != 0).then_some(v6) });
        let digits = String::from_utf8(digits).unwrap();
        let imsi: Imsi = digits.parse().unwrap();
        survives(imsi);
        prop_assert_eq!(imsi.to_string(), digits);
    }
}

#[test]
fn the_octets_are_those_of_the_specification() {
    let bytes = build(
        Header::new(
            Type::MODIFY_BEARER_REQUEST,
            Teid(0x0102_0304),
            Sequence(0x05_0607),
        ),
        |out| {
            out.bearer(0, |out| {
                _ = out
                    .put(0, Ebi(5))
                    .put(0, Fteid::new(If::S1U_ENODEB, Teid(9), ENB))
            });
        },
    );
    let header = [0x48, 34, 0, 30, 1, 2, 3, 4, 5, 6, 7, 0];
    let context = [
        93, 0, 18, 0, 73, 0, 1, 0, 5, 87, 0, 9, 0, 0x80, 0, 0, 0, 9, 192, 0, 2, 30,
    ];
    assert_eq!(bytes, [&header[..], &context].concat());
}

#[test]
fn nesting_is_bounded() {
    let parses = |depth| {
        let nested = (0..depth).fold(Vec::new(), |inner, _| vec![Tree::Bearer(0, inner)]);
        Message::parse(&build(Header::new(Type(34), Teid(1), Sequence(1)), |out| {
            write(out, &nested)
        }))
        .is_ok()
    };
    assert!(parses(4) && !parses(5));
}
