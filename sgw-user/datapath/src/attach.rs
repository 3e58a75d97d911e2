//! Chooses the XDP mode, and puts the program on all of the gateway's devices or on none.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Result, anyhow, bail};

use crate::{
    XdpMode,
    identity::{Owner, Running},
    interfaces::{GenericInterfaces, Interfaces, contains},
    net::{Kind, Link, Netlink, Network, Obstacle, drivers::LinkReset},
};

/// A device that one of the modes attaches to.
struct Target {
    link: Link,
    /// The program of ours that the device has now.
    running: Option<Running>,
    obstacles: Vec<Obstacle>,
}

/// The devices to attach to, and the mode.
pub struct Plan {
    targets: Vec<Target>,
    interfaces: Interfaces,
    generic: GenericInterfaces,
    pub mode: XdpMode,
    may_fall_back: bool,
    /// Some port is a member of a bond or bridge.
    pub has_members: bool,
    pub notes: Vec<String>,
}

impl Plan {
    pub fn new(
        network: &Network,
        interfaces: Interfaces,
        wanted: XdpMode,
        owner: &Owner,
    ) -> Result<Self> {
        let mut targets = Vec::new();
        for link in interfaces.ports.iter().chain(&interfaces.tagged) {
            let (running, mut obstacles) = (owner.program_on(link)?, Vec::new());
            if contains(&interfaces.ports, link) {
                if running.is_none() && link.program.is_some() {
                    bail!(occupied(link));
                }
                obstacles = Obstacle::find(network, link);
            }
            targets.push(Target {
                link: link.clone(),
                running,
                obstacles,
            });
        }
        let mut plan = Self {
            targets,
            generic: interfaces.generic(network),
            has_members: interfaces.has_members(network),
            interfaces,
            mode: wanted,
            may_fall_back: false,
            notes: Vec::new(),
        };
        if wanted == XdpMode::Auto {
            plan.choose_mode();
        }
        Ok(plan)
    }

    /// All devices get one mode, because a port with a generic program does not send what a native
    /// program redirects. Native mode is tried unless it is certain to fail or to lose frames.
    fn choose_mode(&mut self) {
        let refusal = self.targets.iter().find_map(|target| {
            let Target {
                link, obstacles, ..
            } = target;
            let is_certain =
                link.refuses_redirects() || obstacles.iter().any(Obstacle::loses_frames);
            Some(obstacles.first().filter(|_| is_certain)?.describe(link))
        });
        // A change of mode is not atomic, so the mode of running programs stays.
        let running = self.previous().map(|running| running.mode);
        self.mode = match (running, &refusal) {
            (Some(mode), _) => mode,
            (None, Some(_)) => XdpMode::Generic,
            (None, None) => XdpMode::Native,
        };
        self.may_fall_back = running.is_none() && refusal.is_none();
        if self.mode == XdpMode::Generic {
            let kept = "the running programs are generic; --xdp-mode native changes that";
            self.notes.push(format!(
                "Generic mode: {}",
                refusal.as_deref().unwrap_or(kept)
            ));
        }
    }

    /// The devices that get the program in the chosen mode.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        match self.mode {
            XdpMode::Generic => self.generic.links.iter(),
            _ => self.interfaces.ports.iter(),
        }
    }

    fn targets(&self) -> impl Iterator<Item = &Target> {
        let is_used = |target: &&Target| self.links().any(|it| it.index == target.link.index);
        self.targets.iter().filter(is_used)
    }

    pub fn previous(&self) -> Option<&Running> {
        self.running().next()
    }

    /// The program of ours on each device that has one.
    pub fn running(&self) -> impl Iterator<Item = &Running> {
        self.targets.iter().filter_map(|it| it.running.as_ref())
    }

    /// Why some traffic passes none of the programs.
    pub fn slow_path(&self) -> Vec<String> {
        let mut causes = self.interfaces.slow_path.clone();
        if self.mode == XdpMode::Generic {
            causes.extend(self.generic.uncovered.iter().map(|link| {
                format!(
                    "the port of {} strips VLAN tags, so generic XDP runs on its VLAN devices \
                     alone; `sgw doctor` has the fix",
                    link.name
                )
            }));
        }
        causes
    }

    /// After a failure every device has the program that it had before.
    pub fn attach(&mut self, netlink: &mut Netlink, program: BorrowedFd<'_>) -> Result<()> {
        match self.attach_all(netlink, program) {
            Err(error) if self.may_fall_back => {
                self.notes.push(format!("Generic mode: {error:#}"));
                (self.mode, self.may_fall_back) = (XdpMode::Generic, false);
                self.attach_all(netlink, program)
            }
            outcome => outcome.map(|()| self.note_link_resets()),
        }
    }

    fn attach_all(&self, netlink: &mut Netlink, program: BorrowedFd<'_>) -> Result<()> {
        let new = Some((self.mode, program));
        // The devices that are likeliest to refuse go first, before any link is reset for nothing
        // or a running program is touched.
        let mut targets: Vec<_> = self.targets().collect();
        targets.sort_by_key(|it| (it.running.is_some(), it.obstacles.is_empty()));
        // The kernel changes no program on a device below one that has a program. So a move between
        // a port and its VLAN devices begins with the old programs' removal, from the top down.
        let is_left = |old: &&Target| {
            old.running.is_some() && !self.links().any(|it| it.index == old.link.index)
        };
        let left: Vec<_> = self.targets.iter().rev().filter(is_left).collect();
        for Target { link, running, .. } in &left {
            // A program that stays is reported by the attach or the clean-up that follows.
            let _ = replace(netlink, link, attached(running), None);
        }
        let mut done = 0;
        let outcome = targets.iter().try_for_each(|target| {
            let replaced = replace(netlink, &target.link, attached(&target.running), new);
            replaced.map_err(|error| refused(target, self.mode, &error))?;
            done += 1;
            Ok(())
        });
        let outcome = outcome.and_then(|()| self.check_transmit(netlink));
        if outcome.is_err() {
            for Target { link, running, .. } in &targets[..done] {
                let _ = replace(netlink, link, new, attached(running));
            }
            for Target { link, running, .. } in left.iter().rev() {
                let _ = replace(netlink, link, None, attached(running));
            }
        }
        outcome
    }

    /// A driver that is not in the table shows only with a program on it whether it transmits.
    fn check_transmit(&self, netlink: &mut Netlink) -> Result<()> {
        let unknown = || self.links().filter(|link| !link.driver.is_known());
        if self.may_fall_back && unknown().next().is_some() {
            let network = Network::read(netlink)?;
            let mut now = unknown().filter_map(|link| network.links.get(&link.index));
            if let Some(link) = now.find(|link| link.refuses_redirects()) {
                bail!(Obstacle::NoTransmit.describe(link));
            }
        }
        Ok(())
    }

    fn note_link_resets(&mut self) {
        let was_reset = |target: &&Target| {
            let was_native = target.link.has_native_program();
            target.link.driver.is_known()
                && match target.link.driver.link_reset {
                    LinkReset::Never => false,
                    LinkReset::FirstAndLast => was_native != (self.mode == XdpMode::Native),
                    LinkReset::EveryProgram => was_native || self.mode == XdpMode::Native,
                }
        };
        let notes = self.targets().filter(was_reset).map(|target| {
            let name = &target.link.name;
            format!("The driver of {name} has reset the link for the change of XDP program")
        });
        self.notes.extend(notes.collect::<Vec<_>>());
    }
}

