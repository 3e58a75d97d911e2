//! `cargo xtask image`: writes an OCI image of one layer, with the binary and the C library that it
//! was linked against. It has no base, and takes no container engine to build.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::{
    apt::{self, Tool},
    arch::{Arch, Build},
    shell::{self, Run, command},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const LIBRARIES: [&str; 3] = ["libc.so.6", "libm.so.6", "libgcc_s.so.1"];
/// The same files give the same archive, whoever packs them and whenever.
const TAR: &str =
    "tar --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=u+w,go=u,go-w";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    build: Build,
    /// Then run a handover through the image with podman, and replace the container under traffic
    #[arg(long, conflicts_with = "arch")]
    test: bool,
}

pub fn run(args: &Args) -> Result<()> {
    apt::provide(&[Tool::new("strip", "binutils")])?;
    let (arch, binary) = (args.build.arch(), args.build.binary()?);
    let out = shell::target_dir()?.join("image");
    let work = out.join("work");
    shell::empty_dir(&work)?;
    let (root, layout) = (work.join("root"), work.join("layout"));
    fill(&root, arch, &binary)?;
    write_layout(&layout, arch, &root)?;
    let archive = out.join(format!("sgw_{VERSION}_{}.tar", arch.name()));
    pack(
        &layout,
        &archive,
        &["blobs", "index.json", "manifest.json", "oci-layout"],
    )?;
    fs::remove_dir_all(work)?;
    shell::say(format!(
        "Load it with: podman load -i {}",
        archive.display()
    ));
    if args.test {
        crate::test::container(&archive)?;
    }
    Ok(())
}

/// Lays out the image's files.
fn fill(root: &Path, arch: Arch, binary: &Path) -> Result<()> {
    let doc = "usr/share/doc/sgw";
    for directory in ["usr/bin", "lib", "etc/sgw", "var/lib/sgw", doc] {
        fs::create_dir_all(root.join(directory))?;
    }
    let mut strip = arch.tool("strip");
    strip
        .arg("-o")
        .arg(root.join("usr/bin/sgw"))
        .arg(binary)
        .run()?;
    for name in LIBRARIES.into_iter().chain([arch.loader()]) {
        let path = arch
            .tool("gcc")
            .arg(format!("-print-file-name={name}"))
            .read()?;
        let copied = fs::copy(path.trim(), root.join("lib").join(name));
        copied.with_context(|| format!("cannot find {name}"))?;
    }
    symlink("lib", root.join("lib64"))?;
    let checkout = shell::workspace();
    fs::copy(
        checkout.join("docs/sgw.toml"),
        root.join("etc/sgw/sgw.toml"),
    )?;
    fs::copy(
        checkout.join("xtask/debian/copyright"),
        root.join(doc).join("copyright"),
    )?;
    for package in ["libc6", "libgcc-s1"] {
        // Only Debian and its derivatives have the libraries' licences here.
        let copy = root.join(doc).join(format!("copyright.{package}"));
        let _ = fs::copy(format!("/usr/share/doc/{package}/copyright"), copy);
    }
    Ok(())
}

/// Writes an OCI image layout, and beside it the `manifest.json` that `docker load` reads.
fn write_layout(layout: &Path, arch: Arch, root: &Path) -> Result<()> {
    fs::create_dir_all(layout.join("blobs/sha256"))?;
    let draft = layout.join("draft");
    pack(root, &draft, &["."])?;
    let (unpacked, arch) = (sha256(&draft)?, arch.name());
    command("gzip -9n").arg(&draft).run()?;
    let layer = Blob::store(layout, &draft.with_extension("gz"), "layer.v1.tar+gzip")?;
    let json = |kind, text: String| {
        fs::write(&draft, text)?;
        Blob::store(layout, &draft, kind)
    };
    let config = json(
        "config.v1+json",
        format!(
            r#"{{"architecture":"{arch}","os":"linux","config":{{"Env":["PATH=/usr/bin"],
"Entrypoint":["/usr/bin/sgw"],"Cmd":["run","--config","/etc/sgw/sgw.toml"]}},
"rootfs":{{"type":"layers","diff_ids":["sha256:{unpacked}"]}}}}"#
        ),
    )?;
    let manifest = json(
        "manifest.v1+json",
        format!(
            r#"{{"schemaVersion":2,"mediaType":"application/vnd.oci.image.manifest.v1+json",
"config":{{{}}},"layers":[{{{}}}]}}"#,
            config.descriptor, layer.descriptor
        ),
    )?;
    let name = format!("localhost/sgw:{VERSION}");
    let index = format!(
        r#"{{"schemaVersion":2,"manifests":[{{{},"annotations":{{
"org.opencontainers.image.ref.name":"{name}","io.containerd.image.name":"{name}"}}}}]}}"#,
        manifest.descriptor
    );
    let for_docker = format!(
        r#"[{{"Config":"{}","RepoTags":["{name}"],"Layers":["{}"]}}]"#,
        config.path.display(),
        layer.path.display()
    );
    fs::write(layout.join("index.json"), index)?;
    fs::write(layout.join("manifest.json"), for_docker)?;
    Ok(fs::write(
        layout.join("oci-layout"),
        r#"{"imageLayoutVersion":"1.0.0"}"#,
    )?)
}

struct Blob {
    /// Within the layout.
    path: PathBuf,
    /// The members of a JSON object that refers to the blob.
    descriptor: String,
}

impl Blob {
    /// Moves `file` to its place in the layout. `kind` is the end of its media type.
    fn store(layout: &Path, file: &Path, kind: &str) -> Result<Self> {
        let (digest, size) = (sha256(file)?, file.metadata()?.len());
        let path = Path::new("blobs/sha256").join(&digest);
        fs::rename(file, layout.join(&path))?;
        let descriptor = format!(
            r#""mediaType":"application/vnd.oci.image.{kind}","digest":"sha256:{digest}","size":{size}"#
        );
        Ok(Self { path, descriptor })
    }
}

fn pack(directory: &Path, archive: &Path, members: &[&str]) -> Result<()> {
    let mut tar = command(TAR);
    tar.arg("-C")
        .arg(directory)
        .arg("-cf")
        .arg(archive)
        .args(members)
        .run()
}

fn sha256(file: &Path) -> Result<String> {
    let line = command("sha256sum").stdin(fs::File::open(file)?).read()?;
    Ok(line.chars().take_while(char::is_ascii_hexdigit).collect())
}
