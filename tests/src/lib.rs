//! What the tests of the `sgw` binary share: the binary itself, and tshark as a judge of bytes.

mod disk;
pub mod rig;
pub mod usage;

use std::{
    env,
    io::ErrorKind,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

pub use disk::small_disk;
use serde_json::Value;
use sgw::lab::{Frame, Lab, Setup, write_pcap};
use tempfile::NamedTempFile;

/// Fails the test unless it runs as root.
pub fn require_root() {
    assert!(
        nix::unistd::geteuid().is_root(),
        "this test makes network namespaces and loads XDP programs, which needs root: \
         run `cargo xtask test`"
    );
}

/// The binary under test: `SGW_BIN` if that is set, and otherwise built from this checkout.
pub fn sgw() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| match env::var_os("SGW_BIN") {
        Some(path) => Path::new(&path)
            .canonicalize()
            .expect("SGW_BIN names no file"),
        None => build(),
    });
    &BINARY
}

/// `PROMTOOL` if that is set, and otherwise a name for the shell's search.
pub fn promtool() -> PathBuf {
    env::var_os("PROMTOOL").map_or("promtool".into(), PathBuf::from)
}

/// A running [`Lab`] around the binary under test.
pub fn lab(setup: Setup) -> anyhow::Result<Lab> {
    require_root();
    Lab::start(sgw(), setup)
}

/// Whether `new` has every field of `old` with the same value. It may have further fields.
pub fn extends(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old
            .iter()
            .all(|(name, old)| new.get(name).is_some_and(|new| extends(new, old))),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| extends(new, old))
        }
        _ => new == old,
    }
}

fn build() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    cargo.args([
        "build",
        // The features of `cargo test --workspace`, so that the dependencies are not built again.
        "--workspace",
        "--bin",
        "sgw",
        "--message-format",
        "json-render-diagnostics",
    ]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Build scripts watch these, which describe the test's own package, and would run again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    let output = cargo
        .output()
        .expect("cannot run cargo: set SGW_BIN to a built sgw");
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build sgw:\n{complaint}");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let mut built = messages
        .flatten()
        .filter(|message| message["target"]["name"] == "sgw");
    let path = built.find_map(|message| message["executable"].as_str().map(PathBuf::from));
    path.expect("cargo built no sgw")
}

/// A capture file, read by tshark.
pub struct Tshark(NamedTempFile);

impl Tshark {
    /// An empty file, for a command to write to [`Tshark::path`].
    pub fn empty() -> Self {
        Self(NamedTempFile::with_suffix(".pcap").expect("cannot make a temporary file"))
    }

    pub fn of(frames: &[Frame]) -> Self {
        let capture = Self::empty();
        write_pcap(capture.path(), frames).expect("cannot write the capture");
        capture
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// A row for each frame that matches the display filter, with a column for each field. A field
    /// that occurs more than once has commas between its values.
    pub fn fields(&self, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
        let mut args = vec!["-Y", filter, "-T", "fields"];
        args.extend(fields.iter().flat_map(|field| ["-e", field]));
        let row = |line: &str| line.split('\t').map(str::to_owned).collect();
        self.run(&args).lines().map(row).collect()
    }

    pub fn count(&self, filter: &str) -> usize {
        self.fields(filter, &["frame.number"]).len()
    }

    /// No frame is malformed, has a wrong checksum, or draws a warning from a GTP dissector.
    #[track_caller]
    pub fn assert_well_formed(&self) {
        let filter = "_ws.malformed || _ws.expert.severity == error \
                      || ip.checksum.status == 0 || udp.checksum.status == 0 \
                      || (gtpv2 && _ws.expert.severity == warning)";
        let faults = self.fields(
            filter,
            &["frame.number", "_ws.col.Info", "_ws.expert.message"],
        );
        let first = &faults[..faults.len().min(10)];
        assert!(
            faults.is_empty(),
            "tshark faults {} frames: {first:#?}",
            faults.len()
        );
    }

    /// What tshark prints with these arguments. It verifies checksums.
    pub fn run(&self, args: &[&str]) -> String {
        let mut tshark = Command::new("tshark");
        tshark.args([
            "-n",
            "-o",
            "ip.check_checksum:TRUE",
            "-o",
            "udp.check_checksum:TRUE",
        ]);
        let output = match tshark.arg("-r").arg(self.path()).args(args).output() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                panic!("tshark is missing: install the package tshark, or run `cargo xtask test`")
            }
            other => other.expect("cannot run tshark"),
        };
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success(),
            "tshark {args:?} failed: {complaint}"
        );
        String::from_utf8_lossy(&output.stdout).into_owned()
    }
}
