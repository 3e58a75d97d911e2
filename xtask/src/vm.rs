//! Fetches what the tests in `tests/tests/vm` boot: two of Debian's kernels, QEMU, and the guest's
//! tools.
//!
//! Nothing is installed. A kernel package would change how this machine boots, and QEMU's can
//! conflict with another release of its tools. QEMU emulates `igb` from version 8 on, so it comes
//! from Debian's backports, through package lists of our own: the machine's apt sources stay as
//! they are.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt::{self, Lists},
    shell::{self, Run, command},
};

pub const SUITE: &str = "bookworm";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
/// Each kernel's directory, and the metapackage that names its latest build.
const KERNELS: [(&str, &str); 2] = [
    ("linux-6.1", "linux-image-amd64"),
    ("linux-6.12", "linux-image-6.12-amd64"),
];
const QEMU: [&str; 4] = [
    "qemu-system-x86",
    "qemu-system-common",
    "qemu-system-data",
    "seabios",
];
const GUEST_TOOLS: [&str; 2] = ["busybox-static", "ethtool"];

/// Returns the directory that holds `tools` and a directory for each kernel.
pub fn prepare() -> Result<PathBuf> {
    ensure!(
        env::consts::ARCH == "x86_64",
        "--vm runs this machine's binaries in an x86-64 guest: leave it out here"
    );
    let root = shell::target_dir()?.join("vm");
    // Written last. A directory without it is incomplete, or from another version of this file.
    let (stamp, contents) = (
        root.join("contents"),
        format!("{SUITE} {KERNELS:?} {QEMU:?} {GUEST_TOOLS:?}\n"),
    );
    if fs::read_to_string(&stamp).is_ok_and(|found| found == contents) && is_usable(&root) {
        return Ok(root);
    }
    shell::say(format!(
        "Unpacking into {}, without installing: QEMU, Linux 6.1 and 6.12, {}",
        root.display(),
        GUEST_TOOLS.join(", ")
    ));
    shell::empty_dir(&root)?;
    let lists = Lists::private(&root.join("apt"), &sources()?)?;
    let backports = lists.preferring(&format!("{SUITE}-backports"));
    let tools = backports.with_missing_dependencies(&[&QEMU[..], &GUEST_TOOLS].concat())?;
    backports.unpack(&tools, &root.join("tools"))?;
    for (directory, metapackage) in KERNELS {
        let package = lists.resolve(metapackage)?;
        let package = package.with_context(|| format!("apt knows no {metapackage}"))?;
        lists.unpack(&[package], &root.join(directory))?;
    }
    fs::remove_dir_all(root.join("apt"))?;
    ensure!(
        is_usable(&root),
        "the QEMU in {} does not start",
        root.display()
    );
    fs::write(stamp, contents)?;
    Ok(root)
}

/// QEMU uses those of this machine's libraries that were installed when it was unpacked, and they
/// may have gone since.
fn is_usable(root: &Path) -> bool {
    let tools = root.join("tools");
    let libraries = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|it| tools.join(it));
    let version = Command::new(tools.join("usr/bin/qemu-system-x86_64"))
        .env(
            "LD_LIBRARY_PATH",
            env::join_paths(libraries).unwrap_or_default(),
        )
        .arg("--version")
        .output();
    version.is_ok_and(|output| output.status.success())
        && KERNELS
            .iter()
            .all(|(it, _)| root.join(it).join("boot").is_dir())
}

/// A `sources.list` with this machine's Debian mirrors, and the backports on the same mirror.
pub fn sources() -> Result<String> {
    apt::require(&QEMU)?;
    let mut targets = command("apt-get indextargets --no-release-info --format");
    let targets = targets.arg("$(RELEASE) $(REPO_URI)").read()?;
    let mirror = |suite: &str| {
        let mut lines = targets.lines().filter_map(|line| line.split_once(' '));
        lines.find_map(|(release, uri)| (release == suite).then_some(uri))
    };
    let main = mirror(SUITE)
        .with_context(|| format!("this needs Debian 12: apt has no source for {SUITE}"))?;
    let security = format!("{SUITE}-security");
    let suites = [
        (Some(main), SUITE.to_owned()),
        (Some(main), format!("{SUITE}-backports")),
        (mirror(&security), security),
    ];
    let line = |(uri, suite): (Option<&str>, String)| {
        Some(format!("deb [signed-by={KEYRING}] {} {suite} main\n", uri?))
    };
    Ok(suites.into_iter().filter_map(line).collect())
}
