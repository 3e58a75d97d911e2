//! `cargo xtask demo-arm64`: runs `sgw demo` on Debian's arm64 kernel, which QEMU emulates.

use std::{
    env, fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{
    apt::{self, Lists, Tool},
    arch::{self, Arch},
    shell::{self, Run, command},
    vm,
};

const GUEST_TOOLS: [&str; 2] = ["busybox-static", "iproute2"];
/// In the order of their dependencies.
const MODULES: [&str; 5] = [
    "drivers/net/veth",
    "drivers/net/tun",
    "net/llc/llc",
    "net/802/stp",
    "net/bridge/bridge",
];
/// The guest's last line, if the demo has passed.
const PASSED: &str = "The demo has passed on aarch64";

#[derive(clap::Args)]
pub struct Args {
    /// Take this arm64 binary instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Passed on to `sgw demo`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    apt::provide(&[Tool::new("cpio", "cpio")])?;
    let binary = Arch::Arm64.binary(args.binary.as_deref())?;
    let dir = arch::arm64_dir()?;
    fetch(&dir)?;
    let initramfs = initramfs(&dir, &binary, &args.args)?;
    let mut boot = fs::read_dir(dir.join("linux/boot"))?.flatten();
    let kernel = boot.find(|file| file.file_name().to_string_lossy().starts_with("vmlinuz"));

    let libraries = format!("lib/{}-linux-gnu", env::consts::ARCH);
    let libraries = ["qemu", "qemu/usr"].map(|it| dir.join(it).join(&libraries));
    let mut qemu = Command::new(dir.join("qemu/usr/bin/qemu-system-aarch64"));
    qemu.env("LD_LIBRARY_PATH", env::join_paths(libraries)?)
        .args("-M virt -cpu cortex-a72 -smp 2 -m 2048 -nographic -nic none -no-reboot".split(' '))
        .args(["-append", "console=ttyAMA0 quiet panic=-1", "-kernel"])
        .arg(
            kernel
                .context("the kernel's package has no vmlinuz")?
                .path(),
        )
        .arg("-initrd")
        .arg(initramfs);
    shell::say("Booting arm64 under QEMU");
    let mut guest = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut has_passed = false;
    for line in BufReader::new(guest.stdout.take().context("no console")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        println!("{}", line.trim_end());
        has_passed |= line.trim_end() == PASSED;
    }
    guest.wait()?;
    ensure!(has_passed, "the demo has not passed on arm64");
    Ok(())
}

/// Unpacks QEMU, the kernel and the guest's tools. Nothing is installed.
fn fetch(dir: &Path) -> Result<()> {
    if !dir.join("qemu").exists() {
        shell::say(format!("Unpacking QEMU into {}", dir.display()));
        let lists = Lists::private(&dir.join("apt-host"), &vm::sources()?)?;
        let lists = lists.preferring(&format!("{}-backports", vm::SUITE));
        let packages = lists.with_missing_dependencies(&["qemu-system-arm"])?;
        lists.unpack(&packages, &dir.join("qemu"))?;
    }
    if !dir.join("guest").exists() {
        shell::say(format!(
            "Unpacking Linux and tools for arm64 into {}",
            dir.display()
        ));
        let lists = arch::arm64_packages()?;
        let kernel = lists.resolve("linux-image-arm64")?;
        let _ = fs::remove_dir_all(dir.join("linux"));
        lists.unpack(
            &[kernel.context("apt knows no arm64 kernel")?],
            &dir.join("linux"),
        )?;
        lists.unpack(
            &lists.with_missing_dependencies(&GUEST_TOOLS)?,
            &dir.join("guest"),
        )?;
    }
    Ok(())
}

/// The guest's whole file system.
fn initramfs(dir: &Path, binary: &Path, args: &[String]) -> Result<PathBuf> {
    let (root, archive) = (dir.join("guest"), dir.join("initramfs.cpio"));
    let mut strip = Arch::Arm64.tool("strip");
    strip
        .arg("-o")
        .arg(root.join("bin/sgw"))
        .arg(binary)
        .run()?;
    let mut init = "#!/bin/busybox sh\n/bin/busybox mkdir -p /proc /sys /dev /tmp\n".to_owned();
    for (kind, place) in [("proc", "/proc"), ("sysfs", "/sys"), ("devtmpfs", "/dev")] {
        init += &format!("/bin/busybox mount -t {kind} none {place}\n");
    }
    let modules = fs::read_dir(dir.join("linux/lib/modules"))?.next();
    let modules = modules.context("the kernel has no modules")??.path();
    for (number, module) in MODULES.into_iter().enumerate() {
        let from = modules.join(format!("kernel/{module}.ko"));
        fs::copy(from, root.join(format!("{number}.ko"))).context(module)?;
        init += &format!("/bin/busybox insmod /{number}.ko\n");
    }
    let quoted = args
        .iter()
        .map(|word| format!(" '{}'", word.replace('\'', r"'\''")));
    init += &format!(
        "/bin/busybox uname -srm\n/bin/sgw demo{} && echo {PASSED}\n/bin/busybox poweroff -f\n",
        quoted.collect::<String>()
    );
    fs::write(root.join("init"), init)?;
    command("chmod +x").arg(root.join("init")).run()?;
    let mut pack = command("sh -c");
    pack.arg(r#"find . -path ./usr/share -prune -o -print | cpio -o --quiet -H newc -R 0:0 >"$0""#);
    pack.arg(&archive).current_dir(root).run()?;
    Ok(archive)
}
