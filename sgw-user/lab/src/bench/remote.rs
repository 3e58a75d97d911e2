//! The run against a gateway that is already running, across two of this host's interfaces.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket},
    slice,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::ifaddrs::getifaddrs;
use sgw_wire::gtpv2;

use super::{
    Part, Plan,
    cpus::Cpus,
    load::{Direction, Frames},
    measure::{forwarding::Rounds, order, signalling, throughput, throughput::Search},
    peers::Nodes,
    progress::Progress,
    report::Report,
    testbed::Testbed,
};
use crate::{Link, Netns};

const BEARERS: [u32; 1] = [1_000];
const ROUNDS: Rounds = Rounds {
    count: 3,
    duration: Duration::from_millis(500),
};
const PARTS: [Part; 4] = [Part::Relay, Part::Sizes, Part::Signalling, Part::Order];
/// The load under which handovers are checked, as a share of the highest without loss.
const HANDOVER_LOAD: f64 = 0.5;

/// Where the gateway is.
#[derive(Debug)]
pub struct Remote {
    /// The gateway's S11 address.
    pub s11: IpAddr,
    /// This host's interface towards the gateway's S1-U.
    pub access_interface: String,
    /// This host's interface towards the gateway's S5-U.
    pub core_interface: String,
    /// The simulated eNodeBs' addresses. These and the PGW's default to those of the interfaces.
    pub enbs: Vec<IpAddr>,
    /// The simulated PGW's control address.
    pub pgw: Option<IpAddr>,
    /// The simulated PGW's user-plane address.
    pub pgw_user: Option<IpAddr>,
    /// The APN to attach to.
    pub apn: String,
    /// The highest rate to offer, in millions of packets a second.
    pub max_mpps: f64,
}

impl Remote {
    /// Makes the measurements of `plan`, and detaches every UE afterwards.
    pub fn run(&self, plan: &Plan) -> Result<Report> {
        ensure!(
            plan.only.iter().all(|part| PARTS.contains(part)),
            "with --s11, --only takes relay, sizes, signalling and order"
        );
        let (cpus, steps) = (Cpus::allowed()?, plan.steps(&BEARERS));
        let netns = Netns::current()?;
        let open = |name| Link::open(&netns, name);
        let links = [open(&self.access_interface)?, open(&self.core_interface)?];
        ensure!(
            links[0].index != links[1].index,
            "the two interfaces must differ"
        );
        let mut testbed = Testbed::remote(links, self.nodes()?, steps[steps.len() - 1])?;
        testbed.await_gateway(Duration::from_secs(1), Duration::from_secs(3))?;

        let rounds = plan.rounds(ROUNDS);
        let links = format!("{} and {}", self.access_interface, self.core_interface);
        let mut suite = Suite {
            plan,
            rounds,
            search: Search {
                senders: cpus.for_traffic(cpus.all().len().div_ceil(2)),
                trial: rounds.duration,
                max_mpps: self.max_mpps,
            },
            cpus: &cpus,
            progress: Progress::start(),
            report: Report::new(&cpus, &links, rounds)?,
        };
        let measured = steps
            .iter()
            .try_for_each(|&step| suite.step(&mut testbed, step));
        suite.progress.step("detaching");
        let detached = testbed.detach_all();
        measured?;
        if let Err(error) = detached {
            suite
                .report
                .note(format!("Sessions may be left on the gateway: {error:#}"));
        }
        Ok(suite.report)
    }

