//! The run in private namespaces: which measurements, in which order.

use std::time::Duration;

use anyhow::Result;
use sgw_datapath::XdpMode;

use super::{
    Part, Plan,
    cpus::Cpus,
    load::{Direction, Frames},
    measure::{
        churn, forwarding,
        forwarding::{Baselines, Case, Rounds},
        order, restart, signalling,
        signalling::Signalling,
    },
    path::Path,
    process::OtherGateway,
    progress::Progress,
    replication::{NAMES, Standby},
    report::Report,
    testbed::{NoIpsec, OWN_NAME, Testbed},
};
use crate::check_interrupt;

const BEARERS: [u32; 4] = [1, 1_000, 100_000, 1_000_000];
/// The bearers of the measurements that are not about their number.
const USUAL_BEARERS: u32 = 1_000;
const RESTART_SESSIONS: u32 = 100_000;
const ROUNDS: Rounds = Rounds {
    count: 7,
    duration: Duration::from_millis(25),
};
/// A plain `sgw bench` attaches no more UEs after this long, so that it ends within a minute.
const LAST_ATTACH: Duration = Duration::from_secs(48);

/// The gateways to measure in private namespaces.
#[derive(Debug)]
pub struct Local {
    /// Where this binary's gateway runs XDP.
    pub xdp_mode: XdpMode,
    /// The gateways of `--compare`.
    pub others: Vec<OtherGateway>,
    /// Send End Markers carelessly from a socket, to show that the order check can fail.
    pub naive_markers: bool,
}

impl Local {
    /// Makes the measurements of `plan`.
    pub fn run(&self, plan: &Plan) -> Result<Report> {
        let mut suite = Suite::new(self, plan)?;
        if plan.has(Part::Order) {
            suite.order()?;
        }
        suite.other_paths()?;
        if plan.has(Part::Metering) {
            suite.metering()?;
        }
        if plan.has(Part::Replication) {
            suite.replication()?;
        }
        suite.sweep()?;
        Ok(suite.report)
    }

    /// Replaces `rate` UEs a second for `duration`, and watches the gateway's memory.
    pub fn churn(&self, duration: Duration, rate: u32) -> Result<Report> {
        let plan = Plan::default();
        let mut suite = Suite::new(self, &plan)?;
        let mut testbed = suite.start(Path::Relay, churn::POPULATION, "")?;
        let churn = churn::measure(&mut testbed, duration, rate, &suite.progress);
        suite.report.churn = Some(churn.map_err(|error| testbed.explain(error))?);
        Ok(suite.report)
    }
}

struct Suite<'a> {
    local: &'a Local,
    plan: &'a Plan,
    /// The numbers of bearers, from the least.
    steps: Vec<u32>,
    rounds: Rounds,
    cpus: Cpus,
    baselines: Option<Baselines>,
    progress: Progress,
    report: Report,
}

impl<'a> Suite<'a> {
    fn new(local: &'a Local, plan: &'a Plan) -> Result<Self> {
        let (cpus, rounds) = (Cpus::allowed()?, plan.rounds(ROUNDS));
        Ok(Self {
            local,
            plan,
            steps: plan.steps(&BEARERS),
            report: Report::new(&cpus, "veth", rounds)?,
            rounds,
            cpus,
            baselines: None,
            progress: Progress::start(),
        })
    }

    /// The first of `steps` that is at least `bearers`, or else the last.
    fn step_near(&self, bearers: u32) -> u32 {
        let found = self.steps.iter().find(|&&step| step >= bearers);
        found.or(self.steps.last()).copied().unwrap_or(bearers)
    }

    fn start(&mut self, path: Path, bearers: u32, flags: &str) -> Result<Testbed> {
        let flags = format!("{flags} --xdp-mode {}", self.local.xdp_mode);
        let mut testbed = Testbed::own(&self.cpus, path, bearers, &flags)?;
        if path != Path::Slow {
            let status = testbed.runner.own()?.json("status")?;
            let mode = status.pointer("/datapath/interfaces/0/mode");
            self.report.xdp_mode = mode.and_then(|mode| mode.as_str()).map(str::to_owned);
            let native = XdpMode::Native.to_string();
            if self.report.xdp_mode != Some(native) {
                let note = "The gateway's XDP is not native, and the bare redirect's is.";
                self.report.note(note.to_owned());
            }
        }
        Ok(testbed)
    }

