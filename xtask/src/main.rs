//! `cargo xtask`: sets a machine up, and builds, tests and packages the gateway.

mod apt;
mod arch;
mod arm64_demo;
mod image;
mod package;
mod released;
mod setup;
mod shell;
mod standby;
mod test;
mod toolchain;
mod vm;

use std::{ffi::OsString, os::unix::process::CommandExt, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::Parser;

use shell::Run;

/// Each task first installs what it needs and is missing, and says what that is.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what `cargo build` needs to compile the XDP programs
    Setup {
        /// Also fetch what `cargo xtask test --vm` boots
        #[arg(long)]
        vm: bool,
        /// Also fetch keepalived and Redis, for `sgw demo failover` and `sgw bench`
        #[arg(long)]
        standby: bool,
    },
    /// Build the gateway and run `sgw demo`
    #[command(disable_help_flag = true)]
    Demo {
        /// Passed on to `sgw demo`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Run rustfmt, clippy and every test
    Test(test::Args),
    /// Write a Debian package into target/debian
    Package(arch::Build),
    /// Write an OCI image into target/image
    Image(image::Args),
    /// Build the gateway for arm64, and run `sgw demo` on an arm64 kernel under QEMU
    DemoArm64(arm64_demo::Args),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Setup { vm, standby } => set_up(vm, standby),
        Task::Demo { args } => demo(&args),
        Task::Test(args) => test::run(&args),
        Task::Package(build) => package::run(&build),
        Task::Image(args) => image::run(&args),
        Task::DemoArm64(args) => arm64_demo::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn set_up(vm: bool, standby: bool) -> Result<()> {
    setup::bpf_toolchain()?;
    if vm {
        vm::prepare()?;
    }
    if standby {
        standby::provide()?;
    }
    shell::say("Ready for `cargo build`");
    Ok(())
}

/// Becomes the demo, so that Ctrl-C and the exit status are its own.
fn demo(args: &[OsString]) -> Result<()> {
    apt::provide(&[setup::IP])?;
    if args.iter().any(|word| word == "failover") {
        standby::provide()?;
    }
    let mut demo = shell::as_root(build_release()?)?;
    Err(demo.arg("demo").args(args).exec()).context("cannot start the demo")
}

/// Builds `sgw`, and returns where it is.
fn build_release() -> Result<PathBuf> {
    setup::bpf_toolchain()?;
    shell::say("Building sgw");
    shell::cargo("build --release --locked").run()?;
    Ok(shell::target_dir()?.join("release/sgw"))
}
