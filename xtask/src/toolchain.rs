//! Finds a compiler that can build for BPF. sgw-datapath's build script includes this file too.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

/// The target that the XDP programs are built for.
pub const TARGET: &str = "bpfel-unknown-none";

/// A compiler with a way to get `core` for [`TARGET`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Toolchain {
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
    /// The `rustc` at this path has a prebuilt `core`, as Debian's has.
    Prebuilt(PathBuf),
}

impl Toolchain {
    /// The first toolchain that is complete on this machine, preferring one that the linker fits.
    pub fn find() -> Option<Self> {
        let complete = [Self::Nightly, Self::debian()].into_iter();
        complete
            .filter(Self::is_complete)
            .min_by_key(|toolchain| !toolchain.fits_linker())
    }

    pub fn debian() -> Self {
        Self::Prebuilt("/usr/bin/rustc".into())
    }

    pub fn is_complete(&self) -> bool {
        let core = match self {
            Self::Nightly => "src/rust/library",
            Self::Prebuilt(_) => TARGET,
        };
        self.sysroot()
            .is_some_and(|root| root.join("lib/rustlib").join(core).is_dir())
    }

    /// Whether `bpf-linker` runs, on an LLVM that is new enough to read this compiler's bitcode.
    /// One with LLVM linked in does not show its version, and is trusted.
    pub fn fits_linker(&self) -> bool {
        let runs = |linker: &PathBuf| output(Command::new(linker).arg("--version")).is_some();
        linker()
            .filter(runs)
            .is_some_and(|linker| match (Llvm::of(&linker), self.llvm()) {
                (Some(linker), Some(compiler)) => linker.major() >= compiler.major(),
                _ => true,
            })
    }

    pub fn llvm(&self) -> Option<Llvm> {
        Llvm::of(&self.sysroot()?.join("bin/rustc"))
    }

    fn sysroot(&self) -> Option<PathBuf> {
        let mut rustc = match self {
            Self::Nightly => Command::new("rustup"),
            Self::Prebuilt(rustc) => Command::new(rustc),
        };
        if *self == Self::Nightly {
            rustc.args(["run", "nightly", "rustc"]);
        }
        output(rustc.args(["--print", "sysroot"])).map(|root| root.trim().into())
    }
}

/// The path of a shared LLVM library.
pub struct Llvm(pub PathBuf);

impl Llvm {
    /// The one that `program` loads.
    fn of(program: &Path) -> Option<Self> {
        let libraries = output(Command::new("ldd").arg(program))?;
        let line = libraries.lines().find(|line| line.contains("libLLVM"))?;
        let (path, _address) = line.split_once(" => ")?.1.rsplit_once(" (")?;
        Some(Self(path.into()))
    }

    pub fn major(&self) -> Option<u32> {
        let name = self.0.file_name()?.to_str()?;
        name.split(['.', '-']).find_map(|part| part.parse().ok())
    }
}

/// Where `bpf-linker` is: on the `PATH`, or where `cargo install` puts it.
pub fn linker() -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(cargo_home().map(|home| home.join("bin")))
        .map(|dir| dir.join("bpf-linker"))
        .find(|file| file.is_file())
}

pub fn cargo_home() -> Option<PathBuf> {
    env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| env::home_dir().map(|home| home.join(".cargo")))
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.env("RUSTUP_AUTO_INSTALL", "0").output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    output.status.success().then_some(text)
}