    /// A fault of our gateway ends the run. One of a compared gateway's becomes a note.
    fn tolerate<T>(
        &mut self,
        testbed: &mut Testbed,
        what: &str,
        result: Result<T>,
    ) -> Result<Option<T>> {
        check_interrupt()?;
        match result.map_err(|error| testbed.explain(error)) {
            Ok(value) => return Ok(Some(value)),
            Err(error) if testbed.name == OWN_NAME => return Err(error.context(what.to_owned())),
            Err(error) => self
                .report
                .note(format!("{}, {what}: {error:#}", testbed.name)),
        }
        Ok(None)
    }

    /// Our gateway, then the others.
    fn start_all(&mut self, path: Path, bearers: u32) -> Result<Vec<Testbed>> {
        let mut testbeds = vec![self.start(path, bearers, "")?];
        for other in self.local.others.iter().filter(|_| path.is_compared()) {
            let testbed = Testbed::other(&self.cpus, other, path, bearers);
            testbeds.push(
                testbed.map_err(|error| error.context(format!("cannot start {}", other.name)))?,
            );
        }
        Ok(testbeds)
    }

    fn order(&mut self) -> Result<()> {
        let mut runs = Vec::new();
        if self.local.naive_markers {
            runs.push((
                self.start(Path::Relay, order::BEARERS, "--end-markers 0")?,
                true,
            ));
        }
        runs.extend(
            self.start_all(Path::Relay, order::BEARERS)?
                .into_iter()
                .map(|testbed| (testbed, false)),
        );
        for (part, path) in [
            (Part::Site, Path::Site),
            (Part::Fragments, Path::Fragments),
            (Part::Fragments, Path::FragmentsIpv6),
        ] {
            if self.plan.has(part) {
                let started = self.start(path, order::BEARERS, "");
                runs.extend(
                    self.unless_no_ipsec(path, started)?
                        .map(|testbed| (testbed, false)),
                );
            }
        }
        for (mut testbed, naive) in runs {
            let most_cores = if testbed.name == OWN_NAME && !naive {
                2
            } else {
                1
            };
            for cores in 1..=self.cpus.all().len().min(most_cores) {
                let name = &testbed.name;
                self.progress
                    .step(format_args!("{name}: handovers under load, cores: {cores}"));
                let result = testbed.attach(order::BEARERS, None).and_then(|_| {
                    order::saturated(
                        &mut testbed,
                        &self.cpus,
                        cores,
                        self.plan.handovers(),
                        naive,
                    )
                });
                let result = self.tolerate(&mut testbed, "handovers under load", result)?;
                self.report.handovers_under_load.extend(result);
            }
            if most_cores == 2 && testbed.path == Path::Relay && self.plan.has(Part::ThreadedNapi) {
                self.order_with_napi_threads(&mut testbed)?;
            }
        }
        Ok(())
    }

    /// On a saturated CPU, each system call that sends or receives also runs the pending softirqs.
    /// With threaded NAPI none is pending.
    fn order_with_napi_threads(&mut self, testbed: &mut Testbed) -> Result<()> {
        if let Err(error) = testbed.use_napi_threads(&self.cpus) {
            let note = format!("The row with threaded NAPI is left out: {error:#}.");
            self.report.note(note);
            return Ok(());
        }
        self.progress.step("handovers under load, threaded NAPI");
        let (cores, handovers) = (self.cpus.all().len().min(2), self.plan.handovers());
        let result = order::saturated(testbed, &self.cpus, cores, handovers, false);
        let result = self.tolerate(testbed, "handovers with threaded NAPI", result)?;
        let rows = &mut self.report.handovers_under_load;
        rows.extend(result.map(|row| order::Order {
            threaded_napi: true,
            ..row
        }));
        Ok(())
    }

    /// A row that the kernel cannot set up is left out, with a note.
    fn unless_no_ipsec<T>(&mut self, path: Path, started: Result<T>) -> Result<Option<T>> {
        match started {
            Err(error) if error.is::<NoIpsec>() => {
                self.report.note(format!(
                    "The row `{}` is left out: {NoIpsec}.",
                    path.label()
                ));
                Ok(None)
            }
            started => started.map(Some),
        }
    }

