//! Builds the gateway for this machine's architecture, or for arm64 on another.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};

use crate::{
    apt::{self, Lists, Tool},
    setup,
    shell::{self, Run, command},
    toolchain::Toolchain,
    vm,
};

const ARM64_TARGET: &str = "aarch64-unknown-linux-gnu";
/// Where Debian's cross compiler has arm64's C library.
pub const ARM64_ROOT: &str = "/usr/aarch64-linux-gnu";

/// By the names that Debian and OCI share.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    Amd64,
    Arm64,
}

#[derive(clap::Args)]
pub struct Build {
    /// Build for this architecture [default: this machine's]
    #[arg(long)]
    arch: Option<Arch>,
    /// Take this binary instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

impl Build {
    pub fn arch(&self) -> Arch {
        self.arch.unwrap_or_else(Arch::native)
    }

    pub fn binary(&self) -> Result<PathBuf> {
        self.arch().binary(self.binary.as_deref())
    }
}

impl Arch {
    pub fn native() -> Self {
        match env::consts::ARCH {
            "aarch64" => Self::Arm64,
            _ => Self::Amd64,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// The dynamic linker's file name.
    pub fn loader(self) -> &'static str {
        match self {
            Self::Amd64 => "ld-linux-x86-64.so.2",
            Self::Arm64 => "ld-linux-aarch64.so.1",
        }
    }

    /// `gcc` or one of the binutils, for this architecture.
    pub fn tool(self, name: &str) -> Command {
        match self == Self::native() {
            true => Command::new(name),
            false => Command::new(format!("aarch64-linux-gnu-{name}")),
        }
    }

    /// The binary that was `given`, or else a release build.
    pub fn binary(self, given: Option<&Path>) -> Result<PathBuf> {
        if self != Self::native() {
            ensure!(self == Self::Arm64, "build for amd64 on an amd64 machine");
            if !Path::new(ARM64_ROOT).join("include/stdio.h").exists() {
                apt::install(&["libc6-dev-arm64-cross"])?;
            }
            apt::provide(&[Tool::new("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu")])?;
        }
        match given {
            Some(binary) => Ok(binary.canonicalize()?),
            None if self == Self::native() => crate::build_release(),
            None => cross_build(),
        }
    }

    /// A command that runs a `binary` of this architecture on this machine.
    pub fn run(self, binary: &Path) -> Result<Command> {
        if self == Self::native() {
            return Ok(Command::new(binary));
        }
        let root = arm64_dir()?.join("qemu-user");
        if !root.exists() {
            apt::prepare_to_unpack(&["qemu-user-static"], &root)?;
            apt::unpack(&["qemu-user-static".into()], &root)?;
        }
        let mut qemu = Command::new(root.join("usr/bin/qemu-aarch64-static"));
        qemu.args(["-L", ARM64_ROOT]).arg(binary);
        Ok(qemu)
    }
}

/// Holds everything that is built or fetched for arm64.
pub fn arm64_dir() -> Result<PathBuf> {
    Ok(shell::target_dir()?.join("arm64"))
}

/// Debian's arm64 packages, as if none were installed. The machine's own lists stay as they are.
pub fn arm64_packages() -> Result<Lists> {
    Lists::foreign(&arm64_dir()?.join("apt"), &vm::sources()?, "arm64")
}

fn cross_build() -> Result<PathBuf> {
    setup::bpf_toolchain()?;
    let (dir, variable) = (arm64_dir()?, "CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU");
    let mut cargo = shell::cargo("build --release --locked --target");
    cargo.arg(ARM64_TARGET).arg("--target-dir").arg(&dir);
    cargo.env(format!("{variable}_LINKER"), "aarch64-linux-gnu-gcc");
    if !has_std()? {
        shell::say("Rust has no library for arm64 (`rustup target add`). Taking Debian's compiler");
        let sysroot = format!("--sysroot={}", debian_std(&dir)?.display());
        cargo.env("RUSTC", "/usr/bin/rustc");
        cargo.env("CARGO_ENCODED_RUSTFLAGS", sysroot);
    }
    shell::say("Building sgw for arm64");
    cargo.run()?;
    Ok(dir.join(ARM64_TARGET).join("release/sgw"))
}

fn has_std() -> Result<bool> {
    let mut rustc = command("rustc --print target-libdir --target");
    Ok(Path::new(rustc.arg(ARM64_TARGET).read()?.trim()).is_dir())
}

/// Unpacks the arm64 build of the standard library that fits Debian's compiler. Returns its sysroot.
fn debian_std(dir: &Path) -> Result<PathBuf> {
    if !Toolchain::debian().is_complete() {
        apt::install(&["rustc-web", "libstd-rust-web-dev-bpf"])?;
    }
    let version = command("dpkg-query -W -f ${Version} rustc-web").read()?;
    let root = dir.join(format!("rust-{version}"));
    if !root.exists() {
        let lists = arm64_packages()?;
        let package = "libstd-rust-web-dev";
        // The first dependency has the files that this package only links to.
        let packages = [package.to_owned()]
            .into_iter()
            .chain(lists.resolve(package)?);
        let packages: Vec<_> = packages.map(|name| format!("{name}={version}")).collect();
        lists.unpack(&packages, &root)?;
    }
    Ok(root.join("usr"))
}
