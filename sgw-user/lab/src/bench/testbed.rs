//! One gateway under test, with its peers and its load generator.

use std::{env, fmt, net::IpAddr, time::Duration};

use anyhow::{Context, Result};
use rand::{RngExt, seq::SliceRandom};
use sgw_common::load::{Framing, Target};
use sgw_wire::gtpu;

use super::{
    cpus::{Affinity, Cpus},
    load::{Direction, Flow, FrameFormat, Frames, Generator, OuterAddresses, SERVER},
    path::Path,
    peers::{Job, Nodes, Outcome, Peers, Procedure, enb_fteid, pgw_teid},
    process::{OtherGateway, ProcessGroup, Runner},
    route,
    topology::{Net, Topology},
};
use crate::{Gateway, Link, TIMEOUT};

/// This gateway's name in the results.
pub const OWN_NAME: &str = "sgw";
/// The APN that the benchmark's UEs attach to.
pub const APN: &str = "internet";

pub struct Testbed {
    pub name: String,
    pub peers: Peers,
    pub generator: Generator,
    pub runner: Runner,
    /// The attached UEs, in the random order in which traffic and handovers visit them.
    pub ues: Vec<u32>,
    /// It may change to another path with the same addresses and settings.
    pub path: Path,
    links: [Link; 2],
    outer_addresses: [Option<OuterAddresses>; 2],
    topology: Option<Topology>,
}

impl Testbed {
    /// Starts this binary as the gateway. `flags` go to `sgw run`.
    pub fn own(cpus: &Cpus, path: Path, bearers: u32, flags: &str) -> Result<Self> {
        let topology = topology_for(cpus, path)?;
        if path == Path::Breakout {
            topology.enable_forwarding()?;
            let router = path.nodes().pgw_user;
            topology
                .inside
                .ip(&format!("route add {SERVER} via {router}"))?;
        }
        let arguments = format!(
            "{} {} --max-bearers {bearers} {flags}",
            path.arguments(),
            path.flags()
        );
        let mut gateway = Gateway::new(&env::current_exe()?, &topology.inside, &arguments)?;
        if path == Path::Metered {
            let records = gateway.state_dir().with_file_name("usage");
            gateway
                .args
                .push(format!("--usage-dir={}", records.display()));
        }
        gateway.configure(&path.config())?;
        gateway.start()?;
        Self::local(OWN_NAME, Runner::Own(gateway), topology, path, bearers)
    }

    pub fn other(cpus: &Cpus, other: &OtherGateway, path: Path, bearers: u32) -> Result<Self> {
        let topology = topology_for(cpus, path)?;
        let runner = Runner::OtherGateway(ProcessGroup::start(
            other,
            &topology,
            bearers,
            &path.flags(),
        )?);
        let mut testbed = Self::local(&other.name, runner, topology, path, bearers)?;
        testbed.await_gateway(Duration::from_millis(20), TIMEOUT)?;
        Ok(testbed)
    }

    fn local(
        name: &str,
        runner: Runner,
        topology: Topology,
        path: Path,
        bearers: u32,
    ) -> Result<Self> {
        let mut testbed = Self::remote(topology.outer.clone(), path.nodes(), bearers)?;
        testbed.generator.close_loop()?;
        Ok(Self {
            name: name.to_owned(),
            runner,
            path,
            topology: Some(topology),
            ..testbed
        })
    }

    /// For a gateway at the far end of an access and a core link.
    pub fn remote(links: [Link; 2], nodes: Nodes, bearers: u32) -> Result<Self> {
        Ok(Self {
            name: nodes.s11.to_string(),
            peers: Peers::new(&links[0].netns, nodes)?,
            generator: Generator::new(&links, bearers)?,
            runner: Runner::Remote,
            ues: Vec::new(),
            path: Path::Relay,
            links,
            outer_addresses: [None; 2],
            topology: None,
        })
    }

    pub fn await_gateway(&mut self, interval: Duration, timeout: Duration) -> Result<()> {
        self.peers
            .await_gateway(interval, timeout, || self.runner.check())
    }

    /// The packets that our own gateway has counted as forwarded or dropped. `None` for another.
    pub fn counted(&self) -> Result<Option<u64>> {
        let Runner::Own(gateway) = &self.runner else {
            return Ok(None);
        };
        let [xdp, slow] = ["xdp", "slow"].map(|path| format!("/datapath/{path}_packets"));
        let forwarded = gateway.counter(&xdp)? + gateway.counter(&slow)?;
        Ok(Some(forwarded + gateway.drops()?))
    }

    /// From now on, threaded NAPI polls the gateway's port for downlink.
    pub fn use_napi_threads(&self, cpus: &Cpus) -> Result<()> {
        let topology = self.topology.as_ref().context("the gateway is remote")?;
        super::napi::use_threads(&topology.inner[Net::Core as usize], cpus)
    }

    /// Keeps the gateway on these CPUs.
    pub fn pin_to(&self, cpus: &[usize]) -> Affinity {
        Affinity::of_processes(&self.runner.pids(), cpus)
    }

    /// Attaches UEs until there are `count`, or the time is up.
    pub fn attach(&mut self, count: u32, time_limit: Option<Duration>) -> Result<Outcome> {
        let job = Job {
            time_limit,
            ..Job::new(Procedure::Attach)
        };
        let outcome = self.peers.run(job, self.ues.len() as u32..count);
        self.ues = self.peers.attached();
        self.ues.shuffle(&mut rand::rng());
        outcome
    }

    pub fn detach_all(&mut self) -> Result<Outcome> {
        self.ues.clear();
        let ues = self.peers.attached();
        self.peers.run(Job::new(Procedure::Detach), ues)
    }

