//! Making load, and counting what comes through.
//!
//! An XDP program on the generator's interfaces counts and checks each frame. In a closed loop it
//! also sends the frame in again, so that a CPU does nothing but forward. An open loop sends from
//! packet sockets at a set rate, for a gateway that has CPUs of its own.

mod frames;
mod object;
mod open;

use std::{
    iter,
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use aya::programs::xdp::XdpLink;
use frames::MIX;
pub use frames::{FrameFormat, Frames, OuterAddresses, Pattern, SERVER};
use object::Object;
use open::PacketSocket;
use serde::{Deserialize, Serialize};
use sgw_common::{
    Volatile,
    load::{Framing, Lane, Path, Route, SIZES, Target},
};

use super::cpus;
use crate::Link;

/// The frames in one CPU's closed loop: about two NAPI budgets, and half a veth's ring.
const IN_FLIGHT: u32 = 120;
/// A closed loop ends by itself after this many frames on each CPU, even if nobody stops it.
const BUDGET: u64 = 1 << 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Uplink,
    Downlink,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Downlink, Self::Uplink];

    /// Of the access and the core port, the one where frames leave the generator.
    pub fn out(self) -> usize {
        self as usize
    }

    pub fn back(self) -> usize {
        1 - self.out()
    }
}

/// What a generator is set to send.
#[derive(Debug, Clone, Copy)]
pub struct Flow {
    pub direction: Direction,
    pub format: FrameFormat,
    /// The last four bytes of each eNodeB's address.
    pub enbs: [u32; 2],
    /// Check frames against End Markers. Every CPU then sends on every bearer.
    pub check_order: bool,
}

impl Flow {
    fn program(&self) -> Result<&'static str> {
        use Framing::{Gre4, Gtp4, Gtp6, Pdcp4, Plain, Sequence4, Site4, TaggedGtp4, TaggedSite4};
        use Pattern::{Fragments, Mixed, Resizing, Whole};
        let Route { out, back } = self.format.route;
        Ok(match (out, back, self.format.pattern, self.check_order) {
            (Gtp4, Gtp4, Whole, false) => "load_relay4",
            (Gtp6, Gtp6, Whole, false) => "load_relay6",
            (Gtp4, Gtp4, Whole, true) => "load_order4",
            (Gtp6, Gtp6, Whole, true) => "load_order6",
            (Gtp4, Plain, Whole, false) => "load_to_plain",
            (Plain, Gtp4, Whole, false) => "load_from_plain",
            (Gtp4, Gre4, Whole, false) => "load_to_gre",
            (Gre4, Gtp4, Whole, false) => "load_from_gre",
            (Sequence4, Sequence4, Whole, false) => "load_sequence",
            (Pdcp4, Pdcp4, Whole, false) => "load_pdcp",
            (TaggedGtp4, Gtp4, Whole, false) => "load_vlan",
            (TaggedSite4, Site4, Whole, false) => "load_site",
            (Site4, Site4, Whole, false) => "load_site_untagged",
            (TaggedSite4, Site4, Whole, true) => "load_order_site",
            (Gtp4, Gtp4, Resizing, false) => "load_resizing",
            (Gtp4, Gtp4, Mixed, false) => "load_mixed",
            (Gtp4, Gtp4, Fragments, false) => "load_fragments4",
            (Gtp6, Gtp6, Fragments, false) => "load_fragments6",
            (Gtp4, Gtp4, Fragments, true) => "load_order_fragments4",
            (Gtp6, Gtp6, Fragments, true) => "load_order_fragments6",
            _ => bail!("the access and the core side need addresses of the same family"),
        })
    }
}

/// What became of the frames of one run.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub sent: u64,
    pub lost: u64,
    /// Frames that came on another tunnel than their bearer's.
    pub misdelivered: u64,
    /// Frames that came after the End Marker of their path.
    pub late: u64,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        self.sent += other.sent;
        self.lost += other.lost;
        self.misdelivered += other.misdelivered;
        self.late += other.late;
    }
}

