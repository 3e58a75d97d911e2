//! Interfaces, routers and stacked devices, and changes to them while the gateway runs.

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{Link, Netns, Tap, Veth, wait_until},
    tunnel::Side,
    wire::gtpu,
};
use sgw_tests::rig::{Commands, Path, Peer, Relay, Stream};

use crate::site::{self, SIGNALLING, Segment, Site, USER_PLANE};

in_both_modes!(
    one_interface_and_one_address_serve_both_sides,
    reaches_peers_behind_a_router,
    follows_a_route_to_another_link_without_loss,
    obeys_a_rule_on_its_source_address,
    fails_over_when_a_link_goes_down_and_returns,
    follows_a_peers_mac_address,
    follows_its_own_mac_address,
    follows_the_mtu,
    finds_the_ports_of_a_bridge,
    a_bridge_port_that_does_not_forward_relays_nothing,
    works_on_a_macvlan,
    reaches_a_peer_on_a_sibling_macvlan,
    serves_addresses_on_loopback_through_named_interfaces,
);

fn assert_fast_both_ways(gateway: &dyn Commands, a: &Peer, b: &Peer) -> Result<()> {
    for (from, to) in [(a, b), (b, a)] {
        Relay::warm(gateway, from, to)?.carry_sizes(Path::Xdp, &[64, 1400])?;
    }
    Ok(())
}

fn one_interface_and_one_address_serve_both_sides(mode: XdpMode) -> Result<()> {
    let host = site::host()?;
    let only = Segment::new(&host, "only", Side::Access, 1, Veth::default())?;
    let args = "--s11 10.1.0.1 --s5c 10.1.0.1 --s1u 10.1.0.1 --s5u 10.1.0.1";
    let gateway = site::start(&host, mode, args)?;
    assert_eq!(gateway.interfaces()?, ["only"]);
    let (enb, mut pgw) = (only.v4(2)?, only.v4(3)?);
    pgw.side = Side::Core;
    assert_fast_both_ways(&gateway, &enb, &pgw)
}

fn reaches_peers_behind_a_router(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (_routers, pgw) = (site.access.both()?, site.core.v4(2)?);
    // No host answers ARP for the eNodeBs' own addresses.
    site.access
        .far
        .netns
        .sysctl("net/ipv4/conf/all/arp_ignore", "2")?;
    for (address, own, route) in [
        ("10.9.0.2/32", "10.1.0.1", "10.9.0.0/24 via 10.1.0.2"),
        ("fd09::2/128", "fd01::1", "fd09::/64 via fd01::2"),
        ("10.8.0.2/32", "10.1.0.1", "10.8.0.0/24 via inet6 fd01::2"),
    ] {
        site.gateway.netns.ip(&format!("route add {route}"))?;
        assert_fast_both_ways(&site.gateway, &site.access.peer(address, own)?, &pgw)?;
    }
    Ok(())
}

/// One eNodeB, 10.9.0.2, that two routers on two links lead to.
struct TwoRoutes {
    site: Site,
    pgw: Peer,
    first: Peer,
    second: Peer,
}

impl TwoRoutes {
    fn new(mode: XdpMode) -> Result<Self> {
        let (host, access, core) = site::links()?;
        let spare = Segment::new(&host, "spare", Side::Access, 3, Veth::default())?;
        access.far.add_address("10.1.0.2/24")?;
        spare.far.add_address("10.3.0.2/24")?;
        spare.far.netns.ip("route add default via 10.3.0.1")?;
        host.ip("route add 10.9.0.0/24 via 10.1.0.2 metric 10")?;
        let names = "--interface access --interface core --interface spare";
        let gateway = site::start(&host, mode, &format!("{SIGNALLING} {USER_PLANE} {names}"))?;
        Ok(Self {
            pgw: core.v4(2)?,
            first: access.peer("10.9.0.2/32", "10.1.0.1")?,
            second: spare.peer("10.9.0.2/32", "10.1.0.1")?,
            site: Site {
                gateway,
                access,
                core,
            },
        })
    }

    /// Makes `change` under traffic, which must all arrive and end up in XDP on the second link.
    fn assert_moves(&self, change: &str) -> Result<()> {
        let gateway = &self.site.gateway;
        let old = Relay::warm(gateway, &self.pgw, &self.first)?;
        let (mut stream, watch) = (Stream::default(), Tap::on(&self.second.link)?);
        let packet = |number| old.packet(number, 200);
        stream.during(&self.pgw, packet, || {
            gateway.netns.ip(change)?;
            watch.expect("a G-PDU on the second link", |it| {
                (it.bytes.len() == 250).then_some(())
            })
        })?;
        let mut numbers = stream.collect(&[&self.first, &self.second])?.concat();
        numbers.sort();
        stream.assert_in_order(&numbers);
        Relay {
            to: &self.second,
            ..old
        }
        .wait_for_recovery()
    }
}

