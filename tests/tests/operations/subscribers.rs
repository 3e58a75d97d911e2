//! Finding a subscriber, ending its sessions, and what the log and `sgw peers` say of it.

use std::net::IpAddr;

use sgw::{
    lab::{embedded::Server, steps::flow_in_xdp},
    wire::gtpv2::{Cause, Flag, MessageType, PdnType},
};
use sgw_tests::Tshark;

use super::*;

#[test]
fn disconnect_ends_one_apn_or_all_at_the_mme_and_the_pgw() -> Result<()> {
    let mut lab = started("")?;
    let capture = lab.network.capture()?;
    let (mut ue, other) = (lab.attach()?, lab.attach()?);
    let ims = ue.connect(&lab.pdn("ims"))?;
    lab.add_bearer(&mut ue, ims, 1)?;
    other.start_traffic();
    let words = format!("disconnect --imsi {}", imsi(&ue));
    let said = refusal(lab.sgw.command(&format!("{words} --apn mms")))?;
    assert_has(&said, &["no session to the APN mms, but to internet,ims"]);

    for (flags, apn, left) in [("--apn IMS", "ims", 2), ("", "internet", 1)] {
        let said = lab.sgw.output(&format!("{words} {flags}"))?;
        assert_has(
            &said,
            &[&format!("disconnected {} from {apn} (", imsi(&ue))],
        );
        let request = ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?;
        ue.accept_deletion(&request)?;
        wait_until("the PGW to delete it", || {
            Ok(lab.pgw.session_count() == left)
        })?;
        assert_eq!(list(&lab, "sessions")?.len(), left);
    }
    assert_has(&refusal(lab.sgw.command(&words))?, &["has no session"]);
    assert_eq!(list(&lab, "tunnels")?.len(), 2);
    lab.traffic.flow()?;
    lab.check()?;

    let tshark = Tshark::of(&capture.frames()?);
    tshark.assert_well_formed();
    for (kind, to) in [(99, lab.mme.host.address), (36, lab.pgw.host.address)] {
        let filter = format!("gtpv2.message_type == {kind} && ip.dst == {to}");
        let mut linked = tshark.fields(&filter, &["gtpv2.ebi"]).concat();
        linked.dedup();
        assert_eq!(linked, [ims.to_string(), Ue::FIRST.to_string()]);
    }
    Ok(())
}

#[test]
fn disconnect_gives_a_breakout_address_back() -> Result<()> {
    let mut lab = prepared("--max-bearers 1000")?;
    let _server = Server::start(&mut lab)?;
    lab.sgw.configure(Server::CONFIG)?;
    lab.sgw.start()?;
    let mut ue = lab.ue();
    ue.connect(&lab.pdn("local"))?;
    let used = |lab: &Lab| anyhow::Ok(lab.sgw.json("status")?["pools"][0]["used"].take());
    assert_eq!(used(&lab)?, 1);
    lab.sgw
        .output(&format!("disconnect --imsi {}", imsi(&ue)))?;
    ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?;
    assert_eq!(used(&lab)?, 0);
    assert!(!lab.sgw.log().contains("WARN Delete"), "{}", lab.sgw.log());
    Ok(())
}

