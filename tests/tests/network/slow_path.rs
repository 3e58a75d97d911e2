//! What XDP cannot finish arrives all the same.

use std::{fs::File, io::Read, net::UdpSocket, os::fd::AsRawFd, time::Duration};

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{TIMEOUT, Tap, wait_for, wait_until},
    tunnel::Side,
    wire::{Teid, gtpu},
};
use sgw_tests::{
    Tshark,
    rig::{Commands, Datagram, Path, Relay, Stream, user_packet},
};

use crate::site::{self, Site};

in_both_modes!(
    reassembles_outer_fragments,
    takes_fragments_in_any_order,
    fragments_what_is_over_the_mtu,
    loses_nothing_of_a_burst,
    reaches_a_peer_on_the_same_host,
    reaches_a_peer_through_a_tun_device,
    nothing_under_an_ipsec_policy_leaves_in_the_clear,
    nothing_in_the_clear_gets_past_an_inbound_ipsec_policy,
    signalling_is_answered_during_a_flood,
);

fn reassembles_outer_fragments(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        let sizes = [1465, 1500, 4000, 65_000];
        let sent = sizes.map(|size| Datagram {
            mtu: 1500,
            last_first: true,
            ..relay.packet(1, size)
        });
        for arrived in relay.carry(Path::Slow, &sent)? {
            assert!(arrived.mtu <= 1500);
        }
        relay.wait_for_path(Path::Xdp)
    })
}

fn takes_fragments_in_any_order(mode: XdpMode) -> Result<()> {
    Site::new(mode)?.for_each_family(|relay| {
        let (before, tap) = (relay.gateway.stats()?, Tap::on(&relay.from.link)?);
        let sent = Datagram {
            mtu: 1280,
            ..relay.packet(1, 3000)
        };
        sent.frames(0xfff0)
            .iter()
            .rev()
            .try_for_each(|frame| tap.send(frame))?;
        relay.expect(&sent)?;
        relay.gateway.expect_path(&before, Path::Slow, 1)
    })
}

fn fragments_what_is_over_the_mtu(mode: XdpMode) -> Result<()> {
    let site = Site::with_mtu(mode, 3000)?;
    site.access.near.set("mtu 1500")?;
    site.access.far.set("mtu 1500")?;
    let mut frames = Vec::new();
    site.for_each_family(|relay| {
        let fits = if relay.to.address.is_ipv4() {
            1464
        } else {
            1444
        };
        assert_eq!(relay.carry_sizes(Path::Xdp, &[fits])?[0].mtu, 1500);
        relay.carry_sizes(Path::Slow, &[fits + 1, 1500, 2900])?;
        frames = relay.to.frames();
        Ok(())
    })?;
    Tshark::of(&frames).assert_well_formed();
    Ok(())
}

fn loses_nothing_of_a_burst(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, enb) = (site.core.v4(2)?, site.access.v4(2)?);
    let relay = Relay::warm(&site.gateway, &pgw, &enb)?;
    let before = site.gateway.stats()?;
    // XDP leaves a datagram to the kernel if its last fragment comes first.
    let burst = (0..1000).map(|number| Datagram {
        mtu: 1500,
        last_first: true,
        ..relay.packet(number, 1500)
    });
    let burst: Vec<_> = burst.collect();
    burst.iter().try_for_each(|sent| pgw.send(sent))?;
    burst
        .iter()
        .try_for_each(|sent| relay.expect(sent).map(drop))?;
    site.gateway.expect_path(&before, Path::Slow, 1000)
}

fn receive(socket: &UdpSocket) -> Result<Vec<u8>> {
    socket.set_read_timeout(Some(TIMEOUT))?;
    let mut buffer = vec![0; 4096];
    loop {
        let length = socket.recv(&mut buffer)?;
        if buffer[1] != gtpu::kind::ECHO_REQUEST {
            return Ok(buffer[..length].to_vec());
        }
    }
}

/// `sgw status` gives a reason for the slow path that has `word` in it.
fn expect_reason(gateway: &dyn Commands, word: &str) -> Result<()> {
    let reason = wait_for(&format!("the status to mention {word}"), || {
        Ok(gateway
            .attachment()?
            .slow_path
            .into_iter()
            .find(|it| it.contains(word)))
    })?;
    ensure!(
        gateway.sgw("status")?.contains(&reason),
        "the table lacks: {reason}"
    );
    Ok(())
}

