//! Checks whether this machine can run the datapath well, and changes nothing.

use std::{fs, net::IpAddr, path::Path};

use anyhow::Result;

use crate::{
    Finding, Settings, Severity, XdpMode, attach,
    attach::Ports,
    breakout,
    identity::{Owner, Running},
    net::{Kind, Link, Netlink, Network, Resolver, ethtool},
};

const OLDEST_KERNEL: (u32, u32) = (6, 1);
/// A user's packet of 1,500 bytes in GTP-U over IPv4.
const MTU_FOR_FULL_PACKETS: u32 = 1536;
const CAPABILITIES: [(&str, u32); 5] = [
    ("CAP_NET_ADMIN", 12),
    ("CAP_NET_RAW", 13),
    ("CAP_SYS_ADMIN", 21),
    ("CAP_PERFMON", 38),
    ("CAP_BPF", 39),
];

/// Without settings it looks at every port that is up.
pub fn diagnose(settings: Option<&Settings>) -> Vec<Finding> {
    let mut findings = Findings::default();
    findings.kernel();
    findings.privileges();
    if let Err(error) = findings.network(settings) {
        findings.add(
            Severity::Error,
            "interfaces",
            format!("{error:#}"),
            "Correct the settings",
        );
    }
    findings.0
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(
        &mut self,
        severity: Severity,
        subject: &str,
        text: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.0.push(Finding {
            subject: subject.to_owned(),
            severity,
            text: text.into(),
            fix: (severity != Severity::Ok).then(|| fix.into()),
        });
    }

    fn ok(&mut self, subject: &str, text: impl Into<String>) {
        self.add(Severity::Ok, subject, text, "");
    }

    fn warn(&mut self, subject: &str, text: impl Into<String>, fix: impl Into<String>) {
        self.add(Severity::Warning, subject, text, fix);
    }

    fn kernel(&mut self) {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let mut numbers = release
            .split(|c: char| !c.is_ascii_digit())
            .flat_map(str::parse);
        let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        let severity = if version < OLDEST_KERNEL {
            Severity::Error
        } else {
            Severity::Ok
        };
        self.add(
            severity,
            "kernel",
            format!("Linux {}", release.trim()),
            "Boot Linux 6.1 or later",
        );
        if fs::read("/proc/sys/net/core/bpf_jit_enable").is_ok_and(|value| value.starts_with(b"0"))
        {
            self.warn(
                "kernel",
                "BPF is interpreted",
                "sysctl net.core.bpf_jit_enable=1",
            );
        }
        if !Path::new("/dev/net/tun").exists() {
            let text = "There is no /dev/net/tun, so End Markers leave through a socket";
            self.warn(
                "kernel",
                text,
                "modprobe tun, or give the container --device /dev/net/tun",
            );
        }
    }

    fn privileges(&mut self) {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let held = held
            .and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok())
            .unwrap_or(0);
        let missing = CAPABILITIES.iter().filter(|(_, bit)| held >> bit & 1 == 0);
        let missing: Vec<_> = missing.map(|(name, _)| *name).collect();
        if missing.is_empty() {
            return self.ok("privileges", "All that the gateway needs");
        }
        let text = format!("Missing: {}", missing.join(", "));
        self.add(
            Severity::Error,
            "privileges",
            text,
            "Run as root, or grant these capabilities",
        );
    }

    fn network(&mut self, settings: Option<&Settings>) -> Result<()> {
        let mut resolver = Resolver(Netlink::route()?);
        let network = Network::read(&mut resolver.0)?;
        let Some(settings) = settings else {
            let is_port =
                |link: &&Link| matches!(link.kind, Kind::Port | Kind::Veth) && link.running;
            for link in network
                .links
                .values()
                .filter(is_port)
                .filter(|link| !link.name.starts_with("sgw-"))
            {
                self.port(&network, link, None);
            }
            return Ok(());
        };
        for address in settings.addresses() {
            self.address(&network, address);
        }
        let ports = Ports::find(settings, &network, &mut resolver)?;
        for why in ports.slow_path {
            let fix = "For XDP's speed, put the user plane on an Ethernet or veth link";
            self.warn("routes", format!("Slow path: {why}"), fix);
        }
        for link in &ports.links {
            self.port(&network, link, Some(settings));
        }
        let through_kernel = settings
            .breakout
            .iter()
            .filter(|local| local.through_kernel);
        for pool in through_kernel.flat_map(|local| &local.pools) {
            let family = if pool.addr().is_ipv4() {
                "ipv4"
            } else {
                "ipv6"
            };
            if !breakout::forwards(family, "all") {
                let text = format!("The kernel does not forward downlink to the pool {pool}");
                self.warn(
                    "routes",
                    text,
                    format!("sysctl net.{family}.conf.all.forwarding=1"),
                );
            }
        }
        Ok(())
    }

    fn address(&mut self, network: &Network, address: IpAddr) {
        match network.with_address(address).next() {
            Some(link) => self.ok("routes", format!("{address} is on {}", link.name)),
            None if address.is_loopback() => {}
            None => {
                let text = format!("No interface has the address {address}");
                let fix = format!("ip address add {address}/PREFIX dev NAME");
                self.add(Severity::Error, "routes", text, fix);
            }
        }
    }

    fn port(&mut self, network: &Network, link: &Link, settings: Option<&Settings>) {
        let name = &link.name;
        self.program(link, settings);
        if !link.running {
            let fix = format!("ip link set {name} up, and check its cable or peer");
            self.add(Severity::Error, name, "The link is down", fix);
        }
        match (link.features, link.refuses_redirects(), link.kind) {
            (_, true, Kind::Veth) => {
                let peer = network.lower(link).map_or("PEER", |peer| &peer.name);
                let text = "Its veth peer drops what native XDP redirects, so the mode is generic";
                self.warn(
                    name,
                    text,
                    format!("ethtool -K {peer} gro on, in the peer's namespace"),
                );
            }
            (_, true, _) => {
                let text = "Its driver has no native XDP redirect, so the mode is generic";
                self.warn(name, text, "Use a NIC or driver that has, for full speed");
            }
            (Some(_), ..) => self.ok(name, "Native XDP with redirect"),
            (None, _, Kind::Veth) => {
                let text = "This kernel does not say whether the veth's peer takes redirects";
                self.warn(
                    name,
                    text,
                    "ethtool -K PEER gro on, or use --xdp-mode generic",
                );
            }
            (None, ..) => self.ok(
                name,
                "This kernel does not list XDP features; a start will try native",
            ),
        }
        if ethtool::has_lro(name) {
            self.warn(
                name,
                "LRO is on, and drivers refuse XDP with it",
                format!("ethtool -K {name} lro off"),
            );
        }
        if let Some(command) = attach::hidden_tags(network, link) {
            self.warn(
                name,
                "It strips VLAN tags, which generic XDP then cannot change",
                command,
            );
        }
        if link.mtu < MTU_FOR_FULL_PACKETS {
            let text = format!(
                "With an MTU of {}, user packets over {} bytes are fragmented on the slow path",
                link.mtu,
                link.mtu.saturating_sub(MTU_FOR_FULL_PACKETS - 1500)
            );
            self.warn(
                name,
                text,
                format!("ip link set {name} mtu 1600 on both ends, or lower the UEs' MTU"),
            );
        }
    }

    fn program(&mut self, link: &Link, settings: Option<&Settings>) {
        let ours = match settings {
            Some(settings) => Owner::new(settings).program_on(link),
            None => Running::on(link),
        };
        match ours {
            Ok(Some(Running {
                mode: XdpMode::Generic,
                ..
            })) => {
                let fix = "Mend the other findings, then start with --xdp-mode native";
                self.warn(
                    &link.name,
                    "sgw's program runs in generic mode, which is slower",
                    fix,
                );
            }
            Ok(Some(_)) => self.ok(&link.name, "sgw's program runs in native mode"),
            _ if link.program.is_none() => {}
            _ => self.add(
                Severity::Error,
                &link.name,
                "It has another XDP program",
                attach::occupied(link),
            ),
        }
    }
}