fn follows_a_route_to_another_link_without_loss(mode: XdpMode) -> Result<()> {
    TwoRoutes::new(mode)?.assert_moves("route replace 10.9.0.0/24 via 10.3.0.2 metric 10")
}

fn obeys_a_rule_on_its_source_address(mode: XdpMode) -> Result<()> {
    let change = "route add default via 10.3.0.2 table 7\n\
                  rule add from 10.1.0.1 to 10.9.0.0/24 table 7";
    TwoRoutes::new(mode)?.assert_moves(change)
}

fn fails_over_when_a_link_goes_down_and_returns(mode: XdpMode) -> Result<()> {
    let TwoRoutes {
        site,
        pgw,
        first,
        second,
    } = &TwoRoutes::new(mode)?;
    let host = &site.gateway.netns;
    host.ip("route add 10.9.0.0/24 via 10.3.0.2 metric 20")?;
    let relay = Relay::warm(&site.gateway, pgw, first)?;
    // The kernel removes the link's IPv4 routes without a netlink event.
    site.access.near.set_up(false)?;
    Relay {
        to: second,
        ..relay
    }
    .wait_for_recovery()?;
    site.access.near.set_up(true)?;
    host.ip("route add 10.9.0.0/24 via 10.1.0.2 metric 10")?;
    relay.wait_for_recovery()
}

fn follows_a_peers_mac_address(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, mut enbs) = (site.core.v4(2)?, site.access.both()?);
    let far = &site.access.far;
    // The peer announces its new address, as a router that takes over does.
    far.netns.sysctl("net/ipv4/conf/eth0/arp_notify", "1")?;
    far.netns.sysctl("net/ipv6/conf/eth0/ndisc_notify", "1")?;
    // A neighbour entry younger than this would ignore the announcement.
    site.gateway
        .netns
        .sysctl("net/ipv4/neigh/access/locktime", "0")?;
    for (last, enb) in enbs.iter_mut().enumerate() {
        enb.mac = far.mac()?;
        let Relay { local, remote, .. } = Relay::warm(&site.gateway, &pgw, enb)?;
        far.set(&format!("address 02:00:00:00:77:0{last}"))?;
        enb.mac = far.mac()?;
        Relay {
            gateway: &site.gateway,
            from: &pgw,
            to: enb,
            local,
            remote,
        }
        .wait_for_recovery()?;
    }
    Ok(())
}

fn follows_its_own_mac_address(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (gateway, pgw, mut enb) = (&site.gateway, site.core.v4(2)?, site.access.v4(2)?);
    let teids = |relay: Relay| (relay.local, relay.remote);
    let down = teids(Relay::warm(gateway, &pgw, &enb)?);
    let up = teids(Relay::warm(gateway, &enb, &pgw)?);
    site.access.near.set("address 02:00:00:00:88:01")?;
    enb.gateway_mac = site.access.near.mac()?;
    for (from, to, (local, remote)) in [(&pgw, &enb, down), (&enb, &pgw, up)] {
        Relay {
            gateway,
            from,
            to,
            local,
            remote,
        }
        .wait_for_recovery()?;
    }
    Ok(())
}

fn follows_the_mtu(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, enb) = (site.core.v4(2)?, site.access.v4(2)?);
    let relay = Relay::warm(&site.gateway, &pgw, &enb)?;
    for (change, longest) in [
        ("link set access mtu 1300", 1300),
        ("link set access mtu 1500", 1436),
        ("route add 10.1.0.2 dev access mtu 1004", 1004),
        ("route delete 10.1.0.2", 1436),
    ] {
        site.gateway.netns.ip(change)?;
        // Generic XDP drops what is over the device's MTU until the gateway has heard of it.
        wait_until("the gateway to see the MTU", || {
            let mtu = if longest == 1436 { 1500 } else { longest };
            Ok(site.gateway.peer(enb.address)?.mtu == Some(mtu as u32))
        })?;
        relay.wait_for_path(Path::Xdp)?;
        let path = if longest == 1436 {
            Path::Xdp
        } else {
            Path::Slow
        };
        assert_eq!(relay.carry_sizes(path, &[1400])?[0].mtu, longest);
    }
    Ok(())
}

fn finds_the_ports_of_a_bridge(mode: XdpMode) -> Result<()> {
    let host = site::host()?;
    host.ip("link add br0 address 02:00:00:00:0b:01 type bridge")?;
    let port = |name| -> Result<_> {
        let port = Segment::bare(&host, name, Side::Access, 1, Veth::default())?;
        port.near.set("master br0")?;
        Ok(port)
    };
    let (mut left, mut right) = (port("left")?, port("right")?);
    left.stack("br0")?;
    right.near = left.near.clone();
    let core = Segment::new(&host, "core", Side::Core, 2, Veth::default())?;
    let gateway = site::start(&host, mode, &format!("{SIGNALLING} {USER_PLANE}"))?;
    assert_eq!(gateway.interfaces()?, ["core", "left", "right"]);
    let pgw = core.v4(2)?;
    for enb in [left.v4(2)?, right.v4(3)?, right.v6(3)?] {
        assert_fast_both_ways(&gateway, &enb, &pgw)?;
    }
    Ok(())
}