#[test]
fn a_whole_core_on_loopback_works_and_the_status_says_why_it_is_slow() -> Result<()> {
    let host = site::host()?;
    let args = "--s11 127.0.0.3 --s5c 127.0.0.3 --s1u 127.0.0.6 --s5u 127.0.0.6";
    let gateway = site::start(&host, XdpMode::Auto, args)?;
    let peer = |last| host.udp(([127, 0, 0, last], gtpu::PORT));
    let (pgw, source, target) = (peer(7)?, peer(20)?, peer(21)?);
    let teid = gateway.add_tunnel(Side::Core, (Side::Access, [127, 0, 0, 20].into()), Teid(1))?;
    let (before, user) = (gateway.stats()?, user_packet(1, 1500));
    pgw.send_to(&gtpu::g_pdu(teid, &user), "127.0.0.6:2152")?;
    assert_eq!(receive(&source)?, gtpu::g_pdu(Teid(1), &user));

    gateway.switch_tunnel(teid, [127, 0, 0, 21].into(), Teid(2))?;
    assert_eq!(receive(&source)?, gtpu::end_marker(Teid(1)));
    pgw.send_to(&gtpu::g_pdu(teid, &user), "127.0.0.6:2152")?;
    assert_eq!(receive(&target)?, gtpu::g_pdu(Teid(2), &user));
    gateway.expect_path(&before, Path::Slow, 2)?;
    expect_reason(&gateway, "loopback")
}

fn reaches_a_peer_on_the_same_host(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    site.core.near.add_address("10.2.0.7/24")?;
    let (enb, pgw) = (
        site.access.v4(2)?,
        site.gateway.netns.udp(([10, 2, 0, 7], gtpu::PORT))?,
    );
    let to_pgw = (Side::Core, pgw.local_addr()?.ip());
    let uplink = site.gateway.add_tunnel(Side::Access, to_pgw, Teid(1))?;
    let downlink = site
        .gateway
        .add_tunnel(Side::Core, (Side::Access, enb.address), Teid(2))?;
    let (before, user) = (site.gateway.stats()?, user_packet(1, 100));
    enb.send(&enb.datagram(gtpu::g_pdu(uplink, &user)))?;
    assert_eq!(receive(&pgw)?, gtpu::g_pdu(Teid(1), &user));
    pgw.send_to(&gtpu::g_pdu(downlink, &user), "10.2.0.1:2152")?;
    assert_eq!(enb.receive()?.payload, gtpu::g_pdu(Teid(2), &user));
    site.gateway.expect_path(&before, Path::Slow, 2)
}

/// Makes a tun device in the current namespace. Reading it does not block.
fn open_tun(name: &str) -> Result<File> {
    let mut options = File::options();
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
    let tun = options.read(true).write(true).open("/dev/net/tun")?;
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the request has the size and the layout of an `ifreq`.
    let result = unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    nix::errno::Errno::result(result)?;
    Ok(tun)
}

fn reaches_a_peer_through_a_tun_device(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (gateway, pgw) = (&site.gateway, site.core.v4(2)?);
    let mut tun = gateway.netns.run(|| open_tun("vpn0"))?;
    gateway
        .netns
        .ip("link set vpn0 up\nroute add 10.9.0.0/24 dev vpn0")?;
    let teid = gateway.add_tunnel(Side::Core, (Side::Access, [10, 9, 0, 2].into()), Teid(1))?;
    let (before, user) = (gateway.stats()?, user_packet(1, 100));
    pgw.send(&pgw.datagram(gtpu::g_pdu(teid, &user)))?;
    wait_until("the packet on the tun device", || {
        let mut packet = [0; 2000];
        let length = tun.read(&mut packet).unwrap_or(0);
        let addressed = packet[12..20] == [10, 1, 0, 1, 10, 9, 0, 2];
        Ok(addressed && packet[..length].ends_with(&gtpu::g_pdu(Teid(1), &user)))
    })?;
    gateway.expect_path(&before, Path::Slow, 1)?;
    let peer = gateway.peer([10, 9, 0, 2].into())?;
    assert_eq!(peer.interface.as_deref(), Some("vpn0"));
    expect_reason(gateway, "tunnel")
}

