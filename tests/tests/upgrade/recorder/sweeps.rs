//! Sweeps, which remove the sessions of a lost peer. With few sessions a sweep ends in the batch in
//! which it began, but only one runs at a time: so these scenes begin several in one batch.

use sgw::lab::wait_until;

use super::*;

/// Two PGWs restart, and an MME deletes a set of connections.
pub fn restart() -> Result<Fixture> {
    let mut recorder = Recorder::start("t3 = '1h'\necho-interval = 'off'\n")?;
    let set = FqCsid::encode_one(MME2, 7);
    let put_set = |out: &mut Builder<'_>| _ = out.raw(IeType::FQ_CSID, 0, &set);
    for pgw in [PGW, PGW2, PGW3] {
        recorder.attach(MME, pgw)?;
    }
    let pdn = recorder.subscriber(MME2, PGW);
    recorder.create(pdn, &|_| (), put_set)?;

    recorder.peers.process()?.signal(Signal::SIGSTOP)?;
    let stat = format!("/proc/{}/stat", recorder.peers.process()?.id());
    wait_until("the gateway to stop", || {
        Ok(fs::read_to_string(&stat)?.contains(") T "))
    })?;
    for pgw in [PGW2, PGW3] {
        recorder.echo(pgw, Recovery(RECOVERY.0 + 1))?;
    }
    recorder.peers.send(
        MME2,
        Type::DELETE_PDN_CONNECTION_SET_REQUEST,
        Teid(0),
        put_set,
    )?;
    recorder.peers.process()?.signal(Signal::SIGCONT)?;
    recorder.finish("restart", &["Loss::Restart", "Loss::Sets"])
}

/// Two PGWs stop answering Echo, and are given up at the same moment.
pub fn silence() -> Result<Fixture> {
    let settings = "t3 = '1s'\nn3 = 0\necho-interval = '500ms'\npath-failure-timeout = '1ms'\n";
    let mut recorder = Recorder::start(settings)?;
    for pgw in [PGW, PGW2, PGW3] {
        recorder.attach(MME, pgw)?;
    }
    wait_until("two PGWs to be given up", || {
        while let Some((at, request)) = recorder.peers.receive_any() {
            if [MME, PGW].contains(&at) && request.kind() == Type::ECHO_REQUEST {
                recorder.peers.accept(at, &request)?;
            }
        }
        Ok(recorder.peers.sgw.counter("/control/sessions")? == 1)
    })?;
    // A replay must not give up the other peers while it lists the sessions.
    recorder.recording.settings = format!("{LONG_TIMERS}t3 = '1h'\necho-interval = 'off'\n");
    recorder.finish("silence", &["Loss::Silence"])
}
