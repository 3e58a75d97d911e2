//! No other LMA or PCRF runs here, so tshark judges each message, option and AVP.

use anyhow::Result;
use sgw::{
    lab::{
        Setup,
        embedded::{Device, Lma, LmaBehaviour, Pcrf},
        messages::ModifyBearer,
        wait_until,
    },
    wire::{
        diameter::{
            Command, ResultCode,
            gxx::{Decision, Event},
        },
        gtpv2::{Flag, IeType, MessageType, PdnType},
        ip::pco,
        pmip::{Handoff, Header, Lifetime, Message, Options, RevocationStatus, Trigger},
    },
};
use sgw_tests::Tshark;

use crate::{
    activate, assert_fields,
    pmip::{accept_bearer, pdn, prepare, voice},
};

const NAI: &str = "001010000000001@nai.epc.mnc001.mcc001.3gppnetwork.org";

#[test]
fn tshark_reads_every_pmip_message_and_option_as_meant() -> Result<()> {
    for setup in [Setup::default(), Setup::default().ipv6()] {
        let (mut lab, lma) = prepare(setup)?;
        lab.sgw.start()?;
        let capture = lab.network.capture()?;
        lma.set_behaviour(LmaBehaviour {
            ignore: 1,
            lifetime: Some(Lifetime(1)),
        });
        let mut ue = lab.ue();
        let connect = pdn(&lma)
            .pdn_type(PdnType::IPV4V6)
            .flags(&[Flag::PT, Flag::DAF]);
        let (ebi, _) = ue.create_session(&connect, |request| {
            request.raw(IeType::PCO, 0, &pco::encode([(pco::DNS_IPV4, [])]));
            request.raw(IeType::CHARGING_CHARACTERISTICS, 0, &[8, 0]);
            request.raw(IeType::SIGNALLING_PRIORITY_INDICATION, 0, &[1]);
        })?;
        lma.set_behaviour(LmaBehaviour::default());
        activate(&lab, &mut ue)?;
        let device = Device::start(&lab, &ue, ebi, 1400)?;
        assert!(
            device
                .netns
                .ip("route show table all")?
                .contains("via fe80::66")
        );
        wait_until("a renewal", || {
            Ok(lma.updates().contains(&Handoff::UNCHANGED))
        })?;
        drop(device);
        let heartbeat = Message {
            header: Header::HeartbeatRequest { sequence: 77 },
            options: Options::default(),
        };
        lma.send(lab.core.address, &heartbeat.encode());
        // A Binding Refresh Request, which PMIP does not have.
        lma.send(lab.core.address, &[59, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(
            lma.revoke(Trigger::HANDOVER_OTHER_ACCESS)?,
            RevocationStatus::SUCCESS
        );
        ue.accept_deletion(&ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?)?;
        let mut second = lab.ue();
        second.connect(&pdn(&lma))?;
        second.detach()?;

        let capture = Tshark::of(&capture.frames()?);
        capture.assert_well_formed();
        assert_eq!(capture.count("mipv6 && (_ws.expert || icmp || icmpv6)"), 0);
        check_updates(&capture);
        check_other_messages(&capture);
    }
    Ok(())
}

fn check_updates(capture: &Tshark) {
    assert_fields(
        capture,
        "mip6.mhtype == 5",
        &[
            ("mip6.bu.a_flag", "1"),
            ("mip6.bu.p_flag", "1"),
            ("mip6.bu.f_flag", "0"),
            ("mip6.bu.lifetime", "900"),
            ("mip6.mnid.identifier", NAI),
            ("mip6.ss.identifier", "ims"),
            ("mip6.hi", "1"),
            ("mip6.att", "8"),
            ("mip6.nemo.mnp.mnp", "::"),
            ("mip6.lila_lla", "::"),
            ("mip6.ipv4ha.ha", "0.0.0.0"),
            ("mip6.vsm.subtype", "17,11,13,1,8,10,12,15,19"),
            ("mip6.3gpp.pdn_conn_id", "5"),
            ("mip6.3gpp.mei", "0010100000000101"),
            ("e212.mcc", "1"),
            ("gsm_a.gm.sm.pco_pid", "0x000d"),
            ("gtpv2.selec_mode", "0"),
            ("mip6.3gpp.charging_characteristic", "0x0800"),
            ("mip6.3gpp.msisdn", "15555550100"),
            ("mip6.3gpp.max_apn_rest", "0"),
            ("mip6.3gpp.lapi", "1"),
        ],
    );
    assert_fields(
        capture,
        "mip6.mhtype == 5 && mip6.hi == 5",
        &[
            ("mip6.nemo.mnp.mnp", "2001:db8:66:1::7"),
            ("mip6.nemo.mnp.pfl", "64"),
            ("mip6.lila_lla", "fe80::66"),
            ("mip6.ipv4ha.ha", "100.66.0.1"),
            ("mip6.ipv4ha.preflen", "32"),
        ],
    );
    assert_fields(
        capture,
        "mip6.bu.lifetime == 0",
        &[("mip6.hi", "4"), ("mip6.ipv4ha.ha", "100.66.0.2")],
    );
    assert_fields(
        capture,
        "mip6.mhtype == 6",
        &[
            ("mip6.ba.status", "0"),
            ("mip6.ba.p_flag", "1"),
            ("mip6.gre_key", "1879048194"),
            ("mip6.ipv4aa.sts", "0"),
            ("mip6.ipv4ha.ha", "100.66.0.1"),
            ("mip6.3gpp.chg_id", "1879048194"),
        ],
    );
    assert_fields(
        capture,
        "gtpv2.message_type == 33",
        &[
            ("gtpv2.f_teid_interface_type", "11,9,1"),
            ("gtpv2.pdn_addr_and_prefix.ipv6", "2001:db8:66:1::7"),
            ("gsm_a.gm.sm.pco.dns.ipv4", &Lma::DNS.to_string()),
            // Table 7.2.2-2 of TS 29.274 has no Charging ID for S11.
            ("gtpv2.charging_id", ""),
        ],
    );
    let year = |time: &str| time[8..12].to_owned();
    let times = capture.fields("mip6.mhtype == 5", &["frame.time", "mip6.timestamp_tmp"]);
    assert!(
        times.iter().all(|row| year(&row[0]) == year(&row[1])),
        "{times:?}"
    );
}

fn check_other_messages(capture: &Tshark) {
    assert_fields(
        capture,
        "mip6.mhtype == 13",
        &[("mip6.hb.r_flag", "0"), ("mip6.hb.seqnr", "1")],
    );
    assert_fields(
        capture,
        "mip6.hb.seqnr == 77 && mip6.rc",
        &[("mip6.hb.r_flag", "1"), ("mip6.hb.u_flag", "0")],
    );
    assert_fields(capture, "mip6.mhtype == 7", &[("mip6.be.status", "2")]);
    assert_fields(
        capture,
        "mip6.bri_br.type == 1",
        &[("mip6.bri_r.trigger", "3"), ("mip6.bri_ip", "1")],
    );
    assert_fields(
        capture,
        "mip6.bri_br.type == 2",
        &[
            ("mip6.bri_status", "0"),
            ("mip6.bri_seqnr", "1"),
            ("mip6.bri_ap", "1"),
            ("mip6.mnid.identifier", NAI),
        ],
    );
    assert_fields(capture, "gtpv2.message_type == 99", &[("gtpv2.cause", "4")]);
}

#[test]
fn tshark_reads_every_diameter_message_and_avp_as_meant() -> Result<()> {
    let (mut lab, lma) = prepare(Setup::default())?;
    let pcrf = Pcrf::start(
        &mut lab,
        Decision {
            events: vec![Event::UserLocationChange as u32],
            ..voice()
        },
    )?;
    let capture = lab.network.capture()?;
    lab.sgw
        .configure(&(Pcrf::config(&lab, "sgw") + "watchdog-interval = \"2s\""))?;
    lab.sgw.start()?;
    let mut ue = lab.ue();
    ue.connect(&pdn(&lma))?;
    let bearer = accept_bearer(&lab, &mut ue)?;
    ue.modify_bearers(
        MessageType::MODIFY_BEARER_REQUEST,
        ModifyBearer {
            cell: Some(9),
            ..ModifyBearer::default()
        },
    )?;
    assert_eq!(pcrf.reauthorize(&voice())?, ResultCode::SUCCESS);
    ue.delete_bearer(bearer)?;
    let is_watchdog = |command| (command == Command::DEVICE_WATCHDOG).then_some(());
    wait_until("a watchdog", || {
        Ok(!pcrf
            .history(|message| is_watchdog(message.header.command))
            .is_empty())
    })?;
    ue.detach()?;
    wait_until("the termination", || Ok(pcrf.session_count() == 0))?;

    let capture = Tshark::of(&capture.frames()?);
    capture.assert_well_formed();
    assert_eq!(capture.count("diameter && _ws.expert"), 0);
    let check = |filter: &str, expected: &[(&str, &str)]| {
        let names: Vec<_> = expected
            .iter()
            .map(|(name, _)| format!("diameter.{name}"))
            .collect();
        let expected: Vec<_> = names
            .iter()
            .zip(expected)
            .map(|(name, (_, value))| (name.as_str(), *value))
            .collect();
        assert_fields(&capture, &format!("diameter.{filter}"), &expected);
    };
    check(
        "cmd.code == 257",
        &[
            ("Origin-Host", "sgw.lab.example"),
            ("Origin-Realm", "lab.example"),
            ("Host-IP-Address.IPv4", "10.2.0.1"),
            ("Supported-Vendor-Id", "10415"),
            ("Auth-Application-Id", "16777266"),
        ],
    );
    check(
        "CC-Request-Type == 1",
        &[
            ("applicationId", "16777266"),
            ("flags", "0xc0"),
            ("CC-Request-Number", "0"),
            ("Subscription-Id-Type", "1"),
            ("Subscription-Id-Data", "001010000000001"),
            ("User-Equipment-Info-Type", "0"),
            ("Called-Station-Id", "ims"),
            ("IP-CAN-Type", "5"),
            ("RAT-Type", "1004"),
            ("Network-Request-Support", "1"),
            ("AN-GW-Address.IPv4", "10.2.0.1"),
            ("3GPP-SGSN-MCC-MNC", "00101"),
            ("QoS-Class-Identifier", "9"),
            ("APN-Aggregate-Max-Bitrate-UL", "100000000"),
            ("APN-Aggregate-Max-Bitrate-DL", "300000000"),
        ],
    );
    check(
        "QoS-Rule-Definition",
        &[
            ("Flow-Description", "permit out 17 from any 61101 to any"),
            ("Flow-Direction", "3"),
            ("Precedence", "1"),
            ("Guaranteed-Bitrate-DL", "128000"),
        ],
    );
    assert_fields(
        &capture,
        "gtpv2.message_type == 95",
        &[
            ("gtpv2.bearer_qos_label_qci", "1"),
            ("gtpv2.bearer_qos_gbr_down", "128"),
            ("gsm_a.gm.sm.tft.op_code", "1"),
            ("gsm_a.gm.sm.tft.pkt_flt_dir", "3"),
            ("gsm_a.gm.sm.tft.protocol_header", "0x11"),
            ("gsm_a.gm.sm.tft.port", "61101"),
        ],
    );
    assert_fields(
        &capture,
        "diameter.CC-Request-Type == 2",
        &[("diameter.Event-Trigger", "13"), ("gtpv2.ecgi_eci", "9")],
    );
    check(
        "QoS-Rule-Report",
        &[
            ("PCC-Rule-Status", "1"),
            ("Rule-Failure-Code", "10"),
            ("Destination-Host", "pcrf.lab.example"),
        ],
    );
    check(
        "cmd.code == 258 && diameter.flags.request == 0",
        &[("Result-Code", "2001"), ("Origin-Host", "sgw.lab.example")],
    );
    check(
        "cmd.code == 280",
        &[("flags", "0x80"), ("Origin-Host", "sgw.lab.example")],
    );
    check(
        "CC-Request-Type == 3",
        &[("Termination-Cause", "1"), ("CC-Request-Number", "3")],
    );
    Ok(())
}