    fn other_paths(&mut self) -> Result<()> {
        // The paths of a group have the same addresses and settings, and share their gateways.
        let groups: [&[(Part, Path)]; 9] = [
            &[(Part::Site, Path::Site), (Part::Site, Path::SiteUntagged)],
            &[
                (Part::Headers, Path::Sequence),
                (Part::Headers, Path::Pdcp),
                (Part::Headers, Path::Vlan),
                (Part::Fragments, Path::Fragments),
                (Part::Mixed, Path::Mixed),
                (Part::Cores, Path::Moved),
            ],
            &[(Part::Settings, Path::AllowLists)],
            &[(Part::Settings, Path::Dscp)],
            &[(Part::Settings, Path::Ipsec)],
            &[
                (Part::Ipv6, Path::Ipv6),
                (Part::Fragments, Path::FragmentsIpv6),
            ],
            &[(Part::Breakout, Path::Breakout)],
            &[(Part::Gre, Path::Gre)],
            &[(Part::SlowPath, Path::Slow)],
        ];
        let bearers = self.step_near(USUAL_BEARERS);
        for group in groups {
            let applies = |path| match path {
                Path::SiteUntagged => !self.local.others.is_empty(),
                Path::Moved => self.cpus.all().len() > 1,
                _ => true,
            };
            let wanted = group
                .iter()
                .filter(|(part, path)| self.plan.has(*part) && applies(*path));
            let paths: Vec<_> = wanted.map(|(_, path)| *path).collect();
            let Some(&first) = paths.first() else {
                continue;
            };
            let started = self.start_all(first, bearers);
            let Some(mut testbeds) = self.unless_no_ipsec(first, started)? else {
                continue;
            };
            self.attach(&mut testbeds, bearers)?;
            for path in paths {
                let cores = if path == Path::Moved { 2 } else { 1 };
                self.forward(&mut testbeds, path, Frames::Small, cores)?;
            }
        }
        Ok(())
    }

    /// Measures the relay with usage records and bit rates, and if asked by name also the
    /// signalling and memory at the largest step.
    fn metering(&mut self) -> Result<()> {
        // Fewer bearers would exceed their APN-AMBR, and the closed loop would lose its frames.
        let bearers = self.step_near(USUAL_BEARERS).max(USUAL_BEARERS);
        let mut testbeds = self.start_all(Path::Metered, bearers)?;
        self.attach(&mut testbeds, bearers)?;
        self.forward(&mut testbeds, Path::Metered, Frames::Small, 1)?;
        if self.plan.only.is_empty() {
            return Ok(());
        }
        let most = self.step_near(u32::MAX);
        testbeds = self.start_all(Path::Metered, most)?;
        let mut attached = self.attach(&mut testbeds, most)?;
        attached[0].gateway = format!("{OWN_NAME}, {}", Path::Metered.label());
        self.hand_over(&mut testbeds, &mut attached)
    }

    /// Measures two gateways in turns, one of them with a store and a standby on this machine.
    fn replication(&mut self) -> Result<()> {
        if let Err(missing) = crate::Store::check_installed()
            && self.plan.only.is_empty()
        {
            self.report
                .note(format!("Replication is left out: {missing}."));
            return Ok(());
        }
        let bearers = self.step_near(USUAL_BEARERS);
        let mut testbeds = Vec::new();
        for name in NAMES {
            let mut testbed = self.start(Path::Relay, bearers, "")?;
            testbed.name = name.into();
            testbeds.push(testbed);
        }
        let _standby = Standby::start(&mut testbeds[1])?;
        let mut attached = self.attach(&mut testbeds, bearers)?;
        anyhow::ensure!(
            attached.len() == NAMES.len(),
            "{}",
            self.report.notes.join("; ")
        );
        self.forward(&mut testbeds, Path::Relay, Frames::Small, 1)?;
        self.hand_over(&mut testbeds, &mut attached)
    }

    /// Measures the relay at each number of bearers.
    fn sweep(&mut self) -> Result<()> {
        let (plan, usual) = (self.plan, self.step_near(USUAL_BEARERS));
        let (most, restart_at) = (self.step_near(u32::MAX), self.step_near(RESTART_SESSIONS));
        let parts_at = |step: u32| {
            let wanted = [
                (Part::Relay, true),
                (Part::Sizes, step == usual),
                (Part::Zipf, step == most),
                (Part::Signalling, step >= usual),
                (Part::Restart, step == restart_at),
                // This part comes last, since it moves bearers to other CPUs.
                (Part::Cores, step == usual || step == most),
            ];
            let wanted = wanted
                .into_iter()
                .filter(|&(part, here)| here && plan.has(part));
            (step, wanted.map(|(part, _)| part).collect::<Vec<_>>())
        };
        let steps = self.steps.iter().copied().map(parts_at);
        let steps: Vec<_> = steps.filter(|(_, parts)| !parts.is_empty()).collect();
        let Some(&(most, _)) = steps.last() else {
            return Ok(());
        };
        let mut testbeds = self.start_all(Path::Relay, most)?;
        for (step, parts) in steps {
            let mut attached = self.attach(&mut testbeds, step)?;
            for part in parts {
                self.measure(part, &mut testbeds, &mut attached)?;
            }
            if attached[0].sessions < step {
                let reached = attached[0].sessions;
                self.report.note(format!(
                    "A minute was enough for only {reached} sessions. For all, run: sgw bench --bearers {most}"
                ));
                break;
            }
        }
        Ok(())
    }

