//! The OCI image under podman, started with the manual's command. `cargo xtask image --test` runs it.

use std::{env, fs, process::Command};

use anyhow::{Context, Result, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{Netns, Veth, wait_until},
    tunnel::Side,
};
use sgw_tests::rig::{Commands, Core, Path, Peer, Stream};
use tempfile::TempDir;

const MANUAL: &str = include_str!("../../../docs/deployment.md");
const CONFIG: &str = "s11 = '10.1.0.1'\ns1u = '10.1.0.1'\ns5c = '10.2.0.1'\ns5u = '10.2.0.1'\n\
                      max-bearers = 1000\n";
/// What podman needs where it runs in a container or a small virtual machine itself.
const NESTED: &str = "--ulimit nofile=1024:1024 --ulimit nproc=1024:1024";

/// A podman whose storage is a directory of ours, and for which `host` is the host's network.
struct Podman {
    dir: TempDir,
    host: Netns,
}

impl Podman {
    fn run(&self, words: &str) -> Result<String> {
        let dir = self.dir.path().display();
        let private = format!(
            "--root {dir}/root --runroot {dir}/run --tmpdir {dir}/tmp --storage-driver vfs \
             --runtime runc --cgroup-manager cgroupfs --events-backend none"
        );
        let mut podman = Command::new("podman");
        podman
            .args(private.split_whitespace())
            .args(words.split_whitespace());
        let output = self
            .host
            .run(|| podman.output().context("cannot run podman"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "podman {words}: {complaint}");
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Runs the manual's `podman run`, with our directories in place of the host's.
    fn start(&self) -> Result<()> {
        let (_, rest) = MANUAL
            .split_once("sudo podman run")
            .context("not in the manual")?;
        let rest = rest.replace("\\\n", "");
        let flags = rest.lines().next().unwrap_or_default();
        let flags = flags.replace(
            "--volume /",
            &format!("--volume {}/", self.dir.path().display()),
        );
        self.run(&format!("run {NESTED} {flags}"))?;
        let ready = wait_until("the gateway to answer", || Ok(self.sgw("status").is_ok()));
        ready.with_context(|| format!("{:?}", self.run("logs sgw")))
    }
}

impl Commands for Podman {
    fn sgw(&self, words: &str) -> Result<String> {
        self.run(&format!("exec sgw sgw {words}"))
    }
}

impl Drop for Podman {
    fn drop(&mut self) {
        let _ = self.run("rm --force --time 0 --all");
    }
}

#[test]
fn a_handover_and_a_new_container_lose_no_packet() -> Result<()> {
    sgw_tests::require_root();
    let image = env::var("SGW_IMAGE").context("run `cargo xtask image --test`")?;
    let (dir, host) = (TempDir::new()?, Netns::new()?);
    fs::create_dir_all(dir.path().join("etc/sgw"))?;
    fs::create_dir_all(dir.path().join("var/lib/sgw"))?;
    fs::write(dir.path().join("etc/sgw/sgw.toml"), CONFIG)?;
    let mut peers = Vec::new();
    for (name, side, network) in [("access", Side::Access, 1), ("core", Side::Core, 2)] {
        let (near, far) = Veth::default().connect((&host, name), (&Netns::new()?, "eth0"))?;
        let own = format!("10.{network}.0.1");
        near.add_address(format!("{own}/24"))?;
        for address in [2, 3].map(|number| format!("10.{network}.0.{number}/24")) {
            let mut peer = Peer::new(&far, &address, side, (&own, near.mac()?))?;
            // A stream must last as long as podman takes.
            peer.pause *= 20;
            peers.push(peer);
        }
    }
    let (source, target, pgw) = (&peers[0], &peers[1], &peers[2]);
    let podman = Podman { dir, host };
    podman.run(&format!("load -i {image}"))?;
    podman.start()?;
    podman.expect_mode(XdpMode::Native)?;
    assert_eq!(podman.attachment()?.notes, [""; 0]);

    let core = Core::beside(source, pgw)?;
    let (session, up, old) = core.attach(&podman, 9, (source, pgw))?;
    old.wait_for_path(Path::Xdp)?;
    let packet = |number| old.packet(number, 200);
    let new = old.hand_over_by(packet, || session.switch(old, target))?;
    new.wait_for_path(Path::Xdp)?;
    assert_eq!(podman.stats()?.xdp_end_markers, 1);

    let mut stream = Stream::default();
    stream.during(pgw, packet, || podman.start())?;
    stream.assert_in_order(&stream.collect(&[target])?[0]);
    assert!(podman.attachment()?.took_over);
    up.wait_for_path(Path::Xdp)?;
    new.hand_over_by(packet, || session.switch(new, source))?;

    // The container ends with the gateway, and may take this command along.
    let _ = podman.sgw("detach");
    wait_until("the programs to go", || {
        Ok(!podman.host.ip("link show")?.contains("xdp"))
    })
}
