//! Handovers while far more arrives than the egress port can take.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode::Native,
    lab::{TIMEOUT, wait_until},
};
use sgw_tests::rig::Commands;

use crate::{
    nic::on_cpu,
    repeats,
    site::{Left, RING, Site, Ue},
};

#[test]
fn packets_in_equal_packets_out_plus_drops_and_every_marker_is_last() -> Result<()> {
    let site = Site::new(Native, RING, "")?;
    let mut ues = [0, 1, 2, 3].map(|number| Ue::attach(&site.signalling, number).unwrap());
    let frames = ues.each_ref().map(|ue| ue.frame(&site.core));
    let (stop, started) = (AtomicBool::new(false), Instant::now());
    let flood = |queue: usize| {
        let mut sent = 0;
        while !stop.load(SeqCst) && started.elapsed() < 2 * TIMEOUT {
            site.core.inject(&frames[queue + sent % 2 * 2])?;
            sent += 1;
        }
        Ok(sent as u64)
    };

    let (mut packets, mut ended, mut forwarded) = (0, HashSet::new(), 0);
    let mut drain = || {
        for left in site.drain()? {
            let (Left::Packet(path) | Left::Marker(path)) = left;
            ensure!(!ended.contains(&path), "{left:?} follows its End Marker");
            match left {
                Left::Packet(_) => packets += 1,
                Left::Marker(_) => _ = ended.insert(path),
            }
        }
        Ok(ended.len())
    };
    let rounds = repeats(50, 250);
    let sent = thread::scope(|scope| {
        let floods = [0, 1].map(|queue| scope.spawn(move || on_cpu(queue, || flood(queue))));
        let handovers = (1..=rounds).try_for_each(|round| {
            ues.iter_mut().try_for_each(|ue| ue.switch().map(drop))?;
            let now = site.gateway.stats()?.xdp_packets;
            ensure!(now >= forwarded, "the count went from {forwarded} to {now}");
            forwarded = now;
            wait_until("the markers", || Ok(drain()? == 4 * round))?;
            sleep(Duration::from_millis(2));
            Ok(())
        });
        stop.store(true, SeqCst);
        let sent = floods.map(|flood| flood.join().expect("a flood panicked"));
        handovers.and(sent.into_iter().sum::<Result<u64>>())
    })?;
    drain()?;

    let stats = site.gateway.stats()?;
    assert!(stats.drops["tx_ring_full"] > 0 && stats.end_marker_retries > 0);
    assert_eq!(stats.xdp_packets + stats.slow_packets, packets);
    assert_eq!(packets + stats.drops.values().sum::<u64>(), sent);
    assert_eq!(stats.xdp_end_markers, 4 * rounds as u64);
    Ok(())
}