fn a_bridge_port_that_does_not_forward_relays_nothing(mode: XdpMode) -> Result<()> {
    let host = site::host()?;
    host.ip("link add br0 address 02:00:00:00:0b:01 type bridge")?;
    let [mut active, blocked] = ["active", "blocked"]
        .map(|name| Segment::bare(&host, name, Side::Access, 1, Veth::default()))
        .map(Result::unwrap);
    active.near.set("master br0")?;
    blocked.near.set("master br0")?;
    active.stack("br0")?;
    let set_state = |state| host.ip(&format!("link set blocked type bridge_slave state {state}"));
    let (listening, forwarding) = (1, 3);
    set_state(listening)?;
    let core = Segment::new(&host, "core", Side::Core, 2, Veth::default())?;
    let gateway = site::start(&host, mode, &format!("{SIGNALLING} {USER_PLANE}"))?;
    let (enb, pgw) = (active.v4(2)?, core.v4(2)?);
    let (relay, copy) = (
        Relay::warm(&gateway, &enb, &pgw)?,
        enb.also_on(&blocked.far)?,
    );
    copy.send(&relay.packet(1, 100))?;
    relay.carry_sizes(Path::Xdp, &[200, 300])?;
    assert_eq!(pgw.unread()?, []);
    set_state(forwarding)?;
    Relay {
        from: &copy,
        ..relay
    }
    .wait_for_recovery()
}

fn reaches_a_peer_on_a_sibling_macvlan(mode: XdpMode) -> Result<()> {
    let (host, container) = (site::host()?, Netns::new()?);
    let mut access = Segment::bare(&host, "access", Side::Access, 1, Veth::default())?;
    host.ip(&format!(
        "link add upper link access type macvlan mode bridge
         link add sibling link access type macvlan mode bridge
         link set sibling netns {}",
        container.path()
    ))?;
    access.stack("upper")?;
    let sibling = Link::open(&container, "sibling")?;
    sibling.set_up(true)?;
    sibling.wait_until_running()?;
    let core = Segment::new(&host, "core", Side::Core, 2, Veth::default())?;
    // From port 2152 the kernel would leave the checksums unfinished, and the peer reads frames.
    let args = format!("{SIGNALLING} {USER_PLANE} --fixed-source-port=false");
    let gateway = site::start(&host, mode, &args)?;
    let own = ("10.1.0.1", access.near.mac()?);
    let (enb, pgw) = (
        Peer::new(&sibling, "10.1.0.9/24", Side::Access, own)?,
        core.v4(2)?,
    );
    let down = Relay::cold(&gateway, &pgw, &enb)?;
    down.carry_sizes(Path::Slow, &[64, 1400])?;
    let up = Relay::cold(&gateway, &enb, &pgw)?;
    up.deliver(&up.packet(1, 1400))?;
    assert_eq!(
        gateway.peer(enb.address)?.slow_reason.as_deref(),
        Some("sibling")
    );
    assert!(gateway.attachment()?.slow_path.concat().contains("macvlan"));
    // A peer on the wire stays in XDP.
    assert_fast_both_ways(&gateway, &access.v4(2)?, &pgw)?;
    down.switch(&enb)?;
    down.expect(&pgw.datagram(gtpu::end_marker(down.local)))
        .map(drop)
}

fn works_on_a_macvlan(mode: XdpMode) -> Result<()> {
    let host = site::host()?;
    let mut access = Segment::bare(&host, "access", Side::Access, 1, Veth::default())?;
    host.ip("link add upper link access type macvlan")?;
    access.stack("upper")?;
    let core = Segment::new(&host, "core", Side::Core, 2, Veth::default())?;
    let gateway = site::start(&host, mode, &format!("{SIGNALLING} {USER_PLANE}"))?;
    assert_fast_both_ways(&gateway, &access.v4(2)?, &core.v4(2)?)
}

fn serves_addresses_on_loopback_through_named_interfaces(mode: XdpMode) -> Result<()> {
    let (host, access, core) = site::links()?;
    host.ip("address add 10.7.0.1/32 dev lo")?;
    let args = "--s1u 10.7.0.1 --s5u 10.7.0.1 --interface access --interface core";
    let gateway = site::start(&host, mode, &format!("{SIGNALLING} {args}"))?;
    let (mut enb, mut pgw) = (access.v4(2)?, core.v4(2)?);
    for peer in [&mut enb, &mut pgw] {
        peer.link
            .netns
            .ip(&format!("route add 10.7.0.1 via {}", peer.gateway))?;
        peer.gateway = "10.7.0.1".parse()?;
    }
    assert_fast_both_ways(&gateway, &enb, &pgw)
}
