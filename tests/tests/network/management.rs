//! GTP-U path management (TS 29.281 clause 7), and packets that cannot be relayed.

use std::time::Instant;

use anyhow::{Context, Result};
use sgw::{
    datapath::XdpMode,
    lab::{TIMEOUT, wait_until},
    tunnel::Side,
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
    answers_echo_at_the_port_it_came_from,
    sends_echo_and_reports_the_answer,
    an_unknown_teid_gets_an_error_indication,
    an_end_marker_never_gets_an_error_indication,
    error_indications_are_rate_limited,
    an_unknown_header_that_must_be_understood_gets_a_notification,
    malformed_packets_are_counted_by_reason,
    a_tunnel_to_the_gateway_itself_does_not_loop,
);

const UNKNOWN: Teid = Teid(0x0bad_7e1d);

fn from_port(peer: &Peer, port: u16, message: Vec<u8>) -> Datagram {
    Datagram {
        source: (peer.address, port).into(),
        ..peer.datagram(message)
    }
}

/// What the gateway sends to `peer` before it answers an Echo Request that is sent now.
pub fn replies_so_far(peer: &Peer) -> Result<Vec<Datagram>> {
    peer.send(&peer.datagram(gtpu::echo_request(0xfade)))?;
    let mut replies = Vec::new();
    loop {
        match peer.receive()? {
            last if last.payload == gtpu::echo_response(0xfade) => return Ok(replies),
            other => replies.push(other),
        }
    }
}

fn answers_echo_at_the_port_it_came_from(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    for peer in site.access.both()?.iter().chain(&site.core.both()?) {
        let request = from_port(peer, 40_000, gtpu::echo_request(0xbeef));
        peer.send(&request)?;
        let response = peer.receive()?;
        assert_eq!(
            (response.source, response.destination),
            (request.destination, request.source)
        );
        assert_eq!(
            response.payload,
            [0x32, 2, 0, 6, 0, 0, 0, 0, 0xbe, 0xef, 0, 0, 14, 0]
        );
    }
    Ok(())
}

fn sends_echo_and_reports_the_answer(mode: XdpMode) -> Result<()> {
    let site = Site::with(mode, "--gtpu-echo-interval 1s")?;
    let (pgw, enb) = (site.core.v4(2)?, site.access.v6(2)?);
    Relay::cold(&site.gateway, &pgw, &enb)?;
    wait_until("the peer to count as answering", || {
        let request = enb.poll_any(TIMEOUT)?.context("no Echo Request came")?;
        assert_eq!(request.payload[..8], [0x32, 1, 0, 4, 0, 0, 0, 0]);
        assert_eq!(
            (request.source.ip(), request.destination.port()),
            (enb.gateway, gtpu::PORT)
        );
        let sequence = u16::from_be_bytes([request.payload[8], request.payload[9]]);
        let response = enb.datagram(gtpu::echo_response(sequence));
        enb.send(&Datagram {
            destination: request.source,
            ..response
        })?;
        Ok(site.gateway.peer(enb.address)?.answers_echo == Some(true))
    })
}

fn an_unknown_teid_gets_an_error_indication(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (enb, pgw) = (site.access.v4(2)?, site.core.v6(2)?);
    // The second TEID has the slot of a live tunnel.
    let near_miss = Teid(Relay::warm(&site.gateway, &pgw, &enb)?.local.0 ^ 0x8000_0000);
    let before = site.gateway.stats()?;
    for (peer, teid) in [(&enb, UNKNOWN), (&pgw, near_miss)] {
        peer.send(&from_port(
            peer,
            40_000,
            gtpu::g_pdu(teid, &user_packet(1, 64)),
        ))?;
        // It goes to the registered port, wherever the packet came from (4.4.2.4).
        assert_eq!(peer.receive()?.destination.port(), gtpu::PORT);
    }
    site.gateway.expect_drops(&before, "unknown_teid", 2)?;
    let capture = Tshark::of(&[enb.frames(), pgw.frames()].concat());
    capture.assert_well_formed();
    let fields = [
        "gtp.teid_data",
        "gtp.gsn_ipv4",
        "gtp.gsn_ipv6",
        "gtp.ext_hdr.udp_port",
    ];
    assert_eq!(
        capture.fields("gtp.message == 26 && gtp.teid == 0", &fields),
        [
            [&UNKNOWN.to_string(), "10.1.0.1", "", "40000"],
            [&near_miss.to_string(), "", "fd02::1", "40000"]
        ]
    );
    Ok(())
}

