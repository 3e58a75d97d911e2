//! Dedicated bearers and bit rates with local breakout.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sgw::{
    lab::{
        Family, Lab, Process, Setup, Ue,
        embedded::{Device, Server},
        steps::{detach, flow_in_xdp},
        wait_until,
    },
    wire::gtpv2::MessageType,
};
use sgw_tests::{Tshark, require_root, sgw};

use crate::assert_fields;

/// `more` follows the keys of the local APN.
fn start(setup: Setup, more: &str) -> Result<(Lab, Server)> {
    require_root();
    let mut lab = Lab::prepare(sgw(), setup)?;
    let server = Server::start(&mut lab)?;
    lab.sgw.configure(&format!("{}{more}", Server::CONFIG))?;
    lab.sgw.start()?;
    Ok((lab, server))
}

#[test]
fn a_call_has_its_own_bearer_across_a_handover_and_a_restart() -> Result<()> {
    let config = "ambr-downlink-kbps = 50000\n\
        [[breakout.rule]]\nname = \"voice\"\nflows = \"permit out udp from any 7000 to any\"\n\
        qci = 1\npriority = 2\ngbr-uplink-kbps = 64\ngbr-downlink-kbps = 64\n\
        mbr-downlink-kbps = 128\n";
    let (mut lab, server) = start(Setup::default(), config)?;
    let (capture, mut ue) = (lab.network.capture()?, lab.ue());
    ue.connect(&lab.pdn("local"))?;
    let request = ue.context.expect(MessageType::CREATE_BEARER_REQUEST)?;
    ue.accept_bearers(&request)?;
    lab.settle()?;
    // Or the server's kernel would answer the call's uplink with ICMP.
    let _port = server.host.netns.udp((Server::address(Family::V4), 7000))?;
    // The lab finds fault with a packet in another bearer's tunnel.
    server.serve(&ue)?;
    ue.start_traffic();
    flow_in_xdp(&lab)?;
    ue.x2(&lab.enb2)?;
    lab.sgw.restart()?;
    flow_in_xdp(&lab)?;
    let imsi = ue.imsi.context("no IMSI")?;
    let text = lab.sgw.output(&format!("sessions --imsi {imsi}"))?;
    for expected in [
        "100 Mbit/s up, 50 Mbit/s down; not enforced here",
        "QCI 1, priority 2, MBR 64 kbit/s up, 128 kbit/s down",
    ] {
        assert!(text.contains(expected), "{text}");
    }
    detach(&lab, ue)?;
    lab.check()?;

    let capture = Tshark::of(&capture.frames()?);
    capture.assert_well_formed();
    let granted = [("gtpv2.ambr_up", "100000"), ("gtpv2.ambr_down", "50000")];
    assert_fields(&capture, "gtpv2.message_type == 33", &granted);
    let voice = [
        ("gtpv2.bearer_qos_label_qci", "1"),
        ("gtpv2.bearer_qos_mbr_down", "128"),
        ("gtpv2.bearer_qos_gbr_up", "64"),
        ("gsm_a.gm.sm.tft.port", "7000"),
    ];
    assert_fields(&capture, "gtpv2.message_type == 95", &voice);
    Ok(())
}

/// At 1 kbit/s two such packets pass, and the third is 11 s early.
#[test]
fn downlink_that_overflows_the_tunnel_is_policed_on_the_slow_path() -> Result<()> {
    let setup = Setup::default().flags("--enforce-bit-rates breakout");
    let (mut lab, server) = start(setup, "ambr-downlink-kbps = 1\n")?;
    let mut ue = lab.ue();
    ue.connect(&lab.pdn("local"))?;
    let device = Device::start(&lab, &ue, Ue::FIRST, 1500)?;
    let address = ue.pdns[0].paa.v4;
    let _receiver = device.netns.udp((address, 9))?;
    let sender = server.host.netns.udp((Server::address(Family::V4), 0))?;
    for _ in 0..5 {
        sender.send_to(&[0; 1450], (address, 9))?;
    }
    wait_until("two packets to pass and three to be dropped", || {
        let counts = ["slow_packets", "drops/rate_limited"];
        let [passed, dropped] = counts.map(|name| lab.sgw.counter(&format!("/datapath/{name}")));
        Ok((passed?, dropped?) == (2, 3))
    })
}

/// Only an upper bound holds on a busy machine. `SGW_FULL_COUNTS=1` also wants 90% of 10 and of
/// 100 Mbit/s, and needs a quiet one.
#[test]
fn a_tcp_stream_comes_near_the_cap_and_stays_below_it() -> Result<()> {
    let is_full = std::env::var_os("SGW_FULL_COUNTS").is_some();
    let (caps, seconds): (&[u32], _) = match is_full {
        true => (&[10_000, 100_000], 10),
        false => (&[1000], 1),
    };
    for &kbps in caps {
        let setup = Setup::default()
            .native()
            .flags("--enforce-bit-rates breakout");
        let config = format!("ambr-uplink-kbps = {kbps}\nambr-downlink-kbps = {kbps}\n");
        let (mut lab, server) = start(setup, &config)?;
        let (mut ue, relayed) = (lab.ue(), lab.attach()?);
        ue.connect(&lab.pdn("local"))?;
        let device = Device::start(&lab, &ue, Ue::FIRST, 1400)?;
        let mut command = server.host.netns.command("iperf3");
        command.arg("--server").stdout(Stdio::null());
        let _server = Process::spawn(command).context("install iperf3")?;
        for (tunnel, direction) in ["uplink", "downlink"].into_iter().enumerate() {
            let (bits, time) = iperf(&device, seconds, direction == "downlink")?;
            let share = bits / time / f64::from(kbps * 1000);
            println!("{direction} at {kbps} kbit/s: {share:.3} of the limit");
            assert!(bits > 0.0 && bits <= f64::from(kbps * 1000) * (time + 0.6));
            assert!(!is_full || (0.9..=1.0).contains(&share));
            let policer = |ue: &Ue| -> Result<Value> {
                let words = format!("sessions --imsi {}", ue.imsi.context("no IMSI")?);
                Ok(lab.sgw.list(&words)?[0]["tunnels"][tunnel]["policer"].clone())
            };
            assert!(policer(&ue)?["dropped_packets"].as_u64() > Some(0));
            assert_eq!(policer(&relayed)?, Value::Null);
        }
    }
    Ok(())
}

/// The bits that the receiver of one stream got, and in how many seconds.
fn iperf(device: &Device, seconds: u32, is_downlink: bool) -> Result<(f64, f64)> {
    let server = Server::address(Family::V4);
    let mut report = Value::Null;
    // The server refuses a client until it listens, and while it ends the last test.
    wait_until("iperf3 to reach its server", || {
        let mut client = device.netns.command("iperf3");
        client.args(format!("--json --client {server} --time {seconds}").split(' '));
        client
            .args(["--length", "8K"])
            .args(is_downlink.then_some("--reverse"));
        report = serde_json::from_slice(&client.output()?.stdout)?;
        Ok(report["error"].is_null())
    })
    .with_context(|| report["error"].to_string())?;
    let received = &report["end"]["sum_received"];
    let numbers = received["bytes"].as_f64().zip(received["seconds"].as_f64());
    let (bytes, time) = numbers.with_context(|| format!("iperf3 says {report}"))?;
    ensure!(time > 0.0, "iperf3 says {report}");
    Ok((8.0 * bytes, time))
}
