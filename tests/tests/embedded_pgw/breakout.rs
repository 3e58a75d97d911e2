//! Local breakout with the real binary, between the kernels of a UE and of a server.

use std::{net::IpAddr, process::Stdio};

use anyhow::{Context, Result};
use etherparse::PacketBuilder;
use sgw::{
    lab::{
        Family, Lab, Setup, Ue,
        embedded::{Device, Server},
        steps::{detach, flow_in_xdp},
        wait_until,
    },
    wire::{
        gtpv2::{Flag, IeType, PdnType},
        ip::pco,
    },
};
use sgw_tests::{Tshark, require_root, sgw};

use crate::{activate, assert_fields, play};

const V4: IpAddr = Server::address(Family::V4);
const V6: IpAddr = Server::address(Family::V6);

fn start(setup: Setup, through_kernel: bool) -> Result<(Lab, Server)> {
    require_root();
    let mut lab = Lab::prepare(sgw(), setup)?;
    let server = Server::start(&mut lab)?;
    let mut config = Server::CONFIG.to_owned();
    if through_kernel {
        config = config.replace("[breakout]", "[breakout]\nuplink = \"kernel\"");
        lab.access.netns.sysctl("net/ipv4/ip_forward", "1")?;
        lab.access
            .netns
            .sysctl("net/ipv6/conf/all/forwarding", "1")?;
    }
    lab.sgw.configure(&config)?;
    lab.sgw.start()?;
    Ok((lab, server))
}

/// A UE with both families, whose link takes packets that no tunnel has room for.
fn attach(lab: &mut Lab) -> Result<(Ue, Device)> {
    let mut ue = lab.ue();
    let connect = lab
        .pdn("local")
        .pdn_type(PdnType::IPV4V6)
        .flags(&[Flag::DAF]);
    ue.create_session(&connect, |_| ())?;
    activate(lab, &mut ue)?;
    let device = Device::start(lab, &ue, Ue::FIRST, 1500)?;
    Ok((ue, device))
}

/// What the system's `ping` prints, and whether it was answered.
fn ping(from: &sgw::lab::Netns, words: &str) -> Result<(bool, String)> {
    let output = from
        .command("ping")
        .args(["-n", "-i", "0.2"])
        .args(words.split(' '))
        .output()?;
    Ok((
        output.status.success(),
        String::from_utf8([output.stdout, output.stderr].concat())?,
    ))
}

#[track_caller]
fn assert_pings(from: &sgw::lab::Netns, words: &str) -> Result<()> {
    let (answered, text) = ping(from, &format!("-c 1 -W 20 {words}"))?;
    assert!(answered, "ping {words}: {text}");
    Ok(())
}

fn echo(device: &Device, server: IpAddr) -> Result<()> {
    let mut transfer = device.transfer(server)?;
    for _ in 0..8 {
        transfer.send(16 << 10)?;
        transfer.expect_echo()?;
    }
    transfer.close()
}

fn expect_drops(lab: &Lab, reason: &str, count: u64) -> Result<()> {
    let pointer = format!("/datapath/drops/{reason}");
    wait_until(&format!("{count} drops for {reason}"), || {
        Ok(lab.sgw.counter(&pointer)? == count)
    })
}

#[test]
fn ping_and_tcp_survive_a_hundred_handovers() -> Result<()> {
    for setup in [Setup::default().native(), Setup::default().generic().ipv6()] {
        let (text, capture) = play("breakout", setup)?;
        assert!(
            text.contains("100 of 100 pings answered, and 1638400 bytes of TCP match"),
            "{text}"
        );
        let counts = capture.fields(
            "gtp.message == 254 || (icmp.type == 0 && !gtp)",
            &["gtp.message"],
        );
        // Each End Marker goes to the source eNodeB, and on to the target.
        assert_eq!(counts.iter().filter(|row| row[0].is_empty()).count(), 100);
        assert_eq!(counts.len(), 300);
    }
    Ok(())
}

#[test]
fn the_systems_ping_loses_nothing_to_handovers_and_restarts() -> Result<()> {
    let (mut lab, server) = start(Setup::default(), false)?;
    let (mut ue, device) = attach(&mut lab)?;
    server.serve(&ue)?;
    ue.start_traffic();
    flow_in_xdp(&lab)?;
    let mut command = device.netns.command("ping");
    command.args([
        "-n",
        "-q",
        "-c",
        "300",
        "-i",
        "0.01",
        "-w",
        "60",
        &V4.to_string(),
    ]);
    let ping = command.stdout(Stdio::piped()).spawn()?;
    let mut transfer = device.transfer(V6)?;
    for round in 0..100 {
        transfer.send(4096)?;
        if round % 40 == 10 {
            lab.sgw.restart()?;
        }
        ue.x2([&lab.enb2, &lab.enb1][round % 2])?;
        transfer.expect_echo()?;
    }
    let text = String::from_utf8(ping.wait_with_output()?.stdout)?;
    let sent: u32 = text
        .split(" packets transmitted")
        .next()
        .unwrap()
        .rsplit('\n')
        .next()
        .unwrap()
        .parse()?;
    // `ping` goes on sending until it has 300 replies, so a few may be on their way when it ends.
    assert!(text.contains(" 300 received") && sent < 320, "{text}");
    transfer.close()?;

    let mut other = lab.ue();
    other.connect(&lab.pdn("local"))?;
    assert_ne!(other.pdns[0].paa.v4, ue.pdns[0].paa.v4);
    other.detach()?;
    detach(&lab, ue)?;
    lab.check()
}

