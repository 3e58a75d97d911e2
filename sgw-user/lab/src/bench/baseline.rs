//! What the same links and the same generator reach with no gateway between them.

use anyhow::Result;
use sgw_common::load::{Route, Target};
use sgw_wire::gtpu;

use super::{
    bed::gtp_over,
    cpus::Cpus,
    load::{BareRedirect, Direction, Envelope, Flow, Frames, Generator, Shape},
    site::{Net, Site},
};

pub struct Baseline {
    pub generator: Generator,
    _redirect: Option<BareRedirect>,
    site: Site,
}

impl Baseline {
    pub fn bare_redirect(cpus: &Cpus, bearers: u32) -> Result<Self> {
        let site = Site::new(cpus)?;
        let redirect = BareRedirect::between(&site.inner[0], &site.inner[1])?;
        Self::new(site, Some(redirect), bearers)
    }

    pub fn kernel_forwarding(cpus: &Cpus, bearers: u32) -> Result<Self> {
        let site = Site::new(cpus)?;
        site.enable_forwarding()?;
        Self::new(site, None, bearers)
    }

    fn new(site: Site, redirect: Option<BareRedirect>, bearers: u32) -> Result<Self> {
        let mut generator = Generator::new(&site.outer, bearers)?;
        generator.close_loop()?;
        Ok(Self {
            generator,
            _redirect: redirect,
            site,
        })
    }

    /// GTP-U straight from one peer to the other, so that the generator does the work that it does
    /// for a gateway.
    pub fn aim(
        &mut self,
        direction: Direction,
        frames: Frames,
        ipv6: bool,
        bearers: u32,
    ) -> Result<()> {
        let peers = [Net::Access, Net::Core].map(|net| net.peers(ipv6)[0]);
        let envelope = Envelope {
            source_mac: self.site.outer[direction.out()].mac()?,
            destination_mac: self.site.inner[direction.out()].mac()?,
            source: peers[direction.out()],
            destination: peers[direction.back()],
        };
        let framing = gtp_over(envelope.source);
        let flow = Flow {
            direction,
            shape: Shape {
                route: Route {
                    out: framing,
                    back: framing,
                },
                envelope,
                frames,
                source_port: gtpu::PORT,
            },
            enbs: [0; 2],
            check_order: false,
        };
        let targets = (1..=bearers).map(|key| Target { key, expected: key });
        self.generator.aim(flow, targets)
    }
}
