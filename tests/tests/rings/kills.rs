//! A tunnel leaves the slow path at once, and never follows a dead process.

use std::{
    net::Ipv4Addr,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread::{self, available_parallelism, sleep},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode::Native,
    lab::{TIMEOUT, wait_until},
};
use sgw_tests::rig::Commands;

use crate::{
    nic::{Nic, on_cpu},
    repeats,
    site::{Left, PEER_MAC, RING, Site, Ue, downlink},
};

/// How many packets the load keeps in flight.
const WINDOW: u64 = 512;

#[derive(Default)]
struct Load {
    stop: AtomicBool,
    sent: AtomicU64,
    arrived: AtomicU64,
    arp_replies: AtomicU64,
}

impl Load {
    /// Sends as fast as packets come back, and answers each ARP request 2 ms late.
    fn run(&self, frame: &[u8], core: &Nic, access: &Nic) -> Result<()> {
        let (started, mut request) = (Instant::now(), None);
        while !self.stop.load(SeqCst) && started.elapsed() < TIMEOUT {
            while self.sent.load(SeqCst) - self.arrived.load(SeqCst) < WINDOW {
                core.inject(frame)?;
                self.sent.fetch_add(1, SeqCst);
            }
            for left in access.drain()? {
                if let Some(Left::Packet(_)) = Left::of(&left) {
                    self.arrived.fetch_add(1, SeqCst);
                } else if left[12..14] == [8, 6] {
                    request = Some((Instant::now() + Duration::from_millis(2), left));
                }
            }
            if let Some((_, request)) = request.take_if(|(due, _)| *due <= Instant::now()) {
                access.inject(&arp_reply(&request))?;
                self.arp_replies.fetch_add(1, SeqCst);
            }
        }
        Ok(())
    }

    fn spin(&self) {
        let started = Instant::now();
        while !self.stop.load(SeqCst) && started.elapsed() < TIMEOUT {
            std::hint::spin_loop();
        }
    }

    fn wait_for_more(&self) -> Result<()> {
        let wanted = self.sent.load(SeqCst) + 4 * WINDOW;
        wait_until("traffic", || Ok(self.arrived.load(SeqCst) > wanted))
    }
}

fn arp_reply(request: &[u8]) -> Vec<u8> {
    let (asker, wanted) = (&request[22..32], &request[38..42]);
    let header = [&request[6..12], &PEER_MAC, &request[12..21], &[2]];
    [&header.concat()[..], &PEER_MAC, wanted, asker].concat()
}

#[test]
fn a_kill_200_ms_after_a_handover_to_a_new_enodeb_loses_nothing() -> Result<()> {
    let mut site = Site::new(Native, 4 * WINDOW as usize, "")?;
    let mut ue = Ue::attach(&site.signalling, 0)?;
    let (frame, kills) = (ue.frame(&site.core), repeats(8, 100));
    for round in 0..kills {
        let load = Load::default();
        thread::scope(|scope| {
            let run = || on_cpu(round % 2, || load.run(&frame, &site.core, &site.access));
            let traffic = scope.spawn(run);
            for _ in 0..available_parallelism()?.get() {
                scope.spawn(|| load.spin());
            }
            let mut hand_over_and_kill = || {
                load.wait_for_more()?;
                ue.switch_to(Ipv4Addr::new(10, 1, 1, 1 + round as u8))?;
                wait_until("ARP", || Ok(load.arp_replies.load(SeqCst) > 0))?;
                sleep(Duration::from_millis(200));
                site.gateway.kill();
                load.wait_for_more()
            };
            let result = hand_over_and_kill();
            load.stop.store(true, SeqCst);
            traffic.join().expect("the load panicked").and(result)
        })?;
        let lost = load.sent.into_inner() - load.arrived.into_inner();
        ensure!(lost == 0, "kill {round} lost {lost} packets");
        site.gateway.start()?;
    }
    let waited = site.gateway.stats()?.passed_up["neighbour"];
    assert!(waited > 0, "no packet had to wait for ARP");
    Ok(())
}

/// A first fragment that is punted makes its tunnel's packets follow it to the slow path for a while.
#[test]
fn no_packet_follows_another_to_a_process_that_has_just_died() -> Result<()> {
    let mut site = Site::new(Native, RING, "")?;
    let ue = Ue::attach(&site.signalling, 0)?;
    let fragments = downlink(&site.core, ue.message()).fragmented().frames(1);
    let frame = ue.frame(&site.core);
    site.gateway.kill();
    site.core.inject(&fragments[1])?;
    site.core.inject(&fragments[0])?;
    site.core.inject(&frame)?;
    assert_eq!(site.drain()?, [Left::Packet(ue.path)]);
    Ok(())
}
