//! An eNodeB behind nftables: a stateful firewall, a NAT, and a NAT that changes the port.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{Netns, Veth, wait_for, wait_until},
    tunnel::Side,
    wire::{
        Teid,
        gtpu::{self, PORT, kind},
    },
};
use sgw_tests::rig::{Commands, Datagram, Path, Peer, Relay, user_packet};

use crate::site::Site;

in_both_modes!(
    downlink_passes_a_stateful_firewall,
    downlink_passes_a_nat,
    downlink_follows_a_nat_that_changes_the_port,
    the_source_port_of_uplink_alone_moves_no_downlink,
);

const GATEWAY: &str = "10.1.0.1:2152";
const ROUTER: &str = "10.1.0.2";
const ENB: &str = "192.168.7.2";
const REMOTE: Teid = Teid(0x7001);

/// A gateway whose access link leads to a router. The router admits only answers to what the
/// eNodeB behind it has sent.
struct Cell {
    site: Site,
    pgw: Peer,
    enb: UdpSocket,
    /// The eNodeB's address in its F-TEID.
    address: IpAddr,
    uplink: Teid,
    downlink: Teid,
}

impl Cell {
    /// `translation` is the statement for what leaves the router towards the gateway.
    fn new(mode: XdpMode, flags: &str, address: &str, translation: &str) -> Result<Self> {
        let (site, home) = (Site::with(mode, flags)?, Netns::new()?);
        let router = &site.access.far.netns;
        let (inside, enb) = Veth::default().connect((router, "inside"), (&home, "eth0"))?;
        site.access.far.add_address(format!("{ROUTER}/24"))?;
        inside.add_address("192.168.7.1/24")?;
        enb.add_address(format!("{ENB}/24"))?;
        home.ip("route add default via 192.168.7.1")?;
        (site.gateway.netns).ip(&format!("route add {ENB} via {ROUTER}"))?;
        router.sysctl("net/ipv4/ip_forward", "1")?;
        nft(
            router,
            &format!(
                "add table ip t; \
                 add chain ip t out {{ type nat hook postrouting priority 100; }}; \
                 add rule ip t out oifname eth0 meta l4proto udp {translation}; \
                 add chain ip t own {{ type filter hook input priority 0; policy drop; }}; \
                 add chain ip t wall {{ type filter hook forward priority 0; policy drop; }}; \
                 add rule ip t wall iifname inside accept; \
                 add rule ip t wall ct state established accept"
            ),
        )?;
        let (pgw, address) = (site.core.v4(2)?, address.parse()?);
        let enb = home.udp((ENB.parse::<IpAddr>()?, PORT))?;
        enb.set_read_timeout(Some(Duration::from_millis(50)))?;
        let gateway = &site.gateway;
        Ok(Self {
            uplink: gateway.add_tunnel(Side::Access, (Side::Core, pgw.address), Teid(1))?,
            downlink: gateway.add_tunnel(Side::Core, (Side::Access, address), REMOTE)?,
            site,
            pgw,
            enb,
            address,
        })
    }

    /// The next message for the eNodeB, if one comes soon. The eNodeB answers Echo Requests.
    fn poll(&self) -> Result<Option<Vec<u8>>> {
        let mut buffer = [0; 2048];
        while let Ok((length, from)) = self.enb.recv_from(&mut buffer) {
            ensure!(from == GATEWAY.parse::<SocketAddr>()?, "sent from {from}");
            let message = gtpu::Packet::parse(&buffer[..length])?;
            if message.kind() != kind::ECHO_REQUEST {
                return Ok(Some(message.bytes().into()));
            }
            let response = gtpu::echo_response(message.sequence().unwrap_or(0));
            self.enb.send_to(&response, from)?;
        }
        Ok(None)
    }

    fn receive(&self) -> Result<Vec<u8>> {
        wait_for("a message for the eNodeB", || self.poll())
    }

    fn downlink(&self, number: u32) -> Datagram {
        (self.pgw).datagram(gtpu::g_pdu(self.downlink, &user_packet(number, 200)))
    }

    /// Sends in both directions until downlink arrives, and reads all of it.
    fn connect(&self) -> Result<()> {
        wait_until("downlink to reach the eNodeB", || {
            let uplink = gtpu::g_pdu(self.uplink, &user_packet(0, 64));
            self.enb.send_to(&uplink, GATEWAY)?;
            self.pgw.receive()?;
            self.pgw.send(&self.downlink(0))?;
            Ok(self.poll()?.is_some())
        })?;
        self.pgw.send(&self.downlink(1))?;
        while self.receive()? != gtpu::g_pdu(REMOTE, &user_packet(1, 200)) {}
        Ok(())
    }

