//! Packets that XDP drops, leaves to the slow path, or leaves alone.

use std::sync::atomic::Ordering::SeqCst;

use aya::maps::LpmTrie;
use sgw_common::{Action, DropReason as Drop, Hop, Route, SlowReason as Slow, Tag};
use sgw_wire::{Teid, gtpu, gtpu::kind};

use super::{
    LOCAL, REMOTE, Rig,
    Verdict::{Dropped, Kernel, PassedUp, Sent},
    frames::{Checksum, Outer, pattern, with_ip_byte},
};
use crate::object::trie_key;

fn message() -> Vec<u8> {
    gtpu::g_pdu(LOCAL, &pattern(64))
}

fn frame() -> Vec<u8> {
    Outer::arriving(false).udp(&message())
}

fn with_byte(mut bytes: Vec<u8>, at: usize, value: u8) -> Vec<u8> {
    bytes[at] = value;
    bytes
}

#[test]
fn each_fault_has_its_verdict() {
    let rig = Rig::relay(&Outer::leaving(false), |_| {});
    let udp = |message: &[u8]| Outer::arriving(false).udp(message);
    let extended = |kind| gtpu::build(kind::G_PDU, LOCAL, None, &[(kind, &[0, 0])], b"user");
    let same_slot = Teid(LOCAL.0 ^ 1 << 31);
    let cases = [
        ("ARP", with_byte(frame(), 13, 6), Kernel),
        (
            "another address",
            Outer::between("10.2.0.9", "10.2.0.2").udp(&message()),
            Kernel,
        ),
        (
            "another port",
            Outer::arriving(false)
                .with(|o| o.ports.1 = 2123)
                .udp(&message()),
            Kernel,
        ),
        ("TCP", with_ip_byte(frame(), 9, 6), Kernel),
        (
            "GRE while it is off",
            Outer::arriving(false).gre(1, &frame()[14..]),
            Kernel,
        ),
        ("a later fragment", with_ip_byte(frame(), 7, 9), Kernel),
        (
            "a first fragment",
            with_ip_byte(frame(), 6, 0x20),
            PassedUp(Slow::Fragment),
        ),
        (
            "a wrong IP checksum",
            with_byte(frame(), 22, 9),
            Dropped(Drop::BadIpChecksum),
        ),
        (
            "a frame cut short",
            frame()[..80].to_vec(),
            Dropped(Drop::Truncated),
        ),
        (
            "a long UDP length",
            with_byte(frame(), 38, 1),
            Dropped(Drop::Truncated),
        ),
        (
            "a long GTP length",
            udp(&with_byte(message(), 2, 1)),
            Dropped(Drop::Truncated),
        ),
        (
            "a short GTP length",
            udp(&with_byte(message(), 3, 9)),
            PassedUp(Slow::Unusual),
        ),
        (
            "half a header",
            udp(&message()[..7]),
            Dropped(Drop::Truncated),
        ),
        (
            "flags without their fields",
            udp(&with_byte(gtpu::g_pdu(LOCAL, b"ab"), 0, 0x32)),
            Dropped(Drop::Truncated),
        ),
        (
            "version 2",
            udp(&with_byte(message(), 0, 0x50)),
            Dropped(Drop::BadVersion),
        ),
        (
            "GTP prime",
            udp(&with_byte(message(), 0, 0x20)),
            Dropped(Drop::BadVersion),
        ),
        (
            "an unknown type",
            udp(&with_byte(message(), 1, 77)),
            Dropped(Drop::UnknownMessage),
        ),
        (
            "an empty extension",
            udp(&with_byte(extended(0x40), 12, 0)),
            Dropped(Drop::BadExtension),
        ),
        (
            "an overlong extension",
            udp(&with_byte(extended(0x40), 12, 9)),
            Dropped(Drop::BadExtension),
        ),
        (
            "an extension to understand",
            udp(&extended(0xc7)),
            PassedUp(Slow::ExtensionHeader),
        ),
        (
            "an Echo Request",
            udp(&gtpu::echo_request(1)),
            PassedUp(Slow::PathManagement),
        ),
        (
            "another TEID of the slot",
            udp(&gtpu::g_pdu(same_slot, b"x")),
            PassedUp(Slow::UnknownTeid),
        ),
        (
            "TEID 0",
            udp(&gtpu::g_pdu(Teid(0), b"x")),
            Dropped(Drop::UnknownTeid),
        ),
        (
            "an unknown End Marker",
            udp(&gtpu::end_marker(same_slot)),
            Dropped(Drop::StrayEndMarker),
        ),
    ];
    for (what, frame, verdict) in cases {
        assert_eq!(rig.run(&frame), verdict, "{what}");
    }
}

