//! An End Marker is pending until the driver has taken it, and is the last frame on its path.

use std::{thread::sleep, time::Duration};

use anyhow::Result;
use sgw::{
    datapath::XdpMode::{self, Generic, Native},
    lab::wait_until,
    wire::gtpu,
};
use sgw_tests::rig::Commands;

use crate::{
    nic::on_cpu,
    repeats,
    site::{Left, RING, Site, Ue, downlink},
};

/// Sends four packets more than the ring holds.
fn fill(site: &Site, queue: usize, ue: &Ue) -> Result<()> {
    site.send(queue, ue, RING + 4)
}

fn wait_for_refusal(site: &Site) -> Result<()> {
    wait_until("the driver to refuse the marker", || {
        Ok(site.gateway.stats()?.end_marker_retries > 0)
    })
}

fn markers_outlast_a_full_ring(mode: XdpMode, switches: usize) -> Result<()> {
    let site = Site::new(mode, RING, "")?;
    let mut ues = [0, 1].map(|number| Ue::attach(&site.signalling, number).unwrap());
    let mut left = 0;
    for round in 0..switches {
        let (queue, ue) = (round % 2, &mut ues[round % 2]);
        fill(&site, queue, ue)?;
        let old = ue.switch()?;
        sleep(Duration::from_millis(20));
        left += site.drain_path(old)? as u64;
    }
    let (stats, switches) = (site.gateway.stats()?, switches as u64);
    assert!(stats.end_marker_retries > 0, "{stats:?}");
    assert_eq!(
        (stats.xdp_end_markers, stats.end_markers_abandoned),
        (switches, 0)
    );
    assert_eq!(stats.xdp_packets, left);
    let refused = switches * (RING as u64 + 4) - left;
    assert_eq!(stats.drops["tx_ring_full"], refused);
    assert_eq!(stats.drops.values().sum::<u64>(), refused);
    Ok(())
}

#[test]
fn every_marker_arrives_last_from_a_ring_that_is_full_at_the_switch() -> Result<()> {
    markers_outlast_a_full_ring(Native, repeats(200, 1000))
}

#[test]
fn in_generic_mode_too() -> Result<()> {
    markers_outlast_a_full_ring(Generic, repeats(50, 1000))
}

/// Each UE first has a packet on each CPU of `earlier`. After 200 ms it has 200 frames queued on
/// the CPU of queue 1, which drain 3 ms after its switch.
fn markers_follow_a_backlog(earlier: &[usize]) -> Result<()> {
    const UES: usize = 50;
    let site = Site::new(Native, RING, "")?;
    let ues = (0..UES as u32).map(|number| Ue::attach(&site.signalling, number));
    let mut ues = ues.collect::<Result<Vec<_>>>()?;
    for _ in 0..repeats(2, 1000 / UES) {
        for ue in &ues {
            (earlier.iter()).try_for_each(|queue| site.send(*queue, ue, 1))?;
        }
        site.drain()?;
        sleep(Duration::from_millis(200));
        for ue in &mut ues {
            site.send(1, ue, 200)?;
            let old = ue.switch()?;
            sleep(Duration::from_millis(3));
            assert_eq!(site.drain_path(old)?, 200);
        }
    }
    Ok(())
}

#[test]
fn no_packet_follows_the_marker_of_a_tunnel_that_never_moved() -> Result<()> {
    markers_follow_a_backlog(&[1])
}

#[test]
fn nor_of_one_that_moved_200_ms_earlier() -> Result<()> {
    markers_follow_a_backlog(&[0, 1])
}

#[test]
fn nor_of_one_that_moves_with_the_queued_frames() -> Result<()> {
    markers_follow_a_backlog(&[0])
}

/// Two rings of 16,384 frames take 400 ms at the 1 Gbit/s that a tap is taken to have.
#[test]
fn after_a_move_the_marker_waits_as_long_as_the_old_ring_can_take() -> Result<()> {
    for (ring, flags) in [(16_384, ""), (RING, "--end-marker-drain 400ms")] {
        let site = Site::new(Native, ring, flags)?;
        let mut ue = Ue::attach(&site.signalling, 0)?;
        site.send(0, &ue, 200)?;
        site.send(1, &ue, 1)?;
        let old = ue.switch()?;
        sleep(Duration::from_millis(50));
        assert_eq!(site.drain_path(old)?, 201);
    }
    Ok(())
}

/// An epoch lasts 537 ms with this drain time. A marker that waits for the queues leaves after the
/// marker of a later switch that does not wait.
#[test]
fn a_tunnel_that_moved_long_ago_has_one_owner_again_and_its_marker_does_not_wait() -> Result<()> {
    let site = Site::new(Native, RING, "--end-marker-drain 500ms")?;
    let [mut earlier, mut just_now] = [0, 1].map(|it| Ue::attach(&site.signalling, it).unwrap());
    site.send(0, &earlier, 1)?;
    site.send(1, &earlier, 1)?;
    sleep(Duration::from_millis(1100));
    site.send(1, &earlier, 1)?;
    site.send(0, &just_now, 1)?;
    site.send(1, &just_now, 1)?;
    site.drain()?;

    let (waits, at_once) = (just_now.switch()?, earlier.switch()?);
    let mut left = Vec::new();
    wait_until("both markers", || {
        left.extend(site.drain()?);
        Ok(left.len() == 2)
    })?;
    assert_eq!(left, [Left::Marker(at_once), Left::Marker(waits)]);
    Ok(())
}

