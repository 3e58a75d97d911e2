//! UDP checksums leave valid, whatever they were like when they came.

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use sgw::{datapath::XdpMode, lab::Offload, wire::gtpu};
use sgw_tests::rig::{Checksum, Datagram, Path, Relay};

use crate::site::Site;

in_both_modes!(
    a_checksum_stays_valid_and_is_never_zero,
    ipv6_gets_a_checksum_that_ipv4_did_not_have,
    a_setting_gives_every_packet_a_checksum,
    a_damaged_packet_does_not_get_a_good_checksum,
    finishes_the_checksums_of_a_container,
    takes_a_containers_segmented_datagrams_apart,
);

const SIZES: [usize; 6] = [32, 33, 127, 512, 1001, 1444];

fn without_checksums(relay: Relay, sizes: &[usize]) -> Vec<Datagram> {
    let packet = |&size| Datagram {
        checksum: Checksum::Absent,
        ..relay.packet(1, size)
    };
    sizes.iter().map(packet).collect()
}

fn assert_valid(arrived: &[Datagram]) {
    let checksums: Vec<_> = arrived.iter().map(|it| it.checksum).collect();
    assert_eq!(checksums, vec![Checksum::Valid; arrived.len()]);
}

fn a_checksum_stays_valid_and_is_never_zero(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        assert_valid(&relay.carry_sizes(Path::Xdp, &SIZES)?);
        // With its own checksum as payload, the packet that leaves sums to zero, which is sent as
        // all ones (RFC 768). The values next to it test the carries.
        let with = |word: u16| {
            relay
                .from
                .datagram(gtpu::g_pdu(relay.local, &word.to_be_bytes()))
        };
        let packet = relay.carry(Path::Xdp, &[with(0)])?[0].packets(0).remove(0);
        let field = u16::from_be_bytes(packet[packet.len() - 12..][..2].try_into()?);
        let sent = [field, field.wrapping_sub(1), field.wrapping_add(1)].map(with);
        assert_valid(&relay.carry(Path::Xdp, &sent)?);
        Ok(())
    })
}

fn ipv6_gets_a_checksum_that_ipv4_did_not_have(mode: XdpMode) -> Result<()> {
    let site = Site::with_mtu(mode, 9000)?;
    let (pgw, enbs) = (site.core.v4(2)?, site.access.both()?);
    for (enb, expected) in enbs.iter().zip([Checksum::Absent, Checksum::Valid]) {
        let relay = Relay::warm(&site.gateway, &pgw, enb)?;
        let mut sent = without_checksums(relay, &SIZES);
        sent[1].padding = 5;
        for arrived in relay.carry(Path::Xdp, &sent)? {
            assert_eq!(arrived.checksum, expected);
        }
        relay.carry(Path::Xdp, &without_checksums(relay, &[3001, 4500, 8943]))?;
    }
    Ok(())
}

fn a_setting_gives_every_packet_a_checksum(mode: XdpMode) -> Result<()> {
    let site = Site::with(mode, "--udp-checksums")?;
    let (pgw, source, target) = (site.core.v4(2)?, site.access.v4(2)?, site.access.v4(3)?);
    let relay = Relay::warm(&site.gateway, &pgw, &source)?;
    let sent = without_checksums(relay, &SIZES);
    assert_valid(&relay.carry(Path::Xdp, &sent)?);
    assert_valid(&relay.carry(Path::Slow, &[sent[3].clone().fragmented()])?);
    relay.switch(&target)?;
    assert_valid(&[relay.expect(&pgw.datagram(gtpu::end_marker(relay.local)))?]);
    Ok(())
}

/// The gateway need not find the damage, but it must leave the receiver able to.
fn a_damaged_packet_does_not_get_a_good_checksum(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        relay.from.send(&Datagram {
            checksum: Checksum::Wrong,
            ..relay.packet(1, 100)
        })?;
        let sound = relay.packet(2, 100);
        relay.from.send(&sound)?;
        let first = relay.to.receive()?;
        if relay.check(&sound, &first).is_err() {
            assert_eq!(first.checksum, Checksum::Wrong);
            relay.expect(&sound)?;
        }
        Ok(())
    })
}

/// With offload on, a local sender's frames reach XDP with only the pseudo-header summed.
fn containers(mode: XdpMode) -> Result<Site> {
    let site = Site::new(mode)?;
    site.core.far.set_offload(Offload::TxChecksum, true)?;
    Ok(site)
}

fn finishes_the_checksums_of_a_container(mode: XdpMode) -> Result<()> {
    containers(mode)?.for_each_family(|relay| {
        let before = relay.gateway.stats()?;
        for size in SIZES {
            let sent = relay.packet(1, size);
            relay.from.socket.send_to(&sent.payload, sent.destination)?;
            relay.expect(&sent)?;
        }
        relay
            .gateway
            .expect_path(&before, Path::Xdp, SIZES.len() as u64)
    })
}

fn takes_a_containers_segmented_datagrams_apart(mode: XdpMode) -> Result<()> {
    containers(mode)?.for_each_family(|relay| {
        let before = relay.gateway.stats()?;
        let sent: Vec<_> = (0..4).map(|number| relay.packet(number, 200)).collect();
        let train: Vec<_> = sent.iter().flat_map(|it| it.payload.clone()).collect();
        setsockopt(&relay.from.socket, sockopt::UdpGsoSegment, &208)?;
        relay.from.socket.send_to(&train, sent[0].destination)?;
        for datagram in &sent {
            relay.expect(datagram)?;
        }
        // Generic XDP sees a GSO packet before the kernel segments it.
        let path = if mode == XdpMode::Native {
            Path::Xdp
        } else {
            Path::Slow
        };
        relay.gateway.expect_path(&before, path, 4)
    })
}
