//! The policer, in each shape of packet.

use sgw_common::{Action, DropReason, Route, SlowReason};
use sgw_tunnel::Limit;
use sgw_wire::{Teid, gtpu};

use super::{
    LOCAL, REMOTE, Rig,
    Verdict::{self, Dropped, PassedUp, Sent},
    frames::{Outer, pattern},
};
use crate::{Enforcement, maps::Mapped, policers::Policers};

const POLICED: Verdict = Dropped(DropReason::RateLimited);

fn rig(enforcement: Enforcement) -> (Rig, Policers) {
    let mut rig = Rig::relay(&Outer::leaving(false), |it| it.bit_rates = enforcement);
    let entries = Mapped::new(&rig.object.array("SGW_POLICERS").unwrap()).unwrap();
    (rig, Policers::new(enforcement, entries))
}

/// At 1 kbit/s the burst of 1500 bytes takes 12 s, so a test's own time hardly counts.
fn slowest(bucket: Teid) -> Option<Limit> {
    Some(Limit {
        kbps: 1,
        bucket,
        is_breakout: false,
    })
}

/// Two of these pass, and the third is 10 s early.
fn g_pdu(teid: Teid) -> Vec<u8> {
    gtpu::g_pdu(teid, &pattern(1400))
}

fn passes(rig: &Rig, frame: &[u8]) -> bool {
    let verdict = rig.run_once("sgw", frame);
    assert!(matches!(verdict, Sent(_) | POLICED), "{verdict:?}");
    verdict != POLICED
}

#[test]
fn every_shape_charges_a_packet_once_and_spares_end_markers() {
    let (rig, policers) = rig(Enforcement::All);
    let tag = [0x81, 0, 0, 100];
    for from in [
        Outer::arriving(false),
        Outer::arriving(true),
        Outer::arriving(false).with(|o| o.tags = vec![tag]),
        Outer::arriving(false).with(|o| o.tags = vec![tag; 2]),
    ] {
        // A frame for a tagged hop fails the plain shape only after that has found its tunnel.
        for tags in [vec![], vec![tag]] {
            rig.peer(1, &Outer::leaving(false).with(|o| o.tags = tags));
            let frame = from.udp(&g_pdu(LOCAL));
            policers.remove(LOCAL);
            assert!((0..4).all(|_| passes(&rig, &frame)));
            policers.set(LOCAL, slowest(LOCAL));
            let before = rig.total(|row| &row.packets);
            assert_eq!(
                [(); 4].map(|()| passes(&rig, &frame)),
                [true, true, false, false]
            );
            assert!(passes(&rig, &from.udp(&gtpu::end_marker(LOCAL))));
            let report = policers.report(LOCAL).unwrap();
            assert_eq!((report.dropped_packets, report.at_limit), (2, true));
            assert_eq!(rig.total(|row| &row.packets), before + 2);
        }
    }
}

#[test]
fn tunnels_on_two_cpus_and_the_slow_path_draw_on_one_bucket() {
    let ((rig, policers), other) = (rig(Enforcement::All), Teid(0x0100_0809));
    rig.set(other, Route::new(Action::Forward, 1, REMOTE.0));
    let frames = [LOCAL, other].map(|teid| Outer::arriving(false).udp(&g_pdu(teid)));
    for teid in [LOCAL, other] {
        policers.set(teid, slowest(LOCAL));
    }
    assert!(passes(&rig, &frames[0]));
    assert_eq!(policers.police(other, 1400), Ok(()));
    rig.move_to(1);
    assert!(!passes(&rig, &frames[1]));
    assert_eq!(policers.police(LOCAL, 1), Err(DropReason::RateLimited));
    let drops = [LOCAL, other].map(|teid| policers.report(teid).unwrap().dropped_packets);
    assert_eq!(drops, [1, 1]);

    // The same limit again keeps the bucket, and another one holds at once.
    policers.set(LOCAL, slowest(LOCAL));
    assert!(!passes(&rig, &frames[0]));
    policers.set(LOCAL, slowest(LOCAL).map(|it| Limit { kbps: 2, ..it }));
    assert!(passes(&rig, &frames[1]));
}

#[test]
fn uplink_in_gre_is_policed() {
    let mut rig = Rig::new(|it| (it.gre, it.bit_rates) = (true, Enforcement::All));
    let entries = Mapped::new(&rig.object.array("SGW_POLICERS").unwrap()).unwrap();
    Policers::new(Enforcement::All, entries).set(LOCAL, slowest(LOCAL));
    let lma = rig.peer(1, &Outer::between("10.2.0.1", "10.2.0.9"));
    rig.set(LOCAL, Route::new(Action::Gre, lma, 1));
    let packet = Outer::between("10.45.0.2", "192.0.2.1").udp_packet(&pattern(1372));
    let frame = Outer::between("10.1.0.7", "10.1.0.1").udp(&gtpu::g_pdu(LOCAL, &packet));
    assert_eq!([(); 3].map(|()| passes(&rig, &frame)), [true, true, false]);
}

#[test]
fn a_punted_packet_is_left_for_the_slow_path_to_charge() {
    let (rig, policers) = rig(Enforcement::All);
    policers.set(LOCAL, slowest(LOCAL));
    rig.set_hop(Err(SlowReason::Device));
    let frame = Outer::arriving(false).udp(&g_pdu(LOCAL));
    (0..2).for_each(|_| assert_eq!(rig.run(&frame), PassedUp(SlowReason::Device)));
    let passed = [(); 3].map(|()| policers.police(LOCAL, 1400).is_ok());
    assert_eq!(passed, [true, true, false]);
}

#[test]
fn the_setting_picks_the_tunnels() {
    let frame = Outer::arriving(true).udp(&g_pdu(LOCAL));
    for (enforcement, is_breakout, expected) in [
        (Enforcement::Off, true, 4),
        (Enforcement::Breakout, false, 4),
        (Enforcement::Breakout, true, 2),
    ] {
        let (rig, policers) = rig(enforcement);
        policers.set(LOCAL, slowest(LOCAL).map(|it| Limit { is_breakout, ..it }));
        assert_eq!((0..4).filter(|_| passes(&rig, &frame)).count(), expected);
    }
}
