//! The codecs of local breakout and PMIP, on input that the lab's nodes never send.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sgw::{
    lab::embedded::Pcrf,
    wire::{
        diameter::{self, Avp, Builder, Command, gxx::Decision},
        ip::{Direction, PacketFilter, pco, tft},
        pmip::{self, Options, Vendor},
    },
};

fn heartbeat(options: Options<'_>) -> pmip::Message<'_> {
    pmip::Message {
        header: pmip::Header::HeartbeatRequest { sequence: 1 },
        options,
    }
}

fn diameter(fill: impl FnOnce(&mut Builder)) -> Vec<u8> {
    diameter::build(diameter::Header::request(Command::RE_AUTH, 1, 1), fill)
}

#[test]
fn a_long_vendor_option_is_split_and_joined() {
    let vendor = vec![
        (Vendor::PCO, vec![7; 600].into()),
        (Vendor::MEI, vec![1].into()),
    ];
    let message = heartbeat(Options {
        vendor,
        user_plane: "2001:db8::1".parse().ok(),
        ..Options::default()
    });
    let bytes = message.encode();
    assert_eq!(
        (bytes.len() % 8, pmip::Message::parse(&bytes)),
        (0, Ok(message))
    );
}

#[test]
fn the_mnc_of_an_identifier_has_the_length_of_its_network() {
    let realm = |imsi: &str, serving| pmip::nai(imsi.parse().unwrap(), serving)[24..37].to_owned();
    assert_eq!(realm("001012345678901", Some("00101")), "mnc001.mcc001");
    assert_eq!(realm("001012345678901", Some("001012")), "mnc012.mcc001");
    assert_eq!(realm("310410123456789", Some("00101")), "mnc410.mcc310");
    assert_eq!(realm("262011234567890", None), "mnc001.mcc262");
}

#[test]
fn grouped_avps_nest_only_so_deep() {
    fn nest(avps: &mut Builder, depth: u32) {
        if depth > 0 {
            avps.group(Avp::QOS_RULE_INSTALL, |inner| nest(inner, depth - 1));
        }
    }
    let parses = |depth| diameter::Message::parse(&diameter(|avps| nest(avps, depth))).is_ok();
    assert!(parses(8) && !parses(9));
}

#[test]
fn filter_rules_are_read_from_either_end_and_survive_a_tft() {
    let parse = |rule| PacketFilter::parse_rule(rule).unwrap();
    let downlink = parse("permit out 17 from 192.0.2.77/24 5060,6000-6010 to assigned 40000");
    let texts: Vec<_> = downlink.iter().map(PacketFilter::to_string).collect();
    assert_eq!(
        texts,
        ["5060", "6000-6010"]
            .map(|ports| format!("permit out 17 from 192.0.2.0/24 {ports} to any 40000"))
    );
    let uplink = parse("permit in udp from any 40000 to 192.0.2.0/24 5060");
    assert_eq!(
        uplink,
        [PacketFilter {
            direction: Direction::Uplink,
            ..downlink[0]
        }]
    );

    let everything = parse("permit out ip from any to any");
    assert_eq!(everything.len(), 2);
    let marked = PacketFilter {
        tos: Some((0xb8, 0xfc)),
        ..parse("permit out tcp from 2001:db8::1 to any 1-9")[0]
    };
    let filters = [downlink, uplink, everything, vec![marked]].concat();
    let entries: Vec<_> = (1..)
        .zip(filters)
        .map(|(precedence, filter)| tft::Entry { precedence, filter })
        .collect();
    assert_eq!(tft::parse(&tft::encode(&entries)), Some(entries));

    for bad in [
        "",
        "deny out ip from any to any",
        "permit out ip from !192.0.2.1 to any",
        "permit out 6 from any 9-1 to any",
        "permit out 6 from any to any established",
    ] {
        assert!(PacketFilter::parse_rule(bad).is_err(), "{bad}");
    }
}

#[test]
fn a_modem_that_asks_for_dns_as_ppp_does_gets_a_nak() {
    let request = pco::encode([(
        0x8021,
        [1, 9, 0, 16, 129, 6, 0, 0, 0, 0, 131, 6, 0, 0, 0, 0],
    )]);
    let answer = pco::answer(&request, &[[192, 0, 2, 53].into()], 1400);
    assert_eq!(
        answer,
        Some(pco::encode([(
            0x8021,
            [3, 9, 0, 10, 129, 6, 192, 0, 2, 53]
        )]))
    );
    assert_eq!(pco::answer(&request, &[], 1400), None);
}

#[test]
fn damaged_messages_are_refused_or_read_without_a_panic() {
    let decision = Decision {
        install: vec![Pcrf::rule("voice", 1, 5060)],
        ..Decision::default()
    };
    let options = Options {
        nai: Some(b"a@b"),
        gre_key: Some(1),
        prefix: "::1".parse().ok(),
        vendor: vec![(Vendor::PCO, vec![1; 9].into())],
        ..Options::default()
    };
    let entry = tft::Entry {
        precedence: 1,
        filter: decision.install[0].filters[0],
    };
    let seeds = [
        diameter(|avps| decision.encode(avps)),
        heartbeat(options).encode(),
        tft::encode(&[entry]),
    ];
    assert_eq!(
        Decision::parse(diameter::Message::parse(&seeds[0]).unwrap().avps),
        decision
    );
    let (mut random, mut read) = (StdRng::seed_from_u64(6), [0; 3]);
    for mut bytes in seeds.into_iter().cycle().take(30_000) {
        let at = random.random_range(0..bytes.len());
        if random.random_bool(0.1) {
            bytes.truncate(at)
        } else {
            bytes[at] = random.random()
        }
        read[0] += diameter::Message::parse(&bytes)
            .map(|message| Decision::parse(message.avps))
            .iter()
            .count();
        if let Ok(message) = pmip::Message::parse(&bytes) {
            assert_eq!(pmip::Message::parse(&message.encode()), Ok(message));
            read[1] += 1;
        }
        read[2] += tft::parse(&bytes).iter().count();
        pco::answer(&bytes, &[[192, 0, 2, 53].into()], 1400);
    }
    assert!(
        read.iter().all(|count| (1000..10_000).contains(count)),
        "{read:?}"
    );
}
