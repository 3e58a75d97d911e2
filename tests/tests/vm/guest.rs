//! A running guest, whose NICs end in tap devices in a namespace of ours.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::Command,
    sync::Mutex,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{Link, Netns, Process},
    tunnel::Side,
};
use sgw_tests::rig::{Commands, Peer};
use tempfile::TempDir;

use crate::image::{Kernel, Packages};

/// An emulated NIC. A guest's NICs must be listed in the order of these variants.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nic {
    /// With these device options.
    Virtio(&'static str),
    /// Has native XDP, and a queue for each CPU.
    Igb,
    /// Has no native XDP.
    E1000e,
}

/// A virtio-net NIC that takes native XDP on any kernel.
pub const PLAIN: Nic =
    Nic::Virtio("guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off");
/// Emulation on a busy machine is slow. Only a failure waits this long.
const TIMEOUT: Duration = Duration::from_secs(180);
/// What the guest's shell prints between a command's output and its status.
const END: u8 = 0x1e;

pub struct Guest {
    /// The far ends of `eth0`, `eth1` and so on.
    pub taps: Vec<Link>,
    shell: Mutex<BufReader<UnixStream>>,
    _qemu: Process,
    dir: TempDir,
}

impl Guest {
    /// Boots with these NICs, which are all up.
    pub fn boot(kernel: Kernel, nics: &[Nic]) -> Result<Self> {
        sgw_tests::require_root();
        // On a busy host, an emulated CPU can lose its timer while the kernel boots.
        let (mut guest, outside) = Self::power_on(kernel, nics).or_else(|error| {
            eprintln!("booting once more, after: {error:#}");
            Self::power_on(kernel, nics)
        })?;
        guest.ip("link set lo up")?;
        for n in 0..nics.len() {
            let tap = Link::open(&outside, &format!("tap{n}"))?;
            // The queue holds what the guest is too slow to take.
            tap.set("txqueuelen 32000 up")?;
            tap.wait_until_running()?;
            guest.ip(&format!("link set eth{n} up"))?;
            guest.taps.push(tap);
        }
        guest.wait_for_carrier()?;
        Ok(guest)
    }