/// With a policy and no key, the kernel sends nothing. So whatever arrives went round it.
fn nothing_under_an_ipsec_policy_leaves_in_the_clear(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (gateway, pgw, open) = (&site.gateway, site.core.v4(2)?, site.access.v4(9)?);
    let enbs = [site.access.v4(2)?, site.access.v6(2)?, site.access.v4(3)?];
    let selectors = [
        "dst 10.1.0.2",
        "dst fd01::/64",
        "dst 10.1.0.3 proto udp dport 2152",
    ];
    for (enb, selector) in enbs.iter().zip(selectors) {
        let relay = Relay::warm(gateway, &pgw, enb)?;
        let policy = format!("{selector} dir out");
        gateway.netns.ip(&format!(
            "xfrm policy add {policy} tmpl proto esp mode transport"
        ))?;
        expect_reason(gateway, "IPsec")?;
        let later = Relay::cold(gateway, &pgw, enb)?;
        for covered in [relay, later] {
            pgw.send(&covered.packet(1, 100))?;
            pgw.send(&covered.packet(2, 100).fragmented())?;
            // The End Marker is covered too, and the new path is not.
            let moved = covered.switch(&open)?;
            pgw.send(&moved.packet(3, 100).fragmented())?;
            wait_until("the packet behind them", || {
                Ok(open
                    .unread()?
                    .iter()
                    .any(|it| moved.check(&moved.packet(3, 100), it).is_ok()))
            })?;
        }
        assert_eq!(enb.poll(Duration::from_millis(100))?, None);
        gateway.netns.ip(&format!("xfrm policy delete {policy}"))?;
        wait_until("the policy to go", || {
            Ok(gateway.attachment()?.slow_path.is_empty())
        })?;
        Relay::cold(gateway, &pgw, enb)?.wait_for_recovery()?;
    }
    Ok(())
}

fn nothing_in_the_clear_gets_past_an_inbound_ipsec_policy(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, covered, open) = (site.core.v4(2)?, site.access.v4(2)?, site.access.v4(3)?);
    let uplink = Relay::warm(&site.gateway, &open, &pgw)?;
    let _downlink = Relay::warm(&site.gateway, &pgw, &covered)?;
    site.gateway.netns.ip(
        "xfrm policy add src 10.1.0.2 dir in tmpl proto esp mode transport\n\
         xfrm policy add dst 10.1.0.2 dir out tmpl proto esp mode transport",
    )?;
    expect_reason(&site.gateway, "IPsec")?;
    covered.send(
        &Relay {
            from: &covered,
            ..uplink
        }
        .packet(1, 100),
    )?;
    uplink
        .deliver(&uplink.packet(2, 100).fragmented())
        .map(drop)
}

fn signalling_is_answered_during_a_flood(mode: XdpMode) -> Result<()> {
    const ECHO_REQUEST: [u8; 13] = [0x40, 1, 0, 9, 0, 0, 0, 0, 3, 0, 1, 0, 0];
    let site = Site::new(mode)?;
    let (mut pgw, enb) = (site.core.v4(2)?, site.access.v4(2)?);
    pgw.pause = Duration::ZERO;
    let relay = Relay::warm(&site.gateway, &pgw, &enb)?;
    let mme = site.gateway.netns.udp(([127, 0, 0, 2], 2123))?;
    mme.set_read_timeout(Some(TIMEOUT))?;
    let (mut flood, packet) = (Stream::default(), relay.packet(0, 100).fragmented());
    flood.during(
        &pgw,
        |_| packet.clone(),
        || {
            wait_until("the flood", || Ok(site.gateway.stats()?.slow_packets > 100))?;
            // Each request is sent once: none may be lost.
            for sequence in 0..100 {
                let (mut request, mut response) = (ECHO_REQUEST, [0; 64]);
                request[6] = sequence;
                mme.send_to(&request, "127.0.0.1:2123")?;
                mme.recv(&mut response)?;
                assert_eq!((response[1], response[6]), (2, sequence));
            }
            Ok(())
        },
    )
}
