//! A gateway whose process has ended, and whose programs are still attached.

use std::net::UdpSocket;

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{Gateway, TIMEOUT},
    wire::{Teid, gtpu},
};
use sgw_tests::rig::{Datagram, Peer, Relay, user_packet};

use crate::site::{self, Site};

in_both_modes!(another_gateway_gets_its_packets_beside_the_programs);

/// Sends the datagram, and checks that `socket` gets it as it was.
fn expect_untouched(from: &Peer, datagram: &Datagram, socket: &UdpSocket) -> Result<()> {
    from.send(datagram)?;
    let mut buffer = [0; 2048];
    let (length, source) = socket.recv_from(&mut buffer)?;
    assert_eq!(buffer[..length], datagram.payload);
    assert_eq!(source, datagram.source);
    Ok(())
}

fn another_gateway_gets_its_packets_beside_the_programs(mode: XdpMode) -> Result<()> {
    let mut site = Site::with(mode, "--allow-s1u 10.1.0.2 --allow-s1u fd01::2")?;
    let (pgw, enbs) = (site.core.v4(2)?, site.access.both()?);
    let unlisted = site.access.v4(3)?;
    let Relay { local, remote, .. } = Relay::warm(&site.gateway, &enbs[0], &pgw)?;
    for is_killed in [false, true] {
        if is_killed {
            site.gateway.start()?;
            site.gateway.kill();
        } else {
            site.gateway.stop()?;
        }
        for enb in enbs.iter().chain([&unlisted]) {
            let other = site.gateway.netns.udp((enb.gateway, gtpu::PORT))?;
            other.set_read_timeout(Some(TIMEOUT))?;
            let g_pdu = enb.datagram(gtpu::g_pdu(Teid(7), &user_packet(1, 1000)));
            for datagram in [
                g_pdu.clone(),
                g_pdu.fragmented(),
                enb.datagram(gtpu::end_marker(Teid(7)).to_vec()),
                enb.datagram(gtpu::echo_request(1).to_vec()),
            ] {
                expect_untouched(enb, &datagram, &other)?;
            }
        }
        let known = Relay {
            gateway: &site.gateway,
            from: &enbs[0],
            to: &pgw,
            local,
            remote,
        };
        known.deliver(&known.packet(2, 100))?;
    }
    Ok(())
}

/// All that the command prints, and whether it succeeds.
fn run(gateway: &Gateway, words: &str) -> Result<(String, bool)> {
    let output = gateway.command(words).output()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    Ok((text, output.status.success()))
}

#[test]
fn status_and_doctor_report_programs_without_a_process() -> Result<()> {
    let mut site = Site::new(XdpMode::Native)?;
    let other = Gateway::new(sgw_tests::sgw(), &site.gateway.netns, "")?;
    assert!(!run(&other, "status")?.0.contains("sgw detach"));
    site.gateway.kill();
    let detach = format!(
        "sgw detach --state-dir {}",
        site.gateway.state_dir().display()
    );
    for command in ["status", "doctor"] {
        let (text, _) = run(&site.gateway, command)?;
        assert!(text.contains("forwarding on access, core"), "{text}");
        assert!(text.contains(&detach), "{text}");
    }
    let (text, succeeds) = run(&other, "status")?;
    assert!(
        !succeeds && text.contains("another state directory"),
        "{text}"
    );
    site.gateway.output("detach")?;
    assert!(!run(&site.gateway, "status")?.0.contains("sgw detach"));
    Ok(())
}

/// The tap goes with the process, while `detach` is already looking at the devices.
#[test]
fn detach_does_not_trip_over_the_tap() -> Result<()> {
    let is_full = std::env::var_os("SGW_FULL_COUNTS").is_some();
    let (host, _access, _core) = site::links()?;
    let args = format!("{} {} --max-bearers 10", site::SIGNALLING, site::USER_PLANE);
    let mut gateway = Gateway::new(sgw_tests::sgw(), &host, &args)?;
    for round in 0..if is_full { 300 } else { 2 } {
        gateway.restart()?;
        if round % 2 == 1 {
            gateway.signal(nix::sys::signal::SIGKILL)?;
            sgw::lab::wait_until("the control socket to close", || {
                Ok(!run(&gateway, "peers")?.1)
            })?;
        }
        gateway.output("detach")?;
        let links = host.ip("link show")?;
        assert!(!links.contains("xdp") && !links.contains("sgw-"), "{links}");
    }
    Ok(())
}