#[test]
fn tshark_reads_the_options_and_the_advertisement() -> Result<()> {
    let (mut lab, _server) = start(Setup::default(), false)?;
    let capture = lab.network.capture()?;
    let mut ue = lab.ue();
    let ipcp = vec![1, 0, 0, 10, 129, 6, 0, 0, 0, 0];
    let asked = pco::encode([
        (0x8021, ipcp),
        (pco::DNS_IPV4, vec![]),
        (pco::DNS_IPV6, vec![]),
        (pco::IPV4_LINK_MTU, vec![]),
    ]);
    let connect = lab
        .pdn("local")
        .pdn_type(PdnType::IPV4V6)
        .flags(&[Flag::DAF]);
    let (ebi, _) =
        ue.create_session(&connect, |request| _ = request.raw(IeType::PCO, 0, &asked))?;
    activate(&lab, &mut ue)?;
    let device = Device::start(&lab, &ue, ebi, 1500)?;
    assert_pings(&device.netns, &V6.to_string())?;

    let capture = Tshark::of(&capture.frames()?);
    capture.assert_well_formed();
    assert_fields(
        &capture,
        "gtpv2.message_type == 33",
        &[
            ("gtpv2.pdn_addr_and_prefix.ipv4", "10.45.0.1"),
            ("gtpv2.pdn_addr_and_prefix.ipv6", "2001:db8:45::2"),
            ("ipcp.opt.pri_dns_address", "203.0.113.53"),
            ("gsm_a.gm.sm.pco.dns.ipv4", "203.0.113.53"),
            ("gsm_a.gm.sm.pco.dns.ipv6", "fd00:3::53"),
            ("gsm_a.gm.sm.pco.ipv4_link_mtu_size", "1400"),
        ],
    );
    assert_fields(
        &capture,
        "icmpv6.type == 134",
        &[
            ("icmpv6.checksum.status", "1"),
            ("icmpv6.opt.prefix", "2001:db8:45::"),
            ("icmpv6.opt.prefix.length", "64"),
            ("icmpv6.opt.prefix.flag", "0x40"),
            ("icmpv6.opt.mtu", "1400"),
            ("icmpv6.opt.rdnss", "fd00:3::53"),
        ],
    );
    assert_eq!(
        capture.count("ip.addr == 10.2.0.51"),
        0,
        "the PGW was involved"
    );
    Ok(())
}

#[test]
fn the_kernel_forwards_uplink_only_when_it_is_handed_over() -> Result<()> {
    for (setup, through_kernel) in [
        (Setup::default(), false),
        (Setup::default().native(), true),
        (Setup::default().generic(), true),
    ] {
        let (mut lab, _server) = start(setup, through_kernel)?;
        let (_ue, device) = attach(&mut lab)?;
        echo(&device, V4)?;
        echo(&device, V6)?;
        let forwarded = || -> Result<u64> {
            let snmp = lab
                .access
                .netns
                .run(|| Ok(std::fs::read_to_string("/proc/thread-self/net/snmp")?))?;
            Ok(snmp
                .lines()
                .nth(1)
                .unwrap()
                .split(' ')
                .nth(6)
                .unwrap()
                .parse()?)
        };
        let before = forwarded()?;
        assert_pings(&device.netns, &V4.to_string())?;
        assert_eq!(forwarded()? > before, through_kernel);
    }
    Ok(())
}

#[test]
fn the_kernel_does_nat_and_firewalling() -> Result<()> {
    for setup in [Setup::default().native(), Setup::default().generic()] {
        let (mut lab, server) = start(setup, true)?;
        let (_ue, device) = attach(&mut lab)?;
        // Without its default route the server can answer only the gateway's own address.
        server.host.netns.ip("route del default")?;
        let rules = "add table ip t; \
            add chain ip t nat { type nat hook postrouting priority 100; }; \
            add rule ip t nat oifname data masquerade; \
            add chain ip t wall { type filter hook forward priority 0; }; \
            add rule ip t wall iifname sgw-ue0 icmp type echo-request counter drop";
        let nft = |words| {
            lab.access
                .netns
                .command("nft")
                .arg(words)
                .output()
                .context("cannot run nft: install nftables")
        };
        let added = nft(rules)?;
        assert!(added.status.success(), "{added:?}");
        echo(&device, V4)?;
        assert!(!ping(&device.netns, &format!("-c 1 -W 0.2 {V4}"))?.0);
        wait_until("the firewall to count the ping", || {
            Ok(String::from_utf8(nft("list ruleset")?.stdout)?.contains("packets 1 "))
        })?;
    }
    Ok(())
}