fn an_end_marker_never_gets_an_error_indication(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let enb = site.access.v4(2)?;
    let marker = enb.datagram(gtpu::end_marker(UNKNOWN));
    // Nor does a G-PDU with a TEID of zero (7.3.1), or another Error Indication.
    let zero = enb.datagram(gtpu::g_pdu(Teid(0), &user_packet(1, 64)));
    let complaint = enb.datagram(gtpu::error_indication(UNKNOWN, enb.address, 2152));
    for sent in [marker.clone().fragmented(), marker, zero, complaint] {
        enb.send(&sent)?;
    }
    assert_eq!(replies_so_far(&enb)?, []);
    assert_eq!(site.gateway.stats()?.error_indications_sent, 0);
    Ok(())
}

fn error_indications_are_rate_limited(mode: XdpMode) -> Result<()> {
    let site = Site::with(mode, "--error-indication-rate 10")?;
    let (enb, before, start) = (site.access.v4(2)?, site.gateway.stats()?, Instant::now());
    let mut replies = 0;
    for teid in 1..=1000 {
        enb.send(&enb.datagram(gtpu::g_pdu(Teid(teid), &user_packet(teid, 64))))?;
        if teid % 100 == 0 {
            replies += replies_so_far(&enb)?.len() as u64;
        }
    }
    let allowed = 10 * (start.elapsed().as_secs() + 2);
    assert!(
        (1..=allowed).contains(&replies),
        "{replies} were sent, and {allowed} allowed"
    );
    site.gateway.expect_drops(&before, "unknown_teid", 1000)?;
    assert_eq!(site.gateway.stats()?.error_indications_sent, replies);
    Ok(())
}

fn an_unknown_header_that_must_be_understood_gets_a_notification(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (enb, pgw) = (site.access.v4(2)?, site.core.v4(2)?);
    let relay = Relay::warm(&site.gateway, &enb, &pgw)?;
    let before = site.gateway.stats()?;
    let chain = [(0xc0, &[0, 1][..]), (0xee, &[0, 0])];
    enb.send(&enb.datagram(gtpu::build(
        kind::G_PDU,
        relay.local,
        None,
        &chain,
        &user_packet(1, 64),
    )))?;
    assert_eq!(enb.receive()?.payload[1], kind::SUPPORTED_EXTENSION_HEADERS);
    site.gateway
        .expect_drops(&before, "unsupported_extension", 1)?;
    let capture = Tshark::of(&enb.frames());
    capture.assert_well_formed();
    assert_eq!(
        capture.count("gtp.message == 31 && gtp.ext_hdr_type == 0xc0"),
        1
    );
    // The next packet is the first to arrive.
    relay.wait_for_path(Path::Xdp)
}

fn malformed_packets_are_counted_by_reason(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    site.for_each_family(|relay| {
        let sound = gtpu::build(kind::G_PDU, relay.local, None, &[(0xc0, &[0, 1])], &[7; 40]);
        let with = |at: usize, byte| {
            let mut message = sound.clone();
            message[at] = byte;
            message
        };
        for (reason, message) in [
            ("truncated", Vec::new()),
            ("truncated", sound[..7].to_vec()),
            ("truncated", sound[..sound.len() - 1].to_vec()),
            ("truncated", with(3, 3)),
            ("bad_version", with(0, 0x54)),
            ("bad_version", with(0, 0x24)),
            ("bad_extension", with(12, 0)),
            ("bad_extension", with(12, 12)),
            ("unknown_message", with(1, 16)),
        ] {
            let before = relay.gateway.stats()?;
            // Padding must not pass for the rest of a message.
            relay.from.send(&Datagram {
                padding: 60,
                ..relay.from.datagram(message.clone())
            })?;
            let counted = relay.gateway.expect_drops(&before, reason, 1);
            counted.with_context(|| format!("after {message:02x?}"))?;
        }
        assert_eq!(replies_so_far(relay.from)?, []);
        relay.wait_for_path(Path::Xdp)
    })
}

fn a_tunnel_to_the_gateway_itself_does_not_loop(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (gateway, enb) = (&site.gateway, site.access.v4(2)?);
    for own in ["10.1.0.1".parse()?, "fd01::1".parse()?] {
        let teid = gateway.add_tunnel(Side::Access, (Side::Access, enb.address), Teid(1))?;
        gateway.switch_tunnel(teid, own, teid)?;
        let before = gateway.stats()?;
        enb.send(&enb.datagram(gtpu::g_pdu(teid, &user_packet(1, 64))))?;
        gateway.expect_drops(&before, "loop", 1)?;
        let laps = gateway.stats()?.slow_packets - before.slow_packets;
        assert!(laps <= 255, "the packet went round {laps} times");
    }
    Ok(())
}
