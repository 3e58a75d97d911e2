//! `sgw doctor`: checks whether this machine can run the datapath well. A check leaves everything
//! as it was; only [`Remedy::apply`] changes a setting.

mod port;
mod remedy;
mod udp;

use std::{fs, net::IpAddr, path::Path};

use anyhow::Result;
use aya::programs::ProgramFd;
pub use remedy::Remedy;
use remedy::Setting;
use sgw_tunnel::Addresses;
pub use udp::diagnose_udp_ports;

use crate::{
    Finding, Settings, Severity, breakout,
    interfaces::Interfaces,
    net::{Kind, Link, Netlink, Network, Resolver},
    object::Object,
};

/// Only for where the program cannot be tried: vendors add newer BPF features to older kernels.
const OLDEST_KERNEL: (u32, u32) = (6, 1);
const CAPABILITIES: [(&str, u32); 5] = [
    ("CAP_NET_ADMIN", 12),
    ("CAP_NET_RAW", 13),
    ("CAP_SYS_ADMIN", 21),
    ("CAP_PERFMON", 38),
    ("CAP_BPF", 39),
];

/// Checks the machine, and the addresses and ports of `settings`. Without settings it looks at
/// every port that is up, and offers no [`Remedy`] for them, since they need not be the gateway's.
pub fn diagnose(settings: Option<&Settings>) -> Vec<Finding> {
    let mut findings = Findings::default();
    let missing = missing_capabilities();
    let program = findings.kernel(settings, missing.is_empty());
    findings.privileges(&missing);
    if let Err(error) = findings.network(settings, program.as_ref()) {
        findings.error("interfaces", format!("{error:#}"), "Correct the settings");
    }
    findings.0
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, severity: Severity, subject: &str, text: String, fix: Option<String>) {
        self.0.push(Finding {
            subject: subject.to_owned(),
            severity,
            text,
            fix,
            remedy: None,
        });
    }

    fn ok(&mut self, subject: &str, text: impl Into<String>) {
        self.add(Severity::Ok, subject, text.into(), None);
    }

    fn warn(&mut self, subject: &str, text: impl Into<String>, fix: impl Into<String>) {
        self.add(Severity::Warning, subject, text.into(), Some(fix.into()));
    }

    fn error(&mut self, subject: &str, text: impl Into<String>, fix: impl Into<String>) {
        self.add(Severity::Error, subject, text.into(), Some(fix.into()));
    }

    /// Lets `--fix` carry out the fix of the last finding.
    fn offer(&mut self, device: &str, setting: Setting) {
        if let Some(finding) = self.0.last_mut() {
            let command = finding.fix.clone().unwrap_or_default();
            finding.remedy = Some(Remedy::new(device, setting, command));
        }
    }

    /// Returns the XDP program, if the kernel has accepted it.
    fn kernel(&mut self, settings: Option<&Settings>, may_load: bool) -> Option<ProgramFd> {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let linux = format!("Linux {}", release.trim());
        let mut numbers = release
            .split(|c: char| !c.is_ascii_digit())
            .flat_map(str::parse);
        let is_old = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) < OLDEST_KERNEL;
        let loaded = may_load.then(|| load_program(settings));
        match &loaded {
            Some(Ok(_)) => self.ok("kernel", format!("{linux} accepts the XDP programs")),
            Some(Err(error)) => {
                // The verifier's whole log lies between the first and the last cause.
                let text = format!("{linux}: {error} ({})", error.root_cause());
                let fix = match is_old {
                    true => "Boot Linux 6.1 or later",
                    false => {
                        "Allow the bpf system call: see seccomp, lockdown and the memory limit"
                    }
                };
                self.error("kernel", text, fix);
            }
            None if is_old => {
                let text = format!("{linux} is older than 6.1, and may lack what XDP needs");
                self.warn(
                    "kernel",
                    text,
                    "Run as root, so that the programs are tried",
                );
            }
            None => self.ok("kernel", linux),
        }
        if fs::read(remedy::JIT_SYSCTL).is_ok_and(|value| value.starts_with(b"0")) {
            let fix = "sysctl net.core.bpf_jit_enable=1";
            self.warn("kernel", "BPF is interpreted", fix);
            self.offer("", Setting::Jit);
        }
        if !Path::new("/dev/net/tun").exists() {
            let text = "There is no /dev/net/tun, so End Markers leave through a socket";
            let fix = "modprobe tun, or give the container --device /dev/net/tun";
            self.warn("kernel", text, fix);
        }
        loaded?.ok()
    }

    fn privileges(&mut self, missing: &[&str]) {
        if missing.is_empty() {
            return self.ok("privileges", "All that the gateway needs");
        }
        let text = format!("Missing: {}", missing.join(", "));
        let fix = "Run as root, or grant these capabilities";
        self.error("privileges", text, fix);
    }

    fn network(&mut self, settings: Option<&Settings>, program: Option<&ProgramFd>) -> Result<()> {
        let mut resolver = Resolver(Netlink::route()?);
        let network = Network::read(&mut resolver.0)?;
        let Some(settings) = settings else {
            let is_port = |link: &&Link| {
                matches!(link.kind, Kind::Port | Kind::Veth)
                    && link.running
                    && !link.name.starts_with("sgw-")
            };
            let interfaces = Interfaces::of(network.links.values().filter(is_port));
            let first = self.0.len();
            self.ports(&network, &interfaces, None, None);
            self.0[first..].iter_mut().for_each(|it| it.remedy = None);
            return Ok(());
        };
        for address in settings.addresses() {
            self.address(&network, address, &settings.interfaces)?;
        }
        let interfaces = Interfaces::find(settings, &network, &mut resolver)?;
        for why in &interfaces.slow_path {
            let fix = "For XDP's speed, put the user plane on an Ethernet or veth link of its own";
            self.warn("routes", format!("Slow path: {why}"), fix);
        }
        self.ports(&network, &interfaces, Some(settings), program);
        let through_kernel = settings.breakout.iter().filter(|it| it.through_kernel);
        for pool in through_kernel.flat_map(|local| &local.pools) {
            let family = if pool.addr().is_ipv4() {
                "ipv4"
            } else {
                "ipv6"
            };
            if !breakout::forwards(family, "all") {
                let text = format!("The kernel does not forward downlink to the pool {pool}");
                let fix = format!("sysctl net.{family}.conf.all.forwarding=1");
                self.warn("routes", text, fix);
            }
        }
        Ok(())
    }

    fn address(&mut self, network: &Network, address: IpAddr, named: &[String]) -> Result<()> {
        let vrf = network.vrf_with(address, named)?;
        let mut holders = network.with_address(address);
        match holders.find(|link| Some(network.vrf_of(link)) == vrf) {
            Some(link) => {
                let vrf = vrf.flatten().map(|index| network.vrf_name(Some(index)));
                let vrf = vrf.map_or(String::new(), |name| format!(", in the VRF {name}"));
                self.ok("routes", format!("{address} is on {}{vrf}", link.name));
            }
            None if address.is_loopback() => {}
            None => {
                let text = format!("No interface has the address {address}");
                let fix = format!("ip address add {address}/PREFIX dev NAME");
                self.error("routes", text, fix);
            }
        }
        Ok(())
    }
}

/// Has the verifier check the programs with the features of `settings`. The program that it returns
/// knows no address as its own, so it passes every frame to the kernel.
fn load_program(settings: Option<&Settings>) -> Result<ProgramFd> {
    let none = Addresses::default();
    let mut settings = settings.map_or(Settings::new("".into(), none, none), Settings::clone);
    (settings.s1u, settings.s5u, settings.max_bearers) = (none, none, 1);
    settings.same_host_s5u = none;
    let mut object = Object::load(&settings, 0, false)?;
    object.program("sgw_marker")?;
    object.program("sgw")
}

fn missing_capabilities() -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = held.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    let missing = (CAPABILITIES.iter()).filter(|(_, bit)| held.unwrap_or(0) >> bit & 1 == 0);
    missing.map(|(name, _)| *name).collect()
}