    /// Downlink on both paths, an Error Indication, Echo and an End Marker must all arrive.
    fn assert_everything_arrives(&self) -> Result<()> {
        let gateway = &self.site.gateway;
        let slow = self.downlink(2).fragmented();
        for (sent, in_xdp) in [(self.downlink(2), true), (slow, false)] {
            wait_until("downlink to take each path", || {
                let before = gateway.stats()?;
                self.pgw.send(&sent)?;
                assert_eq!(self.receive()?, gtpu::g_pdu(REMOTE, &user_packet(2, 200)));
                Ok((gateway.stats()?.xdp_packets > before.xdp_packets) == in_xdp)
            })?;
        }
        let stray = gtpu::g_pdu(Teid(!self.uplink.0), &user_packet(0, 64));
        self.enb.send_to(&stray, GATEWAY)?;
        assert_eq!(self.receive()?[1], kind::ERROR_INDICATION);
        wait_until("the eNodeB to answer Echo", || {
            assert_eq!(self.poll()?, None);
            Ok(gateway.peer(self.address)?.answers_echo == Some(true))
        })?;
        gateway.switch_tunnel(self.downlink, self.address, Teid(REMOTE.0 + 1))?;
        assert_eq!(self.receive()?, gtpu::end_marker(REMOTE));
        Ok(())
    }
}

fn nft(netns: &Netns, rules: &str) -> Result<()> {
    let done = netns.command("nft").arg(rules).output()?;
    ensure!(done.status.success(), "{done:?}");
    Ok(())
}

fn downlink_passes_a_stateful_firewall(mode: XdpMode) -> Result<()> {
    let cell = Cell::new(mode, "--gtpu-echo-interval 1s", ENB, "accept")?;
    cell.connect()?;
    cell.assert_everything_arrives()
}

fn downlink_passes_a_nat(mode: XdpMode) -> Result<()> {
    let cell = Cell::new(mode, "", ROUTER, "masquerade")?;
    // The first packet opens the way, and no downlink is lost.
    let uplink = gtpu::g_pdu(cell.uplink, &user_packet(0, 64));
    cell.enb.send_to(&uplink, GATEWAY)?;
    cell.pgw.receive()?;
    cell.assert_everything_arrives()
}

fn downlink_follows_a_nat_that_changes_the_port(mode: XdpMode) -> Result<()> {
    let mut cell = Cell::new(mode, "", ROUTER, "masquerade to :40000-40009")?;
    cell.connect()?;
    // The next process knows the port without any uplink.
    cell.site.gateway.restart()?;
    cell.pgw.send(&cell.downlink(3))?;
    assert_eq!(cell.receive()?, gtpu::g_pdu(REMOTE, &user_packet(3, 200)));

    // In another conntrack zone the router knows no flow, as after a reboot.
    nft(
        &cell.site.access.far.netns,
        "flush chain ip t out; \
         add rule ip t out oifname eth0 meta l4proto udp masquerade to :50000-50009; \
         add chain ip t zone { type filter hook prerouting priority -300; }; \
         add rule ip t zone udp dport 2152 udp sport 2152 ct zone set 1; \
         add rule ip t zone udp dport 40000-50009 ct zone set 1",
    )?;
    cell.connect()?;
    cell.assert_everything_arrives()
}

/// An eNodeB may send from any port, and a stranger may forge its address.
fn the_source_port_of_uplink_alone_moves_no_downlink(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, enb) = (site.core.v4(2)?, site.access.v4(2)?);
    let up = Relay::warm(&site.gateway, &enb, &pgw)?;
    let down = Relay::warm(&site.gateway, &pgw, &enb)?;
    let from_other_port = |message| Datagram {
        source: (enb.address, 41_000).into(),
        ..enb.datagram(message)
    };
    let request = wait_for("an Echo Request to the uplink's port", || {
        up.deliver(&from_other_port(up.packet(1, 64).payload))?;
        let seen = enb.poll_any(Duration::from_millis(50))?;
        Ok(seen.filter(|it| it.destination.port() == 41_000))
    })?;
    let sequence = gtpu::Packet::parse(&request.payload)?.sequence();
    let sequence = sequence.expect("an Echo Request has a sequence number");
    // After one wrong guess, the right number comes too late.
    for guess in [!sequence, sequence] {
        enb.send(&from_other_port(gtpu::echo_response(guess)))?;
    }
    wait_until("the gateway to read the responses", || {
        Ok(site.gateway.peer(enb.address)?.answers_echo == Some(true))
    })?;
    down.carry(Path::Slow, &[down.packet(1, 200).fragmented()])?;
    down.wait_for_path(Path::Xdp)
}
