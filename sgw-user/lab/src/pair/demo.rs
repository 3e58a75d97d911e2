//! `sgw demo failover`: the active host is cut off, under traffic and handovers.

use std::{
    io::Write,
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sgw_sim::messages;

use super::Pair;
use crate::{Frame, Lab, Net, Setup, Tally, Ue, bench::Crowd, wait_until};

/// The UEs that have traffic. All but the first make handovers.
const BUSY_UES: u32 = 4;
/// The host number of the MME, PGW and eNodeB of all other UEs.
const CROWD: u8 = 204;
const HANDOVER_PAUSE: Duration = Duration::from_millis(20);
const SAMPLE: Duration = Duration::from_millis(2);
/// A packet that has not arrived after this long no longer holds up those behind it.
const WRITE_OFF: Duration = Duration::from_millis(10);

/// The fields of `sgw sessions --json` by which peers know a session.
const IDENTITY: [&str; 6] = [
    "/imsi",
    "/ue_addresses",
    "/s11_teid",
    "/s5c_teid",
    "/bearers/0/s1u_teid",
    "/bearers/0/s5u_teid",
];

/// The demo of an active and a standby gateway.
#[derive(Debug)]
pub struct Failover {
    /// How many sessions the pair holds.
    pub sessions: u32,
    /// Whether to record every frame.
    pub captures: bool,
}

impl Failover {
    /// Its name on the command line.
    pub const NAME: &str = "failover";
    /// One line for `--list`.
    pub const SUMMARY: &str = "Two gateways, keepalived and a store; the active host is cut off";

    /// Plays it, and tells `out` as it goes. Returns the frames from the failover on.
    pub fn play(&self, binary: &Path, setup: Setup, out: &mut impl Write) -> Result<Vec<Frame>> {
        let bearers = self.sessions.max(BUSY_UES) + 1000;
        let setup = setup.flags(&format!("--max-bearers {bearers} --log-procedures=false"));
        let mut lab = Lab::prepare(binary, setup)?;
        let mut pair = Pair::prepare(&mut lab)?;
        pair.start()?;
        writeln!(out, "\nHost A is active, and host B is its standby.")?;
        self.fail_over(&mut lab, &pair, out)
            .map_err(|error| pair.explain(error))
    }

    fn fail_over(&self, lab: &mut Lab, pair: &Pair, out: &mut impl Write) -> Result<Vec<Frame>> {
        let [a, b] = &pair.machines;
        let access = lab.network.add_host("crowd", Net::Access, CROWD)?;
        let core = lab.network.join("crowd", &access.netns, Net::Core, CROWD)?;
        let mut crowd = Crowd::new(
            &access.netns,
            lab.access.address,
            access.address,
            core.address,
        )?;
        crowd.attach(self.sessions.saturating_sub(BUSY_UES))?;
        let mut ues = Vec::new();
        for number in 0..BUSY_UES {
            let mut ue = lab.ue();
            ue.imsi = Some(messages::imsi(9_000_000_000 + u64::from(number)));
            ue.connect(&lab.pdn("internet"))?;
            ue.start_traffic();
            ues.push(ue);
        }
        ensure!(
            pair.settle()? == 0,
            "the pair has failed over by itself: is the machine overloaded?"
        );
        let (before, identities) = (a.status(), identities(&a.sgw.list("sessions")?));
        writeln!(
            out,
            "{} sessions are attached. {BUSY_UES} have traffic, and {} make X2 handovers.",
            before["sessions"],
            BUSY_UES - 1
        )?;

        let capture = self.captures.then(|| lab.network.capture()).transpose()?;
        lab.traffic.allow_repeated_end_markers();
        let (lab, handovers, is_over) = (&*lab, AtomicU64::new(0), AtomicBool::new(false));
        let (outage, next_handover) = thread::scope(|scope| {
            let mover = scope.spawn(|| hand_over(lab, &mut ues[1..], &handovers, &is_over));
            let times = cut_off(lab, pair, &handovers, || mover.is_finished());
            is_over.store(true, SeqCst);
            mover.join().ok().context("the handovers panicked")??;
            times
        })?;
        writeln!(out, "Every link of host A is cut.\n")?;
        writeln!(
            out,
            "Packets flow again after    {:>6} ms",
            outage.as_millis()
        )?;
        writeln!(
            out,
            "The next handover ends after{:>6} ms, which includes the MME's T3 of 1 s\n",
            next_handover.as_millis()
        )?;

        a.plug(&Pair::ALL_LINKS, true)?;
        ensure!(pair.settle()? == 1, "host A has taken the role back");
        lab.traffic.flow()?;
        lab.traffic.give_up();
        let tallies = lab.traffic.tallies();
        write_packets(out, &tallies)?;
        let (after, kept) = (b.status(), self::identities(&b.sgw.list("sessions")?));
        let same = identities
            .iter()
            .filter(|it| kept.binary_search(it).is_ok())
            .count();
        let (counter, count) = (&before["restart_counter"], identities.len());
        writeln!(out, "{:<34}{count:>8}", "Sessions")?;
        writeln!(out, "{:<34}{same:>8}", "  kept, with TEIDs and address")?;
        writeln!(out, "{:<34}{:>8}", "  lost", count - same)?;
        writeln!(out, "{:<34}{:>8}\n", "  left over", kept.len() - same)?;
        let (handovers, repeats) = (handovers.into_inner(), lab.traffic.repeated_end_markers());
        writeln!(
            out,
            "All {handovers} handovers under traffic succeeded. {repeats} End Markers came twice, since B could not know that A had sent them."
        )?;
        writeln!(
            out,
            "The restart counter was {counter}, and is {}.",
            after["restart_counter"]
        )?;
        writeln!(
            out,
            "Host A is plugged in again, and has become the standby."
        )?;
        let detached = crowd.detach_all()?;
        writeln!(
            out,
            "The {detached} UEs without traffic have detached at B."
        )?;
        lab.faults.check()?;
        ensure!(b.status()["sessions"] == BUSY_UES, "sessions are left over");
        ensure!(kept == identities, "the sessions have changed");
        ensure!(
            after["restart_counter"] == *counter,
            "the restart counter has changed"
        );
        ensure!(
            tallies.iter().all(|it| it.duplicated == 0),
            "packets came twice"
        );
        capture.map_or(Ok(Vec::new()), |capture| capture.frames())
    }
}

fn hand_over(lab: &Lab, ues: &mut [Ue], count: &AtomicU64, is_over: &AtomicBool) -> Result<()> {
    for target in [&lab.enb2, &lab.enb1].into_iter().cycle() {
        for ue in ues.iter_mut() {
            if is_over.load(SeqCst) {
                return Ok(());
            }
            ue.x2(target)?;
            count.fetch_add(1, SeqCst);
            thread::sleep(HANDOVER_PAUSE);
        }
    }
    Ok(())
}

/// Cuts the active host off, and returns the longest time without a packet in either direction,
/// and the time until a handover has ended at the other host.
fn cut_off(
    lab: &Lab,
    pair: &Pair,
    handovers: &AtomicU64,
    has_failed: impl Fn() -> bool,
) -> Result<(Duration, Duration)> {
    let made = || handovers.load(SeqCst);
    wait_until("the first handovers", || Ok(made() >= 10 || has_failed()))?;
    let delivered = || lab.traffic.tallies().map(|tally| tally.delivered);
    let began = Instant::now();
    pair.machines[0].cut_off()?;
    let (mut counts, mut last, mut outage) = (delivered(), [began; 2], Duration::ZERO);
    let (cut, mut written_off) = (Instant::now(), Instant::now());
    let (mut is_back, mut made_by_a, mut next_handover) = ([false; 2], None, None);
    // No lease is this short, so what arrives sooner has still come through host A.
    let settling = Duration::from_millis(80);
    while next_handover.is_none() || is_back != [true; 2] {
        crate::check_interrupt()?;
        ensure!(
            cut.elapsed() < crate::TIMEOUT && !has_failed(),
            "the service has not come back"
        );
        thread::sleep(SAMPLE);
        for (direction, count) in delivered().into_iter().enumerate() {
            if std::mem::replace(&mut counts[direction], count) < count && !is_back[direction] {
                outage = outage.max(last[direction].elapsed());
                (last[direction], is_back[direction]) = (Instant::now(), cut.elapsed() > settling);
            }
        }
        if is_back != [true; 2] && written_off.elapsed() > WRITE_OFF {
            written_off = Instant::now();
            lab.traffic.write_off();
        }
        if cut.elapsed() > settling && made() > *made_by_a.get_or_insert_with(made) {
            next_handover.get_or_insert(began.elapsed());
        }
    }
    lab.traffic.write_off();
    let goal = made() + 10;
    wait_until("more handovers", || Ok(made() >= goal || has_failed()))?;
    Ok((outage, next_handover.unwrap_or_default()))
}

/// What peers know each session by, sorted.
fn identities(sessions: &[Value]) -> Vec<String> {
    let identity = |session: &Value| {
        IDENTITY
            .map(|field| {
                session
                    .pointer(field)
                    .map(Value::to_string)
                    .unwrap_or_default()
            })
            .join(" ")
    };
    let mut all: Vec<_> = sessions.iter().map(identity).collect();
    all.sort_unstable();
    all
}

fn write_packets(out: &mut impl Write, tallies: &[Tally; 2]) -> Result<()> {
    writeln!(
        out,
        "{:<34}{:>8}{:>10}{:>8}",
        "Packets", "total", "downlink", "uplink"
    )?;
    let mut row = |name: &str, count: fn(&Tally) -> u64| {
        let [down, up] = tallies.each_ref().map(count);
        writeln!(out, "  {name:<32}{:>8}{down:>10}{up:>8}", down + up)
    };
    row("sent", |tally| tally.sent)?;
    row("delivered", |tally| tally.delivered)?;
    row("lost in the outage", Tally::lost)?;
    row("duplicated", |tally| tally.duplicated)?;
    row("out of order", |tally| tally.out_of_order)?;
    Ok(writeln!(out)?)
}