#[test]
fn a_relayed_marker_outlasts_a_full_ring() -> Result<()> {
    for mode in [Native, Generic] {
        let site = Site::new(mode, RING, "")?;
        let ue = Ue::attach(&site.signalling, 0)?;
        let marker = downlink(&site.core, gtpu::end_marker(ue.session.downlink.teid));
        let (rounds, mut left) = (repeats(30, 1000), 0);
        for _ in 0..rounds {
            fill(&site, 1, &ue)?;
            on_cpu(1, || site.core.inject(&marker.frames(0)[0]))?;
            sleep(Duration::from_millis(20));
            left += site.drain_path(ue.path)? as u64;
        }
        let stats = site.gateway.stats()?;
        assert!(stats.end_marker_retries >= rounds as u64);
        assert_eq!((stats.xdp_packets, stats.xdp_end_markers), (left, 0));
        let sent = (rounds * (RING + 4)) as u64;
        assert_eq!(stats.drops.values().sum::<u64>(), sent - left);
    }
    Ok(())
}

#[test]
fn each_copy_is_sent_until_the_driver_has_it() -> Result<()> {
    let site = Site::new(Native, RING, "--end-markers 3")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    site.send(0, &ue, RING - 1)?;
    let old = ue.switch()?;
    wait_for_refusal(&site)?;
    let mut left = Vec::new();
    wait_until("three copies", || {
        left.extend(site.drain()?);
        Ok(site.gateway.stats()?.xdp_end_markers == 3)
    })?;
    left.extend(site.drain()?);
    assert_eq!(left[RING - 1..], [Left::Marker(old); 3]);
    Ok(())
}

#[test]
fn markers_are_given_up_and_counted_if_the_ring_never_drains() -> Result<()> {
    let site = Site::new(Native, RING, "")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    fill(&site, 1, &ue)?;
    let before = site.gateway.stats()?;
    let marker = downlink(&site.core, gtpu::end_marker(ue.session.downlink.teid));
    on_cpu(1, || site.core.inject(&marker.frames(0)[0]))?;
    (0..5).try_for_each(|_| ue.switch().map(drop))?;
    wait_until("the markers to be given up", || {
        Ok(site.gateway.stats()?.end_markers_abandoned == 6)
    })?;
    // Only the relayed marker came in as a packet.
    site.gateway.expect_drops(&before, "tx_ring_full", 1)?;
    assert_eq!(site.gateway.stats()?.xdp_end_markers, 0);
    assert_eq!(site.drain()?.len(), RING);

    let old = ue.switch()?;
    assert_eq!(site.drain_path(old)?, 0);
    Ok(())
}

#[test]
fn a_crash_does_not_lose_refused_markers() -> Result<()> {
    let mut site = Site::new(Native, RING, "")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    let other = Ue::attach(&site.signalling, 1)?;
    fill(&site, 1, &ue)?;
    site.send(1, &other, 1)?;
    let marker = downlink(&site.core, gtpu::end_marker(other.session.downlink.teid));
    on_cpu(1, || site.core.inject(&marker.frames(0)[0]))?;
    let (old, relayed) = (ue.switch()?, other.path);
    site.gateway.restart()?;

    let mut left = Vec::new();
    wait_until("both markers", || {
        left.extend(site.drain()?);
        Ok(left.len() >= RING + 2)
    })?;
    let markers = left.split_off(RING);
    assert_eq!(left, [Left::Packet(old); RING]);
    assert!(markers.contains(&Left::Marker(old)) && markers.contains(&Left::Marker(relayed)));
    let stats = site.gateway.stats()?;
    assert_eq!(
        (stats.xdp_packets, stats.drops["tx_ring_full"]),
        (RING as u64, 5)
    );
    Ok(())
}

/// The tunnel goes from A to B to C and back to A, while the ring refuses A's marker.
#[test]
fn a_marker_is_cancelled_if_its_tunnel_returns_before_it_can_leave() -> Result<()> {
    let site = Site::new(Native, RING, "")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    fill(&site, 1, &ue)?;
    let [a, b] = [ue.switch()?, ue.switch()?];
    let c = ue.path;
    ue.path.0 = a.0 - 1;
    ue.switch()?;

    let mut left = Vec::new();
    wait_until("the other two markers", || {
        left.extend(site.drain()?);
        Ok(left.len() >= RING + 2)
    })?;
    assert_eq!(left[RING..], [Left::Marker(b), Left::Marker(c)]);
    assert_eq!(site.gateway.stats()?.end_markers_abandoned, 1);
    Ok(())
}

#[test]
fn a_marker_outlasts_a_driver_that_returns_errors() -> Result<()> {
    let site = Site::new(Native, RING, "")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    let before = site.gateway.stats()?;
    site.access.set_queues_attached(false)?;
    site.send(1, &ue, 10)?;
    site.gateway.expect_drops(&before, "tx_error", 10)?;
    let old = ue.switch()?;
    wait_for_refusal(&site)?;
    site.access.set_queues_attached(true)?;
    assert_eq!(site.drain_path(old)?, 0);
    Ok(())
}