    /// A compared gateway that cannot take so many sessions drops out.
    fn attach(&mut self, testbeds: &mut Vec<Testbed>, sessions: u32) -> Result<Vec<Signalling>> {
        let hurried = *self.plan == Plan::default() && self.local.others.is_empty();
        let mut results = Vec::new();
        for mut testbed in std::mem::take(testbeds) {
            self.progress
                .step(format_args!("{}: attaching {sessions} UEs", testbed.name));
            let left = LAST_ATTACH.saturating_sub(self.progress.elapsed());
            let limit = hurried.then_some(left.max(Duration::from_millis(100)));
            let result = signalling::attach(&mut testbed, &self.cpus, sessions, limit);
            if let Some(result) =
                self.tolerate(&mut testbed, &format!("{sessions} sessions"), result)?
            {
                results.push(result);
                testbeds.push(testbed);
            }
        }
        Ok(results)
    }

    fn measure(
        &mut self,
        part: Part,
        testbeds: &mut [Testbed],
        attached: &mut [Signalling],
    ) -> Result<()> {
        match (part, self.cpus.all().len()) {
            (Part::Relay, _) => self.forward(testbeds, Path::Relay, Frames::Small, 1),
            (Part::Zipf, _) => self.forward(testbeds, Path::Zipf, Frames::Small, 1),
            (Part::Sizes, _) => [Frames::Imix, Frames::Large]
                .into_iter()
                .try_for_each(|frames| self.forward(testbeds, Path::Relay, frames, 1)),
            (Part::Cores, cores @ 2..) => self.forward(testbeds, Path::Relay, Frames::Small, cores),
            (Part::Signalling, _) => self.hand_over(testbeds, attached),
            (Part::Restart, _) => {
                self.progress.step("restart");
                let result = restart::measure(&mut testbeds[0]);
                self.report.restart = self.tolerate(&mut testbeds[0], "restart", result)?;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn hand_over(&mut self, testbeds: &mut [Testbed], attached: &mut [Signalling]) -> Result<()> {
        self.progress.step(format_args!(
            "handovers, sessions: {}",
            attached[0].sessions
        ));
        let rounds = Rounds {
            duration: self.rounds.duration * 2,
            ..self.rounds
        };
        let results = signalling::hand_over(testbeds, attached, rounds, &self.cpus);
        for (testbed, result) in testbeds.iter_mut().zip(results) {
            self.tolerate(testbed, "handovers", result)?;
        }
        let measured = attached
            .iter()
            .filter(|result| result.handovers_per_second.is_some());
        self.report.signalling.extend(measured.cloned());
        Ok(())
    }

    fn forward(
        &mut self,
        testbeds: &mut [Testbed],
        path: Path,
        frames: Frames,
        cores: usize,
    ) -> Result<()> {
        let mut baselines = match self.baselines.take() {
            Some(baselines) => baselines,
            None => Baselines::new(&self.cpus, self.step_near(u32::MAX))?,
        };
        if path != Path::Relay && baselines.plain.is_none() {
            let bearers = self.step_near(USUAL_BEARERS).min(USUAL_BEARERS);
            let mut plain = self.start(Path::Relay, bearers, "")?;
            let attached = plain.attach(bearers, None);
            self.tolerate(&mut plain, "attach", attached)?;
            baselines.plain = Some(plain);
        }
        for direction in Direction::BOTH {
            let bearers = testbeds[0].ues.len() as u32;
            let case = Case {
                path,
                direction,
                frames,
                bearers,
                cores,
            };
            self.progress.step(case);
            let result =
                forwarding::measure(case, self.rounds, &self.cpus, &mut baselines, testbeds);
            self.report.forwarding.push(result?);
        }
        self.baselines = Some(baselines);
        Ok(())
    }
}
