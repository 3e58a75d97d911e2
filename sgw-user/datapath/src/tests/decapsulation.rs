//! Local breakout and GRE.

use aya::maps::{HashMap, RingBuf};
use sgw_common::{Action, DropReason as Drop, Hop, Route, SlowReason as Slow, source_port};
use sgw_tunnel::{Classifier, Filter, Selector};
use sgw_wire::{Teid, gtpu};

use super::{
    LOCAL, REMOTE, Rig,
    Verdict::{Dropped, Kernel, PassedUp, Sent},
    frames::{Checksum, Outer, pattern},
    ip,
};
use crate::{
    Breakout,
    classifiers::{Classifiers, Table},
    maps::Plain,
    observe,
};

const VOICE: Teid = Teid(0x0100_0009);
const UPLINK: Teid = Teid(0x0200_000a);
const PDN: u32 = 77;
const KEY: u32 = 0x0bad_cafe;

/// A UE with both families, a default bearer and one for UDP from port 5060 of one network.
fn rig(through_kernel: bool) -> Rig {
    let mut rig = Rig::relay(&Outer::leaving(false), |settings| {
        settings.gre = true;
        settings.breakout = Some(Breakout {
            pools: Vec::new(),
            interfaces: Vec::new(),
            through_kernel,
            protected: vec![[ip("10.3.0.1")].into_iter().collect()],
        });
    });
    rig.set(VOICE, Route::new(Action::Forward, 1, VOICE.0));
    let mut classifiers = Classifiers {
        classifiers: Table::Bpf(rig.object.take("SGW_CLASSIFIERS").unwrap()),
        filters: Table::Bpf(rig.object.take("SGW_FILTERS").unwrap()),
    };
    let voice = |network: &str| Filter {
        remote: network.parse().ok(),
        protocol: Some(17),
        remote_ports: Some((5060, 5060)),
        ..Filter::default()
    };
    let classifier = Classifier {
        pdn: PDN,
        filters: vec![
            (voice("192.0.2.0/25"), VOICE),
            (voice("2001:db8:9::/48"), VOICE),
        ],
        default: LOCAL,
    };
    let (v4, v6) = (
        "10.45.0.2".parse().unwrap(),
        "2001:db8:45::".parse().unwrap(),
    );
    for selector in [
        Selector::Ipv4(v4),
        Selector::Ipv6(v6),
        Selector::GreKey(KEY),
    ] {
        classifiers.set(selector, &classifier).unwrap();
    }
    rig
}

fn user(from: &str, to: &str, port: u16) -> Outer {
    Outer::between(from, to).with(|o| o.ports = (port, 9))
}

/// As it leaves for the eNodeB by the tunnel `local`.
fn tunnelled(local: Teid) -> Outer {
    Outer::leaving(false).with(|o| (o.ports.0, o.checksum) = (source_port(local.0), Checksum::None))
}

#[test]
fn downlink_is_bound_to_bearers_by_filter() {
    let rig = rig(false);
    let cases = [
        (user("192.0.2.1", "10.45.0.2", 5060), VOICE, VOICE),
        (user("192.0.2.1", "10.45.0.2", 5061), LOCAL, REMOTE),
        (user("192.0.2.129", "10.45.0.2", 5060), LOCAL, REMOTE),
        (
            user("2001:db8:9::1", "2001:db8:45::abcd", 5060),
            VOICE,
            VOICE,
        ),
        (user("2001:db8:a::1", "2001:db8:45::1", 5060), LOCAL, REMOTE),
    ];
    for (user, local, remote) in cases {
        let packet = user.udp_packet(&pattern(33));
        let expected = Sent(tunnelled(local).udp(&gtpu::g_pdu(remote, &packet)));
        assert_eq!(rig.run(&user.frame(&packet)), expected, "{user:?}");
        for v6 in [false, true] {
            assert_eq!(
                rig.run(&Outer::arriving(v6).gre(KEY, &packet)),
                expected,
                "{user:?} in GRE"
            );
        }
    }
    let stranger = user("192.0.2.1", "10.45.0.3", 80);
    assert_eq!(rig.run(&stranger.udp(b"x")), Kernel);
    assert_eq!(
        rig.run(&Outer::arriving(false).gre(KEY + 1, &stranger.udp_packet(b"x"))),
        Kernel
    );
}

#[test]
fn a_local_servers_checksum_is_finished() {
    let (rig, server) = (rig(false), user("192.0.2.1", "10.45.0.2", 80));
    let sent = server
        .clone()
        .with(|o| o.checksum = Checksum::Unfinished)
        .udp(&pattern(701));
    let finished = gtpu::g_pdu(REMOTE, &server.udp_packet(&pattern(701)));
    assert_eq!(rig.run(&sent), Sent(Outer::leaving(false).udp(&finished)));
}

