//! What the same links and the same generator reach with no gateway between them.

use anyhow::Result;
use sgw_common::load::{Route, Target};
use sgw_wire::gtpu;

use super::{
    cpus::Cpus,
    load::{
        BareRedirect, Direction, Flow, FrameFormat, Frames, Generator, OuterAddresses, Pattern,
    },
    path::Path,
    testbed::gtp_over,
    topology::{Net, Topology},
};

pub struct Baseline {
    pub generator: Generator,
    _redirect: Option<BareRedirect>,
    topology: Topology,
}

impl Baseline {
    pub fn bare_redirect(cpus: &Cpus, bearers: u32) -> Result<Self> {
        let topology = Topology::new(cpus)?;
        let redirect = BareRedirect::between(&topology.inner[0], &topology.inner[1])?;
        Self::new(topology, Some(redirect), bearers)
    }

    pub fn kernel_forwarding(cpus: &Cpus, bearers: u32) -> Result<Self> {
        let topology = Topology::new(cpus)?;
        topology.enable_forwarding()?;
        Self::new(topology, None, bearers)
    }

    fn new(topology: Topology, redirect: Option<BareRedirect>, bearers: u32) -> Result<Self> {
        let mut generator = Generator::new(&topology.outer, bearers)?;
        generator.close_loop()?;
        Ok(Self {
            generator,
            _redirect: redirect,
            topology,
        })
    }

    /// GTP-U straight from one peer to the other, so that the generator does the work that it does
    /// for a gateway on `path`.
    pub fn set_traffic(
        &mut self,
        direction: Direction,
        frames: Frames,
        path: Path,
        bearers: u32,
    ) -> Result<()> {
        let peers = [Net::Access, Net::Core].map(|net| net.peers(path.is_ipv6())[0]);
        let outer = OuterAddresses {
            source_mac: self.topology.outer[direction.out()].mac()?,
            destination_mac: self.topology.inner[direction.out()].mac()?,
            source: peers[direction.out()],
            destination: peers[direction.back()],
        };
        let framing = gtp_over(outer.source);
        let flow = Flow {
            direction,
            format: FrameFormat {
                route: Route {
                    out: framing,
                    back: framing,
                },
                outer,
                frames,
                pattern: match path.pattern() {
                    Pattern::Fragments => Pattern::Fragments,
                    _ => path.plain_pattern(),
                },
                source_port: gtpu::PORT,
            },
            enbs: [0; 2],
            check_order: false,
        };
        let targets = (1..=bearers).map(|key| Target { key, expected: key });
        self.generator.set_traffic(flow, targets)
    }
}
