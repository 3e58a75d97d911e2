//! Every shape of ordinary packet stays in XDP.

use std::collections::BTreeSet;

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    wire::{
        Teid,
        gtpu::{self, kind},
    },
};
use sgw_tests::{
    Tshark,
    rig::{Commands, Datagram, Path, Peer, Relay, user_packet},
};

use crate::site::Site;

in_both_modes!(
    relays_between_ipv4_and_ipv6_in_both_directions,
    keeps_sequence_numbers_and_extension_headers,
    leaves_out_unknown_extension_headers_that_ask_for_it,
    takes_ip_options_padding_and_any_source_port,
    the_payload_is_opaque,
    relays_end_markers,
    relays_jumbo_frames,
    carries_dscp_and_ecn_over,
    the_source_port_is_stable_for_a_bearer_and_spreads_bearers,
    a_setting_fixes_the_source_port,
);

fn relays_between_ipv4_and_ipv6_in_both_directions(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (enbs, pgws) = (site.access.both()?, site.core.both()?);
    for enb in &enbs {
        for pgw in &pgws {
            for (from, to) in [(enb, pgw), (pgw, enb)] {
                // 1444 bytes fill an IPv6 packet of 1500.
                let sizes = [32, 33, 64, 255, 1001, 1444];
                Relay::warm(&site.gateway, from, to)?.carry_sizes(Path::Xdp, &sizes)?;
            }
        }
    }
    let capture = Tshark::of(&[enbs[1].frames(), pgws[1].frames()].concat());
    capture.assert_well_formed();
    assert!(capture.count("gtp.message == 255 && udp.dstport == 9") >= 48);
    Ok(())
}

/// G-PDUs with each combination of optional fields.
fn with_optional_fields(teid: Teid) -> Vec<Vec<u8>> {
    let user = user_packet(1, 100);
    let build = |sequence, chain: &[_]| gtpu::build(kind::G_PDU, teid, sequence, chain, &user);
    let (pdcp, port) = ((0xc0, &[0x12, 0x34][..]), (0x40, &[8, 0x68][..]));
    let long_pdcp = (0x82, &[3, 0xff, 0xff, 0, 0, 0][..]);
    // Without the E flag, the next-type byte means nothing.
    let mut stray_type = build(Some(7), &[]);
    stray_type[11] = 0x85;
    let mut n_pdu_number = build(Some(0), &[]);
    (n_pdu_number[0], n_pdu_number[10]) = (0x31, 0x42);
    let mut empty_chain = build(Some(0), &[]);
    empty_chain[0] = 0x34;
    vec![
        build(Some(0xfffe), &[]),
        stray_type,
        n_pdu_number,
        empty_chain,
        build(None, &[pdcp]),
        build(Some(1), &[pdcp, port, long_pdcp, (0x85, &[0x10, 9])]),
        build(None, &[(0x81, &[0x5a; 254]), pdcp]),
        // Unknown types that an intermediate node forwards (TS 29.281 5.2.1).
        build(None, &[(0x1f, &[1, 2]), (0xbe, &[3, 4])]),
    ]
}

fn keeps_sequence_numbers_and_extension_headers(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        let messages = with_optional_fields(relay.local).into_iter();
        let sent: Vec<_> = messages
            .map(|message| relay.from.datagram(message))
            .collect();
        relay.carry(Path::Xdp, &sent)?;
        // However long the chain is, it arrives.
        let chain = [(0xc0, &[0, 1][..]); 40];
        let message = gtpu::build(kind::G_PDU, relay.local, None, &chain, &user_packet(2, 64));
        let before = relay.gateway.stats()?;
        relay.deliver(&relay.from.datagram(message))?;
        relay.gateway.xdp_share(&before, 1).map(drop)
    })
}

/// Types with the high bits 01 (TS 29.281 5.2.1).
fn leaves_out_unknown_extension_headers_that_ask_for_it(mode: XdpMode) -> Result<()> {
    let (pdcp, unknown) = ((0xc0, &[0x12, 0x34][..]), (0x45, &[1; 6][..]));
    Site::new(mode)?.for_each_family(|relay| {
        let datagram = |sequence, chain: &[_]| {
            let user = user_packet(1, 101);
            let message = gtpu::build(kind::G_PDU, relay.local, sequence, chain, &user);
            relay.from.datagram(message)
        };
        for (sent, relayed) in [
            (datagram(None, &[unknown]), datagram(None, &[])),
            (datagram(Some(7), &[unknown]), datagram(Some(7), &[])),
            (datagram(None, &[pdcp, unknown]), datagram(None, &[pdcp])),
        ] {
            relay.wait_for_path(Path::Xdp)?;
            for (path, sent) in [(Path::Xdp, sent.clone()), (Path::Slow, sent.fragmented())] {
                let before = relay.gateway.stats()?;
                relay.from.send(&sent)?;
                relay.expect(&relayed)?;
                relay.gateway.expect_path(&before, path, 1)?;
            }
        }
        Tshark::of(&relay.to.frames()).assert_well_formed();
        Ok(())
    })
}