#[test]
fn sessions_are_found_by_address_apn_and_enodeb_and_fit_100_columns() -> Result<()> {
    for setup in [Setup::default(), Setup::default().ipv6()] {
        let mut lab = sgw_tests::lab(setup.flags("--max-bearers 1000"))?;
        let (first, mut second) = (lab.attach()?, lab.ue());
        let apn = format!("{}.example.mnc001.mcc001.gprs", "x".repeat(60));
        second.connect(&lab.pdn(&apn).pdn_type(PdnType::IPV4V6).flags(&[Flag::DAF]))?;
        second.x2(&lab.enb2)?;
        let paa = second.pdn(Ue::FIRST)?.paa;
        let in_prefix = std::net::Ipv6Addr::from_bits(paa.v6.to_bits() ^ 0xabcd);
        let (enb1, enb2) = (lab.enb1.host.address, lab.enb2.host.address);
        for (flags, found) in [
            (format!("--ue-address {}", paa.v4), vec![imsi(&second)]),
            (format!("--ue {in_prefix}"), vec![imsi(&second)]),
            ("--ue 192.0.2.0/24".into(), vec![]),
            ("--apn INTERNET".into(), vec![imsi(&first)]),
            (format!("--enodeb {enb1}"), vec![imsi(&first)]),
            (format!("--enodeb {enb2} --apn internet"), vec![]),
            (format!("--imsi {}", imsi(&second)), vec![imsi(&second)]),
            (String::new(), vec![imsi(&first), imsi(&second)]),
        ] {
            let words = format!("sessions {flags}");
            let imsis: Vec<_> = list(&lab, &words)?
                .iter()
                .map(|it| it["imsi"].clone())
                .collect();
            assert_eq!(imsis, found, "{words}");
            let text = lab.sgw.output(&words)?;
            assert!(found.iter().all(|imsi| text.contains(imsi)), "{text}");
            assert!(text.lines().all(|line| line.len() <= 100), "{text}");
        }
        assert_has(&lab.sgw.output("sessions --wide")?, &[&apn, "MME", "PGW"]);
    }
    Ok(())
}

/// The packets from and to a user-plane peer.
fn traffic(lab: &Lab, address: IpAddr) -> Result<[u64; 2]> {
    let peers = lab.sgw.json("peers")?;
    let mut peers = peers["user_plane"].as_array().into_iter().flatten();
    let peer = peers.find(|it| it["address"] == address.to_string());
    let peer = peer.context("the peer is not listed")?;
    Ok(["received_packets", "sent_packets"].map(|it| peer[it].as_u64().unwrap_or(u64::MAX)))
}

#[test]
fn a_peer_keeps_its_traffic_when_a_bearer_moves_or_ends() -> Result<()> {
    let mut lab = started("")?;
    let (mut ue, _stays, mut stays_too) = (lab.attach()?, lab.attach()?, lab.attach()?);
    stays_too.x2(&lab.enb2)?;
    let carry = |ue: &Ue| {
        ue.start_traffic();
        flow_in_xdp(&lab)?;
        lab.check()?;
        let [down, up] = lab.traffic.tallies().map(|tally| tally.delivered);
        anyhow::Ok([up, down])
    };
    let first = carry(&ue)?;
    ue.x2(&lab.enb2)?;
    let [up, down] = carry(&ue)?;
    let second = [up - first[0], down - first[1]];
    let peers = [
        lab.enb1.host.address,
        lab.enb2.host.address,
        lab.pgw.host.address,
    ];
    let all = || {
        peers
            .iter()
            .map(|it| traffic(&lab, *it))
            .collect::<Result<Vec<_>>>()
    };
    wait_until("the last packets to be counted", || {
        Ok(all()? == [first, second, [down, up]])
    })?;
    ue.detach()?;
    assert_eq!(all()?, [first, second, [down, up]]);
    assert_has(
        &lab.sgw.output("peers")?,
        &["RX PACKETS", &format!(" {down} ")],
    );
    Ok(())
}

#[test]
fn the_log_names_who_refused_and_both_enodebs() -> Result<()> {
    let mut lab = started("--t3 1s --n3 1")?;
    lab.attach()?.x2(&lab.enb2)?;
    lab.pgw.set_manual(true);
    let pending = lab.ue().begin_session(&lab.pdn("internet"), |_| {})?;
    let request = lab.pgw.peer.expect(MessageType::CREATE_SESSION_REQUEST)?;
    lab.pgw.refuse(&request, Cause(125))?;
    pending.wait()?;
    lab.ue()
        .begin_session(&lab.pdn("internet"), |_| {})?
        .wait()?;
    let lines = [
        "old_enodeb=10.1.0.101 new_enodeb=10.1.0.102 cause=Request accepted",
        "cause=UE not authorised by OCS or external AAA Server refused_by=PGW 10.2.0.51",
        "cause=Remote peer not responding no_answer_from=PGW 10.2.0.51",
    ];
    wait_until("the last line", || Ok(lab.sgw.log().contains(lines[2])))?;
    assert_has(&lab.sgw.log(), &lines);
    assert_eq!(
        lab.sgw
            .log()
            .matches("Modify Bearer for a handover")
            .count(),
        1
    );
    Ok(())
}
