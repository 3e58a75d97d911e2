//! State that a start cannot use, in part or as a whole.

use std::{
    collections::BTreeMap,
    fs,
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use sgw::{
    control::{
        Config, Controller, Effects, RECORD_VERSION, SessionState, Start, stored::UnreadableRecord,
    },
    tunnel::{Addresses, Change},
    wire::{
        Teid,
        gtpv2::{Cause, MessageType},
    },
};

use crate::{
    assert_same_items,
    fixture::Fixture,
    journal::Journal,
    peers::{MME, SGW, SGW_V6},
    released_binary,
    replay::{self, prepare, start_back_then},
};

type State = BTreeMap<u64, Vec<u8>>;

/// Restores a controller in this process, at the time of the recording.
pub fn restore(
    fixture: &Fixture,
    version: u32,
    state: &State,
) -> Result<(Controller, Vec<UnreadableRecord>)> {
    let own = Addresses::from_iter([SGW, SGW_V6]);
    let mut config = Config::new(own, own, own, own);
    config.limits.bearers = 1000;
    config.forwarding_timeout = Duration::from_secs(7200);
    config.echo_interval = None;
    let start = Start {
        now: Instant::now(),
        wall: UNIX_EPOCH + Duration::from_secs(fixture.recording.stopped_at),
        restart_counter: 0,
        seed: [0; 32],
    };
    let records = state.iter().map(|(&key, value)| (key, value));
    Ok(Controller::restore_from(version, config, start, records)?)
}

/// Every record of a controller, as a compaction writes them.
pub fn export(controller: &mut Controller) -> State {
    let (mut effects, mut cursor) = (Effects::default(), Some(0));
    controller.take_effects(&mut effects);
    while let Some(from) = cursor {
        cursor = controller.export(from, 7);
    }
    controller.take_effects(&mut effects);
    let records = effects.records.iter();
    records
        .filter_map(|(key, value)| Some((key, value?.to_vec())))
        .collect()
}

#[test]
fn any_one_unreadable_record_costs_one_ue_at_most_and_leaves_nothing_dangling() -> Result<()> {
    for fixture in Fixture::by_version()?.iter().flatten() {
        let journal = Journal::parse(&fixture.journal);
        let sound = journal.state();
        let all = restore(fixture, journal.version, &sound)?
            .0
            .sessions(0, usize::MAX)
            .0;
        for &key in sound.keys() {
            let (mut state, place) = (sound.clone(), format!("{}, key {key:#x}", fixture.name));
            state.entry(key).or_default().push(0);
            let (mut controller, lost) = restore(fixture, journal.version, &state)?;
            assert_eq!(lost.iter().map(|it| it.key).collect::<Vec<_>>(), [key]);

            let kept = controller.sessions(0, usize::MAX).0;
            let changed = all.iter().filter(|session| !kept.contains(session));
            let mut ues: Vec<_> = changed.map(|session| session.s11_teid).collect();
            ues.dedup();
            assert!(ues.len() <= 1, "{place}: {ues:?}");

            let changes: Vec<_> = controller.initial_changes().collect();
            let has_tunnel = |teid| {
                changes
                    .iter()
                    .any(|it| matches!(it, Change::Set(set, _) if *set == teid))
            };
            for change in &changes {
                if let Change::SetClassifier(_, classifier) = change {
                    assert!(has_tunnel(classifier.default), "{place}: {classifier:?}");
                }
            }

            // With no peer answering, every procedure fails in the end.
            let end = Instant::now() + Duration::from_secs(600);
            while let Some(due) = controller.deadline().filter(|&due| due < end) {
                controller.tick(due);
                controller.take_effects(&mut Effects::default());
            }
            for session in controller.sessions(0, usize::MAX).0 {
                let is_stuck = matches!(
                    session.state,
                    SessionState::Creating | SessionState::Deleting
                );
                let has_unnamed_bearer = session.bearers.iter().any(|bearer| bearer.ebi.0 == 0);
                assert!(!is_stuck && !has_unnamed_bearer, "{place}: {session:?}");
            }
        }
    }
    Ok(())
}

#[test]
fn an_unreadable_ue_is_logged_counted_and_kept_aside_and_the_others_go_on() -> Result<()> {
    let fixture = Fixture::read("v1/sessions")?;
    let released = &fixture.recording.outcome;
    let victim = released
        .sessions
        .iter()
        .find(|it| it["state"] == "suspended");
    let teid = victim
        .and_then(|it| it["s11_teid"].as_u64())
        .context("no such UE")?;
    let (mut journal, key) = (Journal::parse(&fixture.journal), 3 << 56 | teid);
    let damaged = [&journal.state()[&key][..], b"?"].concat();
    journal.frames.push(vec![(key, damaged.clone())]);
    let mut peers = prepare(sgw_tests::sgw(), &journal.to_bytes())?;
    start_back_then(&mut peers, &fixture)?;

    let others: Vec<_> = released
        .sessions
        .iter()
        .filter(|it| it["s11_teid"] != teid)
        .cloned()
        .collect();
    assert_same_items("other sessions", &replay::sessions(&peers)?, &others);
    let status = peers.sgw.json("status")?;
    assert_eq!(status["restart_counter"], released.restart_counter);
    assert_eq!(status["store"]["unreadable_records"], 1);
    let log = peers.sgw.log();
    assert!(
        log.contains(&format!("Ue record {teid:#x}: 1 bytes follow its end")),
        "{log}"
    );
    let copy = fs::read(peers.sgw.state_dir().join("journal.unreadable"))?;
    assert_eq!(Journal::parse(&copy).state(), [(key, damaged)].into());

    peers.send(
        MME,
        MessageType::RELEASE_ACCESS_BEARERS_REQUEST,
        Teid(teid as u32),
        |_| (),
    )?;
    let response = peers.expect(MME, MessageType::RELEASE_ACCESS_BEARERS_RESPONSE)?;
    assert_eq!(response.cause(), Some(Cause::CONTEXT_NOT_FOUND));
    peers.kill();
    start_back_then(&mut peers, &fixture)?;
    assert_eq!(peers.sgw.counter("/store/unreadable_records")?, 0);
    Ok(())
}

#[test]
fn the_mme_is_told_of_a_connection_whose_breakout_record_is_unreadable() -> Result<()> {
    let fixture = Fixture::read("v1/embedded")?;
    let sessions = &fixture.recording.outcome.sessions;
    let victim = sessions
        .iter()
        .rfind(|it| it["apn"] == "local")
        .context("no breakout")?;
    let number = |teid: &serde_json::Value| teid.as_u64().context("no TEID");
    let mut journal = Journal::parse(&fixture.journal);
    journal.frames.push(vec![(
        0x8000_0001 << 32 | number(&victim["s5c_teid"])?,
        vec![0xff],
    )]);
    let mut peers = prepare(sgw_tests::sgw(), &journal.to_bytes())?;
    start_back_then(&mut peers, &fixture)?;

    let at_mme = Teid(number(&victim["mme"]["teid"])? as u32);
    let expected = [format!("{MME} Delete Bearer Request, TEID {at_mme}")].into();
    replay::finish(&mut peers, Some(&expected))?;
    let left = replay::sessions(&peers)?;
    assert_eq!(left.iter().filter(|it| it["apn"] == "local").count(), 1);
    Ok(())
}

#[test]
fn a_journal_of_mostly_unreadable_records_is_set_aside_and_raises_the_counter() -> Result<()> {
    let fixture = Fixture::read("v1/sessions")?;
    let mut journal = Journal::parse(&fixture.journal);
    let garbage = journal.state().into_keys().map(|key| (key, vec![0xff]));
    journal.frames.push(garbage.collect());
    let mut peers = prepare(sgw_tests::sgw(), &journal.to_bytes())?;
    start_back_then(&mut peers, &fixture)?;
    let (status, raised) = (
        peers.sgw.json("status")?,
        fixture.recording.outcome.restart_counter + 1,
    );
    assert_eq!(
        (&status["sessions"], &status["restart_counter"]),
        (&0.into(), &raised.into())
    );
    let aside = peers
        .sgw
        .state_dir()
        .join(format!("journal.set-aside-{raised}"));
    assert_eq!(fs::read(aside)?, journal.to_bytes());
    Ok(())
}

#[test]
fn state_of_a_later_version_is_refused_and_kept() -> Result<()> {
    let fixture = Fixture::read("v1/sessions")?;
    let mut journal = Journal::parse(&fixture.journal);
    journal.version = RECORD_VERSION + 1;
    let mut peers = prepare(sgw_tests::sgw(), &journal.to_bytes())?;
    let refusal = start_back_then(&mut peers, &fixture).expect_err("it is too new");
    assert!(
        refusal.to_string().contains("Run the sgw that wrote it"),
        "{refusal}"
    );
    assert_eq!(
        fs::read(peers.sgw.state_dir().join("journal"))?,
        journal.to_bytes()
    );
    Ok(())
}

#[test]
fn a_start_that_fails_leaves_the_state_to_the_released_binary() -> Result<()> {
    let fixture = Fixture::read("v1/sessions")?;
    let mut peers = prepare(sgw_tests::sgw(), &fixture.journal)?;
    let dir = peers.sgw.state_dir();
    // The datapath opens this port and looks for this interface after the state has been read.
    let port = peers.sgw.netns.udp((SGW, sgw::wire::gtpu::PORT))?;
    for (settings, port, why) in [
        ("", Some(port), "2152"),
        ("interface = 'nosuch'", None, "nosuch"),
    ] {
        let failure = peers.start(settings, &[]).expect_err(why);
        assert!(failure.to_string().contains(why), "{failure}");
        assert_eq!(fs::read(dir.join("journal"))?, fixture.journal);
        assert!(!dir.join("journal.new").exists());
        drop(port);
    }
    peers.sgw.binary = released_binary();
    start_back_then(&mut peers, &fixture)?;
    assert_same_items(
        "sessions",
        &replay::sessions(&peers)?,
        &fixture.recording.outcome.sessions,
    );
    Ok(())
}
