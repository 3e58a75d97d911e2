//! `cargo xtask test`: formatting, lints, and then the tests, which alone run as root.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    apt::{self, Tool},
    released, setup,
    shell::{self, Run, cargo, say},
    vm,
};

/// The fuzz targets are a workspace of their own.
const FUZZ: &str = "tests/fuzz/Cargo.toml";

/// What the tests run, besides the gateway.
const TOOLS: [Tool; 7] = [
    setup::IP,
    // Its library sets the clock of a gateway that starts from a recorded state.
    Tool::new("faketime", "faketime"),
    Tool::new("iperf3", "iperf3"),
    Tool::new("nft", "nftables"),
    Tool::new("openssl", "openssl"),
    Tool::new("ping", "iputils-ping"),
    Tool::new("tshark", "tshark"),
];

#[derive(clap::Args)]
pub struct Args {
    /// Also replay the GTP packets of the pcap files in this folder
    #[arg(long, value_name = "DIR")]
    captures: Option<PathBuf>,
    /// Also test on Debian's kernel under QEMU: virtio-net, VLANs, bonds and IPsec
    #[arg(long)]
    vm: bool,
    /// Run only the tests with this in their name, and neither rustfmt nor clippy
    filter: Option<String>,
}

/// Environment variables that tell the tests where things are.
type Paths = Vec<(&'static str, PathBuf)>;

pub fn run(args: &Args) -> Result<()> {
    let mut paths = Paths::new();
    if let Some(dir) = &args.captures {
        paths.push(("SGW_CAPTURES", folder(dir)?));
    }
    apt::provide(&TOOLS)?;
    crate::standby::provide()?;
    paths.extend(promtool()?.map(|program| ("PROMTOOL", program)));
    setup::bpf_toolchain()?;
    if args.vm {
        paths.push(("SGW_VM", vm::prepare()?));
    }
    if args.filter.is_none() {
        lint()?;
    }
    paths.push(("SGW_BIN", crate::build_release()?));
    paths.push((released::VARIABLE, released::binary()?));
    // Passed on by name, since sudo clears the environment.
    const RECORD: &str = "SGW_RECORD_FIXTURES";
    paths.extend(env::var_os(RECORD).map(|dir| (RECORD, dir.into())));

    say("Testing, as root: the tests make network namespaces and load XDP programs");
    cargo_test("--workspace", &paths)?
        .args(&args.filter)
        .run()?;
    if args.vm {
        say("Testing in a virtual machine");
        // With the same packages selected, the features are the same and nothing is built again.
        cargo_test("--workspace --test vm", &paths)?
            .args(&args.filter)
            .run()?;
    }
    Ok(())
}

/// Runs the test of the OCI image in `archive`.
pub fn container(archive: &Path) -> Result<()> {
    apt::provide(&[
        setup::IP,
        Tool::new("podman", "podman"),
        Tool::new("runc", "runc"),
    ])?;
    let paths = vec![("SGW_IMAGE", archive.into())];
    cargo_test("--workspace --test container", &paths)?.run()
}

fn folder(dir: &Path) -> Result<PathBuf> {
    let folder = dir.read_dir().and_then(|_| dir.canonicalize());
    folder.with_context(|| format!("--captures needs a folder: {}", dir.display()))
}

/// Its package is only unpacked, because installing it would start a Prometheus server.
fn promtool() -> Result<Option<PathBuf>> {
    // The tests look for the server beside it.
    let installed = shell::which("promtool").filter(|it| it.with_file_name("prometheus").exists());
    if installed.is_some() || shell::which("apt-get").is_none() {
        return Ok(installed);
    }
    let root = shell::target_dir()?.join("prometheus");
    if !root.is_dir() {
        apt::prepare_to_unpack(&["prometheus"], &root)?;
        apt::unpack(&["prometheus".into()], &root)?;
    }
    Ok(Some(root.join("usr/bin/promtool")))
}

fn lint() -> Result<()> {
    setup::component("fmt", "rustfmt")?;
    setup::component("clippy", "clippy")?;
    say("Checking the formatting");
    cargo("fmt --all --check").run()?;
    say("Running clippy");
    // sgw-ebpf builds for the host too, so this covers the XDP programs.
    cargo("clippy --locked --workspace --all-targets --test vm --test container -- -D warnings")
        .run()?;
    find_unused_dependencies()?;
    lint_fuzz_targets()
}

/// rustc's lint judges one target at a time, so it runs only on those that must use every entry of
/// `[dependencies]`: the libraries, and xtask. The gateway's XDP program turns the lint on itself.
fn find_unused_dependencies() -> Result<()> {
    say("Looking for unused dependencies");
    cargo("clippy --locked --workspace --exclude sgw-ebpf --lib --bin xtask -- -D unused_crate_dependencies").run()
}

fn lint_fuzz_targets() -> Result<()> {
    // libFuzzer is compiled even for a check.
    apt::provide(&[Tool::new("c++", "g++")])?;
    cargo("fmt --check --manifest-path").arg(FUZZ).run()?;
    cargo("clippy --locked --all-targets --manifest-path")
        .args([FUZZ, "--target-dir"])
        .arg(shell::target_dir()?)
        .args(["--", "-D", "warnings"])
        .run()
}

/// `cargo test`, which compiles as the user and starts each test binary as root.
fn cargo_test(selection: &str, paths: &Paths) -> Result<Command> {
    let mut test = cargo("test --locked --no-fail-fast");
    test.args(selection.split(' ')).envs(paths.iter().cloned());
    if shell::needs_sudo()? {
        let mut runner = vec!["sudo".to_owned(), "env".to_owned()];
        runner.extend(
            paths
                .iter()
                .map(|(name, path)| format!("{name}={}", path.display())),
        );
        test.arg(format!("--config=target.'cfg(all())'.runner={runner:?}"));
    }
    Ok(test)
}
