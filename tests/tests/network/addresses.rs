//! Addresses that differ from those on the packets: the gateway behind one-to-one NAT, and peers
//! that send from another address than the one in their F-TEID.

use std::{
    net::{IpAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{
        Link, Netns, Tap, Veth,
        messages::{self, CreateSession, NewBearer},
        wait_for, wait_until,
    },
    tunnel::Endpoint,
    wire::{
        Teid,
        gtpu::{self, PORT, kind},
        gtpv2::{
            self, Cause, Ebi, Flag, FqCsid, Fteid, Header, IeType, Indication, InterfaceType,
            Message, MessageType, Paa, Recovery, Sequence, build,
            instance::{MME_FQ_CSID, SENDER_FTEID},
        },
    },
};
use sgw_tests::{
    Tshark,
    rig::{Commands, Core, Path, user_packet},
};

use crate::site::{self, Segment, Site};

in_both_modes!(
    serves_from_behind_one_to_one_nat,
    an_error_indication_counts_from_either_address,
    follows_peers_that_send_from_another_address,
);

/// A public network, in which a router translates host 1 to the gateway's address on a segment.
/// The nodes are host 2, and have no route to the gateway's own address.
struct Public {
    link: Link,
    gateway: IpAddr,
    node: IpAddr,
    user_plane: UdpSocket,
}

impl Public {
    fn beyond(segment: &Segment, private: &str, public: &str) -> Result<Self> {
        let router = &segment.far.netns;
        let (outside, link) =
            Veth::default().connect((router, "outside"), (&Netns::new()?, "eth0"))?;
        segment.far.add_address(format!("{private}.2/24"))?;
        outside.add_address(format!("{public}.1/24"))?;
        link.add_address(format!("{public}.2/24"))?;
        (segment.near.netns).ip(&format!("route add {public}.0/24 via {private}.2"))?;
        router.sysctl("net/ipv4/ip_forward", "1")?;
        let rules = format!(
            "add table ip t; \
             add chain ip t in {{ type nat hook prerouting priority -100; }}; \
             add rule ip t in ip daddr {public}.1 dnat to {private}.1; \
             add chain ip t out {{ type nat hook postrouting priority 100; }}; \
             add rule ip t out ip saddr {private}.1 snat to {public}.1"
        );
        let done = router.command("nft").arg(rules).output()?;
        ensure!(done.status.success(), "{done:?}");
        let node: IpAddr = format!("{public}.2").parse()?;
        let user_plane = link.netns.udp((node, PORT))?;
        user_plane.set_read_timeout(Some(Duration::from_millis(100)))?;
        Ok(Self {
            link,
            gateway: format!("{public}.1").parse()?,
            node,
            user_plane,
        })
    }

    /// Sends a packet into the tunnel `to` until a message of this type comes to `receiver`.
    fn send(&self, to: Fteid, receiver: &Self, expected: u8) -> Result<Vec<u8>> {
        wait_for("a GTP-U message", || {
            let packet = gtpu::g_pdu(to.teid, &user_packet(1, 100));
            self.user_plane.send_to(&packet, (to.address(), PORT))?;
            let mut buffer = [0; 2048];
            while let Ok(length) = receiver.user_plane.recv(&mut buffer) {
                if buffer[1] == expected {
                    return Ok(Some(buffer[..length].to_vec()));
                }
            }
            Ok(None)
        })
    }
}

fn serves_from_behind_one_to_one_nat(mode: XdpMode) -> Result<()> {
    let (host, access, core) = site::links()?;
    let radio = Public::beyond(&access, "10.1.0", "198.51.100")?;
    let home = Public::beyond(&core, "10.2.0", "203.0.113")?;
    let flags = "--s11 10.1.0.1 --s1u 10.1.0.1 --s5c 10.2.0.1 --s5u 10.2.0.1 \
                 --advertise-s11 198.51.100.1 --advertise-s1u 198.51.100.1 \
                 --advertise-s5c 203.0.113.1 --advertise-s5u 203.0.113.1";
    let gateway = site::start(&host, mode, flags)?;
    let taps = [Tap::on(&radio.link)?, Tap::on(&home.link)?];
    let nodes = Core::new(
        "198.51.100.1",
        (&radio.link.netns, radio.node),
        (&home.link.netns, home.node),
    )?;
    let session =
        nodes.create_session(9, Fteid::new(InterfaceType::S5U_PGW, Teid(5), home.node))?;
    session.modify(Fteid::new(InterfaceType::S1U_ENODEB, Teid(6), radio.node))?;

    for (from, tunnel, to, teid) in [
        (&radio, session.uplink, &home, 5),
        (&home, session.downlink, &radio, 6),
    ] {
        let relayed = from.send(tunnel, to, kind::G_PDU)?;
        assert_eq!(relayed, gtpu::g_pdu(Teid(teid), &user_packet(1, 100)));
        let unknown = Fteid {
            teid: Teid(!tunnel.teid.0),
            ..tunnel
        };
        let indication = from.send(unknown, from, kind::ERROR_INDICATION)?;
        let named = gtpu::Packet::parse(&indication)?.errored_tunnel();
        assert_eq!(named, Some((unknown.teid, from.gateway)));
    }
    for (tap, public) in taps.iter().zip([radio.gateway, home.gateway]) {
        let seen = Tshark::of(&tap.drain()?);
        seen.assert_well_formed();
        let with = |filter: &str| seen.count(&format!("ip.src == {public} && {filter}"));
        assert!(with(&format!("gtpv2.f_teid_ipv4 == {public}")) > 0);
        assert!(with(&format!("gtp.gsn_ipv4 == {public}")) > 0);
        assert_eq!(
            with("(gtpv2.f_teid_ipv4 == 10.0.0.0/8 || gtp.gsn_ipv4 == 10.0.0.0/8)"),
            0
        );
    }
    assert!(
        gateway
            .sgw("status")?
            .contains("10.1.0.1, advertised as 198.51.100.1")
    );
    let tunnels = gateway.sgw("tunnels")?;
    assert!(
        tunnels.contains(&format!("203.0.113.1/{}", session.downlink.teid)),
        "{tunnels}"
    );
    Ok(())
}

fn an_error_indication_counts_from_either_address(mode: XdpMode) -> Result<()> {
    let site = Site::with(mode, "--allow-s1u 10.1.0.0/25")?;
    let (nodes, pgw) = (crate::bearers::local_core(&site)?, site.core.v4(2)?);
    let [enb, other, outsider] = [site.access.v4(2)?, site.access.v4(3)?, site.access.v4(200)?];
    let private: IpAddr = "192.168.7.2".parse()?;
    // The sender, and the address in the IE. srsENB has no IEs.
    for (sender, named) in [
        (&other, Some(enb.address)),
        (&enb, Some(private)),
        (&enb, None),
    ] {
        let (session, _, down) = nodes.attach(&site.gateway, 9, (&enb, &pgw))?;
        down.wait_for_path(Path::Xdp)?;
        let indication = |named| match named {
            Some(named) => gtpu::error_indication(down.remote, named, PORT),
            None => gtpu::build(kind::ERROR_INDICATION, down.remote, Some(0), &[], &[]),
        };

        let drops = site.gateway.drops()?;
        outsider.send(&outsider.datagram(indication(Some(enb.address))))?;
        other.send(&other.datagram(indication(Some(private))))?;
        other.send(&other.datagram(indication(None)))?;
        wait_until("three drops", || Ok(site.gateway.drops()? == drops + 3))?;
        down.deliver(&down.packet(1, 100))?;

        sender.send(&sender.datagram(indication(named)))?;
        let page = nodes.mme.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
        assert_eq!(page.cause(), Some(Cause::ERROR_INDICATION_RECEIVED));
        let accept = Cause::REQUEST_ACCEPTED;
        (nodes.mme).respond(&page, session.control.teid, |it| _ = it.put(0, accept))?;
    }
    Ok(())
}

/// A GTP-C socket of a peer on the gateway's loopback interface.
struct Socket(UdpSocket);

impl Socket {
    fn new(site: &Site, address: IpAddr) -> Result<Self> {
        let socket = site.gateway.netns.udp((address, gtpv2::PORT))?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self(socket))
    }

    fn send(&self, header: Header, fill: impl FnOnce(&mut gtpv2::Builder<'_>)) -> Result<()> {
        self.0
            .send_to(&build(header, fill), ("127.0.0.1", gtpv2::PORT))?;
        Ok(())
    }

    fn receive(&self, kind: MessageType) -> Result<Vec<u8>> {
        let mut buffer = [0; 2048];
        loop {
            let length = self
                .0
                .recv(&mut buffer)
                .with_context(|| format!("no {kind}"))?;
            if buffer[1] == kind.0 {
                return Ok(buffer[..length].to_vec());
            }
        }
    }
}

/// The MME names no PGW, and both peers send from one address and name another.
fn follows_peers_that_send_from_another_address(mode: XdpMode) -> Result<()> {
    let site = Site::with(mode, "--pgw 127.0.0.9 --pgw Internet=127.0.0.20")?;
    let tap = Tap::on(&Link::open(&site.gateway.netns, "lo")?)?;
    let local = |host: u8| IpAddr::from([127, 0, 0, host]);
    let (mme, pgw, named_pgw) = (
        Socket::new(&site, local(10))?,
        Socket::new(&site, local(20))?,
        Socket::new(&site, local(21))?,
    );
    let sender = Fteid::new(InterfaceType::S11_MME, Teid(1), local(11));
    let control = Fteid::new(InterfaceType::S5C_PGW, Teid(2), local(21));
    let user = Fteid::new(InterfaceType::S5U_PGW, Teid(3), site.core.v4(2)?.address);
    let header = |kind, sequence| Header::new(kind, Teid(0), Sequence(sequence));
    let create = MessageType::CREATE_SESSION_REQUEST;

    // The second session shows that the PGW has restarted.
    for number in [1, 2] {
        let bearers = [NewBearer::new(Ebi(5), 9)];
        let attach = CreateSession::attach(
            messages::imsi(number.into()),
            sender,
            [0; 4].into(),
            &bearers,
        );
        mme.send(header(create, number.into()), |it| {
            messages::create_session(it, &attach)
        })?;
        let request = pgw.receive(create)?;
        let request = Message::parse(&request)?;
        let Endpoint { teid, .. } =
            messages::endpoint(request.get(SENDER_FTEID).context("no F-TEID")?);
        let response = Header::new(
            MessageType::CREATE_SESSION_RESPONSE,
            teid,
            request.header.sequence,
        );
        pgw.send(response, |it| {
            messages::session_created(
                it,
                control,
                Paa::ipv4([10, 45, 0, 2].into()),
                &[(Ebi(5), user)],
            );
            it.put(0, Recovery(number));
        })?;
        mme.receive(MessageType::CREATE_SESSION_RESPONSE)?;
    }
    named_pgw.send(header(MessageType::ECHO_REQUEST, 1), |it| {
        _ = it.put(0, Recovery(2))
    })?;
    named_pgw.receive(MessageType::ECHO_RESPONSE)?;
    wait_until("the old session to go", || {
        Ok(site.gateway.list("sessions")?.len() == 1)
    })?;
    let peers = site.gateway.json("peers")?;
    let listed = &peers["control_plane"][1];
    assert_eq!(listed["address"], "127.0.0.21");
    assert_eq!(listed["other_addresses"][0], "127.0.0.20");
    assert_eq!(
        (&listed["restarts"], &listed["sessions"]),
        (&1.into(), &1.into())
    );

    // A relocation from a Gn/Gp SGSN, and a request that the gateway does not serve.
    let bearers = [NewBearer {
        pgw: Some(user),
        ..NewBearer::new(Ebi(5), 9)
    }];
    let relocation = CreateSession {
        pgw: control,
        flags: Indication::of(&[Flag::OI]),
        ..CreateSession::attach(messages::imsi(3), sender, local(21), &bearers)
    };
    mme.send(header(create, 3), |it| {
        messages::create_session(it, &relocation);
        it.raw(
            IeType::FQ_CSID,
            MME_FQ_CSID,
            &FqCsid::encode_one(local(11), 1),
        );
    })?;
    named_pgw.receive(MessageType::MODIFY_BEARER_REQUEST)?;
    mme.send(
        header(MessageType::CREATE_FORWARDING_TUNNEL_REQUEST, 4),
        |_| (),
    )?;
    mme.receive(MessageType::CREATE_FORWARDING_TUNNEL_RESPONSE)?;

    let seen = Tshark::of(&tap.drain()?);
    // Loopback leaves checksums unfinished, so only the messages are judged.
    assert_eq!(seen.count("_ws.malformed"), 0);
    for filter in [
        "gtpv2.message_type == 34 && gtpv2.ambr_up == 100000 && gtpv2.mei && gtpv2.fq_csid_ipv4 == 127.0.0.11",
        "gtpv2.message_type == 161 && gtpv2.cause == 68",
    ] {
        assert!(seen.count(filter) > 0, "{filter}");
    }
    Ok(())
}
