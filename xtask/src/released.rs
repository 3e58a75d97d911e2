//! Builds the last release from git's history, for the tests that upgrade from it.

use std::{env, fs, path::PathBuf, process::Command};

use anyhow::{Context, Result};

use crate::shell::{self, Run, cargo, command, say};

/// The commit of the last release.
const COMMIT: &str = "b5d4d4d4dca1ac4ac7ba5ec699797f271ae8ac64";
/// Names the release's binary for the tests. Where it is set already, nothing is built.
pub const VARIABLE: &str = "SGW_RELEASED_BIN";

/// Returns the release's binary, and builds it the first time. Call this after a release build of
/// the checkout, whose compiled dependencies it reuses.
pub fn binary() -> Result<PathBuf> {
    if let Some(path) = env::var_os(VARIABLE) {
        return fs::canonicalize(path).with_context(|| format!("{VARIABLE} names no file"));
    }
    let (short, target) = (&COMMIT[..7], shell::target_dir()?);
    let binary = target.join(format!("released/sgw-{short}"));
    if binary.is_file() {
        return Ok(binary);
    }
    say(format!(
        "Building the last release, {short}, to upgrade from"
    ));
    let work = target.join("released/work");
    shell::empty_dir(&work)?;
    let archive = work.join("source.tar");
    let mut export = command("git archive --output");
    export
        .arg(&archive)
        .arg(COMMIT)
        .current_dir(shell::workspace());
    export.run().with_context(|| {
        format!(
            "commit {short} is not in this checkout's history. In a shallow clone, run \
             `git fetch --unshallow`. Or set {VARIABLE} to a build of that release"
        )
    })?;

    // Cargo would take the two versions of a workspace crate for one, so the release gets a copy
    // of the target directory. Its sources are unpacked afterwards, and so are newer than the copy.
    let own_target = work.join("target");
    fs::create_dir(&own_target)?;
    let compiled = [target.join("release"), target.join("bpf")];
    Command::new("cp")
        .args(["--archive", "--reflink=auto"])
        .args(compiled)
        .arg(&own_target)
        .run()?;
    command("tar --extract --touch --file")
        .arg(&archive)
        .current_dir(&work)
        .run()?;
    cargo("build --release --locked --target-dir")
        .arg(&own_target)
        .current_dir(&work)
        .run()?;
    fs::rename(own_target.join("release/sgw"), &binary)?;
    fs::remove_dir_all(work)?;
    Ok(binary)
}