fn takes_ip_options_padding_and_any_source_port(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        let plain = || relay.packet(1, 33);
        let mut sent = Vec::new();
        sent.extend([8, 40].map(|options| Datagram { options, ..plain() }));
        sent.extend([1, 18, 200].map(|padding| Datagram { padding, ..plain() }));
        for port in [1, 53, 2123, 40_000, 65_535] {
            let source = (relay.from.address, port).into();
            sent.push(Datagram { source, ..plain() });
        }
        relay.carry(Path::Xdp, &sent).map(drop)
    })
}

fn the_payload_is_opaque(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        // A UE's own packet to the gateway's GTP-U port, with this very tunnel's End Marker in it.
        let nested = relay.from.datagram(gtpu::end_marker(relay.local));
        let payloads = [
            nested.packets(0).remove(0),
            nested.frames(0).remove(0),
            vec![0xff],
        ];
        let sent = payloads.map(|payload| relay.from.datagram(gtpu::g_pdu(relay.local, &payload)));
        relay.carry(Path::Xdp, &sent).map(drop)
    })
}

fn relays_end_markers(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (source, targets) = (site.access.v4(3)?, site.access.both()?);
    for target in &targets {
        let forwarding = Relay::warm(&site.gateway, &source, target)?;
        let before = site.gateway.stats()?;
        let bare = source.datagram(gtpu::end_marker(forwarding.local));
        let numbered = gtpu::build(kind::END_MARKER, forwarding.local, Some(9), &[], &[]);
        for marker in [
            Datagram {
                padding: 10,
                ..bare.clone()
            },
            bare,
            source.datagram(numbered),
        ] {
            forwarding.deliver(&marker)?;
        }
        assert_eq!(site.gateway.stats()?.passed_up, before.passed_up);
    }
    Ok(())
}

fn relays_jumbo_frames(mode: XdpMode) -> Result<()> {
    Site::with_mtu(mode, 9000)?.for_each_family(|relay| {
        // Past one page, a frame lies in several buffers.
        let sizes = [1500, 3000, 3500, 4097, 8191, 8944];
        relay.carry_sizes(Path::Xdp, &sizes)?;
        let padded = Datagram {
            padding: 7,
            ..relay.packet(1, 5001)
        };
        relay.carry(Path::Xdp, &[padded]).map(drop)
    })
}

fn carries_dscp_and_ecn_over(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        let classes = [0x00, 0x01, 0x02, 0x03, 0xb8, 0x8a, 0xff];
        let whole = classes.map(|tos| Datagram {
            tos,
            ..relay.packet(1, 200)
        });
        let fragments = whole.clone().map(Datagram::fragmented);
        for (path, sent) in [(Path::Xdp, whole), (Path::Slow, fragments)] {
            let arrived: Vec<_> = relay.carry(path, &sent)?.iter().map(|it| it.tos).collect();
            assert_eq!(arrived, classes, "on {path:?}");
        }
        Ok(())
    })
}

/// The source ports of packets that came in from different ones.
fn source_ports(relay: Relay) -> Result<BTreeSet<u16>> {
    let sent = [2152, 1024, 50_000].map(|port| Datagram {
        source: (relay.from.address, port).into(),
        ..relay.packet(port.into(), 64)
    });
    Ok(relay
        .carry(Path::Xdp, &sent)?
        .iter()
        .map(|it| it.source.port())
        .collect())
}

/// The source ports of 8 new bearers. Each bearer keeps one port, on either path.
fn ports_of_bearers(site: &Site, from: &Peer, to: &Peer) -> Result<BTreeSet<u16>> {
    let mut all = BTreeSet::new();
    for _ in 0..8 {
        let relay = Relay::warm(&site.gateway, from, to)?;
        let mut ports = source_ports(relay)?;
        let slow = relay.carry(Path::Slow, &[relay.packet(1, 200).fragmented()])?;
        ports.insert(slow[0].source.port());
        assert_eq!(ports.len(), 1, "one bearer used {ports:?}");
        all.extend(ports);
    }
    Ok(all)
}

fn the_source_port_is_stable_for_a_bearer_and_spreads_bearers(mode: XdpMode) -> Result<()> {
    // The flags, and whether they spread uplink and downlink.
    for (flags, spreads) in [
        ("", [true, false]),
        ("--fixed-source-port=false", [true, true]),
        ("--fixed-source-port", [false, false]),
    ] {
        let site = Site::with(mode, flags)?;
        let (pgw, enb) = (site.core.v4(2)?, site.access.v4(2)?);
        for ((from, to), spreads) in [(&enb, &pgw), (&pgw, &enb)].into_iter().zip(spreads) {
            let ports = ports_of_bearers(&site, from, to)?;
            match spreads {
                true => assert!(ports.len() >= 5, "8 bearers share the ports {ports:?}"),
                false => assert_eq!(ports, [gtpu::PORT].into(), "with `{flags}`"),
            }
        }
    }
    Ok(())
}

fn a_setting_fixes_the_source_port(mode: XdpMode) -> Result<()> {
    let flags = "--fixed-source-port";
    Site::with(mode, flags)?.for_each_family(|relay| {
        assert_eq!(source_ports(relay)?, [gtpu::PORT].into());
        let slow = relay.carry(Path::Slow, &[relay.packet(1, 200).fragmented()])?;
        assert_eq!(slow[0].source.port(), gtpu::PORT);
        Ok(())
    })
}
