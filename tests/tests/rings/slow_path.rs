//! The slow path sends through a qdisc, which can hold packets back and drop them.

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode::Native,
    lab::{Gateway, wait_for, wait_until},
    wire::gtpu,
};
use sgw_tests::rig::Commands;

use crate::site::{Left, RING, Site, Ue, downlink};

/// Lets the access port send at this rate, with a queue of ten packets.
fn shape(gateway: &Gateway, rate: &str) -> Result<()> {
    for words in [
        &format!("root handle 1: tbf rate {rate} burst 200 limit 10000"),
        "parent 1:1 pfifo limit 10",
    ] {
        let mut tc = gateway.netns.command("tc");
        tc.env("PATH", "/usr/sbin:/sbin:/usr/bin:/bin");
        tc.args(["qdisc", "add", "dev", "access"]);
        ensure!(tc.args(words.split(' ')).status()?.success(), "tc failed");
    }
    Ok(())
}

/// Sends the message in fragments, which come in the wrong order for XDP to relay them.
fn send_by_slow_path(site: &Site, message: Vec<u8>, id: u16) -> Result<()> {
    let frames = downlink(&site.core, message).fragmented().frames(id);
    frames.iter().rev().try_for_each(|it| site.core.inject(it))
}

#[test]
fn a_full_qdisc_drops_with_a_reason_and_keeps_a_relayed_marker_pending() -> Result<()> {
    let site = Site::new(Native, RING, "")?;
    shape(&site.gateway, "20kbit")?;
    let ue = Ue::attach(&site.signalling, 0)?;
    (0..300).try_for_each(|id| send_by_slow_path(&site, ue.message(), id))?;
    send_by_slow_path(&site, gtpu::end_marker(ue.session.downlink.teid), 300)?;
    let stats = wait_for("every packet to be counted", || {
        let stats = site.gateway.stats()?;
        Ok((stats.slow_packets + stats.drops["tx_ring_full"] == 300).then_some(stats))
    })?;
    assert!(stats.slow_packets < 300);
    assert_eq!(site.drain_path(ue.path)? as u64, stats.slow_packets);
    assert!(site.gateway.stats()?.end_marker_retries > 0);
    Ok(())
}

#[test]
fn a_marker_from_xdp_waits_for_the_slow_paths_packets_in_the_qdisc() -> Result<()> {
    // Ten packets take 40 ms, and the port's rings count as drained after 1 ms.
    let site = Site::new(Native, RING, "--end-marker-drain 1ms")?;
    shape(&site.gateway, "300kbit")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    for round in 1..=10 {
        (0..10).try_for_each(|id| send_by_slow_path(&site, ue.message(), 10 * round + id))?;
        let (old, mut left) = (ue.path, Vec::new());
        let mut drain_until = |what: &str, is_over: &dyn Fn(&[Left]) -> bool| {
            wait_until(what, || {
                left.extend(site.drain()?);
                Ok(is_over(&left))
            })?;
            left.extend(site.drain()?);
            let old = left.iter().filter(|it| **it == Left::Packet(old));
            anyhow::Ok(old.count())
        };
        drain_until("the first packet", &|left| !left.is_empty())?;
        ue.switch()?;
        // The order of two rings depends on when this test reads them. But no packet for the old
        // path may leave the qdisc once the marker is in a ring.
        let before = drain_until("the marker", &|left| left.contains(&Left::Marker(old)))?;
        let all = drain_until("every packet", &|left| left.len() == 11)?;
        assert_eq!(before, all);
    }
    Ok(())
}
