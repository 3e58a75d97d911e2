//! `sgw adopt`: puts the gateway in the place of another core's.

mod host;
mod open5gs;
mod steps;
mod yaml;

use std::{fmt::Write, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::Table;

use self::{
    host::{CONFIG, Record, Services},
    open5gs::{KEYS, Source, Translation},
    steps::Step,
};
use super::output::print_line;
use crate::daemon::config::ConfigFile;

const NEEDS_SYSTEMD: &str = "--apply and --undo need systemd. Without it, save what `sgw adopt \
                             open5gs` prints, stop Open5GS's SGW-C and SGW-U, and give the file to \
                             `sgw run --config`";

#[derive(Clone, Copy, clap::ValueEnum)]
enum Core {
    /// Replace open5gs-sgwcd and open5gs-sgwud
    Open5gs,
}

#[derive(clap::Args)]
#[command(after_help = "\
Without --apply or --undo it changes nothing, and prints a config file with the steps as comments. \
Open5GS's own files are only read. UEs must attach again after either change.")]
pub(super) struct Args {
    /// Whose gateway to replace
    #[arg(ignore_case = true)]
    core: Core,
    /// Write the settings and swap the services, also for the next boot
    #[arg(long)]
    apply: bool,
    /// Restore the files and services that were there before --apply
    #[arg(long, conflicts_with = "apply")]
    undo: bool,
    #[command(flatten)]
    source: Source,
}

pub(super) fn run(args: Args) -> Result<()> {
    let Core::Open5gs = args.core;
    ensure!(
        !(args.apply || args.undo) || nix::unistd::geteuid().is_root(),
        "changing the host's services needs root; use sudo"
    );
    if args.undo {
        undo()?;
        return print_line("The host is as it was before --apply. UEs must attach again.");
    }
    let translation = args.source.translate()?;
    let config = config_text(&translation)?;
    let resolved = ConfigFile::parse("the new settings", config.as_bytes())
        .and_then(|file| file.options.resolve())
        .with_context(|| format!("these settings cannot be used:\n{config}"))?;
    let state_dir = &resolved.datapath.state_dir;
    if args.apply {
        return apply(&translation, &config, state_dir);
    }
    let services = Services::query().unwrap_or_else(|_| Services::usual());
    let mut text = config.clone() + "\n# `sudo sgw adopt open5gs --apply` takes these steps:\n";
    for step in host::apply(&config, state_dir, &services)? {
        writeln!(text, "#   {step}")?;
    }
    for note in &translation.notes {
        writeln!(text, "# Note: {note}")?;
    }
    print_line(text.trim_end())
}

/// Open5GS's addresses, and whatever else the host's config file sets.
fn config_text(translation: &Translation) -> Result<String> {
    let directory = translation.directory.to_string_lossy();
    let mut text = format!(
        "# From sgwc.yaml and sgwu.yaml in {}, by `sgw adopt open5gs`.\n",
        directory.escape_debug()
    );
    for key in KEYS {
        if let Some(value) = translation.settings.get(key) {
            writeln!(text, "{key} = {value}")?;
        }
    }
    let mut others = match Path::new(CONFIG).exists() {
        true => ConfigFile::read(Path::new(CONFIG))?.table,
        false => Table::new(),
    };
    others.retain(|key, _| !KEYS.contains(&key));
    if !others.is_empty() {
        write!(text, "\n# Kept from the earlier {CONFIG}.\n{others}")?;
    }
    Ok(text)
}

fn apply(translation: &Translation, config: &str, state_dir: &Path) -> Result<()> {
    if let Some(address) = translation.foreign {
        bail!(
            "this host does not have {address}. Run the command where the SGW-U runs, or give the \
             gateway's addresses with --gtpc and --gtpu"
        );
    }
    let services = Services::query().context(NEEDS_SYSTEMD)?;
    let steps = host::apply(config, state_dir, &services)?;
    let _ = print_line(config);
    if let Err(error) = take(&steps) {
        if Record::read()?.is_none() {
            return Err(error);
        }
        let _ = print_line("Going back:");
        let hint = match services.has_open5gs() {
            true => "",
            false => ". If Open5GS's SGW-C and SGW-U run outside systemd, stop them first",
        };
        return Err(match undo() {
            Ok(()) => anyhow!(
                "{error:#}\nThe host is as it was. If the gateway did not start, `journalctl -u \
                 sgw` says why{hint}"
            ),
            Err(second) => anyhow!(
                "{error:#}\nGoing back failed too: {second:#}\nMend that, and run `sgw adopt \
                 open5gs --undo`"
            ),
        });
    }
    for note in &translation.notes {
        print_line(format!("Note: {note}"))?;
    }
    print_line(
        "sgw serves in the place of Open5GS's gateway, also after a reboot. UEs must attach \
         again.\n`sgw status` shows it, and `sgw adopt open5gs --undo` goes back.",
    )
}

fn undo() -> Result<()> {
    let record = Record::read()?;
    let record = record.context("there is nothing to undo: --apply has not run on this host")?;
    take(&record.undo(&Services::query().context(NEEDS_SYSTEMD)?))
}

fn take(steps: &[Step]) -> Result<()> {
    steps.iter().try_for_each(|step| {
        // A closed terminal must not leave the host halfway.
        let _ = print_line(step);
        step.run()
    })
}
