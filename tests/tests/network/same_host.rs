//! `--same-host-pgw`: a PGW-U that is an ordinary UDP socket in the gateway's own namespace.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result};
use sgw::{
    datapath::XdpMode,
    lab::{Gateway, Netns, TIMEOUT, messages::find_fteid, wait_until},
    wire::{
        Teid,
        gtpu::{self, PORT, kind},
        gtpv2::{Fteid, InterfaceType, MessageType},
    },
};
use sgw_tests::{
    Tshark,
    rig::{Checksum, Commands, Core, Path, Peer, Session, user_packet},
};

use crate::site::{self, Segment};

in_both_modes!(
    xdp_relays_both_ways_wherever_on_the_host_the_pgw_is,
    what_xdp_punts_reaches_the_slow_path,
    the_pair_outlives_the_process_and_goes_with_detach,
);

const AT_PGW: Teid = Teid(0x7007);
const AT_ENB: Teid = Teid(0xe0b1);
const ON_LOOPBACK: &str = "--s11 127.0.0.3 --s5c 127.0.0.3 --s1u 10.1.0.1 --s5u 127.0.0.6";
const ON_LINKS: &str = "--s11 127.0.0.3 --s5c 10.2.0.1 --s1u 10.1.0.1 --s5u 10.2.0.1 --s5u fd02::1";

struct Host {
    netns: Netns,
    gateway: Gateway,
    enb: Peer,
    access: Segment,
    core: Segment,
    /// The network's settings before the start.
    before: String,
}

impl Host {
    /// It forwards and filters strictly, as a host with a PGW may.
    fn new(mode: XdpMode, flags: &str) -> Result<Self> {
        let (netns, access, core) = site::links()?;
        netns.sysctl("net/ipv4/ip_forward", "1")?;
        netns.sysctl("net/ipv4/conf/all/rp_filter", "1")?;
        core.near.add_address("10.2.0.7/24")?;
        core.near.add_address("fd02::7/64")?;
        let before = network_settings(&netns)?;
        Ok(Self {
            gateway: site::start(&netns, mode, &format!("{flags} --same-host-pgw"))?,
            enb: access.v4(2)?,
            netns,
            access,
            core,
            before,
        })
    }

    /// An MME on loopback, and a PGW-C at this address of the namespace.
    fn nodes(&self, pgw: (&Netns, &str)) -> Result<Core> {
        let mme = (&self.netns, "127.0.0.2".parse()?);
        Core::new("127.0.0.3", mme, (pgw.0, pgw.1.parse()?))
    }

    /// Makes a session whose PGW-U is at `address`, with no eNodeB yet.
    fn bearer<'a>(&'a self, nodes: &'a Core, at: (&Netns, &str)) -> Result<Bearer<'a>> {
        let address: IpAddr = at.1.parse()?;
        let pgw = at.0.udp((address, PORT))?;
        pgw.set_read_timeout(Some(TIMEOUT))?;
        let far = Fteid::new(InterfaceType::S5U_PGW, AT_PGW, address);
        let session = nodes.create_session(9, far)?;
        let (enb, downlink) = (&self.enb, session.downlink);
        Ok(Bearer {
            enb,
            pgw,
            session,
            downlink,
        })
    }
}

fn network_settings(netns: &Netns) -> Result<String> {
    let routes = netns.ip("route show table all\nrule show")?;
    let lasting = routes
        .lines()
        .filter(|line| !line.contains("fe80") && !line.contains("ff00"));
    let localnet = netns.run(|| {
        let read = |name| {
            std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/route_localnet"))
        };
        Ok([read("all")?, read("default")?, read("lo")?, read("access")?].concat())
    })?;
    Ok(lasting.chain([&*localnet]).collect::<Vec<_>>().join("\n"))
}

struct Bearer<'a> {
    enb: &'a Peer,
    pgw: UdpSocket,
    session: Session<'a>,
    /// The gateway's F-TEID, as the PGW knows it.
    downlink: Fteid,
}