#[test]
fn what_the_hop_cannot_take_goes_up() {
    let to = Outer::leaving(false);
    let rig = Rig::relay(&to, |_| {});
    let (hop, length) = (to.hop(), frame().len() as u16 - 14);
    let jumbo = Outer::arriving(false).udp(&gtpu::g_pdu(LOCAL, &pattern(8000)));
    let unfinished = Outer::arriving(false)
        .with(|o| o.checksum = Checksum::Unfinished)
        .udp(&message());
    let cases = [
        (
            Ok(Hop { mtu: length, ..hop }),
            frame(),
            Sent(to.udp(&gtpu::g_pdu(REMOTE, &pattern(64)))),
        ),
        (
            Ok(Hop {
                mtu: length - 1,
                ..hop
            }),
            frame(),
            PassedUp(Slow::TooBig),
        ),
        (
            Ok(Hop {
                flags: Hop::READY,
                ..hop
            }),
            jumbo,
            PassedUp(Slow::MultiBuffer),
        ),
        (
            Ok(Hop {
                flags: Hop::READY | Hop::REFINISHES,
                ..hop
            }),
            unfinished,
            PassedUp(Slow::Checksum),
        ),
        (Err(Slow::Neighbour), frame(), PassedUp(Slow::Neighbour)),
        (Err(Slow::Ipsec), frame(), PassedUp(Slow::Ipsec)),
    ];
    for (hop, frame, verdict) in cases {
        rig.set_hop(hop);
        assert_eq!(rig.run(&frame), verdict, "{hop:?}");
    }
}

#[test]
fn tunnels_that_do_not_forward() {
    let rig = Rig::new(|_| {});
    let marker = Outer::arriving(false).udp(&gtpu::end_marker(LOCAL));
    for (action, verdict) in [
        (Action::Buffer, PassedUp(Slow::Buffering)),
        (Action::Discard, Dropped(Drop::Discarded)),
    ] {
        rig.set(LOCAL, Route::new(action, 0, 0));
        assert_eq!(rig.run(&frame()), verdict);
        assert_eq!(rig.run(&marker), Dropped(Drop::StrayEndMarker));
    }
}

#[test]
fn packets_follow_one_that_went_up() {
    let rig = Rig::relay(&Outer::leaving(false), |_| {});
    let (meta, tag) = (rig.maps.meta(), &rig.slot().tag);
    let is_sent = || matches!(rig.run_once("sgw", &frame()), Sent(_));
    let count_punt = |until| {
        let fragment = with_ip_byte(frame(), 6, 0x20);
        assert_eq!(rig.run_once("sgw", &fragment), PassedUp(Slow::Fragment));
        meta.punt_until()
            .iter()
            .for_each(|time| time.store(until, SeqCst));
    };
    count_punt(u64::MAX);
    assert_eq!(rig.run_once("sgw", &frame()), PassedUp(Slow::KeepingOrder));
    assert_eq!(Tag(tag.fetch_sub(2 * Tag::ONE_PUNTED, SeqCst)).punted(), 2);
    assert!(is_sent(), "the slow path has sent both");

    count_punt(0);
    assert!(is_sent(), "the fragment never got there");

    tag.fetch_or(Tag::HELD, SeqCst);
    assert_eq!(rig.run(&frame()), PassedUp(Slow::Buffering));
    tag.fetch_and(!Tag::HELD, SeqCst);

    count_punt(u64::MAX);
    tag.fetch_or(Tag::HELD, SeqCst);
    meta.alive_until.store(0, SeqCst);
    assert!(is_sent(), "the controller is not running");
}

#[test]
fn a_flood_of_unknown_teids_stays_in_the_driver() {
    let rig = Rig::new(|settings| settings.error_indication_rate = 3);
    assert_eq!(rig.run_once("sgw", &frame()), PassedUp(Slow::UnknownTeid));
    rig.maps
        .cpus()
        .iter()
        .for_each(|row| row.allowance_until.store(u64::MAX, SeqCst));
    assert_eq!(rig.run(&frame()), PassedUp(Slow::UnknownTeid));
    assert_eq!(rig.run(&frame()), Dropped(Drop::UnknownTeid));
}

#[test]
fn cleartext_under_an_inbound_policy_is_the_kernels() {
    let mut rig = Rig::relay(&Outer::leaving(false), |_| {});
    assert!(matches!(rig.run(&frame()), Sent(_)));
    let mut guarded: LpmTrie<_, [u8; 16], u8> = rig.object.take("SGW_GUARDED").unwrap();
    guarded
        .insert(&trie_key("10.2.0.8/30".parse().unwrap()), 1, 0)
        .unwrap();
    rig.maps.set_guarded(true);
    assert_eq!(rig.run(&frame()), PassedUp(Slow::Ipsec));
    let other = Outer::between("10.2.0.12", "10.2.0.1").udp(&message());
    assert!(matches!(rig.run(&other), Sent(_)));
}

#[test]
fn allow_lists_hold_for_each_side_and_family() {
    let rig = Rig::new(|settings| {
        settings.allow_core = vec![
            "10.2.0.8/30".parse().unwrap(),
            "fd02::8/126".parse().unwrap(),
        ];
    });
    rig.set(
        LOCAL,
        Route::new(Action::Discard, 0, 0).with(Route::FROM_CORE, true),
    );
    let verdict = |from, to| rig.run(&Outer::between(from, to).udp(&message()));
    assert_eq!(verdict("10.2.0.9", "10.2.0.1"), Dropped(Drop::Discarded));
    assert_eq!(verdict("fd02::9", "fd02::1"), Dropped(Drop::Discarded));
    assert_eq!(verdict("10.2.0.12", "10.2.0.1"), Dropped(Drop::NotAllowed));
    assert_eq!(verdict("fd02::c", "fd02::1"), Dropped(Drop::NotAllowed));
    assert_eq!(
        verdict("10.2.0.12", "10.1.0.1"),
        Dropped(Drop::NotAllowed),
        "by the open side"
    );
    rig.set(LOCAL, Route::new(Action::Discard, 0, 0));
    assert_eq!(verdict("10.2.0.12", "10.1.0.1"), Dropped(Drop::Discarded));
}
