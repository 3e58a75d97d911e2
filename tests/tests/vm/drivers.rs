//! Intel's drivers on each kernel: `igb` in native mode with a queue for each CPU, and `e1000e` in
//! generic mode. A boot is slow, so one guest has both and runs every case.

use std::{
    env,
    panic::{self, AssertUnwindSafe},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use sgw::{datapath::XdpMode, lab::wait_until, tunnel::Side};
use sgw_tests::{
    Tshark,
    rig::{Commands, Core, Datagram, Path, Peer, Relay, Stream, Tag},
};

use crate::{
    guest::{Guest, Nic},
    image::Kernel,
    stacked::tag,
    virtio::{ARGS, addresses, expect_refusal, meet},
    vrf,
};

const HANDOVERS: usize = 12;

/// Two NICs with the same driver.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub guest: &'a Guest,
    pub nic: Nic,
    /// The numbers of the NICs towards eNodeBs and PGWs, and of one with the other driver.
    pub access: usize,
    pub core: usize,
    pub spare: usize,
}

type Case = fn(Site) -> Result<()>;

const CASES: [(&str, Case); 4] = [
    ("doctor", doctor_is_right_for_the_driver),
    ("relay", relays_hands_over_and_restarts),
    ("vlans", changes_vlan_tags),
    ("vrf", vrf::keeps_to_its_vrfs),
];

#[test]
fn on_linux_6_1() -> Result<()> {
    run_all(Kernel::Linux6_1)
}

#[test]
fn on_linux_6_12() -> Result<()> {
    run_all(Kernel::Linux6_12)
}

/// `SGW_VM_CASE=E1000e/vlans,vrf` runs only the cases with one of those texts in their name.
fn run_all(kernel: Kernel) -> Result<()> {
    let guest = &Guest::boot(kernel, &[Nic::Igb, Nic::Igb, Nic::E1000e, Nic::E1000e])?;
    let (filter, mut failures) = (env::var("SGW_VM_CASE").unwrap_or_default(), Vec::new());
    for (name, case) in CASES {
        for (nic, access, spare) in [(Nic::Igb, 0, 2), (Nic::E1000e, 2, 0)] {
            let (name, started) = (format!("{nic:?}/{name}"), Instant::now());
            if !filter.split(',').any(|part| name.contains(part)) {
                continue;
            }
            let site = Site {
                guest,
                nic,
                access,
                core: access + 1,
                spare,
            };
            // One boot should show every failure, so the next case runs all the same.
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| case(site)));
            if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("an assertion failed"))) {
                eprintln!(
                    "{name} failed: {error:#}\n{}",
                    guest.run("tail /tmp/log; true")?
                );
                let _ = guest.remove_gateway();
                failures.push(name.clone());
            }
            guest.clear_network()?;
            eprintln!("{name}: {:.0?}", started.elapsed());
        }
    }
    ensure!(failures.is_empty(), "failed: {failures:?}");
    Ok(())
}

impl Site<'_> {
    pub fn names(self) -> [String; 2] {
        [self.access, self.core].map(|n| format!("eth{n}"))
    }

    /// Starts in the default mode, and checks that it is the driver's.
    pub fn start(self, args: &str) -> Result<()> {
        self.guest.start(XdpMode::Auto, args)?;
        self.guest.expect_mode(match self.nic {
            Nic::E1000e => XdpMode::Generic,
            _ => XdpMode::Native,
        })
    }

    /// A peer on the link of its side, in the networks of [`addresses`].
    pub fn peer(self, side: Side, host: u8, v6: bool) -> Result<Peer> {
        let (nic, net) = match side {
            Side::Access => (self.access, 1),
            Side::Core => (self.core, 2),
        };
        let (net, prefix) = match v6 {
            true => (format!("fd0{net}::"), 64),
            false => (format!("10.{net}.0."), 24),
        };
        let (address, gateway) = (format!("{net}{host}/{prefix}"), format!("{net}1"));
        self.guest.peer(nic, side, &address, &gateway)
    }

    fn add_addresses(self) -> Result<()> {
        let [access, core] = self.names();
        self.guest.ip(&addresses(&access, &core)).map(drop)
    }

    fn doctor(self, flags: &str) -> Result<String> {
        self.guest.run(&format!("sgw doctor {ARGS} {flags}"))
    }

    /// How often the links have gone down or come up.
    fn carrier_changes(self) -> Result<String> {
        (self.guest).run("cat /sys/class/net/eth*/carrier_changes")
    }

    /// Gives every interrupt of the NIC towards PGWs to one CPU, as irqbalance would move it.
    fn move_interrupts(self, cpu: usize) -> Result<()> {
        self.guest.run(&format!(
            "for n in $(ls /sys/class/net/eth{}/device/msi_irqs); do
                 echo {cpu} >/proc/irq/$n/smp_affinity_list
             done",
            self.core
        ))?;
        Ok(())
    }

    /// The receive interrupts of the NIC towards PGWs so far, for each CPU.
    fn interrupts(self) -> Result<Vec<u64>> {
        let sums = "{ a += $2; b += $3 } END { print a, b }";
        let line = format!("awk '/eth{}-(TxRx|rx)/ {sums}' /proc/interrupts", self.core);
        let counts = self.guest.run(&line)?;
        let counts = counts.split_whitespace().map(str::parse);
        Ok(counts.collect::<Result<_, _>>()?)
    }
}

