//! The process goes, and the packets and sessions stay.

use std::{
    fs,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sgw::wire::gtpv2::MessageType;
use sgw_tests::Tshark;
use tempfile::TempDir;

use super::*;

#[test]
fn the_kernel_forwards_while_no_gateway_runs_and_a_new_binary_takes_over() -> Result<()> {
    let mut lab = started("")?;
    let mut ue = busy_ue(&mut lab)?;
    let counter = restart_counter(&lab)?;

    assert!(lab.sgw.stop()?.success());
    lab.traffic.flow()?;
    let (dir, programs) = (TempDir::new()?, lab.sgw.netns.ip("link show access")?);
    // A child copies it: a file that this process has open for writing cannot be run.
    assert!(
        Command::new("cp")
            .arg(&lab.sgw.binary)
            .arg(dir.path().join("sgw"))
            .status()?
            .success()
    );
    lab.sgw.binary = dir.path().join("sgw");
    lab.sgw.start()?;
    assert_eq!(lab.sgw.json("status")?["datapath"]["took_over"], true);
    assert_ne!(lab.sgw.netns.ip("link show access")?, programs);
    ue.x2(&lab.enb2)?;

    lab.sgw.kill();
    lab.traffic.flow()?;
    lab.sgw.start()?;
    ue.x2(&lab.enb1)?;
    assert_eq!(restart_counter(&lab)?, counter);
    lab.check()
}

#[test]
fn another_max_bearers_keeps_the_sessions_or_is_refused() -> Result<()> {
    let mut lab = started("--max-bearers 1000")?;
    let (mut ue, _others) = (busy_ue(&mut lab)?, [lab.attach()?, lab.attach()?]);
    let start_with = |lab: &mut Lab, bearers: &str| {
        lab.sgw.kill();
        *lab.sgw.args.last_mut().expect("the flag's value") = bearers.into();
        lab.sgw.start()
    };
    start_with(&mut lab, "50000")?;
    ue.x2(&lab.enb2)?;
    let refused = start_with(&mut lab, "2").expect_err("three bearers do not fit");
    assert_has(&refused.to_string(), &["do not fit", "--max-bearers"]);
    lab.traffic.flow()?;
    start_with(&mut lab, "1000")?;
    ue.x2(&lab.enb1)?;
    assert_eq!(list(&lab, "sessions")?.len(), 3);
    lab.check()
}

#[test]
fn a_request_that_a_crash_cut_off_is_done_once() -> Result<()> {
    let mut lab = started("")?;
    let (mut ue, pdn) = (lab.ue(), lab.pdn("internet"));
    lab.pgw.set_manual(true);
    let asked = ue.begin_session(&pdn, |_| {})?;
    let relayed = lab.pgw.peer.expect(MessageType::CREATE_SESSION_REQUEST)?;
    lab.sgw.kill();
    lab.pgw.answer(&relayed)?;
    lab.pgw.set_manual(false);
    lab.sgw.start()?;
    let response = asked.wait()?;
    let ebi = ue.session_created(&pdn, &response)?;

    lab.sgw.restart()?;
    asked.repeat()?;
    ue.activate(ebi, &[])?;
    lab.settle()?;
    assert_eq!(
        lab.pgw
            .peer
            .history(MessageType::CREATE_SESSION_REQUEST)
            .len(),
        1
    );
    assert_eq!(list(&lab, "sessions")?.len(), 1);
    ue.start_traffic();
    lab.traffic.flow()?;
    lab.check()
}

/// Stages the crash between storing a path switch and making it: the journal from after the
/// handover meets the maps from before.
#[test]
fn an_end_marker_that_was_pending_at_the_crash_is_sent() -> Result<()> {
    let mut lab = started("")?;
    let journal = lab.sgw.state_dir().join("journal");
    let mut ue = lab.attach()?;
    let old = ue.access.downlink(Ue::FIRST).context("no downlink")?;
    let before = fs::read(&journal)?;
    ue.x2(&lab.enb2)?;
    let after = fs::read(&journal)?;
    let start_from = |lab: &mut Lab, bytes| {
        lab.sgw.kill();
        fs::write(&journal, bytes)?;
        lab.sgw.start()
    };
    let markers = |lab: &Lab, count| {
        wait_until("the End Marker", || {
            let by = |path| lab.sgw.counter(&format!("/datapath/{path}_end_markers"));
            Ok(by("xdp")? + by("slow")? == count)
        })
    };
    start_from(&mut lab, before)?;
    markers(&lab, 2)?;

    let capture = lab.network.capture()?;
    start_from(&mut lab, after)?;
    markers(&lab, 3)?;
    lab.sgw.restart()?;
    let ours = format!("gtp.message == 254 && ip.src == {}", lab.access.address);
    let sent = Tshark::of(&capture.frames()?).fields(&ours, &["ip.dst", "gtp.teid"]);
    assert_eq!(sent, [[old.address.to_string(), old.teid.to_string()]]);
    Ok(())
}

#[test]
fn fifty_kills_under_traffic_and_handovers_lose_no_packet_and_no_session() -> Result<()> {
    let mut lab = started("")?;
    let mut moving = [busy_ue(&mut lab)?, busy_ue(&mut lab)?];
    let mut newcomers: Vec<_> = (0..200).map(|_| lab.ue()).collect();
    let (counter, pdn) = (restart_counter(&lab)?, lab.pdn("internet"));
    let (rounds, done) = (AtomicU32::new(0), AtomicBool::new(false));

    let attached = thread::scope(|scope| {
        let signalling = scope.spawn(|| {
            let (mut waiting, mut attached) = (newcomers.iter_mut(), Vec::new());
            while !done.load(Relaxed) {
                for target in [&lab.enb2, &lab.enb1] {
                    moving.iter_mut().try_for_each(|ue| ue.x2(target))?;
                }
                if let Some(ue) = waiting.next() {
                    ue.connect(&pdn)?;
                    attached.push(imsi(ue));
                }
                rounds.fetch_add(1, Relaxed);
            }
            anyhow::Ok(attached)
        });
        let mut random = StdRng::seed_from_u64(50);
        let killed = (0..50).try_for_each(|_| {
            let seen = rounds.load(Relaxed);
            wait_until("signalling to go on", || Ok(rounds.load(Relaxed) > seen))?;
            thread::sleep(Duration::from_micros(random.random_range(0..10_000)));
            lab.sgw.kill();
            // Some starts are cut short too.
            if random.random_bool(0.3) {
                lab.sgw.spawn()?;
                thread::sleep(Duration::from_millis(random.random_range(0..400)));
            }
            lab.sgw.restart()
        });
        done.store(true, Relaxed);
        let attached = signalling.join().expect("signalling panicked")?;
        killed.map(|()| attached)
    });
    let attached = attached.map_err(|error| lab.sgw.explain(error))?;

    let sessions = list(&lab, "sessions")?;
    assert_eq!(sessions.len(), attached.len() + moving.len());
    assert_eq!(lab.pgw.session_count(), sessions.len());
    for imsi in attached {
        assert!(
            sessions
                .iter()
                .any(|it| it["imsi"] == imsi && it["state"] == "connected")
        );
    }
    assert_eq!(restart_counter(&lab)?, counter);
    lab.traffic.flow()?;
    lab.check()
}
