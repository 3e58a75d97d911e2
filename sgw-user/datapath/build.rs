//! Builds every binary of `sgw-ebpf` for BPF and leaves the objects in `OUT_DIR`.

#[path = "../../xtask/src/toolchain.rs"]
mod toolchain;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use toolchain::{TARGET, Toolchain};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=../../sgw-ebpf");
    println!("cargo::rerun-if-changed=../../sgw-common");
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<(), Box<dyn std::error::Error>> {
    let missing =
        |what| format!("{what} is missing. Run `cargo xtask setup` in a checkout of sgw.");
    let toolchain = Toolchain::find().ok_or_else(|| missing("A Rust compiler for BPF"))?;
    let linker = toolchain::linker().ok_or_else(|| missing("bpf-linker"))?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // OUT_DIR is <target>/<profile>/build/<package>/out. All profiles share one BPF build.
    let target_dir = out.ancestors().nth(4).unwrap_or(&out).join("bpf");

    let flags = [
        &format!(
            "--cfg=bpf_target_arch=\"{}\"",
            env::var("CARGO_CFG_TARGET_ARCH")?
        ),
        &format!("-Clinker={}", linker.display()),
        "-Cdebuginfo=2",
        "-Clink-arg=--btf",
        "-Ctarget-cpu=v3",
    ];
    let status = cargo(&toolchain)?
        .current_dir("../../sgw-ebpf")
        .args(["--bins", "--profile", "bpf", "--target", TARGET])
        .arg("--target-dir")
        .arg(&target_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .status()?;
    if !status.success() {
        return Err("the XDP programs did not build".into());
    }

    let objects = target_dir.join(TARGET).join("bpf");
    for entry in fs::read_dir("../../sgw-ebpf/src/bin")? {
        let source = entry?.path();
        let name = Path::new(source.file_stem().ok_or("a binary has no name")?);
        fs::copy(objects.join(name), out.join(name.with_extension("o")))?;
    }
    println!("cargo::metadata=objects={}", out.display());
    Ok(())
}

/// `cargo build` with the given toolchain, and without the outer build's compiler settings.
fn cargo(toolchain: &Toolchain) -> Result<Command, env::VarError> {
    let mut command;
    match toolchain {
        Toolchain::Nightly => {
            command = Command::new("rustup");
            command
                .args(["run", "nightly", "cargo", "build", "-Zbuild-std=core"])
                .env_remove("RUSTC");
        }
        Toolchain::Prebuilt(rustc) => {
            command = Command::new(env::var("CARGO")?);
            command
                .arg("build")
                .env("RUSTC", rustc)
                .env("RUSTC_BOOTSTRAP", "1");
        }
    }
    command
        .env_remove("RUSTC_WRAPPER")
        .env_remove("RUSTC_WORKSPACE_WRAPPER");
    Ok(command)
}
