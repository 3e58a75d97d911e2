//! Native XDP on virtio-net.

use anyhow::Result;
use sgw::{datapath::XdpMode, tunnel::Side};
use sgw_tests::{
    Tshark,
    rig::{Checksum, Commands, Core, Datagram, Path, Peer, Relay},
};

use crate::{
    guest::{Guest, Nic, PLAIN},
    image::Kernel,
};

pub const ARGS: &str = "--s11 10.1.0.1 --s5c 10.2.0.1 \
                        --s1u 10.1.0.1 --s1u fd01::1 --s5u 10.2.0.1 --s5u fd02::1";

/// The `ip` commands that put the addresses of [`ARGS`] on two devices.
pub fn addresses(access: &str, core: &str) -> String {
    format!(
        "link set {access} up
         link set {core} up
         address add 10.1.0.1/24 dev {access}
         address add fd01::1/64 dev {access} nodad
         address add 10.2.0.1/24 dev {core}
         address add fd02::1/64 dev {core} nodad"
    )
}

fn boot(nics: [Nic; 2]) -> Result<Guest> {
    let guest = Guest::boot(Kernel::Linux6_1, &nics)?;
    guest.ip(&addresses("eth0", "eth1"))?;
    Ok(guest)
}

/// Has the gateway resolve a peer before a handover to it. XDP waits only so long for packets on
/// the slow path, and under emulation they can take longer.
pub fn meet(guest: &Guest, from: &Peer, to: &Peer) -> Result<()> {
    Relay::warm(guest, from, to).map(drop)
}

/// A start in native mode must fail, with all of `words` in its message.
pub fn expect_refusal(guest: &Guest, words: &[&str]) -> Result<()> {
    let refusal = guest.start(XdpMode::Native, ARGS);
    let refusal = format!("{:#}", refusal.expect_err("native XDP was accepted"));
    for word in words {
        assert!(refusal.contains(word), "{word} is not in: {refusal}");
    }
    assert!(!guest.ip("link show")?.contains("xdp"));
    Ok(())
}

#[test]
fn hands_over_and_restarts_in_native_mode() -> Result<()> {
    let guest = boot([PLAIN; 2])?;
    guest.start(XdpMode::Native, ARGS)?;
    assert_eq!(guest.interfaces()?, ["eth0", "eth1"]);
    let source = guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?;
    let target = guest.peer(0, Side::Access, "fd01::3/64", "fd01::1")?;
    let pgw = guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?;
    meet(&guest, &pgw, &target)?;
    let nodes = Core::beside(&source, &pgw)?;
    let (session, up, old) = nodes.attach(&guest, 9, (&source, &pgw))?;
    for relay in [up, old] {
        relay.wait_for_path(Path::Xdp)?;
        relay.carry_sizes(Path::Xdp, &[32, 84, 1464])?;
    }

    let new = old.hand_over_by(|n| old.packet(n, 200), || session.switch(old, &target))?;
    new.wait_for_path(Path::Xdp)?;
    let stats = guest.stats()?;
    assert_eq!((stats.xdp_end_markers, stats.slow_end_markers), (1, 0));
    new.carry(
        Path::Xdp,
        &[Datagram {
            checksum: Checksum::Absent,
            ..new.packet(1, 1443)
        }],
    )?;
    new.carry(
        Path::Slow,
        &[Datagram {
            mtu: 1500,
            ..new.packet(2, 1500)
        }],
    )?;
    new.wait_for_path(Path::Xdp)?;

    guest.kill()?;
    new.deliver(&new.packet(3, 100))?;
    guest.start(XdpMode::Native, ARGS)?;
    assert!(guest.attachment()?.took_over);
    new.carry_sizes(Path::Xdp, &[100])?;
    Tshark::of(&[target.frames(), pgw.frames()].concat()).assert_well_formed();
    Ok(())
}