/// The eNodeBs' and the PGW's user plane, on the two links to one gateway.
pub struct Generator {
    object: Object,
    links: [Link; 2],
    sockets: [PacketSocket; 2],
    attached: [Option<XdpLink>; 2],
    flow: Option<Flow>,
    bearers: u32,
}

impl Generator {
    /// `links` are the access and the core link.
    pub fn new(links: &[Link; 2], most_bearers: u32) -> Result<Self> {
        Ok(Self {
            object: Object::load(most_bearers, 2)?,
            sockets: [PacketSocket::on(&links[0])?, PacketSocket::on(&links[1])?],
            links: links.clone(),
            attached: [None, None],
            flow: None,
            bearers: 0,
        })
    }

    /// Prepares the generator for closed loops, which need links that take XDP redirects.
    pub fn close_loop(&mut self) -> Result<()> {
        for ((port, link), clones) in (0..).zip(&self.links).zip(["CLONE_ACCESS", "CLONE_CORE"]) {
            self.object.set_ports("PORTS", iter::once(port), link)?;
            self.object.set_ports(clones, 0..2, link)?;
        }
        Ok(())
    }

    /// Sets the traffic of the next runs. It visits the bearers in the order of `targets`.
    pub fn set_traffic(&mut self, flow: Flow, targets: impl Iterator<Item = Target>) -> Result<()> {
        let (port, program) = (flow.direction.back(), flow.program()?);
        self.attached[port] = Some(match self.attached[port].take() {
            Some(attached) => self.object.replace(attached, program)?,
            None => self.object.attach(program, &self.links[port])?,
        });
        self.bearers = 0;
        for (entry, target) in self.object.targets.iter().zip(targets) {
            entry.set(target);
            self.bearers += 1;
        }
        for lane in self.object.lanes.iter() {
            lane.port.set(flow.direction.out() as u32);
            iter::zip(&lane.enbs, flow.enbs).for_each(|(entry, enb)| entry.set(enb));
            for (size, words) in lane.templates.iter().enumerate() {
                let mut frame = flow.format.template(size)?;
                lane.lengths[size].set(frame.len() as u32);
                frame.resize(size_of_val(words), 0);
                for (word, &bytes) in words.iter().zip(frame.as_chunks().0) {
                    word.set(u64::from_ne_bytes(bytes));
                }
            }
            assign_targets(lane, 0..self.bearers);
        }
        self.flow = Some(flow);
        Ok(())
    }

    pub fn flow(&self) -> Result<Flow> {
        self.flow.context("the generator has no flow")
    }

    /// What the eNodeBs know of each bearer's End Markers.
    pub fn paths(&self) -> &[Path] {
        &self.object.paths
    }

    /// The part of the targets for one of several CPUs, as a NIC would spread them.
    fn share(&self, flow: &Flow, place: usize, cpus: usize) -> Range<u32> {
        if flow.check_order || (self.bearers as usize) < cpus {
            return 0..self.bearers;
        }
        let bound = |place: usize| (self.bearers as usize * place / cpus) as u32;
        bound(place)..bound(place + 1)
    }

    /// Saturates each of the CPUs with a closed loop.
    pub fn saturate(&self, cpus: &[usize]) -> Result<Run<'_>> {
        let flow = self.flow()?;
        let mut run = Run::start(self, BUDGET);
        let (mut seeds, mut wanted) = (Vec::new(), [0; SIZES]);
        for size in flow.format.frames.sizes() {
            if wanted[size] == 0 {
                let mut seed = flow.format.template(size)?;
                flow.format.address(&mut seed, self.object.targets[0].get());
                seeds.push(seed);
            }
            wanted[size] += IN_FLIGHT / MIX as u32;
        }
        for (place, &cpu) in cpus.iter().enumerate() {
            let lane = &self.object.lanes[cpu];
            assign_targets(lane, self.share(&flow, place, cpus.len()));
            for (entry, frames) in iter::zip(&lane.wanted, wanted) {
                entry.set(frames.saturating_sub(1));
            }
        }
        let socket = &self.sockets[flow.direction.out()];
        let (sent, ()) = cpus::on_each(cpus, |_| socket.send(&seeds), || Ok(()))?;
        run.injected = sent.iter().sum();
        Ok(run)
    }

    fn sum(&self, counter: impl Fn(&Lane) -> &Volatile<u64>) -> u64 {
        self.object
            .lanes
            .iter()
            .map(|lane| counter(lane).get())
            .sum()
    }
}

