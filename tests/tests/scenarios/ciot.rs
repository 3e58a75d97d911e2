//! IoT devices: user data over S11-U, extended buffering, and the Paging Policy Indication.

use std::{net::UdpSocket, time::Duration};

use anyhow::Result;
use sgw::{
    lab::{
        Host, Lab, Net, Ue, messages,
        messages::{CreateSession, endpoint},
        steps::expect_buffered,
        wait_until,
    },
    tunnel::Endpoint,
    wire::{
        Teid, gtpu,
        gtpv2::{
            Cause, EpcTimer, Flag, Fteid, IeType, Indication, InterfaceType, MessageType, Paa,
            PdnType, RatType,
        },
    },
};

use crate::wire::{judged, run};

const NOTIFICATION: MessageType = MessageType::DOWNLINK_DATA_NOTIFICATION;
const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;

/// One end of a tunnel that carries any payload.
struct TunnelEnd {
    socket: UdpSocket,
    fteid: Fteid,
}

impl TunnelEnd {
    fn new(host: &Host, interface: InterfaceType) -> Result<Self> {
        let socket = host.netns.udp((host.address, gtpu::PORT))?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        let fteid = Fteid::new(
            interface,
            Teid(0x100 + u32::from(interface.0)),
            host.address,
        );
        Ok(Self { socket, fteid })
    }

    fn send(&self, to: Endpoint, payload: &[u8]) -> Result<()> {
        let packet = gtpu::g_pdu(to.teid, payload);
        self.socket.send_to(&packet, (to.address, gtpu::PORT))?;
        Ok(())
    }

    /// The next message but an Echo Request must be a G-PDU with this payload.
    fn expect(&self, payload: &[u8]) -> Result<()> {
        let mut datagram = [0; 256];
        for _ in 0..20 {
            let length = self.socket.recv(&mut datagram)?;
            if datagram[1] != gtpu::kind::ECHO_REQUEST {
                assert_eq!(datagram[..length], gtpu::g_pdu(self.fteid.teid, payload));
                return Ok(());
            }
        }
        anyhow::bail!("only Echo Requests came")
    }
}

/// An NB-IoT device with a Non-IP connection over S11-U.
struct Device {
    context: sgw::lab::Context,
    mme: TunnelEnd,
    pgw: TunnelEnd,
    uplink: Endpoint,
    downlink: Endpoint,
}

impl Device {
    fn attach(lab: &mut Lab) -> Result<Self> {
        let mme = TunnelEnd::new(&lab.mme.host, InterfaceType::S11U_MME)?;
        let user_plane = lab.network.add_host("PGW-U", Net::Core, 70)?;
        let pgw = TunnelEnd::new(&user_plane, InterfaceType::S5U_PGW)?;
        let (mut context, paa) = (lab.ue().context, Paa::unassigned(PdnType::NON_IP));
        let address = lab.pgw.peer.address();
        let session = CreateSession {
            rat: RatType::NB_IOT,
            paa,
            flags: Indication::of(&[Flag::S11TF]),
            ..CreateSession::attach(messages::imsi(1), context.sender(), address, &[])
        };
        lab.pgw.set_manual(true);
        let kind = MessageType::CREATE_SESSION_REQUEST;
        let attach = context.begin(kind, |request| {
            messages::create_session(request, &session);
            request.bearer(0, |bearer| {
                _ = (bearer.put(0, Ue::FIRST).put(7, mme.fteid)).put(0, messages::qos(9))
            });
        })?;
        let relayed = lab.pgw.peer.expect(kind)?;
        let gateway = relayed.ies().get::<Fteid>(0).unwrap().teid;
        lab.pgw.peer.respond(&relayed, gateway, |response| {
            let control = Fteid::new(InterfaceType::S5C_PGW, Teid(1), address);
            messages::session_created(response, control, paa, &[(Ue::FIRST, pgw.fteid)])
        })?;
        let response = context.learn(attach.wait()?)?;
        Ok(Self {
            uplink: endpoint(response.bearers().next().unwrap().1.get(6).unwrap()),
            downlink: endpoint(relayed.bearers().next().unwrap().1.get(2).unwrap()),
            context,
            mme,
            pgw,
        })
    }

    fn exchanges_data(&self, access: &TunnelEnd) -> Result<()> {
        access.send(self.uplink, b"21 degrees")?;
        self.pgw.expect(b"21 degrees")?;
        self.pgw.send(self.downlink, b"1 litre")?;
        access.expect(b"1 litre")
    }

    fn switch_to(&self, fteid: Fteid) -> Result<()> {
        let over_nas = fteid.interface == InterfaceType::S11U_MME;
        let kind = MessageType::MODIFY_BEARER_REQUEST;
        let response = self.context.request(kind, |request| {
            request.put_some(0, over_nas.then(|| Indication::of(&[Flag::S11TF])));
            request.bearer(0, |bearer| {
                _ = (bearer.put(0, Ue::FIRST)).put(if over_nas { 4 } else { 0 }, fteid)
            });
        })?;
        response.accepted().map(drop)
    }
}

