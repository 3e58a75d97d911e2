//! What the gateway must not relay: packets from the wrong networks, and other people's traffic.

use std::{
    io::{Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    thread,
};

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{TIMEOUT, Tap, Veth},
    wire::gtpu,
};
use sgw_tests::rig::{Commands, Datagram, Path, Relay};

use crate::site::Site;

in_both_modes!(
    allow_lists_hold_on_both_paths,
    other_frames_reach_the_kernel_untouched,
    tcp_to_the_gateways_address_works,
);

fn allow_lists_hold_on_both_paths(mode: XdpMode) -> Result<()> {
    let flags = "--allow-s1u 10.1.0.0/29 --allow-s1u fd01::/125 --allow-s5u 10.2.0.2/32";
    let site = Site::with(mode, flags)?;
    let (gateway, [enb4, enb6]) = (&site.gateway, site.access.both()?);
    let [pgw, pgw6] = site.core.both()?;
    for (from, to, stranger) in [
        (&enb4, &pgw, &site.access.v4(8)?),
        (&enb6, &pgw, &site.access.v6(8)?),
        (&pgw, &enb4, &pgw6),
        // Being allowed on one side gives no right to the other side's tunnels.
        (&pgw, &enb4, &enb4),
    ] {
        let relay = Relay::warm(gateway, from, to)?;
        let (before, foreign) = (
            gateway.stats()?,
            Relay {
                from: stranger,
                ..relay
            }
            .packet(1, 100),
        );
        stranger.send(&foreign)?;
        stranger.send(&stranger.datagram(gtpu::end_marker(relay.local)))?;
        gateway.expect_drops(&before, "not_allowed", 2)?;
        assert_eq!(
            gateway.stats()?.passed_up,
            before.passed_up,
            "XDP left it to the slow path"
        );
        stranger.send(&foreign.fragmented())?;
        gateway.expect_drops(&before, "not_allowed", 3)?;
        relay.carry(Path::Slow, &[relay.packet(2, 100).fragmented()])?;
    }
    Ok(())
}

/// Frames that look as much like `ours` as they can without being the gateway's to relay.
fn lookalikes(ours: &Datagram) -> Result<Vec<Vec<u8>>> {
    let (ipv4, port) = (ours.source.is_ipv4(), ours.destination.port());
    let neighbour: IpAddr = if ipv4 { "10.2.0.99" } else { "fd02::99" }.parse()?;
    let others = [
        Datagram {
            destination: (ours.destination.ip(), port + 1).into(),
            ..ours.clone()
        },
        Datagram {
            destination: (neighbour, port).into(),
            ..ours.clone()
        },
    ];
    let mut frames: Vec<_> = others.iter().flat_map(|other| other.frames(0)).collect();
    let (mut not_ip, mut not_udp) = (ours.frames(0).remove(0), ours.frames(0).remove(0));
    not_ip[12..14].copy_from_slice(&[0x88, 0xb5]);
    not_udp[if ipv4 { 23 } else { 20 }] = 253;
    frames.extend([not_udp[..30].to_vec(), not_ip, not_udp]);
    Ok(frames)
}

fn other_frames_reach_the_kernel_untouched(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    site.for_each_family(|relay| {
        let (wire, kernel) = (Tap::on(&site.core.far)?, Tap::on(&site.core.near)?);
        let before = site.gateway.stats()?;
        for frame in lookalikes(&relay.packet(1, 100))? {
            wire.send(&frame)?;
            let what = format!("the kernel to get {:02x?}", &frame[..30]);
            kernel.expect(&what, |it| (it.bytes == frame).then_some(()))?;
        }
        assert_eq!(site.gateway.stats()?, before);
        relay.carry_sizes(Path::Xdp, &[64]).map(drop)
    })
}

fn tcp_to_the_gateways_address_works(mode: XdpMode) -> Result<()> {
    let site = Site::on(
        mode,
        Veth {
            tx_offloads: true,
            ..Veth::default()
        },
        "",
    )?;
    let sent: Vec<_> = (0..1_000_000_u32).map(|at| (at % 251) as u8).collect();
    for peer in site.access.both()? {
        let address = (peer.gateway, gtpu::PORT).into();
        let listener = site.gateway.netns.run(|| Ok(TcpListener::bind(address)?))?;
        let mut client = peer
            .link
            .netns
            .run(|| Ok(TcpStream::connect_timeout(&address, TIMEOUT)?))?;
        let (mut server, mut received) = (listener.accept()?.0, vec![0; sent.len()]);
        client.set_write_timeout(Some(TIMEOUT))?;
        server.set_read_timeout(Some(TIMEOUT))?;
        thread::scope(|scope| {
            scope.spawn(|| client.write_all(&sent));
            server.read_exact(&mut received)
        })?;
        assert!(received == sent);
    }
    Ok(())
}