/// Sets the targets that a lane visits. It goes on where it was, so that short runs cover them all.
fn assign_targets(lane: &Lane, targets: Range<u32>) {
    if !targets.contains(&lane.cursor.get()) {
        lane.cursor.set(targets.start);
    }
    lane.first.set(targets.start);
    lane.end.set(targets.end);
}

/// Traffic under way. Dropping it ends a closed loop.
pub struct Run<'a> {
    generator: &'a Generator,
    /// Frames that went out through a socket.
    injected: u64,
}

impl<'a> Run<'a> {
    fn start(generator: &'a Generator, limit: u64) -> Self {
        for lane in generator.object.lanes.iter() {
            for counter in [&lane.sent, &lane.received, &lane.misdelivered, &lane.late] {
                counter.set(0);
            }
            lane.wanted.iter().for_each(|frames| frames.set(0));
            lane.limit.set(limit);
        }
        Self {
            generator,
            injected: 0,
        }
    }

    /// Frames that have arrived where they should.
    pub fn received(&self) -> u64 {
        self.generator.sum(|lane| &lane.received)
    }

    /// Packets a second, while `work` runs.
    pub fn rate_during<T>(&self, work: impl FnOnce() -> T) -> (f64, T) {
        let (before, start) = (self.received(), Instant::now());
        let result = work();
        let packets = self.received() - before;
        (packets as f64 / start.elapsed().as_secs_f64(), result)
    }

    /// Stops, and waits for the frames on their way. Once none has come for `timeout`, the rest
    /// are lost.
    pub fn finish(self, timeout: Duration) -> Tally {
        self.stop();
        let (mut tally, mut since) = (self.tally(), Instant::now());
        loop {
            thread::sleep(Duration::from_micros(200));
            let now = self.tally();
            // The counters are read one by one, so only two equal readings can be trusted.
            if (now.sent, now.lost) != (tally.sent, tally.lost) {
                (tally, since) = (now, Instant::now());
            } else if now.lost == 0 || since.elapsed() > timeout {
                return now;
            }
        }
    }

    fn stop(&self) {
        for lane in self.generator.object.lanes.iter() {
            lane.limit.set(0);
        }
    }

    fn tally(&self) -> Tally {
        let misdelivered = self.generator.sum(|lane| &lane.misdelivered);
        let arrived = self.received() + misdelivered;
        let sent = self.injected + self.generator.sum(|lane| &lane.sent);
        Tally {
            sent,
            lost: sent.saturating_sub(arrived),
            misdelivered,
            late: self.generator.sum(|lane| &lane.late),
        }
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The baseline: an XDP program that sends whatever comes in on one link out of the other.
pub struct BareRedirect {
    _attached: [XdpLink; 2],
    _object: Object,
}

impl BareRedirect {
    pub fn between(a: &Link, b: &Link) -> Result<Self> {
        let mut object = Object::load(1, a.index.max(b.index) + 1)?;
        let mut attach = |from: &Link, to| {
            object.set_ports("PORTS", iter::once(from.index), to)?;
            object.attach("bare_redirect", from)
        };
        Ok(Self {
            _attached: [attach(a, b)?, attach(b, a)?],
            _object: object,
        })
    }
}
