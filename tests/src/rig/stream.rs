//! Numbered traffic that flows while something else happens.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use anyhow::{Context, Result};
use nix::{
    sched::{CpuSet, sched_getcpu, sched_setaffinity},
    unistd::Pid,
};
use sgw::{lab::wait_until, wire::gtpu};

use super::{Datagram, Peer};

/// The most packets that a stream sends, in case the event that it accompanies hangs.
const LIMIT: u32 = 50_000;

/// A finished stream of numbered packets.
#[derive(Debug, Default)]
pub struct Stream {
    sent: u32,
}

impl Stream {
    /// Sends `packet(0)`, `packet(1)` and so on, from before `event` until after it.
    pub fn during<T>(
        &mut self,
        from: &Peer,
        packet: impl Fn(u32) -> Datagram + Sync,
        event: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let over = AtomicBool::new(false);
        thread::scope(|scope| {
            let sender = scope.spawn(|| {
                stay_on_this_cpu()?;
                while !over.load(Ordering::Relaxed) && self.sent < LIMIT {
                    self.burst(from, &packet)?;
                }
                (0..4).try_for_each(|_| self.burst(from, &packet))
            });
            let outcome = event();
            over.store(true, Ordering::Relaxed);
            sender.join().expect("the sender panicked")?;
            outcome
        })
    }

    fn burst(&mut self, from: &Peer, packet: impl Fn(u32) -> Datagram) -> Result<()> {
        for _ in 0..4 {
            from.send(&packet(self.sent))?;
            self.sent += 1;
        }
        thread::sleep(from.pause);
        Ok(())
    }

    /// The numbers that were sent.
    pub fn numbers(&self) -> Vec<Arrival> {
        (0..self.sent).map(Arrival::Packet).collect()
    }

    /// Waits until the peers have all packets between them, and returns what reached each.
    pub fn collect(&self, peers: &[&Peer]) -> Result<Vec<Vec<Arrival>>> {
        let mut arrivals = vec![Vec::new(); peers.len()];
        let mut packets = 0;
        let all = wait_until("the whole stream", || {
            for (peer, list) in peers.iter().zip(&mut arrivals) {
                for datagram in peer.unread()? {
                    let arrival = Arrival::of(&datagram)?;
                    packets += u32::from(arrival != Arrival::EndMarker);
                    list.push(arrival);
                }
            }
            Ok(packets >= self.sent)
        });
        all.with_context(|| format!("{packets} of {} packets arrived", self.sent))?;
        Ok(arrivals)
    }

    /// Fails unless these are all the numbers, each once and in order.
    #[track_caller]
    pub fn assert_in_order(&self, arrivals: &[Arrival]) {
        let sent = self.numbers();
        if let Some(at) = arrivals
            .iter()
            .zip(&sent)
            .position(|(got, sent)| got != sent)
        {
            let around = &arrivals[at.saturating_sub(2)..arrivals.len().min(at + 12)];
            panic!("arrival {at} of {} is out of order: {around:?}", sent.len());
        }
        assert_eq!(arrivals.len(), sent.len());
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Arrival {
    /// A [`super::user_packet`] with this number.
    Packet(u32),
    EndMarker,
}

impl Arrival {
    pub fn of(datagram: &Datagram) -> Result<Self> {
        let message = gtpu::Packet::parse(&datagram.payload)?;
        if message.kind() == gtpu::kind::END_MARKER {
            return Ok(Self::EndMarker);
        }
        let number = message
            .payload()
            .get(28..32)
            .context("not a numbered packet")?;
        Ok(Self::Packet(u32::from_be_bytes(number.try_into()?)))
    }
}

/// A sender that changed CPU could overtake its own frames on the way into the gateway.
fn stay_on_this_cpu() -> Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu()?)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &cpus)?)
}
