//! `sgw doctor`.

use std::{
    collections::BTreeSet,
    io::Write,
    net::{Ipv4Addr, SocketAddr},
};

use anyhow::{Result, ensure};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use sgw_datapath::{Finding, Remedy, Severity, diagnose, diagnose_udp_ports};
use sgw_wire::{gtpu, gtpv2, pmip};

use super::{
    common::Settings,
    output::{print, print_json, print_line, word},
};
use crate::daemon::{admin, admin::Request, config::Config};

/// One remedy can bring another finding to light, as new channels bring new interrupts.
const ROUNDS: usize = 3;

#[derive(clap::Args)]
#[command(after_help = "\
Give it the flags or the --config of `sgw run` to check their interfaces and routes too. Without \
them it checks the gateway that runs with the state directory, or else the machine alone.

--fix changes offloads, channels, the receive hash and interrupt affinity, and only on the \
gateway's own ports. It never changes an MTU, and resets no link while the gateway forwards.")]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Apply the fixes that are safe, and check again
    #[arg(long)]
    fix: bool,
    /// Show what --fix would do, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    let options = args.settings.options()?;
    let config = options.resolve()?;
    let named = !(options.s1u.is_empty() && options.s5u.is_empty() && options.interface.is_empty());
    let check = || check(&config, named);
    // With --json, standard output holds the findings and nothing else.
    let say = |line: String| {
        if args.json {
            eprintln!("{line}");
            return Ok(());
        }
        print_line(line)
    };
    let (mut findings, mut failed_fixes) = (check()?, 0);
    if args.fix || args.dry_run {
        let mut tried = BTreeSet::new();
        for _ in 0..ROUNDS {
            let remedies = findings.iter().filter_map(|it| it.remedy.clone());
            let remedies: BTreeSet<_> = remedies.filter(|it| !tried.contains(it)).collect();
            for remedy in &remedies {
                let (line, has_failed) = apply(remedy, args.dry_run);
                failed_fixes += usize::from(has_failed);
                say(line)?;
            }
            let is_over = args.dry_run || remedies.is_empty();
            tried.extend(remedies);
            if is_over {
                break;
            }
            findings = check()?;
        }
        if tried.is_empty() {
            let hint = "; --fix changes only ports that the flags or --config of `sgw run` name";
            let hint = if named { "" } else { hint };
            say(format!("Nothing to fix automatically{hint}"))?;
        }
    }
    if args.json {
        print_json(&findings)?;
    } else {
        print(|out| findings.iter().try_for_each(|it| describe(out, it)))?;
    }
    let errors = findings.iter().filter(|it| it.severity == Severity::Error);
    let errors = errors.count();
    ensure!(errors == 0, "{errors} of the checks failed");
    ensure!(failed_fixes == 0, "{failed_fixes} of the fixes failed");
    Ok(())
}

/// If the settings give no address or interface of the user plane, a running gateway is asked to
/// check its own.
fn check(config: &Config, has_ports: bool) -> Result<Vec<Finding>> {
    let settings = &config.datapath;
    let request = if has_ports {
        Request::Status
    } else {
        Request::Doctor
    };
    let (mut findings, gateway) = match admin::request(&settings.state_dir, request) {
        Ok(answer) if !has_ports => return answer.all(),
        Ok(answer) => {
            let gateway = getsockopt(&answer.socket()?, PeerCredentials)?.pid();
            (diagnose(Some(settings)), Some(gateway.cast_unsigned()))
        }
        Err(error) => {
            let mut findings = diagnose(has_ports.then_some(settings));
            if error.is::<admin::NotRunning>() {
                findings.extend(super::orphans::findings(&settings.state_dir));
            }
            (findings, None)
        }
    };
    let addresses = udp_addresses(config);
    findings.extend(diagnose_udp_ports(
        &addresses,
        &settings.interfaces,
        gateway,
    ));
    Ok(findings)
}

/// What the gateway binds. Where no address is given, the unspecified one stands in.
fn udp_addresses(config: &Config) -> Vec<SocketAddr> {
    let (control, datapath) = (&config.control, &config.datapath);
    let mut all = BTreeSet::new();
    for (sides, port) in [
        ([control.s11, control.s5c], gtpv2::PORT),
        ([datapath.s1u, datapath.s5u], gtpu::PORT),
    ] {
        let mut addresses: Vec<_> = sides.iter().flat_map(|side| side.iter()).collect();
        if addresses.is_empty() {
            addresses.push(Ipv4Addr::UNSPECIFIED.into());
        }
        all.extend(addresses.iter().map(|ip| SocketAddr::new(*ip, port)));
    }
    let for_pmip = datapath
        .s5u
        .v4
        .filter(|_| datapath.gre && control.anchor.pmip.required);
    all.extend(for_pmip.map(|ip| SocketAddr::from((ip, pmip::PORT))));
    all.into_iter().collect()
}

/// Returns the line to print, and whether the remedy failed.
fn apply(remedy: &Remedy, is_dry_run: bool) -> (String, bool) {
    let reset = match remedy.resets_link() {
        true => " (can reset the link)",
        false => "",
    };
    if is_dry_run {
        return (format!("would run: {remedy}{reset}"), false);
    }
    match remedy.apply() {
        Ok(()) => (format!("fixed: {remedy}{reset}"), false),
        Err(error) => (format!("failed: {remedy}: {error:#}"), true),
    }
}

fn describe(out: &mut dyn Write, finding: &Finding) -> Result<()> {
    let severity = word(finding.severity);
    writeln!(out, "{severity:<8} {}: {}", finding.subject, finding.text)?;
    if let Some(fix) = &finding.fix {
        writeln!(out, "{:<8} fix: {fix}", "")?;
    }
    Ok(())
}
