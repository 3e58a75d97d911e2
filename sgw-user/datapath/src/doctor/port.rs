//! The checks of one port against its row in the table of drivers.

use std::os::fd::AsFd;

use aya::programs::ProgramFd;

use super::{Findings, Setting};
use crate::{
    Settings, XdpMode, attach,
    identity::{Owner, Running},
    interfaces::{Interfaces, stripping_offloads},
    net::{
        Channels, Kind, Link, Netlink, Network, Obstacle,
        drivers::{LinkReset, Queues},
        ethtool,
        interrupts::{self, Interrupt},
    },
};

/// The largest packet of a UE that should pass in one piece.
const USER_MTU: u32 = 1500;
/// The IP, UDP and GTP-U headers around it, over IPv4 and over IPv6.
const OVERHEAD: [u32; 2] = [36, 56];

/// What the checks of a port need to know of the gateway.
struct Gateway<'a> {
    network: &'a Network,
    interfaces: &'a Interfaces,
    settings: Option<&'a Settings>,
    cpus: Vec<u32>,
    /// Programs are attached, so subscribers' traffic may be flowing.
    is_forwarding: bool,
}

impl Findings {
    /// `program` is tried on the ports whose drivers take it without a pause.
    pub(super) fn ports(
        &mut self,
        network: &Network,
        interfaces: &Interfaces,
        settings: Option<&Settings>,
        program: Option<&ProgramFd>,
    ) {
        let devices = || interfaces.ports.iter().chain(&interfaces.tagged);
        let gateway = Gateway {
            network,
            interfaces,
            settings,
            cpus: interrupts::online_cpus(),
            is_forwarding: devices().any(|link| link.program.is_some()),
        };
        let runs_generic = devices().any(|it| matches!(it.program, Some((XdpMode::Generic, _))));
        let wants_native = gateway.mode() != XdpMode::Generic;
        let mut is_generic = runs_generic || !wants_native;
        for port in &interfaces.ports {
            self.program(port, &gateway);
            if !port.running {
                let fix = format!("ip link set {} up, and check its cable or peer", port.name);
                self.error(&port.name, "The link is down", fix);
            }
            let is_native = wants_native && self.native(port, &gateway, program);
            is_generic |= !is_native;
            if is_native {
                self.link_reset(port);
            }
            self.mtu(port, &gateway, is_native);
            self.queues(port, &gateway, is_native);
        }
        if is_generic && gateway.mode() != XdpMode::Native {
            self.vlan_offload(&gateway);
        }
    }

    /// Offers a change for which most drivers reset the link. That waits while the gateway forwards.
    fn offer_with_reset(&mut self, port: &Link, gateway: &Gateway, setting: Setting) {
        if !gateway.is_forwarding {
            self.offer(&port.name, setting);
        } else if let Some(fix) = self.0.last_mut().and_then(|it| it.fix.as_mut()) {
            fix.push_str(" (this can reset the link, so --fix waits for `sgw detach`)");
        }
    }

    fn program(&mut self, port: &Link, gateway: &Gateway) {
        let ours = match gateway.settings {
            Some(settings) => Owner::new(settings).program_on(port),
            None => Running::on(port),
        };
        match ours.map(|running| running.map(|it| it.mode)) {
            Ok(Some(XdpMode::Generic)) if gateway.mode() != XdpMode::Generic => {
                let text = "sgw's program runs in generic mode, which is slower";
                let fix = "Mend the other findings, then start with --xdp-mode native";
                self.warn(&port.name, text, fix);
            }
            Ok(Some(mode)) => self.ok(&port.name, format!("sgw's program runs in {mode} mode")),
            _ if port.program.is_none() => {}
            _ => {
                let text = "It has another XDP program";
                self.error(&port.name, text, attach::occupied(port));
            }
        }
    }