    /// Starts QEMU in a new namespace, and waits for the guest's shell.
    fn power_on(kernel: Kernel, nics: &[Nic]) -> Result<(Self, Netns)> {
        let (outside, dir) = (Netns::new()?, TempDir::with_prefix("sgw-vm-")?);
        let mut qemu = qemu(kernel, &outside, &dir)?;
        for (n, nic) in nics.iter().enumerate() {
            let mac = Self::mac(n).map(|byte| format!("{byte:02x}")).join(":");
            // Without offloads towards the tap, the checksums that the guest leaves to its NIC
            // are finished when the tests see them.
            let (device, tap) = match nic {
                Nic::Virtio(options) => (format!("virtio-net-pci,csum=off,{options}"), ""),
                Nic::Igb => (format!("igb,bus=slot{n}"), ",vnet_hdr=off"),
                Nic::E1000e => (format!("e1000e,bus=slot{n}"), ",vnet_hdr=off"),
            };
            qemu.arg("-device")
                .arg(format!("pcie-root-port,id=slot{n},chassis={}", n + 1));
            qemu.arg("-netdev").arg(format!(
                "tap,id=n{n},ifname=tap{n},script=no,downscript=no{tap}"
            ));
            qemu.arg("-device")
                .arg(format!("{device},netdev=n{n},romfile=,mac={mac}"));
        }
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(TIMEOUT))?;
        qemu.stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs));
        let (shell, _qemu) = (Mutex::new(BufReader::new(ours)), Process::spawn(qemu)?);
        let guest = Self {
            taps: Vec::new(),
            shell,
            _qemu,
            dir,
        };
        guest.answer(&mut guest.shell.lock().expect("a new lock"))?;
        Ok((guest, outside))
    }

    pub fn mac(nic: usize) -> [u8; 6] {
        [0x52, 0x54, 0, 0, 0, nic as u8 + 1]
    }

    /// A peer on the far end of a NIC, which sends at a pace that emulation keeps up with.
    pub fn peer(&self, nic: usize, side: Side, address: &str, gateway: &str) -> Result<Peer> {
        let mut peer = Peer::new(&self.taps[nic], address, side, (gateway, Self::mac(nic)))?;
        peer.pause = Duration::from_millis(20);
        Ok(peer)
    }

    /// Runs a line in the guest's shell. Its output is the result or, if it fails, the error.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut shell = self.shell.lock().expect("a command panicked");
        writeln!(
            shell.get_mut(),
            "{{ {line}\n}} </dev/null; printf '\\{END:03o}%d\\n' $?"
        )?;
        self.answer(&mut shell)
    }

    fn answer(&self, shell: &mut BufReader<UnixStream>) -> Result<String> {
        let (mut output, mut status) = (Vec::new(), String::new());
        let read = shell
            .read_until(END, &mut output)
            .and_then(|_| shell.read_line(&mut status));
        if output.pop() != Some(END) {
            let log = |name| fs::read_to_string(self.dir.path().join(name)).unwrap_or_default();
            bail!(
                "the guest is gone ({read:?}):\n{}{}",
                log("qemu"),
                log("console")
            );
        }
        let output = String::from_utf8_lossy(&output).into_owned();
        ensure!(status.trim() == "0", "{output}");
        Ok(output)
    }

    /// Runs iproute2 commands, one a line.
    pub fn ip(&self, lines: &str) -> Result<String> {
        self.run(&format!("echo '{lines}' | /sbin/ip -batch -"))
            .context(lines.to_owned())
    }

    /// Starts `sgw run` and waits until it serves. If it ends instead, its log is the error.
    pub fn start(&self, mode: XdpMode, args: &str) -> Result<()> {
        self.run(&format!(
            "sgw run --xdp-mode {mode} --max-bearers 1000 {args} >/tmp/log 2>&1 & pid=$!
             until sgw status >/dev/null 2>&1; do kill -0 $pid 2>/dev/null || break; sleep 0.3; done
             kill -0 $pid 2>/dev/null || ! cat /tmp/log"
        ))?;
        self.expect_mode(mode)?;
        // An older verifier may refuse these programs, and the gateway then runs without them.
        let notes = self.attachment()?.notes.concat();
        ensure!(!notes.contains("tracepoint"), "{notes}");
        self.wait_for_carrier()
    }

    /// Takes away the addresses, routes and stacked devices of the last test, on both ends.
    pub fn clear_network(&self) -> Result<()> {
        self.run(
            "for name in $(ls /sys/class/net | grep -v '^eth\\|^lo'); do
                 /sbin/ip link delete $name 2>/dev/null
             done; true",
        )?;
        for (n, tap) in self.taps.iter().enumerate() {
            self.ip(&format!(
                "address flush dev eth{n} scope global\nlink set eth{n} up"
            ))?;
            let flush = format!("address flush dev {} scope global", tap.name);
            tap.netns.ip(&flush)?;
        }
        self.wait_for_carrier()
    }

    /// Waits until every NIC that is up has its link. Some drivers reset it for a new setting.
    pub fn wait_for_carrier(&self) -> Result<()> {
        let is_missing = "/sbin/ip -oneline link | grep -q ': eth[0-9]: .*NO-CARRIER'";
        let wait = format!("while {is_missing}; do sleep 0.2; done");
        self.run(&wait).map(drop)
    }

    /// `kill -9`. The kernel goes on forwarding.
    pub fn kill(&self) -> Result<()> {
        self.run("kill -9 $pid; wait $pid; true").map(drop)
    }

    /// Leaves nothing of the gateway, in the kernel or on disk.
    pub fn remove_gateway(&self) -> Result<()> {
        self.kill()?;
        self.run("sgw detach && rm -r /var/lib/sgw")?;
        self.wait_for_carrier()
    }
}

impl Commands for Guest {
    fn sgw(&self, words: &str) -> Result<String> {
        self.run(&format!("sgw {words} || ! tail /tmp/log"))
    }
}

/// QEMU, run from where it was unpacked, with everything but its NICs.
fn qemu(kernel: Kernel, netns: &Netns, dir: &TempDir) -> Result<Command> {
    let packages = Packages::find(kernel)?;
    let libraries =
        ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|it| packages.path(it));
    let mut qemu = netns.command(packages.path("usr/bin/qemu-system-x86_64"));
    qemu.env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?)
        .env(
            "QEMU_MODULE_DIR",
            packages.path("usr/lib/x86_64-linux-gnu/qemu"),
        )
        .args("-nodefaults -no-user-config -display none -no-reboot".split(' '))
        .args(accelerators().split(' '))
        .args("-machine q35 -smp 2 -m 1024".split(' '))
        .args(["-L".into(), packages.path("usr/share/qemu")])
        .args(["-L".into(), packages.path("usr/share/seabios")])
        .args(["-kernel".into(), packages.kernel()?])
        .args(["-initrd".into(), packages.initramfs(dir.path())?])
        // The timer check fails when the host is busy, and the self-tests of ciphers take long.
        .args([
            "-append",
            "console=ttyS0 quiet panic=-1 no_timer_check cryptomgr.notests",
        ])
        .args([
            "-serial",
            &format!("file:{}", dir.path().join("console").display()),
        ])
        .args(["-serial", "stdio"])
        .stderr(File::create(dir.path().join("qemu"))?);
    Ok(qemu)
}

/// QEMU takes the first that starts. A `/dev/kvm` is no use without the processor's support.
fn accelerators() -> &'static str {
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    if cpu.split_whitespace().any(|it| it == "vmx" || it == "svm") {
        "-accel kvm -accel tcg"
    } else {
        "-accel tcg"
    }
}