impl Bearer<'_> {
    fn connect(&self, enb: &Peer) -> Result<()> {
        let fteid = Fteid::new(InterfaceType::S1U_ENODEB, AT_ENB, enb.address);
        self.session.modify(fteid)
    }

    fn gateway(&self) -> Result<SocketAddr> {
        let is_v4 = self.pgw.local_addr()?.is_ipv4();
        let address = self.downlink.addresses().find(|it| it.is_ipv4() == is_v4);
        Ok((address.context("no address in the PGW's family")?, PORT).into())
    }

    /// The PGW's next message but for Echo Requests, which must be from the address that it knows.
    fn at_pgw(&self) -> Result<Vec<u8>> {
        let mut buffer = [0; 2048];
        loop {
            let (length, source) = self.pgw.recv_from(&mut buffer)?;
            assert_eq!(source.ip(), self.gateway()?.ip());
            if buffer[1] != kind::ECHO_REQUEST {
                return Ok(buffer[..length].to_vec());
            }
        }
    }

    fn send_down(&self, number: u32, size: usize) -> Result<()> {
        let message = gtpu::g_pdu(self.downlink.teid, &user_packet(number, size));
        Ok(self.pgw.send_to(&message, self.gateway()?).map(drop)?)
    }

    fn expect_down(&self, enb: &Peer, number: u32, size: usize) -> Result<()> {
        let arrived = enb.receive()?;
        assert_eq!(
            arrived.payload,
            gtpu::g_pdu(AT_ENB, &user_packet(number, size))
        );
        assert_eq!(arrived.source.ip(), enb.gateway);
        assert_eq!(arrived.checksum, Checksum::Valid);
        Ok(())
    }

    /// One packet each way.
    fn exchange(&self, number: u32, size: usize) -> Result<()> {
        let packet = user_packet(number, size);
        let uplink = gtpu::g_pdu(self.session.uplink.teid, &packet);
        self.enb.send(&self.enb.datagram(uplink))?;
        assert_eq!(self.at_pgw()?, gtpu::g_pdu(AT_PGW, &packet));
        self.send_down(number, size)?;
        self.expect_down(self.enb, number, size)
    }

    /// Once the next hops are resolved, no packet may take the slow path.
    fn expect_xdp(&self, gateway: &Gateway) -> Result<()> {
        wait_until("both directions to reach XDP", || {
            let before = gateway.stats()?;
            self.exchange(0, 100)?;
            Ok(gateway.xdp_share(&before, 2)? == 2)
        })?;
        let before = gateway.stats()?;
        (0..50).try_for_each(|number| self.exchange(number, 64 + 28 * number as usize))?;
        gateway.expect_path(&before, Path::Xdp, 100)
    }
}

fn xdp_relays_both_ways_wherever_on_the_host_the_pgw_is(mode: XdpMode) -> Result<()> {
    let host = Host::new(mode, ON_LINKS)?;
    let nodes = host.nodes((&host.netns, "127.0.0.4"))?;
    for address in ["127.0.0.7", "10.2.0.7", "fd02::7"] {
        let bearer = host.bearer(&nodes, (&host.netns, address))?;
        bearer.connect(&host.enb)?;
        bearer.expect_xdp(&host.gateway)?;
    }
    assert!(
        nodes
            .pgw
            .history(MessageType::MODIFY_BEARER_REQUEST)
            .is_empty()
    );
    Tshark::of(&host.enb.frames()).assert_well_formed();
    Ok(())
}

#[test]
fn a_pgw_gets_the_address_that_its_user_plane_can_reach() -> Result<()> {
    let host = Host::new(XdpMode::Native, ON_LINKS)?;
    host.core.far.add_address("10.2.0.2/24")?;
    let (here, there) = (
        (&host.netns, "10.2.0.7"),
        (&host.core.far.netns, "10.2.0.2"),
    );
    for control in [here, there] {
        let nodes = host.nodes(control)?;
        for user in [here, there] {
            let mut bearer = host.bearer(&nodes, user)?;
            if control.1 != user.1 {
                let request = nodes.pgw.expect(MessageType::MODIFY_BEARER_REQUEST)?;
                let mut contexts = request.bearers();
                let new = contexts.find_map(|(_, ies)| find_fteid(ies, InterfaceType::S5U_SGW));
                bearer.downlink = new.context("no S5-U F-TEID")?;
            }
            let is_s5u = bearer.downlink.v4 == Some([10, 2, 0, 1].into());
            assert_eq!(is_s5u, user.1 == there.1);
            bearer.connect(&host.enb)?;
            bearer.expect_xdp(&host.gateway)?;
        }
    }
    Ok(())
}