#[test]
fn a_refusal_names_the_offload_and_leaves_nothing_attached() -> Result<()> {
    // The driver cannot switch this NIC's offloads off by itself.
    let guest = boot([PLAIN, Nic::Virtio("ctrl_guest_offloads=off")])?;
    let advice = guest.sgw(&format!("doctor {ARGS}"))?;
    assert!(advice.contains("guest_csum=off"), "{advice}");
    expect_refusal(&guest, &["eth1", "guest_csum"])?;
    guest.start(XdpMode::Auto, ARGS)?;
    guest.expect_mode(XdpMode::Generic)?;
    let enb = guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?;
    let pgw = guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?;
    Relay::warm(&guest, &pgw, &enb)?.carry_sizes(Path::Xdp, &[64, 1400])?;
    Ok(())
}

/// In this kernel the driver has no multi-buffer XDP, so a native frame has to fit in a page.
#[test]
fn hands_over_jumbo_frames_in_the_mode_that_the_driver_allows() -> Result<()> {
    let guest = boot([PLAIN; 2])?;
    let source = guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?;
    let target = guest.peer(0, Side::Access, "fd01::3/64", "fd01::1")?;
    let pgw = guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?;
    for (mtu, mode) in [(3000, XdpMode::Native), (9000, XdpMode::Generic)] {
        for (n, tap) in guest.taps.iter().enumerate() {
            tap.set(&format!("mtu {mtu}"))?;
            guest.ip(&format!("link set eth{n} mtu {mtu}"))?;
        }
        if mode == XdpMode::Generic {
            expect_refusal(&guest, &["eth0", "MTU"])?;
        }
        guest.start(XdpMode::Auto, ARGS)?;
        guest.expect_mode(mode)?;
        meet(&guest, &pgw, &target)?;
        // The packet of a default `ping`, a full-sized one, and the most that IPv6 can carry.
        let sizes = [84, 1500, mtu - 56];
        let old = Relay::warm(&guest, &pgw, &source)?;
        old.carry_sizes(Path::Xdp, &sizes)?;
        let new = old.hand_over(&target, |n| old.packet(n, sizes[n as usize % 3]))?;
        new.wait_for_path(Path::Xdp)?;
        new.carry_sizes(Path::Xdp, &sizes)?;
        guest.remove_gateway()?;
    }
    Tshark::of(&target.frames()).assert_well_formed();
    Ok(())
}

/// The verifier skips code that a setting turns off, so these starts show it all. The log of
/// packets turns off every shape but the widest, and most other settings turn off the narrowest.
#[test]
fn the_verifier_accepts_every_optional_feature() -> Result<()> {
    // QEMU's default NIC: the driver turns the offloads off when a program is attached.
    let guest = boot([Nic::Virtio("ctrl_guest_offloads=on"); 2])?;
    guest.run(&format!(
        "cat >/tmp/all.toml <<'END'\n{}END",
        include_str!("every-feature.toml")
    ))?;
    guest.run(
        "grep -v ^verbose /tmp/all.toml >/tmp/quiet.toml
         sed -n '/breakout.apn/,$p' /tmp/all.toml >/tmp/tunnels.toml
         printf '[breakout]\\nuplink = \"kernel\"\\n' | cat - /tmp/tunnels.toml >/tmp/kernel.toml
         grep -e ^enforce -e ^usage /tmp/all.toml | cat - /tmp/tunnels.toml >/tmp/metered.toml",
    )?;
    let enb = guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?;
    let pgw = guest.peer(1, Side::Core, "fd02::2/64", "fd02::1")?;
    for config in ["quiet", "all", "tunnels", "kernel", "metered"] {
        guest.start(
            XdpMode::Native,
            &format!("{ARGS} --config /tmp/{config}.toml"),
        )?;
        println!("the verifier has taken {config}.toml");
        Relay::warm(&guest, &enb, &pgw)?.carry_sizes(Path::Xdp, &[64, 1400])?;
        guest.remove_gateway()?;
    }
    Ok(())
}
