//! The loss of the active host: whatever a peer was told survives.

use std::{
    env,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use anyhow::Result;
use nix::sys::signal::Signal;
use sgw::{
    lab::{Lab, Net, Pair, Setup, Ue, messages::ModifyBearer},
    wire::gtpv2::MessageType,
};

use crate::Site;

#[test]
fn the_standby_is_warm_and_takes_over_with_everything() -> Result<()> {
    for setup in [Setup::default(), Setup::default().ipv6()] {
        let (mut site, mut ue) = Site::start(setup)?;
        site.lab.add_bearer(&mut ue, Ue::FIRST, 1)?;
        let (second, request) = (site.lab.ue(), site.lab.pdn("internet"));
        let asked = second.begin_session(&request, |_| {})?;
        let answer = asked.wait()?.accepted()?;
        let (counter, sessions) = (site.restart_counter()?, site.sessions(0)?);
        let is_warm = || site.sessions(1).is_ok_and(|standby| standby == sessions);
        site.pair
            .wait_until("the standby to have the sessions", is_warm)?;
        let status = site.machine(1).status();
        assert_eq!(status["tunnels"], 6);
        assert!(status["partner"].is_string() && status["lag_seconds"].is_number());
        let refusal = site.machine(1).sgw.output("drain").unwrap_err();
        assert!(
            refusal.to_string().contains("not the active one"),
            "{refusal}"
        );

        site.machine(0).cut_off()?;
        site.wait_until_serves(1)?;
        assert_eq!(site.sessions(1)?, sessions);
        assert_eq!(site.restart_counter()?, counter);
        asked.repeat()?;
        assert_eq!(asked.wait()?.message().bytes(), answer.message().bytes());
        let created = site
            .lab
            .pgw
            .peer
            .history(MessageType::CREATE_SESSION_REQUEST);
        assert_eq!(created.len(), 2, "the repeated request was done again");
        site.expect_service(&mut ue)?;
        assert!(site.machine(1).sgw.counter("/datapath/xdp_packets")? > 0);

        site.machine(0).plug(&Pair::ALL_LINKS, true)?;
        assert_eq!(site.pair.settle()?, 1);
        let is_warm = || site.sessions(0).ok() == site.sessions(1).ok();
        site.pair.wait_until("the old active to follow", is_warm)?;
    }
    Ok(())
}

#[test]
fn an_end_marker_that_was_pending_on_the_lost_host_is_sent() -> Result<()> {
    // In generic mode the marker of a bearer that has had traffic waits this long.
    let (mut site, mut ue) =
        Site::start(Setup::default().generic().flags("--end-marker-drain 4s"))?;
    let handover = ue.prepare(&site.lab.enb2, ue.context.clone());
    ue.start_traffic();
    site.lab.traffic.flow()?;
    ue.execute(&handover);
    site.lab.traffic.flow()?;
    ue.stop_traffic()?;
    handover.expect_end_markers(&ue.access);
    ue.access = handover.access;
    ue.modify_bearers(MessageType::MODIFY_BEARER_REQUEST, ModifyBearer::default())?;
    site.pair.machines[0].cut_off()?;
    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;
    // One at the source eNodeB, which passes it on to the target.
    assert_eq!(site.lab.traffic.end_markers()?, 2);
    let sent = |path| {
        site.machine(1)
            .sgw
            .counter(&format!("/datapath/{path}_end_markers"))
    };
    sgw::lab::wait_until("the standby's End Marker", || {
        Ok(sent("xdp")? + sent("slow")? == 1)
    })
}

#[test]
fn a_breakout_session_keeps_its_address_and_the_pool_does_not_reuse_it() -> Result<()> {
    let config = "[[breakout.apn]]\nname = \"local\"\nipv4-pool = \"10.45.0.0/29\"\n";
    let mut site = Site::prepare(Setup::default())?;
    for machine in &site.pair.machines {
        machine.sgw.configure(config)?;
    }
    site.pair.start()?;
    let attach = |lab: &mut Lab| -> Result<_> {
        let mut ue = lab.ue();
        ue.connect(&lab.pdn("local"))?;
        Ok(ue.pdns[0].paa)
    };
    let (first, sessions) = (attach(&mut site.lab)?, site.sessions(0)?);
    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;
    assert_eq!(site.sessions(1)?, sessions);
    assert_ne!(attach(&mut site.lab)?, first);
    Ok(())
}

/// `SGW_FAILOVERS` sets how many.
#[test]
fn failovers_at_random_moments_lose_nothing_and_leak_nothing() -> Result<()> {
    let count: u32 = env::var("SGW_FAILOVERS").map_or(Ok(6), |text| text.parse())?;
    let mut site =
        Site::prepare(Setup::default().flags("--t3 1s --n3 20 --cached-response-time 60s"))?;
    site.pair.start()?;
    let counter = site.restart_counter()?;
    let Site { pair, lab } = &mut site;
    let groups = [(); 4].map(|()| (0..8).map(|_| lab.ue()).collect::<Vec<_>>());
    let (lab, is_over) = (&*lab, AtomicBool::new(false));
    let mut ues = thread::scope(|scope| {
        let workers = groups.map(|ues| scope.spawn(|| churn(lab, ues, &is_over)));
        let failed = (0..count)
            .take_while(|_| !workers.iter().any(|worker| worker.is_finished()))
            .try_for_each(|turn| fail_once(pair, turn));
        is_over.store(true, SeqCst);
        let ues = workers.map(|worker| worker.join().expect("a worker panicked"));
        failed.and(ues.into_iter().collect::<Result<Vec<_>>>())
    })
    .map_err(|error| site.pair.explain(error))?
    .into_iter()
    .flatten()
    .filter(|ue| !ue.pdns.is_empty())
    .collect::<Vec<_>>();

    let active = site.pair.settle()?;
    assert_eq!(site.restart_counter()?, counter);
    let sessions = site.sessions(active)?;
    assert_eq!(
        (sessions.len(), site.lab.pgw.session_count()),
        (ues.len(), ues.len())
    );
    for (session, ue) in sessions.iter().zip(&ues) {
        let bearer = &session["bearers"][0];
        assert_eq!(session["s11_teid"], ue.context.sgw.teid.0);
        assert_eq!(bearer["s1u_teid"], ue.context.uplinks[&Ue::FIRST].teid.0);
        assert_eq!(
            bearer["enodeb"],
            serde_json::to_value(ue.access.downlink(Ue::FIRST))?
        );
    }
    ues.iter_mut().try_for_each(|ue| site.expect_service(ue))?;
    ues.iter_mut().try_for_each(Ue::detach)?;
    let is_empty = |index| ["sessions", "tunnels"].map(|it| site.machine(index).status()[it] == 0);
    let all_gone = || [0, 1].map(is_empty) == [[true; 2]; 2];
    site.pair.wait_until("every session to be gone", all_gone)
}

/// Attaches, hands over and detaches UEs at random. Every request must succeed in the end.
fn churn(lab: &Lab, mut ues: Vec<Ue>, is_over: &AtomicBool) -> Result<Vec<Ue>> {
    while !is_over.load(SeqCst) {
        let index = rand::random_range(0..ues.len());
        let ue = &mut ues[index];
        match (ue.pdns.is_empty(), rand::random_range(0..4)) {
            (true, _) => {
                ue.context = lab.mme.context(lab.access.address);
                ue.connect(&lab.pdn("internet")).map(drop)?;
            }
            (false, 0) => ue.detach()?,
            (false, _) => ue.x2([&lab.enb1, &lab.enb2][rand::random_range(0..2)])?,
        }
    }
    Ok(ues)
}

/// Takes turns among the ways to lose a gateway, and brings it back as the standby.
fn fail_once(pair: &mut Pair, turn: u32) -> Result<()> {
    let active = pair.settle()?;
    // Longer than the peers' T3, after which they are busy again.
    thread::sleep(Duration::from_millis(rand::random_range(600..1200)));
    let machine = &mut pair.machines[active];
    match turn % 3 {
        0 => machine.cut_off()?,
        1 => machine.sgw.kill(),
        _ => machine.sgw.signal(Signal::SIGSTOP)?,
    }
    pair.wait_until("the standby to serve", || {
        pair.machines[1 - active].serves()
    })?;
    let machine = &mut pair.machines[active];
    match turn % 3 {
        0 => machine.plug(&[Net::Access, Net::Core, Net::Data], true),
        1 => machine.sgw.spawn(),
        _ => machine.sgw.signal(Signal::SIGCONT),
    }
}

#[test]
fn the_demo_tells_the_outage_and_what_became_of_everything() -> Result<()> {
    sgw_tests::require_root();
    let mut demo = Command::new(sgw_tests::sgw());
    let output = demo
        .args(["demo", "failover", "--sessions", "50", "--lease", "1500ms"])
        .output()?;
    let [text, complaint] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{text}{complaint}");
    let number = |row: &str| {
        let rest = text
            .lines()
            .find_map(|line| line.trim_start().strip_prefix(row));
        rest?.split_whitespace().next()?.parse::<u64>().ok()
    };
    assert!(number("Packets flow again after") > Some(1000), "{text}");
    assert!(number("lost in the outage") > Some(0), "{text}");
    assert_eq!(number("kept, with TEIDs and address"), Some(50), "{text}");
    assert!(text.ends_with("failover passed.\n"), "{text}");
    Ok(())
}