#[test]
fn downlink_for_an_idle_ue_goes_up_as_a_copy() {
    let (mut rig, server) = (rig(false), user("192.0.2.1", "10.45.0.2", 80));
    rig.set(LOCAL, Route::new(Action::Buffer, 0, 1));
    assert_eq!(rig.run(&server.udp(b"wake up")), PassedUp(Slow::Buffering));
    let mut ring: RingBuf<_> = rig.object.take("SGW_DOWNLINK").unwrap();
    let record = ring.next().unwrap();
    let (header, packet) = observe::split(&record).unwrap();
    assert_eq!(
        (Teid(header.teid), packet),
        (LOCAL, &server.udp_packet(b"wake up")[..])
    );
}

#[test]
fn uplink_is_checked_and_decapsulated() {
    let (mut rig, kernel) = (rig(true), Outer::leaving(false));
    let mut exits: HashMap<_, u32, Plain<Hop>> = rig.object.take("SGW_EXITS").unwrap();
    exits
        .insert(Hop::INTO_KERNEL, Plain(kernel.hop()), 0)
        .unwrap();
    rig.set(UPLINK, Route::new(Action::Decapsulate, 0, PDN));
    let up = |packet: &[u8]| {
        rig.run(&Outer::between("10.1.0.7", "10.1.0.1").udp(&gtpu::g_pdu(UPLINK, packet)))
    };
    let packet = |from, to| Outer::between(from, to).udp_packet(&pattern(40));

    for (from, to) in [
        ("10.45.0.2", "192.0.2.1"),
        ("2001:db8:45::9", "2001:db8:9::1"),
    ] {
        assert_eq!(up(&packet(from, to)), Sent(kernel.frame(&packet(from, to))));
    }
    assert_eq!(
        up(&packet("10.45.0.3", "192.0.2.1")),
        Dropped(Drop::ForgedSource)
    );
    assert_eq!(
        up(&packet("2001:db8:46::9", "2001:db8:9::1")),
        Dropped(Drop::ForgedSource)
    );
    for (from, to) in [
        ("10.45.0.2", "10.2.0.1"),
        ("10.45.0.2", "10.3.0.1"),
        ("2001:db8:45::9", "fd01::1"),
    ] {
        assert_eq!(up(&packet(from, to)), Dropped(Drop::ProtectedAddress));
    }
    assert_eq!(up(&[0x11; 40]), Dropped(Drop::NotIp));
    assert_eq!(
        up(&packet("10.45.0.2", "192.0.2.1")[..50]),
        Dropped(Drop::NotIp)
    );
    let mut solicitation = packet("fe80::1", "ff02::2");
    (solicitation[6], solicitation[7], solicitation[40]) = (58, 255, 133);
    assert_eq!(up(&solicitation), PassedUp(Slow::RouterSolicitation));
}

#[test]
fn uplink_goes_on_in_gre() {
    let rig = rig(false);
    for (from, to) in [("10.2.0.1", "10.2.0.9"), ("fd02::1", "fd02::9")] {
        let lma = Outer::between(from, to);
        rig.set(UPLINK, Route::new(Action::Gre, rig.peer(2, &lma), KEY));
        for packet in [
            user("10.45.0.2", "192.0.2.1", 1),
            user("2001:db8:45::9", "2001:db8:9::1", 1),
        ] {
            let packet = packet.udp_packet(&pattern(20));
            let message = gtpu::build(
                gtpu::kind::G_PDU,
                UPLINK,
                Some(1),
                &[(0xc0, &[0, 1])],
                &packet,
            );
            let frame = Outer::between("10.1.0.7", "10.1.0.1").udp(&message);
            assert_eq!(rig.run(&frame), Sent(lma.gre(KEY, &packet)));
        }
    }
}

#[test]
fn tunnels_end_and_begin_outside_the_linear_part() {
    let (mut rig, lma) = (rig(false), Outer::between("10.2.0.1", "10.2.0.9"));
    rig.set(UPLINK, Route::new(Action::Gre, rig.peer(2, &lma), KEY));
    let up = user("10.45.0.2", "192.0.2.1", 1).udp_packet(&pattern(700));
    let down = user("192.0.2.1", "10.45.0.2", 5060).udp_packet(&pattern(700));
    let enb = Outer::between("10.1.0.7", "10.1.0.1");
    let from_lma = Outer::between("10.2.0.9", "10.2.0.1");
    for linear in [14, 34, 50, 60] {
        rig.linear = Some(linear);
        let uplink = enb.udp(&gtpu::g_pdu(UPLINK, &up));
        assert_eq!(rig.run(&uplink), Sent(lma.gre(KEY, &up)));
        for downlink in [from_lma.gre(KEY, &down), from_lma.frame(&down)] {
            let expected = tunnelled(VOICE).udp(&gtpu::g_pdu(VOICE, &down));
            assert_eq!(rig.run(&downlink), Sent(expected));
        }
    }
}
