//! `sgw doctor`: what it finds by trying, and what `--fix` changes. `tests/vm` has the NICs.

use std::process::Command;

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{Netns, Offload, Process, Veth},
    tunnel::Side,
};
use sgw_tests::rig::{Commands, Path, Relay};
use tempfile::TempDir;

use crate::site::{self, SIGNALLING, Segment, Site, USER_PLANE};

/// Whether the command succeeded, and what it printed.
fn outcome(command: &mut Command) -> Result<(bool, String)> {
    let done = command.output()?;
    let text = String::from_utf8([done.stdout, done.stderr].concat())?;
    Ok((done.status.success(), text))
}

/// Runs `sgw doctor` for a gateway that is not running.
fn doctor(host: &Netns, flags: &str) -> Result<(bool, String)> {
    let (state, mut command) = (TempDir::new()?, host.command(sgw_tests::sgw()));
    command.args(["doctor", "--state-dir"]).arg(state.path());
    outcome(command.args(flags.split_whitespace()))
}

fn links_as_json(host: &Netns) -> Result<String> {
    Ok(outcome(host.command("ip").args(["-details", "-json", "link"]))?.1)
}

#[test]
fn a_busy_udp_port_is_found_with_its_holder() -> Result<()> {
    let (host, _access, _core) = site::links()?;
    let flags = format!("{SIGNALLING} {USER_PLANE}");
    let (passed, text) = doctor(&host, &flags)?;
    assert!(passed && text.contains("10.2.0.1:2152 is free"), "{text}");
    let holder = format!("(process {})", std::process::id());
    for (taken, blocked) in [
        ("10.2.0.1:2152", "10.2.0.1:2152"),
        ("[fd01::1]:2152", "[fd01::1]:2152"),
        ("0.0.0.0:2123", "127.0.0.1:2123"),
    ] {
        let _socket = host.udp(taken.parse::<std::net::SocketAddr>()?)?;
        let (passed, text) = doctor(&host, &flags)?;
        let is_named =
            |line: &str| line.contains(&format!("{blocked} is in use")) && line.contains(&holder);
        assert!(!passed && text.lines().any(is_named), "{text}");
        // Without the gateway's addresses that may be harmless.
        let (passed, text) = doctor(&host, "")?;
        assert!(passed && text.contains(&holder), "{text}");
    }
    Ok(())
}

#[test]
fn the_ports_of_the_running_gateway_are_no_fault() -> Result<()> {
    let site = Site::new(XdpMode::Native)?;
    let words = format!("doctor {SIGNALLING} {USER_PLANE}");
    let text = site.gateway.output(&words)?;
    assert!(
        text.contains("The running gateway has 10.1.0.1:2152"),
        "{text}"
    );
    Ok(())
}

/// RHEL 9 calls itself 5.14, and has the BPF features of later kernels.
#[test]
fn a_kernel_is_judged_by_whether_it_takes_the_programs() -> Result<()> {
    let (host, dir) = (site::host()?, TempDir::new()?);
    let release = dir.path().join("osrelease");
    std::fs::write(&release, "5.14.0-503.el9.x86_64\n")?;
    let script = r#"mount --bind "$1" /proc/sys/kernel/osrelease && "$0" doctor --state-dir "$2""#;
    let mut command = host.command("unshare");
    command.args(["--mount", "sh", "-c", script]);
    let (passed, text) = outcome(command.args([sgw_tests::sgw(), &release, dir.path()]))?;
    assert!(passed && text.contains("el9.x86_64 accepts"), "{text}");
    Ok(())
}

#[test]
fn a_refusal_of_the_driver_is_found_by_trying_and_nothing_stays() -> Result<()> {
    let host = site::host()?;
    let _core = Segment::new(&host, "core", Side::Core, 2, Veth::default())?;
    // A veth needs a receive queue for each transmit queue of its peer.
    host.ip(
        "link add access numtxqueues 2 numrxqueues 1 type veth peer name far numtxqueues 2 numrxqueues 2
             link set access up
             link set far up
             address add 10.1.0.1/24 dev access",
    )?;
    let flags = "--s1u 10.1.0.1 --s5u 10.2.0.1";
    doctor(&host, &format!("{flags} --fix"))?;
    let before = links_as_json(&host)?;
    let (passed, text) = doctor(&host, flags)?;
    assert!(
        passed && text.contains("access refuses the program"),
        "{text}"
    );
    assert!(
        text.contains("core: Native XDP with redirect: the driver took"),
        "{text}"
    );
    assert!(!doctor(&host, &format!("{flags} --xdp-mode native"))?.0);
    assert_eq!(links_as_json(&host)?, before);
    Ok(())
}

#[test]
fn fix_turns_gro_on_at_a_veths_peer_and_a_dry_run_does_not() -> Result<()> {
    let (host, access, core) = site::links()?;
    access.far.set_offload(Offload::Gro, false)?;
    // The doctor finds a namespace by its name or by a process in it.
    let mut sleep = access.far.netns.command("sleep");
    sleep.arg("600");
    let _resident = Process::spawn(sleep)?;
    let flags = format!("{SIGNALLING} {USER_PLANE}");
    let is_generic = || Ok::<_, anyhow::Error>(doctor(&host, &flags)?.1.contains("Generic mode"));

    for dry_run in ["--dry-run", "--fix --dry-run"] {
        let (_, text) = doctor(&host, &format!("{flags} {dry_run}"))?;
        assert!(text.contains("would run: ethtool -K eth0 gro on"), "{text}");
    }
    // Without the gateway's flags, no port is known to be the gateway's.
    let (_, text) = doctor(&host, "--fix")?;
    assert!(text.contains("Nothing to fix"), "{text}");
    assert!(is_generic()?);

    let (passed, text) = doctor(&host, &format!("{flags} --fix"))?;
    assert!(
        passed && text.contains("fixed: ethtool -K eth0 gro on"),
        "{text}"
    );
    assert!(!text.contains("Generic mode") && !is_generic()?, "{text}");
    assert!(
        text.contains("With an MTU of 1500"),
        "the MTU was changed: {text}"
    );
    let gateway = site::start(&host, XdpMode::Auto, &flags)?;
    gateway.expect_mode(XdpMode::Native)?;
    Relay::warm(&gateway, &core.v4(2)?, &access.v4(2)?)?.carry_sizes(Path::Xdp, &[64])?;
    Ok(())
}
