//! A VRF for each side, beside a management port that has the default route.

use anyhow::Result;
use sgw::{
    lab::{Tap, wait_until},
    tunnel::Side,
    wire::gtpu::{self, kind},
};
use sgw_tests::{
    Tshark,
    rig::{Commands, Core, Path, Relay},
};

use crate::{
    drivers::Site,
    virtio::{ARGS, addresses, meet},
};

/// More extension headers than XDP reads.
const LONG_CHAIN: [(u8, &[u8]); 40] = [(0xc0, &[0, 1]); 40];

pub fn keeps_to_its_vrfs(site: Site) -> Result<()> {
    let (guest, [access, core], spare) = (site.guest, site.names(), site.spare);
    guest.ip(&format!(
        "link add ran up type vrf table 10
         link add epc up type vrf table 20
         link set {access} master ran
         link set {core} master epc
         address add 192.168.9.1/24 dev eth{spare}
         neighbour add 192.168.9.2 lladdr 02:00:00:00:09:02 dev eth{spare}
         route add default via 192.168.9.2"
    ))?;
    guest.wait_for_carrier()?;
    let management = Tap::on(&guest.taps[spare])?;
    let source = site.peer(Side::Access, 2, false)?;
    let target = site.peer(Side::Access, 3, true)?;
    let pgw = site.peer(Side::Core, 2, false)?;
    let nodes = Core::beside(&source, &pgw)?;
    // Signalling, XDP, the slow path and an End Marker.
    let serve = || -> Result<()> {
        meet(guest, &pgw, &target)?;
        let (session, up, down) = nodes.attach(guest, 9, (&source, &pgw))?;
        for relay in [up, down] {
            relay.wait_for_path(Path::Xdp)?;
            let unusual = gtpu::build(kind::G_PDU, relay.local, None, &LONG_CHAIN, &[0x45; 40]);
            relay.carry(Path::Slow, &[relay.from.datagram(unusual)])?;
            relay.wait_for_path(Path::Xdp)?;
        }
        let new = down.hand_over_by(|n| down.packet(n, 200), || session.switch(down, &target))?;
        through_the_socket(new)
    };

    guest.ip(&addresses(&access, &core))?;
    let findings = guest.sgw(&format!("doctor {ARGS}"))?;
    assert!(findings.contains("in the VRF epc"), "{findings}");
    site.start(ARGS)?;
    assert_eq!(guest.interfaces()?, site.names());
    serve()?;

    // A standby starts without its addresses, and gets them later.
    guest.kill()?;
    guest.run(&format!(
        "/sbin/ip address flush dev {access} scope global
         /sbin/ip address flush dev {core} scope global
         sysctl -w net.ipv4.ip_nonlocal_bind=1 net.ipv6.ip_nonlocal_bind=1"
    ))?;
    site.start(&format!("{ARGS} --interface {access} --interface {core}"))?;
    guest.ip(&addresses(&access, &core))?;
    wait_until("the sockets to follow the addresses", || {
        let moves = guest.run("grep -c 'is now in the VRF' /tmp/log; true")?;
        Ok(moves.trim() == "4")
    })?;
    serve()?;
    guest.remove_gateway()?;

    // The gateway does not guess which of two VRFs is meant.
    guest.ip(&format!("address add 10.1.0.1/24 dev {core}"))?;
    let refusal = format!("{:#}", site.start(ARGS).expect_err("it started"));
    assert!(refusal.contains("several VRFs (ran, epc)"), "{refusal}");
    guest.run("sysctl -w net.ipv4.ip_nonlocal_bind=0 net.ipv6.ip_nonlocal_bind=0")?;
    assert_eq!(Tshark::of(&management.drain()?).count("gtp || gtpv2"), 0);
    Ok(())
}

/// The answer to an Echo Request leaves by the slow path's socket.
fn through_the_socket(relay: Relay) -> Result<()> {
    relay.to.send(&relay.to.datagram(gtpu::echo_request(7)))?;
    assert_eq!(relay.to.receive()?.payload, gtpu::echo_response(7));
    Ok(())
}
