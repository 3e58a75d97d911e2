//! Outer fragments that XDP relays without reassembly.

use std::time::Duration;

use anyhow::Result;
use sgw::{datapath::XdpMode, lab::Tap, wire::gtpu};
use sgw_tests::{
    Tshark,
    rig::{Commands, Datagram, Path, Relay},
};

use crate::site::Site;

in_both_modes!(
    fragments_in_order_stay_in_xdp_with_or_without_a_process,
    three_fragments_arrive_whole_in_every_order,
    an_end_marker_waits_for_the_last_fragment,
    an_end_marker_does_not_wait_for_ever,
    no_fragment_in_a_stream_follows_the_end_marker,
    stray_fragments_cost_another_tunnel_nothing,
);

/// As a link with an MTU of 1500 carries it.
fn large(relay: Relay, number: u32, size: usize) -> Datagram {
    Datagram {
        mtu: 1500,
        ..relay.packet(number, size)
    }
}

fn fragments_in_order_stay_in_xdp_with_or_without_a_process(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgws, enbs) = (site.core.both()?, site.access.both()?);
    let mut relays = Vec::new();
    // From IPv4 to IPv6 a full fragment outgrows the MTU.
    for (pgw, enb) in [(0, 0), (1, 1), (1, 0)] {
        let relay = Relay::warm(&site.gateway, &pgws[pgw], &enbs[enb])?;
        let sent = [1465, 1500, 4000, 65_000].map(|size| large(relay, 1, size));
        for arrived in relay.carry(Path::Xdp, &sent)? {
            assert!(arrived.mtu <= 1500);
        }
        relays.push(relay);
    }
    site.gateway.signal(nix::sys::signal::Signal::SIGKILL)?;
    for relay in relays {
        relay.deliver(&large(relay, 2, 1500))?;
    }
    Tshark::of(&enbs[0].frames()).assert_well_formed();
    Ok(())
}

/// Every datagram has the same identification.
fn three_fragments_arrive_whole_in_every_order(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    for (pgw, enb) in site.core.both()?.iter().zip(&site.access.both()?) {
        let (relay, tap) = (Relay::warm(&site.gateway, pgw, enb)?, Tap::on(&pgw.link)?);
        let orders = [
            [0, 1, 2],
            [2, 1, 0],
            [0, 2, 1],
            [1, 0, 2],
            [2, 0, 1],
            [1, 2, 0],
            [0, 1, 2],
        ];
        for (number, order) in (0..).zip(orders) {
            relay.wait_for_path(Path::Xdp)?;
            let (before, sent) = (site.gateway.stats()?, large(relay, number, 4000));
            let frames = sent.frames(0xfff0);
            order
                .iter()
                .try_for_each(|&place: &usize| tap.send(&frames[place]))?;
            relay.expect(&sent)?;
            let path = if order[0] == 0 { Path::Xdp } else { Path::Slow };
            site.gateway.expect_path(&before, path, 1)?;
        }
    }
    Ok(())
}

fn an_end_marker_waits_for_the_last_fragment(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, enbs) = (site.core.v4(2)?, [site.access.v4(2)?, site.access.v4(3)?]);
    let (tap, mut relay) = (
        Tap::on(&pgw.link)?,
        Relay::warm(&site.gateway, &pgw, &enbs[0])?,
    );
    // On a busy machine the switch can outlast the marker's wait. Then the datagram is dropped.
    for attempt in 1..=100 {
        let (old, sent) = (relay, large(relay, attempt, 1500));
        let (before, frames) = (site.gateway.stats()?, sent.frames(0xff00 + attempt as u16));
        tap.send(&frames[0])?;
        relay = old.switch(&enbs[attempt as usize % 2])?;
        tap.send(&frames[1])?;
        let (marker, first) = (pgw.datagram(gtpu::end_marker(old.local)), old.to.receive()?);
        if old.check(&marker, &first).is_ok() {
            site.gateway.expect_drops(&before, "late_fragment", 1)?;
            relay.wait_for_path(Path::Xdp)?;
            continue;
        }
        old.check(&sent, &first)?;
        return old.expect(&marker).map(drop);
    }
    panic!("no End Marker waited for the fragment");
}

fn an_end_marker_does_not_wait_for_ever(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, source, target) = (site.core.v4(2)?, site.access.v4(2)?, site.access.v4(3)?);
    let (tap, old) = (
        Tap::on(&pgw.link)?,
        Relay::warm(&site.gateway, &pgw, &source)?,
    );
    let (before, frames) = (site.gateway.stats()?, large(old, 1, 1500).frames(0xfff1));
    tap.send(&frames[0])?;
    old.switch(&target)?;
    old.expect(&pgw.datagram(gtpu::end_marker(old.local)))?;
    tap.send(&frames[1])?;
    site.gateway.expect_drops(&before, "late_fragment", 1)?;
    assert_eq!(source.poll(Duration::from_millis(50))?, None);
    Ok(())
}

fn no_fragment_in_a_stream_follows_the_end_marker(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgw, enbs) = (site.core.v4(2)?, [site.access.v4(2)?, site.access.v4(3)?]);
    let mut relay = Relay::warm(&site.gateway, &pgw, &enbs[0])?;
    for round in 1..=20 {
        let old = relay;
        relay = old.hand_over(&enbs[round % 2], |number| large(old, number, 1500))?;
    }
    assert!(site.gateway.stats()?.xdp_packets > 100);
    Ok(())
}

/// More strays than any table has entries: first fragments of a real tunnel, and last fragments.
fn stray_fragments_cost_another_tunnel_nothing(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (pgws, enbs) = (
        [site.core.v4(2)?, site.core.v4(3)?],
        [site.access.v4(2)?, site.access.v4(3)?],
    );
    let relay = Relay::warm(&site.gateway, &pgws[0], &enbs[0])?;
    let (other, tap) = (
        Relay::warm(&site.gateway, &pgws[1], &enbs[1])?,
        Tap::on(&pgws[1].link)?,
    );
    let stray = Datagram {
        mtu: 68,
        ..other.packet(0, 64)
    };
    for id in 0..40_000 {
        tap.send(&stray.frames(id)[usize::from(id % 2)])?;
        if id % 100 == 0 {
            relay.deliver(&large(relay, id.into(), 1500))?;
        }
    }
    assert_eq!(site.gateway.stats()?.slow_packets, 0);
    Ok(())
}