#[track_caller]
fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "`{word}` is not in:\n{text}");
    }
}

fn doctor_is_right_for_the_driver(site: Site) -> Result<()> {
    let (guest, [access, core]) = (site.guest, site.names());
    site.add_addresses()?;
    if site.nic == Nic::E1000e {
        let findings = site.doctor("")?;
        assert_has(
            &findings,
            &["Generic mode", "no native XDP", "accepts the XDP"],
        );
        assert!(!findings.contains("reset"), "{findings}");
        return Ok(());
    }
    guest.run(&format!("ethtool -L {core} combined 1"))?;
    guest.wait_for_carrier()?;
    let settings = format!("ethtool -l {core}; ethtool -n {core} rx-flow-hash udp4");
    let (before, changes) = (guest.run(&settings)?, site.carrier_changes()?);
    let plan = site.doctor("--fix --dry-run")?;
    let channels = format!("would run: ethtool -L {core} combined 2");
    let hash = format!("would run: ethtool -N {core} rx-flow-hash udp4 sdfn");
    let resets = "The first start and `sgw detach` reset the link";
    assert_has(&plan, &[&channels, &hash, resets, "Before the first start"]);
    assert!(plan.find(&channels) < plan.find(&hash), "{plan}");
    assert_eq!(guest.run(&settings)?, before);
    assert_eq!(site.carrier_changes()?, changes);

    site.doctor("--fix")?;
    guest.wait_for_carrier()?;
    assert_has(&guest.run(&settings)?, &["Combined:\t2", "L4 bytes 0 & 1"]);
    let findings = site.doctor("")?;
    assert!(!findings.contains("ethtool"), "{findings}");

    // The driver takes no program at this MTU, and the other port is not reset for nothing.
    guest.ip(&format!("link set {core} mtu 9000"))?;
    guest.wait_for_carrier()?;
    let changes = site.carrier_changes()?;
    let advice = format!("ip link set {core} mtu 3046");
    assert_has(&site.doctor("--fix")?, &["Generic mode", &advice]);
    expect_refusal(guest, &[&core, &advice])?;
    assert_eq!(site.carrier_changes()?, changes);

    // The advice works.
    guest.ip(&format!("link set {core} mtu 3046"))?;
    site.start(ARGS)?;
    assert!(guest.ip(&format!("link set {access} mtu 1600")).is_err());
    assert_has(&guest.sgw("doctor")?, &["`sgw detach`, then ip link set"]);
    guest.remove_gateway()?;
    guest.ip(&format!("link set {core} mtu 1500"))?;
    guest.wait_for_carrier()
}

fn relays_hands_over_and_restarts(site: Site) -> Result<()> {
    let guest = site.guest;
    site.add_addresses()?;
    site.start(ARGS)?;
    assert_eq!(guest.interfaces()?, site.names());
    let enbs = [
        site.peer(Side::Access, 2, false)?,
        site.peer(Side::Access, 3, true)?,
    ];
    let pgw = site.peer(Side::Core, 2, false)?;
    meet(guest, &pgw, &enbs[1])?;
    let nodes = Core::beside(&enbs[0], &pgw)?;
    let (session, up, mut down) = nodes.attach(guest, 9, (&enbs[0], &pgw))?;
    for relay in [up, down] {
        relay.wait_for_path(Path::Xdp)?;
        relay.carry_sizes(Path::Xdp, &[32, 84, 1464])?;
        // A full-sized packet arrives in fragments and leaves in fragments, by either path.
        for size in [1465, 1500] {
            relay.deliver(&Datagram {
                mtu: 1500,
                ..relay.packet(1, size)
            })?;
        }
        relay.wait_for_path(Path::Xdp)?;
    }

    let (before, interrupts) = (guest.stats()?, site.interrupts()?);
    for n in 1..=HANDOVERS {
        // Over four rounds, each CPU has the interrupts before the switch, and each just after.
        let old = down;
        let switch = || {
            site.move_interrupts(n % 2)?;
            let new = session.switch(old, &enbs[n % 2])?;
            site.move_interrupts(n / 2 % 2).map(|()| new)
        };
        down = old.hand_over_by(|number| old.packet(number, 200), switch)?;
    }
    let (after, now) = (guest.stats()?, site.interrupts()?);
    assert!(now[0] > interrupts[0] && now[1] > interrupts[1], "{now:?}");
    assert_eq!(
        after.xdp_end_markers - before.xdp_end_markers,
        HANDOVERS as u64
    );
    assert_eq!(after.drops, before.drops);

    // A restart under traffic loses nothing, and leaves the links up.
    let (changes, mut stream) = (site.carrier_changes()?, Stream::default());
    let restart = || guest.kill().and_then(|()| site.start(ARGS));
    let slower = |number| {
        thread::sleep(Duration::from_millis(10));
        down.packet(number, 200)
    };
    stream.during(&pgw, slower, restart)?;
    stream.assert_in_order(&stream.collect(&[down.to])?.concat());
    assert!(guest.attachment()?.took_over);
    assert_eq!(site.carrier_changes()?, changes);
    down.hand_over_by(|n| down.packet(n, 200), || session.switch(down, &enbs[1]))?;
    Tshark::of(&[enbs[1].frames(), pgw.frames()].concat()).assert_well_formed();
    guest.remove_gateway()
}

