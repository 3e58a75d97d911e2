//! `sgw doctor`.

use std::io::Write;

use anyhow::{Result, ensure};
use sgw_datapath::{Finding, Severity};

use super::{
    common::Settings,
    output::{print, print_json, word},
};
use crate::daemon::{admin, admin::Request};

#[derive(clap::Args)]
#[command(after_help = "\
Give it the flags or the --config of `sgw run` to check their interfaces and routes too. Without \
them it checks the gateway that runs with the state directory, or else the machine alone.")]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    let options = args.settings.options()?;
    let settings = options.resolve()?.datapath;
    let named = !(options.s1u.is_empty() && options.s5u.is_empty() && options.interface.is_empty());
    let findings: Vec<Finding> = if named {
        sgw_datapath::diagnose(Some(&settings))
    } else {
        match admin::request(&settings.state_dir, Request::Doctor) {
            Ok(answer) => answer.all()?,
            Err(_) => sgw_datapath::diagnose(None),
        }
    };
    if args.json {
        print_json(&findings)?;
    } else {
        print(|out| {
            findings
                .iter()
                .try_for_each(|finding| describe(out, finding))
        })?;
    }
    let errors = findings.iter().filter(|it| it.severity == Severity::Error);
    let errors = errors.count();
    ensure!(errors == 0, "{errors} of the checks failed");
    Ok(())
}

fn describe(out: &mut dyn Write, finding: &Finding) -> Result<()> {
    let severity = word(finding.severity);
    writeln!(out, "{severity:<8} {}: {}", finding.subject, finding.text)?;
    if let Some(fix) = &finding.fix {
        writeln!(out, "{:<8} fix: {fix}", "")?;
    }
    Ok(())
}