    fn nodes(&self) -> Result<Nodes> {
        let own = |given: &[IpAddr], interface: &str, flag: &str| {
            let mut addresses = given.to_vec();
            if addresses.is_empty() {
                addresses = addresses_of(interface, self.s11.is_ipv4())?;
            }
            ensure!(
                !addresses.is_empty(),
                "{interface} has no address of the family of {}: add one, or give {flag}",
                self.s11
            );
            Ok([addresses[0], addresses[1 % addresses.len()]])
        };
        let user = self.pgw_user.as_slice();
        let [pgw_user, _] = own(user, &self.core_interface, "--pgw-user")?;
        Ok(Nodes {
            s11: self.s11,
            mme: source_towards(self.s11)?,
            pgw: self.pgw.unwrap_or(pgw_user),
            pgw_user,
            enbs: own(&self.enbs, &self.access_interface, "--enb")?,
            apn: self.apn.clone(),
            pmip: false,
        })
    }
}

struct Suite<'a> {
    plan: &'a Plan,
    rounds: Rounds,
    search: Search<'a>,
    cpus: &'a Cpus,
    progress: Progress,
    report: Report,
}

impl Suite<'_> {
    fn step(&mut self, testbed: &mut Testbed, bearers: u32) -> Result<()> {
        self.progress.step(format_args!("attaching {bearers} UEs"));
        let mut attached = [signalling::attach(testbed, self.cpus, bearers, None)?];
        // Both sides must be where they were said to be before any load goes out.
        for direction in Direction::BOTH {
            testbed.set_traffic(direction, Frames::Small)?;
        }
        let mut lossless = 0.0;
        if self.plan.has(Part::Relay) || self.plan.has(Part::Order) {
            lossless = self.search(testbed, Direction::Downlink, Frames::Small)?;
        }
        if self.plan.has(Part::Relay) {
            self.search(testbed, Direction::Uplink, Frames::Small)?;
        }
        if self.plan.has(Part::Sizes) {
            for frames in [Frames::Imix, Frames::Large] {
                for direction in Direction::BOTH {
                    self.search(testbed, direction, frames)?;
                }
            }
        }
        if self.plan.has(Part::Signalling) {
            self.progress.step("handovers");
            let testbeds = slice::from_mut(testbed);
            let results = signalling::hand_over(testbeds, &mut attached, self.rounds, self.cpus);
            for error in results.into_iter().filter_map(Result::err) {
                self.report.note(format!("Handovers: {error:#}"));
            }
            self.report.signalling.extend(attached);
        }
        if self.plan.has(Part::Order) && lossless > 0.0 {
            self.progress.step("handovers under load");
            let rate = lossless * 1e6 * HANDOVER_LOAD;
            match order::at_rate(testbed, self.search.senders, rate, self.plan.handovers()) {
                Ok(result) => self.report.handovers_under_load.push(result),
                Err(error) => self.report.note(format!("Handovers under load: {error:#}")),
            }
        }
        crate::check_interrupt()
    }

    fn search(
        &mut self,
        testbed: &mut Testbed,
        direction: Direction,
        frames: Frames,
    ) -> Result<f64> {
        let what = format!("highest rate without loss: {direction:?}, {frames:?} frames");
        self.progress.step(what.to_lowercase());
        let result = throughput::measure(testbed, direction, frames, self.search)?;
        let mpps = result.mpps;
        self.report.throughput.push(result);
        Ok(mpps)
    }
}

fn addresses_of(interface: &str, ipv4: bool) -> Result<Vec<IpAddr>> {
    let entries = getifaddrs()?.filter(|entry| entry.interface_name == interface);
    let addresses = entries.filter_map(|entry| match ipv4 {
        true => Some(entry.address?.as_sockaddr_in()?.ip().into()),
        false => {
            let address = entry.address?.as_sockaddr_in6()?.ip();
            (!address.is_unicast_link_local()).then_some(address.into())
        }
    });
    Ok(addresses.collect())
}

/// The address that this host sends from. Connecting a UDP socket sends nothing.
fn source_towards(peer: IpAddr) -> Result<IpAddr> {
    let any: IpAddr = match peer {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0))?;
    let connected = socket.connect((peer, gtpv2::PORT));
    connected.with_context(|| format!("cannot reach {peer}"))?;
    Ok(socket.local_addr()?.ip())
}