/// Both NICs take 802.1Q tags off by default.
fn changes_vlan_tags(site: Site) -> Result<()> {
    let (guest, [access, core]) = (site.guest, site.names());
    assert_has(
        &guest.run(&format!("ethtool -k {access}"))?,
        &["rx-vlan-offload: on"],
    );
    guest.ip(&format!(
        "link add ran link {access} type vlan id 100
         link add outer up link {core} type vlan protocol 802.1ad id 200
         link add epc link outer type vlan id 300"
    ))?;
    guest.ip(&addresses("ran", "epc"))?;
    // A packet socket allows a frame one 802.1Q tag beyond the MTU, and no 802.1ad tag.
    guest.taps[site.core].set("mtu 1508")?;
    let (single, double) = (
        [Tag::Customer(100)],
        [Tag::Service(200), Tag::Customer(300)],
    );
    let source = tag(guest, site.peer(Side::Access, 2, false)?, "ran", &single)?;
    let target = tag(guest, site.peer(Side::Access, 3, true)?, "ran", &single)?;
    let pgw = tag(guest, site.peer(Side::Core, 2, false)?, "epc", &double)?;
    site.start(ARGS)?;
    assert_eq!(guest.attachment()?.slow_path, [""; 0]);
    let (up, down) = (
        Relay::warm(guest, &source, &pgw)?,
        Relay::warm(guest, &pgw, &source)?,
    );
    down.carry_sizes(Path::Xdp, &[32, 1001, 1460])?;
    up.carry_sizes(Path::Xdp, &[32, 1001, 1460])?;
    // The kernel redirects no frame with two tags that is within four bytes of the MTU.
    up.carry_sizes(Path::Slow, &[1461, 1464])?;
    let new = down.hand_over(&target, |number| down.packet(number, 200))?;
    new.deliver(&new.packet(2, 1000).fragmented())?;
    Tshark::of(&[source.frames(), pgw.frames()].concat()).assert_well_formed();
    guest.remove_gateway()?;
    if site.nic != Nic::E1000e {
        return Ok(());
    }

    // An untagged address shares the port with a VLAN. That needs the offload off.
    guest.ip(&format!(
        "address flush dev epc
         link delete outer
         address add 10.2.0.1/24 dev {access}
         address add fd02::1/64 dev {access} nodad"
    ))?;
    let pgw = guest.peer(site.access, Side::Core, "10.2.0.3/24", "10.2.0.1")?;
    let pgw = tag(guest, pgw, &access, &[])?;
    let fixed = format!("fixed: ethtool -K {access} rxvlan off");
    assert_has(&site.doctor("--fix")?, &[&fixed]);
    site.start(ARGS)?;
    let relays = [
        Relay::warm(guest, &source, &pgw)?,
        Relay::warm(guest, &pgw, &source)?,
    ];
    // If the offload comes back on, XDP stops rather than send a frame with a stale tag.
    guest.run(&format!("ethtool -K {access} rxvlan on"))?;
    guest.wait_for_carrier()?;
    wait_until("the gateway to notice the offload", || {
        Ok(guest.attachment()?.slow_path.concat().contains("VLAN tags"))
    })?;
    for relay in relays {
        relay.carry_sizes(Path::Slow, &[100])?;
    }
    // The next start attaches to the VLAN device, and says what that leaves out.
    guest.kill()?;
    site.start(ARGS)?;
    assert_eq!(guest.interfaces()?, ["ran"]);
    assert_has(&guest.attachment()?.slow_path.concat(), &[&access, "VLAN"]);
    relays[0].wait_for_path(Path::Xdp)?;
    relays[1].carry_sizes(Path::Slow, &[100])?;
    guest.remove_gateway()
}
