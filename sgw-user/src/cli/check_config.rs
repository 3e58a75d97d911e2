//! `sgw check-config`.

use std::{io::Write, path::PathBuf};

use anyhow::{Context, Result};

use super::output::print;
use crate::daemon::config::ConfigFile;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(super) struct Args {
    /// The TOML file
    file: Option<PathBuf>,
    /// The same, as `sgw run` takes it
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(super) fn run(Args { file, config }: Args) -> Result<()> {
    let file = file.or(config).context("name the file")?;
    let read = ConfigFile::read(&file)?;
    let (options, table) = (&read.options, read.as_read());
    let resolved = options.resolve();
    resolved.with_context(|| file.display().to_string())?;
    print(|out| {
        writeln!(out, "# OK: the file is valid.")?;
        if let missing @ [_, ..] = &options.missing()[..] {
            let missing = missing.join(", ");
            writeln!(out, "# `sgw run` also needs, here or as flags: {missing}")?;
        }
        for line in options.named_interfaces() {
            writeln!(out, "# {line}")?;
        }
        Ok(write!(out, "{table}")?)
    })
}
