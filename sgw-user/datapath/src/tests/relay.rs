//! Packets that XDP forwards, and the End Markers that it builds.

use std::sync::atomic::Ordering::SeqCst;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sgw_common::{Action, Counters, MarkerState, Route, SlowReason, Tag};
use sgw_wire::{Teid, gtpu, gtpu::kind};

use super::{
    LOCAL, REMOTE, Rig, Verdict,
    frames::{Checksum, Outer, pattern},
};
use crate::maps::tag;

const TAGS: [&[[u8; 4]]; 3] = [
    &[],
    &[[0x81, 0, 0, 100]],
    &[[0x88, 0xa8, 0, 7], [0x81, 0, 0x0f, 0xfe]],
];

#[track_caller]
fn assert_relays(rig: &Rig, from: &Outer, to: &Outer, message: impl Fn(Teid) -> Vec<u8>) {
    let expected = Verdict::Sent(to.udp(&message(REMOTE)));
    assert_eq!(
        rig.run(&from.udp(&message(LOCAL))),
        expected,
        "{from:?} to {to:?}"
    );
}

fn g_pdu(teid: Teid) -> Vec<u8> {
    gtpu::g_pdu(teid, &pattern(61))
}

#[test]
fn every_shape_leaves_in_every_shape() {
    let rig = Rig::relay(&Outer::leaving(false), |_| {});
    let shapes = || {
        [false, true]
            .into_iter()
            .flat_map(|v6| TAGS.map(|tags| (v6, tags.to_vec())))
    };
    for (v6_out, tags_out) in shapes() {
        for (v6_in, tags_in) in shapes() {
            for checksum in [Checksum::Full, Checksum::None, Checksum::Unfinished] {
                let from = Outer::arriving(v6_in)
                    .with(|o| (o.tags, o.tos, o.checksum) = (tags_in.clone(), 0xb9, checksum));
                let mut to =
                    Outer::leaving(v6_out).with(|o| (o.tags, o.tos) = (tags_out.clone(), 0xb9));
                if checksum == Checksum::None && !v6_out {
                    to.checksum = Checksum::None;
                }
                rig.peer(1, &to);
                assert_relays(&rig, &from, &to, g_pdu);
            }
        }
    }
}

#[test]
fn checksums_stay_valid_for_random_packets() {
    let rig = Rig::relay(&Outer::leaving(false), |settings| {
        settings.udp_checksums = true
    });
    let mut random = StdRng::seed_from_u64(2152);
    for _ in 0..1500 {
        let length = [
            random.random_range(0..8),
            random.random_range(0..1500),
            random.random_range(0..8900),
        ];
        let payload: Vec<u8> = (0..length[random.random_range(0..3)])
            .map(|_| random.random())
            .collect();
        let checksum =
            [Checksum::Full, Checksum::None, Checksum::Unfinished][random.random_range(0..3)];
        let from = Outer::arriving(random.random())
            .with(|o| (o.ports.0, o.checksum) = (random.random(), checksum));
        let to = Outer::leaving(random.random());
        rig.peer(1, &to);
        assert_relays(&rig, &from, &to, |teid| gtpu::g_pdu(teid, &payload));
    }
}

#[test]
fn a_wrong_checksum_stays_wrong() {
    let to = Outer::leaving(false);
    let rig = Rig::relay(&to, |_| {});
    let (mut frame, mut expected) = (
        Outer::arriving(false).udp(&g_pdu(LOCAL)),
        to.udp(&g_pdu(REMOTE)),
    );
    frame[70] ^= 1;
    expected[70] ^= 1;
    assert_eq!(rig.run(&frame), Verdict::Sent(expected));
}

#[test]
fn optional_fields_and_end_markers_are_kept() {
    let (from, to) = (Outer::arriving(false), Outer::leaving(false));
    let rig = Rig::relay(&to, |_| {});
    let chain: [(u8, &[u8]); 3] = [(0xc0, &[1, 2]), (0x9f, &[0; 6]), (0x40, &[8, 104])];
    assert_relays(&rig, &from, &to, |teid| {
        gtpu::build(kind::G_PDU, teid, Some(9), &chain, b"four")
    });
    assert_relays(&rig, &from, &to, gtpu::end_marker);
    assert_relays(&rig, &from, &to, |teid| {
        // Without the E flag the next-type byte means nothing.
        let mut message = gtpu::build(kind::G_PDU, teid, Some(9), &[], b"sixsix");
        message[11] = 0xff;
        message
    });
    let counted = [&rig.slot().packets, &rig.slot().bytes].map(|counter| counter.load(SeqCst));
    assert_eq!(
        counted,
        [4, 2 * (4 + 6)],
        "only users' packets count, and only their bytes"
    );
    assert_eq!(
        [rig.total(|row| &row.packets), rig.total(|row| &row.bytes)],
        counted
    );
}