    /// Points the generator at every bearer.
    pub fn set_traffic(&mut self, direction: Direction, frames: Frames) -> Result<()> {
        let flow = self.flow(direction, frames)?;
        self.set_flow(flow, self.ues.len())
    }

    /// Points the generator at every bearer, as the plain traffic that `row` is compared with.
    pub fn set_plain_traffic(&mut self, direction: Direction, row: Path) -> Result<()> {
        let mut flow = self.flow(direction, Frames::Small)?;
        flow.format.pattern = row.plain_pattern();
        self.set_flow(flow, self.ues.len())
    }

    /// Points the generator at the first of [`Self::ues`], which will make handovers.
    pub fn set_handover_traffic(&mut self, bearers: usize) -> Result<()> {
        let flow = Flow {
            check_order: true,
            ..self.flow(Direction::Downlink, Frames::Small)?
        };
        self.set_flow(flow, bearers)
    }

    fn set_flow(&mut self, flow: Flow, bearers: usize) -> Result<()> {
        let (peers, plain) = (&self.peers, self.path == Path::Breakout);
        let target = |&ue: &u32| {
            let session = &peers.sessions[ue as usize];
            let address = session.address.map_or(0, |address| address.to_bits());
            let enb = enb_fteid(&peers.nodes, ue, session.generation).teid;
            let (key, expected) = match flow.direction {
                Direction::Uplink if plain => (session.uplink.0, address),
                Direction::Uplink => (session.uplink.0, pgw_teid(ue).0),
                Direction::Downlink if plain => (address, enb.0),
                Direction::Downlink => (session.downlink.0, enb.0),
            };
            Target {
                key: key.to_be(),
                expected: expected.to_be(),
            }
        };
        let ues = &self.ues[..bearers.min(self.ues.len())];
        match self.path {
            Path::Zipf => self.generator.set_traffic(flow, zipf(ues).map(target)),
            _ => self.generator.set_traffic(flow, ues.iter().map(target)),
        }
    }

    fn flow(&mut self, direction: Direction, frames: Frames) -> Result<Flow> {
        let outer = self.outer(direction.out())?;
        let nodes = &self.peers.nodes;
        let gtp = [nodes.enbs[0], nodes.pgw_user].map(gtp_over);
        let last_word = |address| match address {
            IpAddr::V4(v4) => v4.to_bits().to_be(),
            IpAddr::V6(v6) => (v6.to_bits() as u32).to_be(),
        };
        Ok(Flow {
            direction,
            format: FrameFormat {
                route: self.path.route(direction, gtp),
                pattern: self.path.pattern(),
                outer,
                frames,
                source_port: gtpu::PORT,
            },
            enbs: nodes.enbs.map(last_word),
            check_order: false,
        })
    }

    fn outer(&mut self, port: usize) -> Result<OuterAddresses> {
        if let Some(known) = self.outer_addresses[port] {
            return Ok(known);
        }
        let Peers {
            nodes, user_plane, ..
        } = &self.peers;
        let own = (self.path == Path::Breakout).then(|| Net::Core.gateway(false));
        let gateway = user_plane[port].or(own).context(
            "the gateway sent the PGW no Create Session Request: see that the APN is not a local \
             one, and that it takes the PGW's address from the MME",
        )?;
        let source = [nodes.enbs[0], nodes.pgw_user][port];
        let outer = route::resolve(&self.links[port], source, gateway)?;
        Ok(*self.outer_addresses[port].insert(outer))
    }

    /// Adds what the gateway has to say about an error.
    pub fn explain(&mut self, error: anyhow::Error) -> anyhow::Error {
        let error = self.runner.check().err().unwrap_or(error);
        match &self.runner {
            Runner::Own(gateway) if !crate::interrupted() => gateway.explain(error),
            _ => error,
        }
    }
}

fn topology_for(cpus: &Cpus, path: Path) -> Result<Topology> {
    let topology = Topology::new(cpus)?;
    if let Some(commands) = path.ipsec_policies() {
        topology.inside.ip(commands).context(NoIpsec)?;
    }
    Ok(topology)
}

/// The context of the error for a row whose IPsec policies the kernel refuses.
#[derive(Debug)]
pub struct NoIpsec;

impl fmt::Display for NoIpsec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("this kernel takes no IPsec policy")
    }
}

/// As many random draws from `ues` as there are UEs. The one at position n has the weight 1/n.
fn zipf(ues: &[u32]) -> impl Iterator<Item = &u32> {
    let add_weight = |sum: &mut f64, rank: usize| {
        *sum += 1.0 / rank as f64;
        Some(*sum)
    };
    let sums: Vec<_> = (1..=ues.len()).scan(0.0, add_weight).collect();
    let (total, mut random) = (sums.last().copied().unwrap_or(0.0), rand::rng());
    ues.iter().filter_map(move |_| {
        let draw = random.random::<f64>() * total;
        ues.get(sums.partition_point(|sum| *sum < draw))
    })
}

pub fn gtp_over(address: IpAddr) -> Framing {
    match address {
        IpAddr::V4(_) => Framing::Gtp4,
        IpAddr::V6(_) => Framing::Gtp6,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn zipf_draws_fall_off_with_the_rank() {
        let ues: Vec<_> = (0..100_000).collect();
        let drawn: Vec<_> = super::zipf(&ues).collect();
        let count = |ue| drawn.iter().filter(|it| ***it == ue).count();
        // The weights sum to 12.09. Each range is more than six standard deviations wide.
        assert_eq!(drawn.len(), ues.len());
        assert!((7_600..8_900).contains(&count(0)), "{}", count(0));
        assert!((630..1_030).contains(&count(9)), "{}", count(9));
    }
}