    /// Says whether the port can run native XDP as it is.
    fn native(&mut self, port: &Link, gateway: &Gateway, program: Option<&ProgramFd>) -> bool {
        let (name, obstacles) = (&port.name, Obstacle::find(gateway.network, port));
        for obstacle in &obstacles {
            self.not_native(port, gateway, obstacle.cause(port), obstacle.advice(port));
            match obstacle {
                Obstacle::VethPeer(Some(_)) => self.offer(name, Setting::PeerGro),
                Obstacle::Offloads(offloads) => {
                    self.offer_with_reset(port, gateway, Setting::OffloadsOff(offloads.clone()));
                }
                Obstacle::Channels(channels) => {
                    self.offer_with_reset(port, gateway, Setting::Channels(channels.max / 2));
                }
                // Another MTU has to be set on the peers too.
                _ => {}
            }
        }
        if !obstacles.is_empty() {
            return false;
        }
        let driver = port.driver;
        let may_try = driver.is_tested && driver.link_reset == LinkReset::Never;
        let trial = program.filter(|_| may_try && port.program.is_none());
        match trial.map(|program| try_native(port, program)) {
            Some(Err(error)) => {
                let advice = attach::advice_for(name, XdpMode::Native, &error);
                let cause = format!("{name} refuses the program ({error})");
                self.not_native(port, gateway, cause, advice);
                return false;
            }
            Some(Ok(())) => self.ok(
                name,
                "Native XDP with redirect: the driver took the program",
            ),
            None if driver.is_known() || port.has_native_program() => {
                self.ok(name, "Native XDP with redirect");
            }
            None => self.ok(
                name,
                "sgw does not know this driver; a start will try native XDP",
            ),
        }
        true
    }

    fn not_native(&mut self, port: &Link, gateway: &Gateway, cause: String, advice: String) {
        match gateway.mode() {
            XdpMode::Native => self.error(&port.name, format!("No native XDP: {cause}"), advice),
            _ if port.has_native_program() => {
                self.warn(&port.name, format!("Slow path: {cause}"), advice);
            }
            _ => self.warn(&port.name, format!("Generic mode: {cause}"), advice),
        }
    }

    fn link_reset(&mut self, port: &Link) {
        let fix = "Keep SSH and signalling on another port, or expect a gap of some seconds";
        match port.driver.link_reset {
            LinkReset::Never => {}
            _ if !port.driver.is_known() => {}
            LinkReset::FirstAndLast if port.has_native_program() => {
                let text = "A restart keeps the link up; `sgw detach` resets the link";
                self.ok(&port.name, text);
            }
            LinkReset::FirstAndLast => {
                let text = "The first start and `sgw detach` reset the link; a restart does not";
                self.warn(&port.name, text, fix);
            }
            LinkReset::EveryProgram => {
                let text = "Every start, restart and `sgw detach` resets the link";
                self.warn(&port.name, text, fix);
            }
        }
    }

    fn mtu(&mut self, port: &Link, gateway: &Gateway, is_native: bool) {
        let has_v6 = |settings: &Settings| settings.addresses().iter().any(|it| it.is_ipv6());
        let overhead = OVERHEAD[usize::from(gateway.settings.is_some_and(has_v6))];
        // The kernel allows a redirected frame one tag beyond the MTU.
        let overhead = overhead + 4 * gateway.most_tags(port).saturating_sub(1);
        if let Some((text, fix)) = mtu_advice(port, overhead, is_native) {
            self.warn(&port.name, text, fix);
        }
    }

    /// Whether the packets of one peer spread over the CPUs, and each of those can transmit.
    fn queues(&mut self, port: &Link, gateway: &Gateway, is_native: bool) {
        let is_nic = port.kind == Kind::Port && port.driver.names != ["tun"];
        let channels = ethtool::channels(&port.name).filter(|_| is_nic);
        let (name, Some(channels)) = (&port.name, channels) else {
            return;
        };
        let cpus = gateway.cpus.last().map_or(1, |last| last + 1);
        let by_cpu = is_native && port.driver.queues == Queues::ByCpu;
        let wanted = wanted_channels(port, channels, cpus, by_cpu);
        if wanted > channels.count {
            let text = match by_cpu {
                true => format!("It drops what CPU {} or higher redirects", channels.count),
                false => "It uses one queue, so one core does all the work".to_owned(),
            };
            self.warn(name, text, channels.command(name, wanted));
            self.offer_with_reset(port, gateway, Setting::Channels(wanted));
        }
        if wanted.max(channels.count) > 1 {
            self.receive_hash(port, gateway);
        }
        if by_cpu && channels.count < cpus {
            for ingress in &gateway.interfaces.ports {
                let found = interrupts::of_device(&ingress.name);
                if let Some(text) = beyond_channels(&found, channels.count, name) {
                    let setting = Setting::Interrupts(Some(name.clone()));
                    self.interrupts(ingress, text, setting);
                }
            }
        }
        let found = interrupts::of_device(name);
        if let Some(cpu) = only_cpu(&found).filter(|_| gateway.cpus.len() > 1) {
            let text = format!("CPU {cpu} has the interrupts of all its queues");
            self.interrupts(
                port,
                text,
                Setting::Interrupts(by_cpu.then(|| name.clone())),
            );
        }
    }

