//! PMIP with the real binary: GRE, handovers, restarts and the PCRF's connection.

use std::sync::mpsc;

use anyhow::Result;
use etherparse::PacketBuilder;
use sgw::{
    lab::{
        DEFAULT_PORT, Lab, PdnRequest, Setup, Ue,
        embedded::{Lma, Pcrf},
        steps::{detach, expect_buffered, flow_in_xdp},
        wait_for, wait_until,
    },
    wire::{
        diameter::{ResultCode, gxx::Decision},
        gtpv2::{Cause, Ebi, Flag, MessageType, PdnType},
    },
};
use sgw_tests::{Tshark, require_root, sgw};

use crate::{activate, play};

const VOICE_PORT: u16 = DEFAULT_PORT + 1;

pub fn prepare(setup: Setup) -> Result<(Lab, Lma)> {
    require_root();
    let mut lab = Lab::prepare(sgw(), setup)?;
    let lma = Lma::start(&mut lab)?;
    Ok((lab, lma))
}

pub fn pdn(lma: &Lma) -> PdnRequest {
    PdnRequest::new("ims", lma.host.address).flags(&[Flag::PT])
}

pub fn accept_bearer(lab: &Lab, ue: &mut Ue) -> Result<Ebi> {
    let ebis = ue.accept_bearers(&ue.context.expect(MessageType::CREATE_BEARER_REQUEST)?)?;
    lab.settle().map(|()| ebis[0])
}

fn run_traffic(lab: &Lab, lma: &Lma, ue: &Ue) -> Result<()> {
    lma.serve(ue)?;
    ue.start_traffic();
    flow_in_xdp(lab)
}

pub fn voice() -> Decision {
    Decision {
        install: vec![Pcrf::rule("voice", 1, VOICE_PORT)],
        ..Decision::default()
    }
}

#[test]
fn hrpd_binds_after_modify_bearer_and_splits_gre_over_bearers() -> Result<()> {
    for setup in [
        Setup::default().native(),
        Setup::default().generic(),
        Setup::default().ipv6(),
    ] {
        let (_, capture) = play("hrpd-pmip", setup)?;
        let steps = capture.fields(
            "gtpv2.message_type in {32, 33, 95, 34, 35} || mip6.mhtype in {5, 6}",
            &["gtpv2.message_type", "mip6.mhtype"],
        );
        let mut steps: Vec<_> = steps.iter().map(|row| row.concat()).collect();
        steps.dedup();
        assert_eq!(steps[..7], ["32", "33", "95", "34", "5", "6", "35"]);

        let keys = capture.fields("mip6.gre_key", &["mip6.gre_key"]).concat();
        let directions = [("udp.srcport", keys.first()), ("udp.dstport", keys.last())];
        for (port, key) in directions {
            let filter = format!(
                "gre.key == {} && gre.proto == 0x0800 && {port} == {VOICE_PORT}",
                key.unwrap()
            );
            assert!(capture.count(&filter) > 0, "{filter}");
        }
        let mut tunnels = capture.fields(
            "gtp.message == 255 && ip.dst == 100.64.0.7",
            &["udp.srcport", "gtp.teid"],
        );
        tunnels
            .iter_mut()
            .for_each(|row| row[0] = row[0].rsplit(',').next().unwrap().into());
        tunnels.sort();
        tunnels.dedup();
        let teids: std::collections::BTreeSet<_> = tunnels.iter().map(|row| &row[1]).collect();
        assert_eq!(
            (tunnels.len(), teids.len()),
            (3, 3),
            "each port has a bearer of its own: {tunnels:?}"
        );
    }
    Ok(())
}

#[test]
fn relocation_loses_nothing() -> Result<()> {
    for setup in [Setup::default().native(), Setup::default().generic().ipv6()] {
        let (_, capture) = play("pmip-relocation", setup)?;
        assert!(capture.count("mip6.mhtype == 5 && mip6.hi == 3") >= 2);
        assert_eq!(
            capture.count("gtpv2.message_type in {97, 99}"),
            0,
            "a bearer was disturbed"
        );
    }
    Ok(())
}

#[test]
fn a_session_survives_restarts_with_its_bearers_and_its_pcrf() -> Result<()> {
    let (mut lab, lma) = prepare(Setup::default())?;
    let pcrf = Pcrf::start(&mut lab, voice())?;
    lab.sgw.configure(&Pcrf::config(&lab, "sgw"))?;
    lab.sgw.start()?;
    let mut ue = lab.ue();
    ue.connect(&pdn(&lma))?;
    accept_bearer(&lab, &mut ue)?;
    run_traffic(&lab, &lma, &ue)?;

    lab.sgw.kill();
    lab.traffic.flow()?;
    lab.sgw.start()?;
    ue.x2(&lab.enb2)?;
    wait_until("the gateway to connect again", || {
        Ok(lab.sgw.log().matches("PCRF connected").count() == 2)
    })?;
    let install = vec![Pcrf::rule("video", 2, VOICE_PORT + 1)];
    assert_eq!(
        pcrf.reauthorize(&Decision {
            install,
            ..Decision::default()
        })?,
        ResultCode::SUCCESS
    );
    accept_bearer(&lab, &mut ue)?;
    run_traffic(&lab, &lma, &ue)?;
    lab.sgw.restart()?;
    detach(&lab, ue)?;
    wait_until("the termination", || Ok(pcrf.session_count() == 0))?;
    assert_eq!(lma.binding_count(), 0);
    lab.check()
}