#[test]
fn an_enodeb_on_loopback_is_served_by_the_slow_path() -> Result<()> {
    let flags = ON_LOOPBACK.replace("10.1.0.1", "127.0.0.6");
    let host = Host::new(XdpMode::Native, &flags)?;
    let nodes = host.nodes((&host.netns, "127.0.0.4"))?;
    let bearer = host.bearer(&nodes, (&host.netns, "127.0.0.7"))?;
    let enb = host.netns.udp(([127, 0, 0, 2], PORT))?;
    enb.set_read_timeout(Some(TIMEOUT))?;
    let fteid = Fteid::new(InterfaceType::S1U_ENODEB, AT_ENB, enb.local_addr()?.ip());
    bearer.session.modify(fteid)?;
    let (packet, mut buffer) = (user_packet(1, 1400), [0; 2048]);
    bearer.send_down(1, 1400)?;
    let (length, gateway) = enb.recv_from(&mut buffer)?;
    assert_eq!(buffer[..length], gtpu::g_pdu(AT_ENB, &packet));
    enb.send_to(&gtpu::g_pdu(bearer.session.uplink.teid, &packet), gateway)?;
    assert_eq!(bearer.at_pgw()?, gtpu::g_pdu(AT_PGW, &packet));
    Ok(())
}

fn what_xdp_punts_reaches_the_slow_path(mode: XdpMode) -> Result<()> {
    let flags = format!("{ON_LOOPBACK} --allow-s5u 127.0.0.7");
    let host = Host::new(mode, &flags)?;
    assert_eq!(host.gateway.attachment()?.slow_path, [""; 0]);
    let nodes = host.nodes((&host.netns, "127.0.0.4"))?;
    let bearer = host.bearer(&nodes, (&host.netns, "127.0.0.7"))?;
    (0..100).try_for_each(|number| bearer.send_down(number, 500))?;
    bearer.connect(&host.enb)?;
    (0..100).try_for_each(|number| bearer.expect_down(&host.enb, number, 500))?;
    bearer.send_down(100, 20_000)?;
    bearer.expect_down(&host.enb, 100, 20_000)?;

    (bearer.pgw).send_to(&gtpu::echo_request(5), bearer.gateway()?)?;
    assert_eq!(bearer.at_pgw()?, gtpu::echo_response(5));
    let stray = gtpu::g_pdu(Teid(9), &user_packet(0, 64));
    bearer.pgw.send_to(&stray, bearer.gateway()?)?;
    let indication = gtpu::error_indication(Teid(9), bearer.gateway()?.ip(), PORT);
    assert_eq!(bearer.at_pgw()?, indication);
    let before = host.gateway.stats()?;
    let unlisted = host.netns.udp(([127, 0, 0, 8], PORT))?;
    unlisted.send_to(&stray, bearer.gateway()?)?;
    host.gateway.expect_drops(&before, "not_allowed", 1)?;
    bearer.expect_xdp(&host.gateway)?;

    let target = host.access.v4(3)?;
    bearer.connect(&target)?;
    assert_eq!(host.enb.receive()?.payload, gtpu::end_marker(AT_ENB));
    bearer.send_down(101, 100)?;
    bearer.expect_down(&target, 101, 100)?;
    assert!(host.enb.poll(Duration::ZERO)?.is_none());
    Ok(())
}

fn the_pair_outlives_the_process_and_goes_with_detach(mode: XdpMode) -> Result<()> {
    let mut host = Host::new(mode, ON_LOOPBACK)?;
    let unstarted = Gateway::new(sgw_tests::sgw(), &host.netns, "")?;
    let mut gateway = std::mem::replace(&mut host.gateway, unstarted);
    let nodes = host.nodes((&host.netns, "127.0.0.4"))?;
    let bearer = host.bearer(&nodes, (&host.netns, "127.0.0.7"))?;
    bearer.connect(&host.enb)?;
    bearer.expect_xdp(&gateway)?;
    let known = bearer.gateway()?.ip().to_string();
    assert!(gateway.output("status")?.contains(&known));
    assert!(gateway.output("tunnels")?.contains(&known));
    gateway.kill();
    bearer.exchange(1, 1000)?;

    let args = gateway.args.clone();
    gateway.args.retain(|arg| arg != "--same-host-pgw");
    assert!(gateway.start().is_err());
    assert!(gateway.log_tail().contains("needs --same-host-pgw"));
    gateway.args = args;
    gateway.start()?;
    assert!(gateway.attachment()?.took_over);
    bearer.expect_xdp(&gateway)?;

    gateway.output("detach")?;
    let links = host.netns.ip("link show")?;
    assert!(!links.contains("sgw-") && !links.contains("xdp"), "{links}");
    assert_eq!(network_settings(&host.netns)?, host.before);
    // As after a reboot, the stored sessions find a new pair with the same address.
    gateway.restart()?;
    bearer.expect_xdp(&gateway)
}