#[test]
fn non_ip_data_flows_over_s11u_through_paging_and_a_switch_to_s1u() -> Result<()> {
    let lists = "--allow-s1u 10.1.0.11/32 --allow-s1u 10.1.0.120/32 --allow-s5u 10.2.0.70/32";
    for flags in ["", lists] {
        let sent = judged(flags, |lab| {
            let mut device = Device::attach(lab)?;
            device.exchanges_data(&device.mme)?;

            let release = MessageType::RELEASE_ACCESS_BEARERS_REQUEST;
            device.context.require(release, |_| {})?;
            device.pgw.send(device.downlink, b"2 litres")?;
            let notification = device.context.expect(NOTIFICATION)?;
            device.context.answer(&notification, ACCEPTED)?;
            device.switch_to(device.mme.fteid)?;
            device.mme.expect(b"2 litres")?;

            let enb = lab.network.add_host("eNB3", Net::Access, 120)?;
            let enb = TunnelEnd::new(&enb, InterfaceType::S1U_ENODEB)?;
            for access in [&enb, &device.mme] {
                device.switch_to(access.fteid)?;
                device.exchanges_data(access)?;
            }
            Ok(())
        })?;
        let interfaces = |kind: u8| {
            let filter = format!("gtpv2.message_type == {kind}");
            sent.fields(&filter, &["gtpv2.f_teid_interface_type"])
                .concat()
        };
        assert!(interfaces(33)[0].split(',').any(|number| number == "39"));
        assert_eq!(interfaces(35), ["39", "1", "39"]);
        assert_eq!(sent.count("gtpv2.ie_type == 186 || gtp.message == 254"), 0);
        assert!(sent.count("gtpv2.message_type == 2 && gtpv2.node_features_ciot == 1") > 0);
    }
    Ok(())
}

#[test]
fn an_mme_that_is_not_on_the_user_plane_allow_list_cannot_send_data() -> Result<()> {
    run("--allow-s1u 10.1.0.96/28", |lab| {
        let device = Device::attach(lab)?;
        device.mme.send(device.uplink, b"21 degrees")?;
        wait_until("the packet to be dropped", || {
            Ok(lab.sgw.counter("/datapath/drops/not_allowed")? == 1)
        })
    })
}

#[test]
fn a_sleeping_ue_gets_as_many_packets_as_its_mme_suggests() -> Result<()> {
    // Fewer than have come before the acknowledgement, and more than `buffer-packets`.
    for (before, suggested) in [(6, 3), (6, 20)] {
        let sent = judged("--buffer-packets 8", |lab| {
            let mut ue = lab.attach()?;
            ue.release()?;
            let (flow, kept) = (ue.flow(Ue::FIRST), u32::min(before, suggested));
            lab.traffic.burst(flow, kept);
            lab.traffic.burst_to_drop(flow, before - kept);
            expect_buffered(&lab.sgw, before)?;
            let notification = ue.context.expect(NOTIFICATION)?;
            ue.context.respond(&notification, |ack| {
                ack.put(0, ACCEPTED)
                    .put(0, EpcTimer::at_least(Duration::from_secs(600)))
                    .raw(IeType::INTEGER_NUMBER, 0, &[suggested as u8]);
            })?;
            lab.settle()?;
            lab.traffic.burst(flow, suggested - kept);
            lab.traffic.burst_to_drop(flow, 5);
            wait_until("the excess to be dropped", || {
                let dropped = lab.sgw.counter("/datapath/drops/buffer_full")?;
                Ok(dropped == u64::from(before - kept + 5))
            })?;
            expect_buffered(&lab.sgw, suggested)?;
            ue.service_request(&lab.enb1).map(drop)
        })?;
        let mut sequences = sent.fields("gtpv2.message_type == 176", &["gtpv2.seq"]);
        sequences.dedup();
        assert_eq!(sequences.len(), 1);
    }
    Ok(())
}

#[test]
fn the_notification_has_the_dscp_of_the_users_packet() -> Result<()> {
    let mut ipv4 = [0; 20];
    ipv4[..2].copy_from_slice(&[0x45, 46 << 2 | 1]);
    let mut ipv6 = [0; 40];
    ipv6[..2].copy_from_slice(&(6 << 12 | 26_u16 << 6).to_be_bytes());
    let sent = judged("", |lab| {
        let socket = lab.pgw.host.netns.udp((lab.pgw.host.address, 0))?;
        for packet in [&ipv4[..], &ipv6] {
            let mut ue = lab.ue();
            ue.connect(&lab.pdn("internet").pdn_type(PdnType::IPV4V6))?;
            ue.release()?;
            let to = lab.pgw.downlinks(&ue.pdns[0])?[&Ue::FIRST];
            socket.send_to(&gtpu::g_pdu(to.teid, packet), (to.address, gtpu::PORT))?;
            ue.context
                .answer(&ue.context.expect(NOTIFICATION)?, ACCEPTED)?;
        }
        Ok(())
    })?;
    let mut values = sent.fields("gtpv2.message_type == 176", &["gtpv2.ppi_value"]);
    values.dedup();
    assert_eq!(values, [["46"], ["26"]]);
    Ok(())
}