#[test]
fn forged_uplink_and_uplink_to_the_gateway_are_dropped_and_counted() -> Result<()> {
    for through_kernel in [false, true] {
        let (mut lab, server) = start(Setup::default(), through_kernel)?;
        let (ue, device) = attach(&mut lab)?;
        let mut other = lab.ue();
        other.connect(&lab.pdn("local"))?;
        let (own, neighbour) = (ue.pdns[0].paa.v4.octets(), other.pdns[0].paa.v4.octets());
        let capture = lab.network.capture()?;
        let send = |ip: etherparse::PacketBuilderStep<etherparse::IpHeaders>, port| {
            let mut packet = Vec::new();
            ip.udp(4444, port).write(&mut packet, b"payload").unwrap();
            assert!(lab.traffic.send_uplink(ue.flow(Ue::FIRST), &packet));
        };
        let (IpAddr::V4(v4), IpAddr::V6(v6)) = (V4, V6) else {
            unreachable!()
        };
        let forged = lab.sgw.counter("/datapath/drops/forged_source")?;
        for source in [neighbour, [10, 45, 0, 99], [198, 51, 100, 1]] {
            send(PacketBuilder::ipv4(source, v4.octets(), 64), 9);
        }
        let foreign: std::net::Ipv6Addr = "2001:db8:45:1::2".parse()?;
        send(PacketBuilder::ipv6(foreign.octets(), v6.octets(), 64), 9);
        wait_until("the forged packets to be counted", || {
            Ok(lab.sgw.counter("/datapath/drops/forged_source")? >= forged + 4)
        })?;

        for (gateway, port) in [
            ([10, 1, 0, 1], 2123),
            ([10, 1, 0, 1], 2152),
            ([10, 2, 0, 1], 2123),
            ([10, 2, 0, 1], 2152),
        ] {
            send(PacketBuilder::ipv4(own, gateway, 64), port);
        }
        expect_drops(&lab, "protected_address", 4)?;

        lab.access
            .netns
            .sysctl("net/ipv4/conf/data/forwarding", "1")?;
        server
            .host
            .netns
            .udp((V4, 0))?
            .send_to(b"nobody", "10.45.0.99:9")?;
        expect_drops(&lab, "unknown_ue", 1)?;
        assert_pings(&device.netns, &V4.to_string())?;
        assert_eq!(
            Tshark::of(&capture.frames()?).count("udp.port == 4444 && !gtp"),
            0
        );
    }
    Ok(())
}

#[test]
fn a_relocation_is_refused_and_leaves_the_connection_where_it_is() -> Result<()> {
    let (mut lab, server) = start(Setup::default(), false)?;
    let target = lab.add_gateway()?;
    let mut ue = lab.ue();
    ue.connect(&lab.pdn("local"))?;
    let refusal = ue.create_at(&lab.mme, target, None, &[Flag::OI]).map(drop);
    assert!(refusal.is_err_and(|error| error.to_string().contains("Create Session Response")));
    let device = Device::start(&lab, &ue, Ue::FIRST, 1400)?;
    assert_pings(&device.netns, &V4.to_string())?;
    server.serve(&ue)?;
    ue.start_traffic();
    detach(&lab, ue)?;
    lab.check()
}

#[test]
fn two_ues_reach_each_other() -> Result<()> {
    let (mut lab, _server) = start(Setup::default(), false)?;
    let ((_first, device), (second, _its_device)) = (attach(&mut lab)?, attach(&mut lab)?);
    assert_pings(&device.netns, &second.pdns[0].paa.v4.to_string())
}

#[test]
fn oversized_packets_are_fragmented_or_get_the_right_icmp() -> Result<()> {
    for through_kernel in [false, true] {
        let (mut lab, server) = start(Setup::default(), through_kernel)?;
        let (ue, device) = attach(&mut lab)?;
        let address = ue.pdns[0].paa.v4;
        // Full-sized packets overflow the tunnel in both directions, and larger ones come in pieces.
        for size in [1472, 4000] {
            assert_pings(&server.host.netns, &format!("-M dont -s {size} {address}"))?;
            assert_pings(&device.netns, &format!("-M dont -s {size} {V4}"))?;
        }
        let (answered, text) = ping(
            &server.host.netns,
            &format!("-c 1 -W 20 -M do -s 1472 {address}"),
        )?;
        assert!(answered || text.contains("Frag needed"), "{text}");
        echo(&device, V4)?;
        echo(&device, V6)?;

        // The data network now takes less than the UE was told.
        server.gateway.link.set("mtu 1300")?;
        server.host.link.set("mtu 1300")?;
        assert_pings(&device.netns, &format!("-M dont -s 1350 {V4}"))?;
        for (to, complaint) in [
            (V4, "Frag needed and DF set (mtu = 1300)"),
            (V6, "Packet too big: mtu=1300"),
        ] {
            let (answered, text) = ping(&device.netns, &format!("-c 1 -W 20 -M do -s 1330 {to}"))?;
            assert!(!answered && text.contains(complaint), "{text}");
        }
    }
    Ok(())
}