#[test]
fn ip_options_and_padding_are_left_behind() {
    let to = Outer::leaving(false);
    let rig = Rig::relay(&to, |_| {});
    assert_relays(
        &rig,
        &Outer::arriving(false).with(|o| o.options = vec![1; 40]),
        &to,
        g_pdu,
    );
    let mut padded = Outer::arriving(false).udp(&gtpu::end_marker(LOCAL));
    padded.resize(60, 0xee);
    assert_eq!(
        rig.run(&padded),
        Verdict::Sent(to.udp(&gtpu::end_marker(REMOTE)))
    );
}

#[test]
fn the_peer_has_the_ports_and_the_route_the_dscp() {
    let to = Outer::leaving(false).with(|o| (o.ports, o.tos) = ((2152, 31_000), 46 << 2 | 1));
    let rig = Rig::relay(&to, |_| {});
    assert_relays(
        &rig,
        &Outer::arriving(false).with(|o| o.tos = to.tos),
        &to,
        g_pdu,
    );
    rig.set(
        LOCAL,
        Route::new(Action::Forward, 1, REMOTE.0).with_dscp(46),
    );
    assert_relays(
        &rig,
        &Outer::arriving(false).with(|o| o.tos = 10 << 2 | 1),
        &to,
        g_pdu,
    );
}

#[test]
fn a_tunnel_is_multi_cpu_only_for_a_while_after_each_move() {
    let (from, to) = (Outer::arriving(false), Outer::leaving(false));
    let rig = Rig::relay(&to, |_| {});
    let cpu = |position: usize| Some(rig.cpus[position] as u32);
    // The epoch never ends, so the test ages the stamp by hand.
    rig.maps.meta().epoch_shift.store(63, SeqCst);
    assert_eq!(tag(rig.slot()).owner(), 0);
    assert_relays(&rig, &from, &to, g_pdu);
    assert_eq!(tag(rig.slot()).cpu(), cpu(0));
    for position in [1, 0] {
        rig.move_to(position);
        assert_relays(&rig, &from, &to, g_pdu);
        let moved = tag(rig.slot());
        assert!(moved.is_multi_cpu(rig.maps.epoch()));
        assert_eq!((moved.cpu(), moved.last_cpu()), (None, cpu(position)));
    }
    let old = u64::from(LOCAL.0) | Tag::moved_to(rig.cpus[0] as u32, 6);
    rig.slot().tag.store(old, SeqCst);
    assert_relays(&rig, &from, &to, g_pdu);
    assert_eq!(tag(rig.slot()).cpu(), cpu(0));

    // Two CPUs that race leave no last CPU. The next packet names one.
    rig.slot().tag.fetch_or(Tag::MULTI_CPU, SeqCst);
    assert_relays(&rig, &from, &to, g_pdu);
    assert_eq!(tag(rig.slot()).last_cpu(), cpu(0));
    assert!(tag(rig.slot()).is_multi_cpu(rig.maps.epoch()));
    assert_eq!(rig.total(Counters::has_forwarded), 2);
    assert_eq!(rig.slot().packets.load(SeqCst), 10);
}

#[test]
fn a_trigger_becomes_the_end_marker_of_the_old_path() {
    let rig = Rig::new(|_| {});
    let pending = &rig.maps.meta().pending_markers()[5];
    let trigger = |is_last: bool| {
        [
            &[0; 14][..],
            &5_u16.to_ne_bytes(),
            &[is_last.into()],
            &[0; 79],
        ]
        .concat()
    };
    for (v6, tags) in [(false, TAGS[0]), (true, TAGS[2])] {
        let old = Outer::leaving(v6).with(|o| o.tags = tags.to_vec());
        pending.teid.store(LOCAL.0.into(), SeqCst);
        pending.route.store(
            Route::new(Action::Forward, rig.peer(1, &old), REMOTE.0).0,
            SeqCst,
        );

        rig.set_hop(Err(SlowReason::Loopback));
        assert_eq!(
            rig.run_once("sgw_marker", &trigger(true)),
            Verdict::Consumed
        );
        rig.set_hop(Ok(old.hop()));
        for is_last in [false, true] {
            let state = MarkerState::of(pending.teid.load(SeqCst));
            assert!(!state.is_final(), "it is pending until its last copy");
            let marker = Verdict::Sent(old.udp(&gtpu::end_marker(REMOTE)));
            assert_eq!(rig.run_once("sgw_marker", &trigger(is_last)), marker);
        }
        assert_eq!(
            rig.run_once("sgw_marker", &trigger(true)),
            Verdict::Consumed
        );
    }
    assert_eq!(rig.total(|row| &row.end_markers), 4);
}
