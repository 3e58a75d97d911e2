//! Starts a binary from a fixture, and lets its peers finish whatever was pending.

use std::{
    collections::BTreeSet,
    fs,
    path::Path,
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use sgw::{
    control::{RECORD_VERSION, stored},
    lab::{Received, wait_until},
    wire::{
        diameter,
        gtpv2::MessageType,
        pmip::{self, Lifetime},
    },
};

use crate::{
    assert_same_items,
    fixture::{Fixture, Outcome, hex, unhex},
    journal::Journal,
    peers::Peers,
};

/// How long the gateway was down, by its clock. A Proxy Binding Update is repeated after 32 s.
const DOWNTIME_SECONDS: u64 = 33;
/// The dynamic linker expands `$LIB`.
const LIBFAKETIME: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";

/// Starts the gateway from its state directory, with its wall clock set back to the recording.
/// Otherwise every stored procedure, cached response and binding would have expired long ago.
pub fn start_back_then(peers: &mut Peers, fixture: &Fixture) -> Result<()> {
    let then = fixture.recording.stopped_at + DOWNTIME_SECONDS;
    let offset = then as i64 - UNIX_EPOCH.elapsed()?.as_secs() as i64;
    let environment = [
        ("LD_PRELOAD", LIBFAKETIME.into()),
        ("FAKETIME", format!("{offset:+}")),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ];
    peers.start(&fixture.recording.settings, &environment)?;
    ensure!(
        !peers.sgw.log().contains("LD_PRELOAD"),
        "libfaketime is missing: install the package faketime, or run `cargo xtask test`"
    );
    Ok(())
}

/// A gateway that is yet to be started, with `journal` in its state directory.
pub fn prepare(binary: &Path, journal: &[u8]) -> Result<Peers> {
    let peers = Peers::new(binary)?;
    fs::create_dir(peers.sgw.state_dir())?;
    fs::write(peers.sgw.state_dir().join("journal"), journal)?;
    Ok(peers)
}

/// The sessions, without what the datapath adds to them.
pub fn sessions(peers: &Peers) -> Result<Vec<Value>> {
    let mut sessions = peers.sgw.list("sessions")?;
    for session in sessions.iter_mut().filter_map(Value::as_object_mut) {
        session.remove("tunnels");
    }
    Ok(sessions)
}

fn pick(item: &Value, fields: &[&str]) -> Value {
    let field = |&name: &&str| (name.to_owned(), item[name].clone());
    Value::Object(fields.iter().map(field).collect())
}

/// What the commands list, as far as it follows from the stored state.
fn listings(peers: &Peers) -> Result<Outcome> {
    // Stored sweeps run at once, ahead of the second command at the latest.
    for _ in 0..2 {
        peers.sgw.json("status")?;
    }
    let status = peers.sgw.json("status")?;
    let tunnel = ["teid", "local", "role", "imsi", "ebi", "action", "remote"];
    let peer = ["address", "role", "restart_counter", "restarts", "sessions"];
    let control_plane = peers.sgw.json("peers")?["control_plane"].take();
    let control_plane = control_plane.as_array().context("no peers")?;
    Ok(Outcome {
        restart_counter: status["restart_counter"].as_u64().context("no counter")?,
        state: status["state"].as_str().context("no state")?.into(),
        sessions: sessions(peers)?,
        tunnels: peers
            .sgw
            .list("tunnels")?
            .iter()
            .map(|it| pick(it, &tunnel))
            .collect(),
        peers: control_plane.iter().map(|it| pick(it, &peer)).collect(),
        ..Outcome::default()
    })
}

/// A response is known by its request's sequence number. Our own sequence numbers may differ.
fn describe(to: std::net::IpAddr, message: &Received) -> String {
    let (kind, header) = (message.kind(), message.header);
    let start = format!("{to} {kind}, TEID {}", header.teid);
    match message.cause().filter(|_| kind.is_response()) {
        Some(cause) => format!(
            "{start}, sequence {:#x}: cause {}",
            header.sequence.0, cause.0
        ),
        None => start,
    }
}

/// Accepts every request that has come for any peer, and notes each message but for keep-alives.
pub fn serve(peers: &mut Peers, messages: &mut BTreeSet<String>) -> Result<()> {
    while let Some((at, message)) = peers.receive_any() {
        if !message.kind().is_response() {
            peers.accept(at, &message)?;
        }
        if message.kind() != MessageType::ECHO_REQUEST {
            messages.insert(describe(at, &message));
        }
    }
    while let Some(bytes) = peers.lma_receive() {
        peers.lma_accept(&bytes, Lifetime(u16::MAX))?;
        let pmip::Message { header, options } = pmip::Message::parse(&bytes)?;
        if let pmip::Header::Update { lifetime, .. } = header {
            let nai = String::from_utf8_lossy(options.nai.unwrap_or_default());
            let handoff = options.handoff.context("no Handoff Indicator")?.0;
            messages.insert(format!(
                "LMA update of {nai}, handoff {handoff}, lifetime {}",
                lifetime.0
            ));
        }
    }
    while let Some(bytes) = peers.pcrf_receive()? {
        peers.pcrf_accept(&bytes, |_| ())?;
        let request = diameter::Message::parse(&bytes)?;
        if let Some(session) = request.text(diameter::Avp::SESSION_ID) {
            let events: Vec<_> = request.numbers(diameter::Avp::EVENT_TRIGGER).collect();
            let reports = request.groups(diameter::Avp::QOS_RULE_REPORT);
            let failures: Vec<_> = reports
                .filter_map(|it| it.number(diameter::Avp::RULE_FAILURE_CODE))
                .collect();
            let kind = request.number(diameter::Avp::CC_REQUEST_TYPE).unwrap_or(0);
            messages.insert(format!(
                "PCRF request {kind} of {session}, events {events:?}, failures {failures:?}"
            ));
        }
    }
    Ok(())
}

/// Serves until the gateway has nothing pending, and has sent all of `expected` or else has been
/// silent for a while. Returns what it sent.
pub fn finish(peers: &mut Peers, expected: Option<&BTreeSet<String>>) -> Result<BTreeSet<String>> {
    const SILENCE: Duration = Duration::from_secs(2);
    let (mut messages, mut last_message) = (BTreeSet::new(), Instant::now());
    let finished = wait_until("the procedures to finish", || {
        let known = messages.len();
        serve(peers, &mut messages)?;
        if messages.len() > known {
            last_message = Instant::now();
        }
        let is_done = expected.map_or(last_message.elapsed() > SILENCE, |it| {
            it.is_subset(&messages)
        });
        Ok(is_done && peers.sgw.counter("/control/pending_transactions")? == 0)
    });
    let missing: Vec<_> = expected
        .iter()
        .flat_map(|it| it.difference(&messages))
        .collect();
    let finished = finished.with_context(|| format!("not sent: {missing:#?}\nsent: {messages:#?}"));
    finished.map_err(|error| peers.sgw.explain(error))?;
    Ok(messages)
}

/// Sends answered requests again. Each must get the response that it got before the stop.
fn repeat_requests(peers: &Peers, fixture: &Fixture) -> Result<()> {
    for exchange in &fixture.recording.answered {
        peers.send_bytes(exchange.peer, &unhex(&exchange.request))?;
        let kind = MessageType(unhex(&exchange.response)[1]);
        let response = peers.expect(exchange.peer, kind)?;
        assert_eq!(hex(response.message().bytes()), exchange.response);
    }
    Ok(())
}

/// What a started gateway does with the fixture. `expected` only tells when it is done.
pub fn run(peers: &mut Peers, fixture: &Fixture, expected: Option<&Outcome>) -> Result<Outcome> {
    let mut outcome = listings(peers)?;
    outcome.messages = finish(peers, expected.map(|it| &it.messages))?;
    repeat_requests(peers, fixture)?;
    outcome.final_sessions = sessions(peers)?;
    Ok(outcome)
}

fn assert_as_released(new: &Outcome, old: &Outcome) {
    let status = |it: &Outcome| json!([it.restart_counter, it.state]);
    assert_eq!(status(new), status(old));
    assert_same_items("restored sessions", &new.sessions, &old.sessions);
    assert_same_items("restored tunnels", &new.tunnels, &old.tunnels);
    assert_same_items("restored peers", &new.peers, &old.peers);
    assert_same_items("final sessions", &new.final_sessions, &old.final_sessions);
}

/// Replays every fixture in the binary under test, after `starts - 1` starts that are killed.
fn replay_all(starts: usize) -> Result<()> {
    for fixture in Fixture::by_version()?.iter().flatten() {
        println!("replaying {}", fixture.name);
        let mut peers = prepare(sgw_tests::sgw(), &fixture.journal)?;
        for _ in 0..starts {
            peers.kill();
            start_back_then(&mut peers, fixture)?;
        }
        let released = &fixture.recording.outcome;
        assert_as_released(&run(&mut peers, fixture, Some(released))?, released);
        assert_eq!(peers.sgw.counter("/store/unreadable_records")?, 0);
        peers.kill();
        let journal = fs::read(peers.sgw.state_dir().join("journal"))?;
        assert_eq!(Journal::parse(&journal).version, RECORD_VERSION);
    }
    Ok(())
}

#[test]
fn released_state_is_restored_and_its_procedures_finish_as_they_did_in_the_release() -> Result<()> {
    replay_all(1)
}

#[test]
fn so_it_is_from_the_converted_journal_after_a_crash() -> Result<()> {
    replay_all(2)
}

/// The converted journal is written from the stored types, and later records from memory. This
/// checks, at each point where the recorded gateway could have crashed, that the two agree: so no
/// field is lost or changed on its way through memory.
#[test]
fn every_released_record_passes_through_memory_unchanged() -> Result<()> {
    /// A restore changes the gateway's own record, and drops expired responses.
    const CHANGED: [&str; 2] = ["Record::Node", "Record::Responses"];
    for fixture in Fixture::by_version()?.iter().flatten() {
        let journal = Journal::parse(&fixture.journal);
        for frames in 0..=journal.frames.len() {
            let state = journal.state_after(frames);
            let (mut controller, _) = crate::damage::restore(fixture, journal.version, &state)?;
            let exported = crate::damage::export(&mut controller);
            for (&key, value) in &state {
                if journal.usage(key, value).is_disjoint(&CHANGED.into()) {
                    let migrated = stored::migrate(journal.version, key, value)?;
                    let place = format!("{}, frame {frames}, key {key:#x}", fixture.name);
                    assert_eq!(
                        exported.get(&key).map(|it| hex(it)),
                        Some(hex(&migrated)),
                        "{place}"
                    );
                }
            }
        }
    }
    Ok(())
}
