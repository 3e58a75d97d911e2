//! Starting and stopping, and what the gateway says meanwhile.

use std::{io, os::unix::net::UnixDatagram};

use sgw::lab::{Process, TIMEOUT};
use tempfile::TempDir;

use super::*;

pub fn run(lab: &Lab, more: &str) -> Command {
    lab.sgw
        .command(&format!("run {} {more}", lab.sgw.args.join(" ")))
}

#[test]
fn a_failed_start_says_what_to_change_and_attaches_nothing() -> Result<()> {
    let lab = prepared("")?;
    let own = lab.access.address;
    let with =
        |s11: &str, s1u: &str| format!("run --s11 {s11} --s5c {own} --s1u {s1u} --s5u {own}");
    let (own, absent) = (&own.to_string(), "192.0.2.9");
    let cases = [
        (
            lab.sgw.command("run --s11 10.1.0.1"),
            "--s5c IP, --s1u IP, --s5u IP",
        ),
        (
            lab.sgw.command(&with(absent, own)),
            "--s11 192.0.2.9 is not an address of",
        ),
        (lab.sgw.command(&with(own, absent)), absent),
        (run(&lab, "--s11 10.1.0.2"), "one IPv4 and one IPv6"),
        (run(&lab, "--interface access --interface nosuch"), "nosuch"),
        (run(&lab, "--metrics 192.0.2.9:80"), "--metrics"),
        (
            run(&lab, "--config /nonexistent.toml"),
            "cannot read /nonexistent.toml",
        ),
    ];
    for (command, advice) in cases {
        assert_has(&refusal(command)?, &[advice]);
        assert!(!has_xdp(&lab)?, "after {advice}");
    }
    for port in [2123, 2152] {
        let _taken = lab.sgw.netns.udp((lab.core.address, port))?;
        assert_has(&refusal(run(&lab, ""))?, &[&port.to_string()]);
        assert!(!has_xdp(&lab)?);
    }
    assert_has(
        &refusal(lab.sgw.command("status"))?,
        &["no gateway is running"],
    );
    Ok(())
}

#[test]
fn a_second_gateway_on_the_directory_is_refused_and_harms_nothing() -> Result<()> {
    let mut lab = started("")?;
    let mut ue = busy_ue(&mut lab)?;
    assert_has(
        &refusal(run(&lab, ""))?,
        &["another gateway is already running"],
    );
    ue.x2(&lab.enb2)?;
    assert_eq!(list(&lab, "sessions")?.len(), 1);
    lab.check()
}

#[test]
fn flags_win_over_the_file() -> Result<()> {
    let mut lab = prepared("--max-bearers 77 --detach-on-exit=false")?;
    let file = "max-bearers = 55\nxdp-mode = 'generic'\ns11 = '192.0.2.9'\ndetach-on-exit = true\nverbose = 1";
    lab.sgw.configure(file)?;
    lab.sgw.start()?;
    let status = lab.sgw.json("status")?;
    assert_eq!(status["max_bearers"], 77);
    assert_eq!(status["datapath"]["interfaces"][0]["mode"], "generic");
    assert!(lab.sgw.stop()?.success() && has_xdp(&lab)?);
    assert_has(
        &lab.sgw.log(),
        &["access: XDP in generic mode", "received Echo Request"],
    );
    Ok(())
}

#[test]
fn only_detaching_takes_the_datapath_down() -> Result<()> {
    let mut lab = prepared("")?;
    let devices = lab.sgw.netns.ip("link show")?;
    let is_clean = |lab: &Lab| anyhow::Ok(lab.sgw.netns.ip("link show")? == devices);
    lab.sgw.start()?;
    assert_has(&lab.sgw.output("detach")?, &["removed", "access"]);
    assert!(lab.sgw.wait_for_exit()?.success() && is_clean(&lab)?);

    lab.sgw.start()?;
    lab.sgw.kill();
    assert!(has_xdp(&lab)?);
    assert_has(&lab.sgw.output("detach")?, &["removed", "access"]);
    assert!(is_clean(&lab)?);
    assert_has(&lab.sgw.output("detach")?, &["no XDP program"]);

    lab.sgw.args.push("--detach-on-exit".into());
    lab.sgw.start()?;
    assert!(lab.sgw.stop()?.success() && is_clean(&lab)?);
    Ok(())
}

#[test]
fn the_service_manager_is_told_once_the_gateway_serves() -> Result<()> {
    let (lab, dir) = (prepared("")?, TempDir::new()?);
    let manager = UnixDatagram::bind(dir.path().join("notify"))?;
    manager.set_read_timeout(Some(TIMEOUT))?;
    let mut command = run(&lab, "--max-bearers 10");
    command.env("NOTIFY_SOCKET", dir.path().join("notify"));
    command.stderr(std::process::Stdio::null());
    let _gateway = Process::spawn(command)?;
    let mut message = [0; 64];
    let length = manager.recv(&mut message)?;
    assert_eq!(&message[..length], b"READY=1\n");
    assert!(has_xdp(&lab)?);
    Ok(())
}

#[test]
fn json_logs_have_a_line_for_each_procedure_up_to_the_rate() -> Result<()> {
    let mut lab = started("--log-format json --log-rate 2")?;
    let mut ue = lab.attach()?;
    for _ in 0..100 {
        ue.x2(&lab.enb2)?;
        ue.x2(&lab.enb1)?;
    }
    wait_until("the log to say what it left out", || {
        Ok(lab.sgw.log().contains("suppressed"))
    })?;
    let suppressed = lab.sgw.counter("/suppressed_log_lines")?;
    lab.sgw.stop()?;
    let lines = lab
        .sgw
        .log()
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<Value>, _>>()?;
    let procedures: Vec<_> = lines.iter().filter(|it| it["imsi"] == imsi(&ue)).collect();
    assert_eq!(procedures[0]["message"], "Create Session");
    assert_eq!(procedures.len() as u64 + suppressed, 202);
    Ok(())
}

#[test]
fn a_log_that_nobody_reads_does_not_stall_signalling() -> Result<()> {
    let lab = prepared("")?;
    let (_unread, writer) = io::pipe()?;
    let mut command = run(&lab, "-v --log-rate 0 --max-bearers 10");
    command.stderr(writer);
    let _gateway = Process::spawn(command)?;
    // Their lines fill the pipe several times.
    let first = restart_counter(&lab)?;
    for _ in 0..2000 {
        assert_eq!(restart_counter(&lab)?, first);
    }
    Ok(())
}

#[test]
fn only_vv_logs_the_decision_on_each_packet() -> Result<()> {
    let mut lab = started("-v")?;
    let ue = busy_ue(&mut lab)?;
    let decisions = |lab: &Lab| lab.sgw.log().matches(": forwarded").count();
    assert_eq!(decisions(&lab), 0);
    lab.sgw.args.push("-v".into());
    lab.sgw.restart()?;
    wait_until("the decisions to be logged", || Ok(decisions(&lab) > 10))?;
    ue.stop_traffic()
}