#[test]
fn configured_rules_bind_ipv6_in_order_of_precedence_and_page_for_their_bearer() -> Result<()> {
    let rule = |name, precedence, qci, ports| {
        format!(
            "[[pmip.rule]]\nname = \"{name}\"\nprecedence = {precedence}\nqci = {qci}\npriority = {qci}\nflows = \"permit out udp from fd00:3::/64 {ports} to any\"\n"
        )
    };
    // The wide rule covers the narrow one's port too, and the narrow one must win there.
    let config = rule("narrow", 10, 5, "61105") + &rule("wide", 20, 6, "61101-61110");
    let (mut lab, lma) = prepare(Setup::default().config(&config))?;
    lab.sgw.start()?;
    let mut ue = lab.ue();
    ue.create_session(&pdn(&lma).pdn_type(PdnType::IPV6), |_| ())?;
    activate(&lab, &mut ue)?;
    let narrow = accept_bearer(&lab, &mut ue)?;
    accept_bearer(&lab, &mut ue)?;
    run_traffic(&lab, &lma, &ue)?;

    ue.release()?;
    lab.traffic.burst(ue.flow(narrow), 5);
    let notification = ue.context.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
    assert_eq!(notification.ies().get(0), Some(narrow));
    ue.context.answer(&notification, Cause::REQUEST_ACCEPTED)?;
    expect_buffered(&lab.sgw, 5)?;
    ue.service_request(&lab.enb2)?;
    ue.start_traffic();
    detach(&lab, ue)?;
    lab.check()
}

#[test]
fn a_pcrf_that_is_down_is_named_and_used_once_it_is_up() -> Result<()> {
    let (mut lab, lma) = prepare(Setup::default())?;
    lab.sgw.configure(&Pcrf::config(&lab, "sgw"))?;
    lab.sgw.start()?;
    let mut ue = lab.ue();
    let response = ue.begin_session(&pdn(&lma), |_| ())?.wait()?;
    assert_eq!(response.cause(), Some(Cause::REMOTE_PEER_NOT_RESPONDING));
    assert!(lma.updates().is_empty());
    wait_until("the log to say why", || {
        Ok(lab.sgw.log().contains("PCRF is unreachable"))
    })?;

    let _pcrf = Pcrf::start(&mut lab, Decision::default())?;
    wait_until("the gateway to connect", || {
        Ok(lab.sgw.log().contains("PCRF connected"))
    })?;
    ue.connect(&pdn(&lma))?;
    run_traffic(&lab, &lma, &ue)?;
    lab.check()
}

#[test]
fn full_sized_packets_cross_gre_in_fragments() -> Result<()> {
    for setup in [Setup::default(), Setup::default().ipv6()] {
        let (mut lab, lma) = prepare(setup)?;
        lab.sgw.start()?;
        let mut ue = lab.ue();
        ue.connect(&pdn(&lma))?;
        let (own, server) = (ue.pdns[0].paa.v4.octets(), [203, 0, 113, 200]);
        let [uplink, downlink] = [(own, server), (server, own)].map(|(from, to)| {
            let mut packet = Vec::new();
            let udp = PacketBuilder::ipv4(from, to, 64).udp(4444, 4444);
            udp.write(&mut packet, &[7; 1472]).map(|()| packet).unwrap()
        });
        let (capture, (arrival, arrivals)) = (lab.network.capture()?, mpsc::channel());
        let note = move |packet: &[u8]| _ = arrival.send(packet.to_vec());
        lab.traffic
            .receive_other_with(ue.flow(Ue::FIRST), Box::new(note));
        lab.traffic.send_uplink(ue.flow(Ue::FIRST), &uplink);
        lma.send_downlink(&downlink);
        assert_eq!(
            wait_for("the downlink", || Ok(arrivals.try_recv().ok()))?,
            downlink
        );
        // The numbered uplink follows the large packet through the slow path.
        run_traffic(&lab, &lma, &ue)?;
        lab.check()?;
        let capture = Tshark::of(&capture.frames()?);
        capture.assert_well_formed();
        assert_eq!(capture.count("gre && udp.length == 1480"), 2);
    }
    Ok(())
}
