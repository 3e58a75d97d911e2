//! `cargo xtask package`: lays out the files of the Debian package, and has dpkg-deb pack them.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::{
    apt::{self, Tool},
    arch::{ARM64_ROOT, Arch, Build},
    shell::{self, Run, command},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAINTAINER: &str = "The sgw authors <sgw@example.org>";
const DOC: &str = "usr/share/doc/sgw";

/// Files of the checkout, where they go, and their modes.
const FILES: [(&str, &str, u32); 10] = [
    (
        "xtask/debian/sgw.service",
        "lib/systemd/system/sgw.service",
        0o644,
    ),
    ("xtask/debian/postinst", "DEBIAN/postinst", 0o755),
    ("xtask/debian/prerm", "DEBIAN/prerm", 0o755),
    ("xtask/debian/postrm", "DEBIAN/postrm", 0o755),
    ("xtask/debian/conffiles", "DEBIAN/conffiles", 0o644),
    (
        "xtask/debian/copyright",
        "usr/share/doc/sgw/copyright",
        0o644,
    ),
    ("README.md", "usr/share/doc/sgw/README.md", 0o644),
    (
        "docs/sgw.toml",
        "usr/share/doc/sgw/examples/sgw.toml",
        0o644,
    ),
    (
        "docs/keepalived.conf",
        "usr/share/doc/sgw/examples/keepalived.conf",
        0o644,
    ),
    ("docs/sgw.toml", "etc/sgw/sgw.toml", 0o644),
];

pub fn run(build: &Build) -> Result<()> {
    apt::provide(&[
        Tool::new("dpkg-shlibdeps", "dpkg-dev"),
        Tool::new("strip", "binutils"),
    ])?;
    let (arch, binary) = (build.arch(), build.binary()?);
    let out = shell::target_dir()?.join("debian");
    shell::empty_dir(&out)?;
    let tree = Tree(out.join("debian/sgw"));
    tree.add_program(arch, &binary)?;
    tree.add_documents()?;
    for (from, to, mode) in FILES {
        tree.copy(&shell::workspace().join(from), to, mode)?;
    }
    tree.add_control(arch, &out)?;
    // The builder's umask must not decide who can read what is installed.
    command("chmod -R u+w,go=u,go-w").arg(&tree.0).run()?;
    command("dpkg-deb --root-owner-group --build")
        .args([&tree.0, &out])
        .run()?;
    Ok(fs::remove_dir_all(out.join("debian"))?)
}

/// The package's files, as they will lie under `/`.
struct Tree(PathBuf);

impl Tree {
    /// The binary, and the man pages and completions that it writes for itself.
    fn add_program(&self, arch: Arch, binary: &Path) -> Result<()> {
        self.copy(binary, "usr/bin/sgw", 0o755)?;
        arch.tool("strip")
            .arg("--remove-section=.comment")
            .arg(self.0.join("usr/bin/sgw"))
            .run()?;
        let share = self.0.join("usr/share");
        arch.run(binary)?.arg("generate").arg(&share).run()?;
        command("gzip -9nr").arg(share.join("man")).run()
    }

    fn add_documents(&self) -> Result<()> {
        for page in shell::workspace().join("docs").read_dir()? {
            let page = page?;
            if page.path().is_file() {
                let name = page.file_name();
                self.copy(
                    &page.path(),
                    &format!("{DOC}/docs/{}", name.display()),
                    0o644,
                )?;
            }
        }
        let date = command("date -uR").read()?;
        let entry = format!(
            "sgw ({VERSION}) stable; urgency=medium\n\n  * Release {VERSION}.\n\n -- {MAINTAINER}  {date}"
        );
        let changelog = self.0.join(DOC).join("changelog");
        fs::write(&changelog, entry)?;
        command("gzip -9n").arg(changelog).run()
    }

    /// `work` holds the tree as `debian/sgw`, which is where dpkg's tools look for it.
    fn add_control(&self, arch: Arch, work: &Path) -> Result<()> {
        let control = fs::read_to_string(shell::workspace().join("xtask/debian/control"))?;
        fs::write(
            work.join("debian/control"),
            control.replace("@MAINTAINER@", MAINTAINER),
        )?;
        let changelog = command("gzip -dc")
            .arg(self.0.join(DOC).join("changelog.gz"))
            .read()?;
        fs::write(work.join("debian/changelog"), changelog)?;
        let depends = command("dpkg-shlibdeps -O debian/sgw/usr/bin/sgw")
            .args((arch != Arch::native()).then(|| format!("-l{ARM64_ROOT}/lib")))
            .env("DEB_HOST_ARCH", arch.name())
            .current_dir(work)
            .read()?;
        // The cross compiler's copies of the libraries stand for arm64's own packages.
        let depends = depends.replace("-arm64-cross", "").replace(":arm64", "");
        fs::write(work.join("debian/substvars"), depends)?;
        command("dpkg-gencontrol -Pdebian/sgw")
            .env("DEB_HOST_ARCH", arch.name())
            .current_dir(work)
            .run()?;
        let sums = command("find usr lib -type f -exec md5sum {} +")
            .current_dir(&self.0)
            .read()?;
        Ok(fs::write(self.0.join("DEBIAN/md5sums"), sums)?)
    }

    fn copy(&self, from: &Path, to: &str, mode: u32) -> Result<()> {
        let to = self.0.join(to);
        fs::create_dir_all(to.parent().unwrap_or(&self.0))?;
        fs::copy(from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
        Ok(fs::set_permissions(to, Permissions::from_mode(mode))?)
    }
}
