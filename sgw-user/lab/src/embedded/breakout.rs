//! Local breakout: the gateway is its own PGW, between a real UE and a real server.

use anyhow::Result;
use sgw_wire::gtpv2::{Cause, MessageType};

use super::{Device, Server};
use crate::{
    Family, Lab, Ue,
    scenarios::steps::{detach, flow_in_xdp},
    wait_until,
};

const HANDOVERS: usize = 100;
/// What is on its way in TCP during each handover.
const CHUNK: usize = 16 << 10;

pub(super) fn play(lab: &mut Lab) -> Result<()> {
    let server = Server::start(lab)?;
    lab.sgw.configure(Server::CONFIG)?;
    lab.sgw.start()?;

    lab.call_flow
        .heading("The UE attaches to a local APN. The gateway gives the address, and asks no PGW");
    let mut ue = lab.ue();
    ue.connect(&lab.pdn("local"))?;
    let device = Device::start(lab, &ue, Ue::FIRST, 1400)?;
    let address = Server::address(Family::V4);
    let (mut pinger, mut transfer) = (device.pinger(address)?, device.transfer(address)?);
    server.serve(&ue)?;
    ue.start_traffic();
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("It pings the server and sends it a TCP stream to echo, and moves to eNB2");
    let mut hand_over = |count: usize| {
        transfer.send(CHUNK)?;
        pinger.send()?;
        ue.x2([&lab.enb2, &lab.enb1][count % 2])?;
        pinger.expect_reply()?;
        transfer.expect_echo()
    };
    hand_over(0)?;
    let more = format!(
        "{} more handovers follow, each with a ping and TCP on their way",
        HANDOVERS - 1
    );
    lab.call_flow.fold(&more);
    (1..HANDOVERS).try_for_each(hand_over)?;
    lab.call_flow.heading(&format!(
        "After {HANDOVERS} handovers: {0} of {0} pings answered, and {1} bytes of TCP match",
        pinger.sent, transfer.matched
    ));
    transfer.close()?;

    lab.call_flow
        .heading("The UE goes idle. Downlink from the server pages it");
    ue.release()?;
    lab.traffic.burst(ue.flow(Ue::FIRST), 10);
    let notification = ue.context.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
    ue.context
        .respond(&notification, |ack| _ = ack.put(0, Cause::REQUEST_ACCEPTED))?;
    // A last segment of the TCP connection may be held as well.
    wait_until("the gateway to hold 10 packets", || {
        Ok(lab.sgw.counter("/datapath/buffered_packets")? >= 10)
    })?;
    ue.service_request(&lab.enb1)?;
    ue.start_traffic();
    detach(lab, ue)
}