type Attached<'a> = Option<(XdpMode, BorrowedFd<'a>)>;

fn attached(running: &Option<Running>) -> Attached<'_> {
    running
        .as_ref()
        .map(|running| (running.mode, running.fd.as_fd()))
}

fn replace(
    netlink: &mut Netlink,
    link: &Link,
    old: Attached<'_>,
    new: Attached<'_>,
) -> io::Result<()> {
    match (old, new) {
        // Between the detach and the attach, packets reach the slow path's sockets.
        (Some((from, _)), Some((to, _))) if from != to => {
            replace(netlink, link, old, None)?;
            replace(netlink, link, None, new)
                .inspect_err(|_| drop(replace(netlink, link, None, old)))
        }
        (Some((mode, _)), _) | (_, Some((mode, _))) => {
            netlink.swap_program(link.index, mode, old.map(|old| old.1), new.map(|new| new.1))
        }
        (None, None) => Ok(()),
    }
}

/// The message for a device that has a program which is not this gateway's.
pub fn occupied(link: &Link) -> String {
    let (name, (mode, id)) = (&link.name, link.program.unwrap_or((XdpMode::Auto, 0)));
    let flag = if mode == XdpMode::Generic {
        "xdpgeneric"
    } else {
        "xdp"
    };
    let (whose, command) = match Running::on(link) {
        Ok(Some(_)) => (
            "another sgw's",
            "`sgw detach` with its --state-dir, or ".to_owned(),
        ),
        _ => ("another", String::new()),
    };
    format!(
        "{name} already has {whose} XDP program (id {id}), and sgw displaces none. Remove it with \
         {command}`ip link set dev {name} {flag} off`, or name other ports with --interface"
    )
}

/// Why a port that [`Link::refuses_redirects`] does so.
pub fn refusal(link: &Link) -> String {
    match link.kind {
        Kind::Veth => Obstacle::VethPeer(None).describe(link),
        _ => Obstacle::NoTransmit.describe(link),
    }
}

fn refused(target: &Target, mode: XdpMode, error: &io::Error) -> anyhow::Error {
    let Target {
        link, obstacles, ..
    } = target;
    let known = obstacles.iter().find(|it| !it.loses_frames());
    let advice = match known.filter(|_| mode == XdpMode::Native) {
        Some(obstacle) => format!("{}; or use --xdp-mode generic", obstacle.describe(link)),
        None => advice_for(&link.name, mode, error),
    };
    anyhow!("{} refused {mode} XDP ({error}); {advice}", link.name)
}

/// What to do about the kernel's answer to an attach, going by the driver's message.
pub fn advice_for(name: &str, mode: XdpMode, error: &io::Error) -> String {
    let message = error.to_string();
    if error.kind() == io::ErrorKind::PermissionDenied {
        "run as root, or with CAP_NET_ADMIN".to_owned()
    } else if message.contains("GRO_HW") || message.contains("LRO") {
        format!(
            "turn the receive offloads off: `ethtool -K {name} lro off rx-gro-hw off`, or for \
             virtio-net give the device guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,\
             guest_ufo=off on the host"
        )
    } else if message.contains("MTU") {
        "lower the MTU, or use --xdp-mode generic".to_owned()
    } else if message.contains("queues") || message.contains("rings") {
        format!("change the queues with `ethtool -L {name}`, or use --xdp-mode generic")
    } else if mode == XdpMode::Native {
        "use --xdp-mode generic".to_owned()
    } else {
        "name other ports with --interface".to_owned()
    }
}
