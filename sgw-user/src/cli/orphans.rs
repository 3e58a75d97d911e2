//! What `sgw status` and `sgw doctor` say of XDP programs whose process has ended.

use std::path::Path;

use sgw_datapath::{Finding, Orphans, Severity};

use crate::daemon::DEFAULT_STATE_DIR;

/// For a state directory with which no gateway runs.
pub(super) fn findings(state_dir: &Path) -> Vec<Finding> {
    // Without the privilege to look at programs there is nothing to add.
    let Orphans { own, others } = Orphans::find(state_dir).unwrap_or_default();
    let flag = match state_dir == Path::new(DEFAULT_STATE_DIR) {
        true => String::new(),
        false => format!(" --state-dir {}", state_dir.display()),
    };
    let groups = [
        (own, "The gateway", format!("`sgw detach{flag}`")),
        (
            others,
            "A gateway with another state directory",
            "`sgw detach` and its --state-dir".to_owned(),
        ),
    ];
    let groups = groups.into_iter().filter(|group| !group.0.is_empty());
    let finding = |(devices, who, command): (Vec<String>, _, _)| Finding {
        subject: "programs".to_owned(),
        severity: Severity::Warning,
        text: format!(
            "{who} has no process, and its XDP programs go on forwarding on {}",
            devices.join(", ")
        ),
        fix: Some(format!(
            "Start that gateway again, or remove the programs with {command}"
        )),
        remedy: None,
    };
    groups.map(finding).collect()
}

/// Adds the [`findings`] to the error that says that no gateway runs.
pub(super) fn explain(error: anyhow::Error, state_dir: &Path) -> anyhow::Error {
    let lines = findings(state_dir).into_iter();
    lines.fold(error, |error, Finding { text, fix, .. }| {
        anyhow::anyhow!("{error:#}\n{text}. {}", fix.unwrap_or_default())
    })
}
