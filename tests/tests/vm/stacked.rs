//! Gateway addresses on VLAN and bond devices.

use std::time::Duration;

use anyhow::Result;
use sgw::{datapath::XdpMode, lab::wait_for, tunnel::Side, wire::gtpu};
use sgw_tests::{
    Tshark,
    rig::{Commands, Datagram, Path, Peer, Relay, Tag},
};

use crate::{
    guest::{Guest, PLAIN},
    image::Kernel,
    virtio::{ARGS, addresses},
};

const MODES: [XdpMode; 2] = [XdpMode::Native, XdpMode::Generic];

/// The machine outside may have no VLAN devices to answer ARP, so the guest is told of the peer.
pub fn tag(guest: &Guest, mut peer: Peer, device: &str, tags: &[Tag]) -> Result<Peer> {
    let mac = peer.mac.map(|byte| format!("{byte:02x}")).join(":");
    guest.ip(&format!(
        "neighbour add {} lladdr {mac} dev {device}",
        peer.address
    ))?;
    peer.tags = tags.into();
    Ok(peer)
}

#[test]
fn changes_tags_between_vlans_and_qinq() -> Result<()> {
    let guest = Guest::boot(Kernel::Linux6_1, &[PLAIN; 2])?;
    guest.ip("link add ran link eth0 type vlan id 100
              link add outer up link eth1 type vlan protocol 802.1ad id 200
              link add epc link outer type vlan id 300
              address add 10.3.0.1/24 dev eth0")?;
    guest.ip(&addresses("ran", "epc"))?;
    let (single, double) = (
        [Tag::Customer(100)],
        [Tag::Service(200), Tag::Customer(300)],
    );
    let source = tag(
        &guest,
        guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?,
        "ran",
        &single,
    )?;
    let target = tag(
        &guest,
        guest.peer(0, Side::Access, "fd01::2/64", "fd01::1")?,
        "ran",
        &single,
    )?;
    let untagged = guest.peer(0, Side::Access, "10.3.0.2/24", "10.1.0.1")?;
    let pgw = tag(
        &guest,
        guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?,
        "epc",
        &double,
    )?;

    for mode in MODES {
        guest.start(mode, ARGS)?;
        assert_eq!(guest.interfaces()?, ["eth0", "eth1"]);
        for enb in [&source, &target, &untagged] {
            for (from, to) in [(enb, &pgw), (&pgw, enb)] {
                Relay::warm(&guest, from, to)?.carry_sizes(Path::Xdp, &[32, 1001, 1440])?;
            }
        }
        let old = Relay::warm(&guest, &pgw, &source)?;
        let new = old.hand_over(&target, |number| old.packet(number, 200))?;
        assert_eq!(guest.stats()?.xdp_end_markers, 1);
        new.carry(Path::Slow, &[new.packet(2, 1500).fragmented()])?;
        guest.remove_gateway()?;
    }
    Tshark::of(&[source.frames(), pgw.frames()].concat()).assert_well_formed();
    Ok(())
}

#[test]
fn works_on_bonds() -> Result<()> {
    let guest = Guest::boot(Kernel::Linux6_1, &[PLAIN; 3])?;
    follows_the_active_port_of_a_bond_under_a_vlan(&guest)?;
    guest.clear_network()?;
    spreads_bearers_over_a_bond_that_hashes_on_ports(&guest)
}

fn follows_the_active_port_of_a_bond_under_a_vlan(guest: &Guest) -> Result<()> {
    guest.ip("link add bond1 type bond mode active-backup miimon 100
              link set eth0 down
              link set eth2 down
              link set eth0 master bond1
              link set eth2 master bond1
              link set bond1 up
              link add ran link bond1 type vlan id 100")?;
    guest.ip(&addresses("ran", "eth1"))?;
    // One eNodeB, seen from either port of the switch.
    let first = guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?;
    let first = tag(guest, first, "ran", &[Tag::Customer(100)])?;
    let second = first.also_on(&guest.taps[2])?;
    let pgw = guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?;

    for mode in MODES {
        guest.ip("link set bond1 type bond active_slave eth0")?;
        guest.start(mode, ARGS)?;
        let (up, down) = (
            Relay::warm(guest, &first, &pgw)?,
            Relay::warm(guest, &pgw, &first)?,
        );
        // A switch floods a frame to both ports, and only the active one may relay it.
        let flooded = up.packet(1, 100);
        second.send(&flooded)?;
        up.carry(Path::Xdp, &[flooded, up.packet(2, 100), up.packet(3, 100)])?;
        assert_eq!(pgw.unread()?, []);

        guest.ip("link set bond1 type bond active_slave eth2")?;
        for relay in [
            Relay {
                from: &second,
                ..up
            },
            Relay {
                to: &second,
                ..down
            },
        ] {
            relay.wait_for_recovery()?;
            relay.carry_sizes(Path::Xdp, &[64, 1400])?;
        }
        Relay {
            from: &second,
            ..up
        }
        .carry(Path::Slow, &[up.packet(2, 200).fragmented()])?;

        guest.ip("link set eth2 down")?;
        first.unread()?;
        down.wait_for_recovery()?;
        guest.ip("link set eth2 up")?;
        guest.remove_gateway()?;
    }
    Ok(())
}

fn spreads_bearers_over_a_bond_that_hashes_on_ports(guest: &Guest) -> Result<()> {
    guest.ip(
        "link add bond2 type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100
              link set eth1 down
              link set eth2 down
              link set eth1 master bond2
              link set eth2 master bond2",
    )?;
    guest.ip(&addresses("eth0", "bond2"))?;
    let enb = guest.peer(0, Side::Access, "10.1.0.2/24", "10.1.0.1")?;
    let pgw = guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?;
    let pgw = tag(guest, pgw, "bond2", &[])?;
    let members = [&pgw, &pgw.also_on(&guest.taps[2])?];
    // The member by which the next datagram arrives, once that is checked.
    let member_of = |relay: Relay, sent: &Datagram| {
        wait_for("a datagram on either member", || {
            for (n, member) in members.iter().enumerate() {
                if let Some(arrived) = member.poll(Duration::from_millis(10))? {
                    return relay.check(sent, &arrived).map(|()| Some(n));
                }
            }
            Ok(None)
        })
    };
    let relay_one = |relay: Relay| {
        let sent = relay.packet(1, 100);
        enb.send(&sent)?;
        member_of(relay, &sent)
    };

    for mode in MODES {
        guest.start(mode, ARGS)?;
        let bearers = (0..20).map(|_| Relay::cold(guest, &enb, &pgw));
        let bearers = bearers.collect::<Result<Vec<_>>>()?;
        let before = guest.stats()?;
        let round = || -> Result<Vec<_>> { bearers.iter().copied().map(relay_one).collect() };
        let first = round()?;
        assert!(first.contains(&0) && first.contains(&1), "{first:?}");
        assert_eq!(first, round()?, "a bearer keeps its member");
        guest.expect_path(&before, Path::Xdp, 40)?;
        for member in [0, 1] {
            let old = bearers[first.iter().position(|it| *it == member).unwrap_or(0)];
            old.switch(&pgw)?;
            let marker = enb.datagram(gtpu::end_marker(old.local));
            assert_eq!(member_of(old, &marker)?, member, "the End Marker's member");
        }
        guest.remove_gateway()?;
    }
    Ok(())
}