    fn interrupts(&mut self, port: &Link, text: String, setting: Setting) {
        let writes = setting
            .affinities(&port.name)
            .into_iter()
            .map(|(number, cpu)| {
                format!(
                    "echo {cpu} >{}",
                    interrupts::affinity_file(number).display()
                )
            });
        let text = format!("{text}; irqbalance, if it runs, must leave them alone after the fix");
        self.warn(&port.name, text, writes.collect::<Vec<_>>().join("; "));
        self.offer(&port.name, setting);
    }

    fn receive_hash(&mut self, port: &Link, gateway: &Gateway) {
        for (v6, flow) in [(false, "udp4"), (true, "udp6")] {
            let has_family = |it: &Settings| it.addresses().iter().any(|it| it.is_ipv6() == v6);
            if gateway.settings.map_or(!v6, has_family)
                && ethtool::hashes_udp_ports(&port.name, v6) == Some(false)
            {
                let text = format!(
                    "It hashes {flow} on addresses alone, so one core gets all of a peer's packets"
                );
                let fix = format!("ethtool -N {} rx-flow-hash {flow} sdfn", port.name);
                self.warn(&port.name, text, fix);
                self.offer(&port.name, Setting::HashPorts { v6 });
            }
        }
    }

    fn vlan_offload(&mut self, gateway: &Gateway) {
        let (network, generic) = (gateway.network, gateway.interfaces.generic(gateway.network));
        for port in &generic.stripping {
            let (name, offloads) = (&port.name, stripping_offloads(port));
            let is_on_port =
                |link: &&Link| network.ports(link).iter().any(|it| it.index == port.index);
            let text = match generic.uncovered.iter().find(is_on_port) {
                _ if offloads.is_empty() => continue,
                _ if matches!(port.program, Some((XdpMode::Generic, _))) => {
                    "It strips VLAN tags since the start, so all traffic takes the slow path".into()
                }
                Some(link) => format!(
                    "It strips VLAN tags (rxvlan), so in generic mode {} takes the slow path",
                    link.name
                ),
                None => {
                    let text = "It strips VLAN tags (rxvlan), so generic XDP runs on its VLANs";
                    self.ok(name, text);
                    continue;
                }
            };
            if port.kind == Kind::Veth {
                self.warn(
                    name,
                    text,
                    "Use native mode, or put every address in a VLAN",
                );
            } else {
                self.warn(
                    name,
                    text,
                    ethtool::offloads_command(name, &offloads, false),
                );
                self.offer_with_reset(port, gateway, Setting::OffloadsOff(offloads));
            }
        }
    }
}

impl Gateway<'_> {
    fn mode(&self) -> XdpMode {
        self.settings.map_or(XdpMode::Auto, |it| it.xdp_mode)
    }

    /// The most VLAN tags that our frames have on `port`.
    fn most_tags(&self, port: &Link) -> u32 {
        let stacks = self
            .interfaces
            .tagged
            .iter()
            .map(|it| self.network.stack(it));
        let tags = stacks
            .filter(|stack| stack.iter().any(|it| it.index == port.index))
            .map(|stack| {
                let vlans = stack.iter().filter(|it| matches!(it.kind, Kind::Vlan(_)));
                vlans.count() as u32
            });
        tags.max().unwrap_or(0)
    }
}

/// Attaches `program` and takes it off again.
fn try_native(port: &Link, program: &ProgramFd) -> std::io::Result<()> {
    let (mut netlink, program) = (Netlink::route()?, Some(program.as_fd()));
    netlink.swap_program(port.index, XdpMode::Native, None, program)?;
    netlink.swap_program(port.index, XdpMode::Native, program, None)
}

/// The finding and the fix, if a UE's full-sized packet and `overhead` do not fit the port.
fn mtu_advice(port: &Link, overhead: u32, is_native: bool) -> Option<(String, String)> {
    let (name, mtu) = (&port.name, port.mtu);
    let fits = Some(mtu.saturating_sub(overhead)).filter(|fits| *fits < USER_MTU)?;
    let text = format!("With an MTU of {mtu}, user packets over {fits} bytes travel in fragments");
    let fix = match port.native_mtu_limit().filter(|_| is_native) {
        Some(limit) if limit < USER_MTU + overhead => format!(
            "Have the PGW give UEs an MTU of {}: this driver has no native XDP over {limit}",
            limit - overhead
        ),
        _ => {
            let first = match port.driver.locks_mtu && is_native {
                true if port.has_native_program() => "Stop the gateway and `sgw detach`, then ",
                true => "Before the first start, ",
                false => "",
            };
            format!("{first}ip link set {name} mtu 1600 on both ends, or lower the UEs' MTU")
        }
    };
    Some((text, fix))
}

