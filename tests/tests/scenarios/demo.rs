//! `sgw demo` as a command.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, Stdio},
};

use anyhow::Result;
use nix::sys::signal::Signal;
use sgw::lab::{Outcome, Process, Scenario, Setup, wait_for, wait_until};
use sgw_tests::{Tshark, require_root, sgw};
use tempfile::TempDir;

const NOBODY: u32 = 65534;

fn demo(words: &str) -> Command {
    let mut command = Command::new(sgw());
    command.arg("demo").args(words.split_whitespace());
    command
}

/// [`delivers_all`], with output that fits 100 columns.
pub fn passes(words: &str) -> Result<(String, Tshark)> {
    let (text, capture) = delivers_all(words)?;
    assert!(
        text.lines().all(|line| line.chars().count() <= 100),
        "{text}"
    );
    Ok((text, capture))
}

/// Runs a scenario that must pass. Returns what it printed, and its capture.
pub fn delivers_all(words: &str) -> Result<(String, Tshark)> {
    require_root();
    let capture = Tshark::empty();
    let output = demo(words).arg("--pcap").arg(capture.path()).output()?;
    let (text, complaint) = (
        String::from_utf8(output.stdout)?,
        String::from_utf8(output.stderr)?,
    );
    assert!(output.status.success(), "{text}\n{complaint}");
    assert!(total(&text, "sent") > 0, "{text}");
    assert_eq!(total(&text, "delivered"), total(&text, "sent"), "{text}");
    for row in ["lost", "duplicated", "out of order"] {
        assert_eq!(total(&text, row), 0, "{text}");
    }
    capture.assert_well_formed();
    Ok((text, capture))
}

/// The first number after the words that start a line.
pub fn total(text: &str, row: &str) -> usize {
    let rest = text
        .lines()
        .find_map(|line| line.trim_start().strip_prefix(row));
    let number = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    number.unwrap_or_else(|| panic!("no number for {row:?} in {text}"))
}

fn complaint_of(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    assert!(!output.status.success());
    Ok(String::from_utf8(output.stderr)?)
}

#[test]
fn the_list_starts_each_line_with_a_name() -> Result<()> {
    let text = String::from_utf8(demo("--list").output()?.stdout)?;
    let names: Vec<_> = text
        .lines()
        .filter_map(|line| line.split(' ').next())
        .collect();
    let promised = "attach x2 x2-rejected-bearer x2-relocation s1 s1-indirect s1-relocation \
                    s1-cancel s1-daps bearer-during-handover inter-rat idle hrpd";
    for name in promised.split(' ') {
        assert!(names.contains(&name), "{name} is missing from {text}");
    }
    Ok(())
}

#[test]
fn the_default_is_x2_with_a_ladder_and_then_the_counts() -> Result<()> {
    let (text, _) = passes("")?;
    let mut rest = &text[..];
    for words in [
        "x2: ",
        "Create Session Request",
        "Path Switch Request",
        "End Marker",
        "sent",
        "XDP carried",
    ] {
        let at = rest
            .find(words)
            .unwrap_or_else(|| panic!("{words:?} is out of place in {text}"));
        rest = &rest[at..];
    }
    Ok(())
}

#[test]
fn mistakes_are_named() -> Result<()> {
    require_root();
    assert!(complaint_of(&mut demo("x3"))?.contains("x2-relocation"));
    let complaint = complaint_of(&mut demo("--pcap /nonexistent/x.pcap"))?;
    assert!(
        complaint.contains("cannot write /nonexistent/x.pcap"),
        "{complaint}"
    );

    // The binary may lie where only root can reach it.
    let place = TempDir::new()?;
    fs::set_permissions(
        place.path(),
        std::os::unix::fs::PermissionsExt::from_mode(0o755),
    )?;
    let copy = place.path().join("sgw");
    assert!(Command::new("cp").arg(sgw()).arg(&copy).status()?.success());
    let complaint = complaint_of(Command::new(copy).arg("demo").uid(NOBODY))?;
    assert!(complaint.contains("sudo"), "{complaint}");
    Ok(())
}

/// Starts a demo with a temporary directory of its own, and waits until its gateway runs.
fn start(scratch: &Path) -> Result<(Process, u32)> {
    require_root();
    let mut command = demo("inter-rat");
    command
        .env("TMPDIR", scratch)
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let process = Process::spawn(command)?;
    let gateway = wait_for("the demo's gateway", || {
        let tasks = fs::read_dir(format!("/proc/{}/task", process.id()))?.flatten();
        let lists: String = tasks
            .flat_map(|task| fs::read_to_string(task.path().join("children")))
            .collect();
        Ok(lists
            .split_whitespace()
            .flat_map(str::parse)
            .find(|&child| is_gateway(child)))
    })?;
    Ok((process, gateway))
}

fn is_gateway(pid: u32) -> bool {
    let words = fs::read_to_string(format!("/proc/{pid}/cmdline"));
    words.is_ok_and(|words| words.split('\0').nth(1) == Some("run"))
}

#[test]
fn ctrl_c_leaves_no_process_and_no_file() -> Result<()> {
    let scratch = TempDir::new()?;
    let (mut process, gateway) = start(scratch.path())?;
    process.signal(Signal::SIGINT)?;
    assert!(!wait_for("the demo to end", || Ok(process.try_wait()?))?.success());
    assert!(!is_gateway(gateway));
    assert_eq!(fs::read_dir(scratch.path())?.count(), 0);
    let complaint = BufReader::new(process.stderr.take().unwrap()).lines();
    assert_eq!(
        complaint.collect::<Result<Vec<_>, _>>()?,
        ["sgw: interrupted"]
    );
    Ok(())
}

#[test]
fn the_gateway_dies_with_a_demo_that_is_killed() -> Result<()> {
    let scratch = TempDir::new()?;
    let (process, gateway) = start(scratch.path())?;
    drop(process);
    wait_until("the gateway to end", || Ok(!is_gateway(gateway)))
}

#[test]
fn a_gateway_that_dies_fails_the_demo() -> Result<()> {
    let scratch = TempDir::new()?;
    let (mut process, gateway) = start(scratch.path())?;
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(gateway.try_into()?),
        Signal::SIGKILL,
    )?;
    assert_eq!(process.wait()?.code(), Some(1));
    Ok(())
}

#[test]
fn a_fault_on_the_user_plane_fails_the_run_and_still_gives_the_ladder() -> Result<()> {
    require_root();
    let x2 = Scenario::named("x2").unwrap();
    let outcome = Outcome::of(x2, sgw(), Setup::default().flags("--end-markers 2"))?;
    let mut text = Vec::new();
    outcome.write(&mut text)?;
    assert!(String::from_utf8(text)?.contains("End Marker ×"));
    let fault = outcome.verdict.unwrap_err().to_string();
    assert!(
        fault.starts_with("eNB1 got an End Marker behind the End Marker"),
        "{fault}"
    );
    Ok(())
}
