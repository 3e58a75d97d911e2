//! `sgw demo`.

use std::{
    env,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use sgw_datapath::XdpMode;
use sgw_lab::{Failover, Outcome, Scenario, Setup, require_root, stop_on_signals, write_pcap};

#[derive(clap::Args)]
pub(super) struct Args {
    /// What to play; --list names them all
    #[arg(default_value = "x2", value_parser = Choice::named)]
    scenario: Choice,
    /// Print the scenarios and exit
    #[arg(long)]
    list: bool,
    /// Write every Ethernet frame, signalling and user packets, to this capture file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Where the gateway runs XDP
    #[arg(long, value_enum, value_name = "MODE", default_value_t = XdpMode::Auto)]
    xdp_mode: XdpMode,
    /// Carry signalling and tunnels over IPv6
    #[arg(long)]
    ipv6: bool,
    /// Have the MMEs, SGSNs and PGWs send from a second address, answer slowly, lose and reorder
    /// messages, and leave bearers out of Modify Bearer
    #[arg(long)]
    ill_behaved: bool,
    /// In the failover scenario: how many sessions the pair holds
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(4..=1_000_000))]
    sessions: u32,
    /// In the failover scenario: the gateways' --replicate-lease
    #[arg(long, value_name = "TIME", default_value = "500ms")]
    lease: humantime::Duration,
}

#[derive(Clone, Copy)]
enum Choice {
    CallFlow(&'static Scenario),
    Failover,
}

impl Choice {
    fn named(name: &str) -> Result<Self, String> {
        match name {
            Failover::NAME => Ok(Self::Failover),
            _ => (Scenario::named(name).map(Self::CallFlow))
                .map_err(|all| format!("{all}, {}", Failover::NAME)),
        }
    }
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut out = io::stdout();
    if args.list {
        let width = Scenario::all()
            .map(|scenario| scenario.name.len())
            .max()
            .unwrap_or(0);
        for Scenario { name, summary, .. } in Scenario::all() {
            writeln!(out, "{name:<width$}  {summary}")?;
        }
        writeln!(out, "{:<width$}  {}", Failover::NAME, Failover::SUMMARY)?;
        return Ok(());
    }
    require_root()?;
    if let Some(path) = &args.pcap {
        try_writing(path).with_context(|| format!("cannot write {}", path.display()))?;
    }
    stop_on_signals()?;
    let mut setup = Setup::default().flags(&format!("--xdp-mode {}", args.xdp_mode));
    if args.ipv6 {
        setup = setup.ipv6();
    }
    if args.ill_behaved {
        setup = setup.ill_behaved();
    }
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let Choice::CallFlow(scenario) = args.scenario else {
        return fail_over(&args, &binary, setup);
    };
    writeln!(out, "{}: {}", scenario.name, scenario.summary)?;

    let outcome = Outcome::of(scenario, &binary, setup)?;
    let saved = args
        .pcap
        .as_ref()
        .map(|path| write_pcap(path, &outcome.frames).map(|()| path));
    let shown = outcome.write(&mut out);
    // The exit status must report a failed scenario even if standard output is a closed pipe.
    outcome
        .verdict
        .with_context(|| format!("{} failed", scenario.name))?;
    let saved = saved.transpose()?;
    shown?;
    if let Some(path) = saved {
        writeln!(
            out,
            "Wrote {} frames to {}.",
            outcome.frames.len(),
            path.display()
        )?;
    }
    Ok(writeln!(out, "\n{} passed.", scenario.name)?)
}

fn fail_over(args: &Args, binary: &Path, setup: Setup) -> Result<()> {
    let (name, mut out) = (Failover::NAME, io::stdout());
    writeln!(out, "{name}: {}", Failover::SUMMARY)?;
    let demo = Failover {
        sessions: args.sessions,
        captures: args.pcap.is_some(),
    };
    let setup = setup.flags(&format!("--replicate-lease {}ms", args.lease.as_millis()));
    let frames = demo.play(binary, setup, &mut out);
    let frames = frames.with_context(|| format!("{name} failed"))?;
    if let Some(path) = &args.pcap {
        write_pcap(path, &frames)?;
        writeln!(out, "Wrote {} frames to {}.", frames.len(), path.display())?;
    }
    Ok(writeln!(out, "\n{name} passed.")?)
}

/// Fails before the run if the capture could not be saved after it, and changes nothing.
fn try_writing(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        // Its reader would take the closing for the end of the capture.
        Ok(found) if found.file_type().is_fifo() => Ok(()),
        Ok(_) => File::options().append(true).open(path).map(drop),
        Err(_) => File::create_new(path).and_then(|_| fs::remove_file(path)),
    }
}
