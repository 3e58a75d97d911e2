//! What the guest boots: one of Debian's kernels, and an initramfs with busybox, `ip`, `ethtool`
//! and the gateway.

use std::{
    collections::HashMap,
    env,
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

/// Besides these and what they depend on, the guest gets all the ciphers. A kernel may have some
/// of them built in.
const MODULES: [&str; 11] = [
    "virtio_pci",
    "virtio_net",
    "igb",
    "e1000e",
    "tun",
    "veth",
    "8021q",
    "bonding",
    "vrf",
    "xfrm_user",
    "esp4",
];

/// The drivers load one after the other, which gives the NICs their names. The script ends as a
/// shell on the second serial port.
const INIT: &str = "#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
echo /bin/modprobe >/proc/sys/kernel/modprobe
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
for module in virtio_pci virtio_net igb e1000e tun; do modprobe $module; done
exec <>/dev/ttyS1 >&0 2>&0
stty raw -echo
printf '\\0360\\n'
sh /dev/ttyS1
";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kernel {
    /// The oldest that the gateway supports.
    Linux6_1,
    Linux6_12,
}

/// The packages that xtask has unpacked.
pub struct Packages {
    tools: PathBuf,
    kernel: PathBuf,
}

impl Packages {
    pub fn find(kernel: Kernel) -> Result<Self> {
        let root = env::var_os("SGW_VM").context("run these tests with `cargo xtask test --vm`")?;
        let root = PathBuf::from(root);
        Ok(Self {
            tools: root.join("tools"),
            kernel: root.join(match kernel {
                Kernel::Linux6_1 => "linux-6.1",
                Kernel::Linux6_12 => "linux-6.12",
            }),
        })
    }

    /// A file of QEMU, or of one of the guest's tools.
    pub fn path(&self, path: &str) -> PathBuf {
        self.tools.join(path)
    }

    pub fn kernel(&self) -> Result<PathBuf> {
        let image = format!("boot/vmlinuz-{}", self.release()?);
        Ok(self.kernel.join(image))
    }

    fn release(&self) -> Result<String> {
        let kernel = self.kernel.join("lib/modules").read_dir()?.next();
        let name = kernel.context("there is no kernel")??.file_name();
        Ok(name.to_string_lossy().into())
    }

    /// Writes the initramfs into `dir`, and returns its path.
    pub fn initramfs(&self, dir: &Path) -> Result<PathBuf> {
        let (tree, archive) = (dir.join("tree"), dir.join("initramfs"));
        for empty in ["proc", "sys", "dev", "tmp", "run", "var"] {
            fs::create_dir_all(tree.join(empty))?;
        }
        fs::write(tree.join("init"), INIT)?;
        fs::set_permissions(tree.join("init"), Permissions::from_mode(0o755))?;
        let busybox = self.path("bin/busybox");
        copy(&busybox, &tree.join("bin/busybox"))?;
        add_program(&tree, sgw_tests::sgw(), "bin/sgw")?;
        add_program(&tree, Path::new("/bin/ip"), "sbin/ip")?;
        add_program(&tree, &self.path("sbin/ethtool"), "bin/ethtool")?;
        self.add_modules(&tree)?;

        let mut cpio = Command::new(&busybox);
        cpio.args(["sh", "-c", "\"$0\" find . | \"$0\" cpio -o -H newc"]);
        cpio.arg(&busybox).current_dir(&tree);
        output(cpio.stdout(File::create(&archive)?))?;
        Ok(archive)
    }

    /// Copies the modules, uncompressed, and makes the index that a kernel package leaves to its
    /// installation.
    fn add_modules(&self, tree: &Path) -> Result<()> {
        let (release, busybox) = (self.release()?, self.path("bin/busybox"));
        let dir = format!("lib/modules/{release}");
        let (from, to) = (self.kernel.join(&dir), tree.join(&dir));
        let order = fs::read_to_string(from.join("modules.order"))?;
        let name = |file: &str| Some(Path::new(file).file_stem()?.to_str()?.replace('-', "_"));
        let mut files: HashMap<_, _> = (order.lines())
            .filter_map(|file| Some((name(file)?, file)))
            .collect();
        let ciphers = order.lines().filter(|it| it.starts_with("kernel/crypto/"));
        let mut wanted = Vec::from(MODULES.map(String::from));
        wanted.extend(ciphers.filter_map(name));
        fs::create_dir_all(&to)?;
        while let Some(module) = wanted.pop() {
            let Some(file) = files.remove(&module) else {
                continue;
            };
            let compressed = from.join(format!("{file}.xz"));
            let bytes = match compressed.exists() {
                true => output(Command::new(&busybox).arg("xzcat").arg(compressed))?,
                false => fs::read(from.join(file))?,
            };
            let mut strings = bytes.split(|byte| *byte == 0);
            let depends = strings.find_map(|text| text.strip_prefix(b"depends="));
            let depends = String::from_utf8_lossy(depends.unwrap_or_default());
            wanted.extend(depends.split(',').filter_map(name));
            fs::write(to.join(format!("{module}.ko")), &bytes)?;
        }
        let mut depmod = Command::new(&busybox);
        output(depmod.args(["depmod", "-b"]).arg(tree).arg(release)).map(drop)
    }
}

fn output(command: &mut Command) -> Result<Vec<u8>> {
    let done = command.output()?;
    let errors = String::from_utf8_lossy(&done.stderr);
    ensure!(done.status.success(), "{command:?} failed: {errors}");
    Ok(done.stdout)
}

/// Copies one of this machine's programs, with the libraries that it loads.
fn add_program(tree: &Path, program: &Path, name: &str) -> Result<()> {
    copy(program, &tree.join(name))?;
    let libraries = String::from_utf8(Command::new("ldd").arg(program).output()?.stdout)?;
    for library in libraries
        .split_whitespace()
        .filter_map(|word| word.strip_prefix('/'))
    {
        copy(&Path::new("/").join(library), &tree.join(library))?;
    }
    Ok(())
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(())
}