/// The fewest channels that the port should have. `cpus` is one more than the highest CPU's number.
fn wanted_channels(port: &Link, channels: Channels, cpus: u32, by_cpu: bool) -> u32 {
    match port.driver.queues {
        _ if by_cpu => channels.max.min(cpus),
        _ if channels.count > 1 => 1,
        Queues::Spare => cpus.min(channels.max / 2),
        _ => cpus.min(channels.max),
    }
}

/// The finding, if packets may arrive on a CPU that `egress` with its `channels` cannot send from.
fn beyond_channels(interrupts: &[Interrupt], channels: u32, egress: &str) -> Option<String> {
    let mut cpus = interrupts.iter().flat_map(|it| &it.allowed);
    let cpu = cpus.find(|cpu| **cpu >= channels)?;
    Some(format!(
        "Its interrupts may go to CPU {cpu}, and {egress} transmits only from CPUs below {channels}"
    ))
}

/// The CPU that handles all of several interrupts.
fn only_cpu(interrupts: &[Interrupt]) -> Option<u32> {
    let [first, others @ ..] = interrupts else {
        return None;
    };
    let is_shared = !others.is_empty() && others.iter().all(|it| it.effective == first.effective);
    match first.effective[..] {
        [cpu] if is_shared => Some(cpu),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::LinkMessage;

    use super::*;
    use crate::net::drivers::Driver;

    fn port(driver: &str, mtu: u32) -> Link {
        let mut link = Link::from(LinkMessage::default());
        (link.name, link.kind) = ("eth0".into(), Kind::Port);
        (link.driver, link.mtu) = (Driver::named(driver), mtu);
        link
    }

    #[test]
    fn a_higher_mtu_is_advised_only_where_the_driver_allows_it() {
        let fix = |port: &Link, is_native| mtu_advice(port, 36, is_native).map(|it| it.1);
        for driver in ["igc", "st_gmac"] {
            let advice = fix(&port(driver, 1500), true).unwrap();
            assert!(
                advice.contains("1464") && !advice.contains("ip link"),
                "{advice}"
            );
            assert!(
                fix(&port(driver, 1500), false)
                    .unwrap()
                    .contains("mtu 1600")
            );
        }
        let mut igb = port("igb", 1500);
        assert!(
            fix(&igb, true)
                .unwrap()
                .starts_with("Before the first start")
        );
        igb.program = Some((XdpMode::Native, 1));
        assert!(
            fix(&igb, true)
                .unwrap()
                .contains("`sgw detach`, then ip link")
        );
        assert_eq!(fix(&port("igb", 1536), true), None);
    }

    #[test]
    fn a_driver_that_sends_by_cpu_needs_channels_or_pinned_interrupts() {
        let channels = |count, max| Channels {
            count,
            max,
            are_combined: true,
        };
        let (mlx5, ena) = (port("mlx5_core", 1500), port("ena", 1500));
        assert_eq!(wanted_channels(&mlx5, channels(8, 63), 32, true), 32);
        assert_eq!(wanted_channels(&mlx5, channels(8, 63), 96, true), 63);
        assert_eq!(wanted_channels(&ena, channels(1, 8), 32, false), 4);
        assert!(wanted_channels(&ena, channels(2, 8), 32, false) <= 2);

        let on = |allowed: &[u32]| Interrupt {
            number: 1,
            allowed: allowed.into(),
            effective: allowed[..1].into(),
        };
        assert_eq!(beyond_channels(&[on(&[0]), on(&[7])], 8, "eth1"), None);
        let text = beyond_channels(&[on(&[0]), on(&[1, 8])], 8, "eth1").unwrap();
        assert!(text.contains("CPU 8"), "{text}");
        assert_eq!(only_cpu(&[on(&[3]), on(&[3, 4])]), Some(3));
        assert_eq!(only_cpu(&[on(&[3]), on(&[4])]), None);
        assert_eq!(only_cpu(&[on(&[3])]), None);
    }
}
