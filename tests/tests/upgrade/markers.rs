//! A takeover from the release reads maps of layout 1.

use anyhow::Result;
use sgw::{
    lab::{Gateway, Netns, Veth, wait_until},
    tunnel::Side,
    wire::gtpu,
};
use sgw_tests::rig::{Commands, Path, Peer, Relay};

use crate::released_binary;

#[test]
fn the_counters_and_the_pending_end_markers_of_the_release_are_kept() -> Result<()> {
    sgw_tests::require_root();
    let host = Netns::new()?;
    let (near, far) = Veth::default().connect((&host, "port"), (&Netns::new()?, "eth0"))?;
    near.add_address("10.1.0.1/24")?;
    let peer = |address, side| Peer::new(&far, address, side, ("10.1.0.1", near.mac()?));
    let pgw = peer("10.1.0.2/24", Side::Core)?;
    let enbs = ["10.1.0.3/24", "10.1.0.4/24"].map(|it| peer(it, Side::Access).unwrap());

    // In generic mode each marker waits for the queues to drain, so it is pending at the kill.
    let args = "--s11 127.0.0.1 --s5c 127.0.0.1 --s1u 10.1.0.1 --s5u 10.1.0.1 --max-bearers 100 \
                --xdp-mode generic";
    let mut gateway = Gateway::new(&released_binary(), &host, args)?;
    gateway.configure("end-marker-drain = \"100s\"")?;
    gateway.start()?;
    let old = Relay::warm(&gateway, &pgw, &enbs[0])?;
    old.carry_sizes(Path::Xdp, &[100; 10])?;
    pgw.send(&pgw.datagram(vec![0; 8]))?;
    wait_until("a drop", || Ok(gateway.drops()? == 1))?;
    old.switch(&enbs[1])?;
    let (mut expected, marker) = (gateway.stats()?, gtpu::end_marker(old.remote));
    assert_eq!(expected.xdp_end_markers + expected.slow_end_markers, 0);

    gateway.kill();
    gateway.binary = sgw_tests::sgw().into();
    gateway.configure("")?;
    gateway.start()?;
    assert_eq!(enbs[0].receive()?.payload, marker);
    let mut stats = gateway.stats()?;
    expected.xdp_end_markers = 1;
    // Reasons are added over time.
    (stats.drops).retain(|name, count| *count > 0 || expected.drops.contains_key(name));
    (stats.passed_up).retain(|name, _| expected.passed_up.contains_key(name));
    assert_eq!(stats, expected);
    Ok(())
}
