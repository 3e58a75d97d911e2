//! The state directory: torn, damaged, full, and written by an earlier version.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
};

use sgw::{
    tunnel::Endpoint,
    wire::{
        Teid,
        gtpv2::{Cause, Ebi, MessageType},
    },
};
use sgw_tests::{extends, small_disk};

use super::*;

#[test]
fn the_files_are_private() -> Result<()> {
    let mut lab = started("")?;
    lab.attach()?;
    let dir = lab.sgw.state_dir();
    let files = fs::read_dir(&dir)?.flatten().map(|entry| entry.path());
    let paths: Vec<_> = files.chain([dir]).collect();
    assert!(paths.len() > 3);
    for path in paths {
        assert_eq!(path.metadata()?.permissions().mode() & 0o077, 0, "{path:?}");
    }
    Ok(())
}

#[test]
fn a_torn_last_record_costs_no_session() -> Result<()> {
    let mut lab = started("")?;
    let mut ue = busy_ue(&mut lab)?;
    let counter = restart_counter(&lab)?;
    lab.sgw.output("drain")?;
    lab.sgw.kill();
    let journal = File::options()
        .write(true)
        .open(lab.sgw.state_dir().join("journal"))?;
    journal.set_len(journal.metadata()?.len() - 3)?;
    lab.sgw.start()?;
    ue.x2(&lab.enb2)?;
    assert_eq!(restart_counter(&lab)?, counter);
    assert_has(&lab.sgw.log(), &["torn last record"]);
    lab.check()
}

#[test]
fn corrupt_state_is_set_aside_and_the_peers_learn_of_a_restart() -> Result<()> {
    let mut lab = started("")?;
    let journal = lab.sgw.state_dir().join("journal");
    let damages: [fn(&mut Vec<u8>); 3] = [|it| it[100] ^= 1, |it| it.fill(0x5a), Vec::clear];
    for damage in damages {
        let (ue, counter) = (lab.attach()?, restart_counter(&lab)?);
        lab.sgw.kill();
        let mut bytes = fs::read(&journal)?;
        damage(&mut bytes);
        fs::write(&journal, &bytes)?;
        lab.sgw.start()?;

        let raised = counter + 1;
        assert_eq!(restart_counter(&lab)?, raised);
        assert_eq!(
            fs::read(journal.with_extension(format!("set-aside-{raised}")))?,
            bytes
        );
        let news = ["cannot be trusted", &format!("raised to {raised}")];
        assert_has(&lab.sgw.log(), &news);
        assert_has(&lab.sgw.output("status")?, &news);
        assert!(list(&lab, "tunnels")?.is_empty());
        let answer = ue
            .context
            .request(MessageType::RELEASE_ACCESS_BEARERS_REQUEST, |_| {})?;
        assert_eq!(answer.cause(), Some(Cause::CONTEXT_NOT_FOUND));
    }
    Ok(())
}

/// Whether a peer that knows the counter `old` takes `new` for a restart (TS 23.007 clause 18).
fn is_ahead(new: u8, old: u8) -> bool {
    (1..128).contains(&new.wrapping_sub(old))
}

#[test]
fn after_a_wipe_the_counter_is_ahead_of_the_one_that_the_running_programs_hold() -> Result<()> {
    let mut lab = started("")?;
    let (dir, first) = (lab.sgw.state_dir(), restart_counter(&lab)?);
    // As far from the clock's counter as that of an old directory may be.
    for distance in [100, 200] {
        lab.sgw.kill();
        fs::remove_dir_all(&dir)?;
        fs::create_dir(&dir)?;
        File::create(dir.join(format!("restart-counter-{}", first.wrapping_add(distance))))?;
        lab.sgw.start()?;
        let old = restart_counter(&lab)?;
        lab.sgw.kill();
        fs::remove_dir_all(&dir)?;
        lab.sgw.start()?;
        assert_eq!(restart_counter(&lab)?, old.wrapping_add(1));
    }
    Ok(())
}

#[test]
fn after_a_wipe_with_nothing_left_in_the_kernel_the_counter_is_ahead_too() -> Result<()> {
    let mut lab = started("--detach-on-exit")?;
    let dir = lab.sgw.state_dir();
    for wipes_all in [true, true, false, false, false, true, true] {
        let old = restart_counter(&lab)?;
        assert!(lab.sgw.stop()?.success() && !has_xdp(&lab)?);
        match wipes_all {
            true => fs::remove_dir_all(&dir)?,
            false => fs::remove_file(dir.join("journal"))?,
        }
        lab.sgw.start()?;
        let new = restart_counter(&lab)?;
        assert!(is_ahead(new, old), "{new} after {old}");
    }
    Ok(())
}

/// Takes whatever room there is, and hands the UE over, until the gateway cannot store its state.
fn fill_disk(lab: &Lab, ue: &mut Ue) -> Result<()> {
    let mut filler = File::create(lab.sgw.state_dir().join("filler"))?;
    wait_until("the disk to fill up", || {
        for target in [&lab.enb2, &lab.enb1].repeat(20) {
            io::copy(&mut io::repeat(1), &mut filler).expect_err("the disk is small");
            ue.x2(target)?;
        }
        Ok(lab.sgw.json("status")?["store"]["healthy"] == false)
    })
}

#[test]
fn a_full_disk_stops_nothing_and_the_state_is_stored_again_once_there_is_room() -> Result<()> {
    let mut lab = prepared("")?;
    let _disk = small_disk(&lab.sgw.state_dir())?;
    lab.sgw.start()?;
    let (mut ue, counter) = (busy_ue(&mut lab)?, restart_counter(&lab)?);
    fill_disk(&lab, &mut ue)?;
    lab.attach()?;
    assert_has(&lab.sgw.log(), &["No space left"]);

    fs::remove_file(lab.sgw.state_dir().join("filler"))?;
    wait_until("the state to be stored", || {
        Ok(lab.sgw.json("status")?["store"]["healthy"] == true)
    })?;
    lab.sgw.restart()?;
    ue.x2(&lab.enb2)?;
    assert_eq!(
        (list(&lab, "sessions")?.len(), restart_counter(&lab)?),
        (2, counter)
    );
    lab.check()
}

#[test]
fn a_crash_on_a_full_disk_is_told_to_the_peers() -> Result<()> {
    let mut lab = prepared("")?;
    let _disk = small_disk(&lab.sgw.state_dir())?;
    lab.sgw.start()?;
    let (mut ue, counter) = (lab.attach()?, restart_counter(&lab)?);
    fill_disk(&lab, &mut ue)?;
    lab.sgw.kill();
    let mut filler = File::create(lab.sgw.state_dir().join("more"))?;
    io::copy(&mut io::repeat(1), &mut filler).expect_err("the disk is small");
    lab.sgw.start()?;
    assert_eq!(
        (list(&lab, "sessions")?.len(), restart_counter(&lab)?),
        (0, counter + 1)
    );
    lab.attach().map(drop)
}

#[test]
fn the_journal_is_compacted_under_signalling() -> Result<()> {
    let mut lab = started("--max-cached-responses 100")?;
    let mut ue = lab.attach()?;
    for _ in 0..10 {
        lab.add_bearer(&mut ue, Ue::FIRST, 1)?;
    }
    let _others = (0..300).map(|_| lab.attach()).collect::<Result<Vec<_>>>()?;
    for round in 0.. {
        for _ in 0..100 {
            ue.release()?;
            ue.service_request(&lab.enb1)?;
        }
        if lab.sgw.counter("/store/compactions")? > 0 {
            break;
        }
        assert!(round < 500, "the journal is never compacted");
    }
    assert!(lab.sgw.counter("/store/bytes")? < 2 << 20);
    let sessions = |lab: &Lab| {
        let mut sessions = stored_part(list(lab, "sessions")?);
        sessions.sort_by_key(|session| session["imsi"].to_string());
        anyhow::Ok(sessions)
    };
    let before = sessions(&lab)?;
    lab.sgw.restart()?;
    assert_eq!(sessions(&lab)?, before);
    Ok(())
}

/// Sessions without what the datapath adds to them.
fn stored_part(mut sessions: Vec<Value>) -> Vec<Value> {
    for session in sessions.iter_mut().filter_map(Value::as_object_mut) {
        session.remove("tunnels");
    }
    sessions
}

/// Every later version must pass this with the files as they are. `tests/upgrade` has more fixtures.
#[test]
fn state_of_the_first_version_is_restored() -> Result<()> {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/operations/fixture/v1");
    let expected: Value = serde_json::from_slice(&fs::read(fixture.join("expected.json"))?)?;
    let mut lab = prepared("")?;
    fs::create_dir(lab.sgw.state_dir())?;
    fs::copy(fixture.join("journal"), lab.sgw.state_dir().join("journal"))?;
    lab.sgw.start()?;

    assert_eq!(expected["restart_counter"], restart_counter(&lab)?);
    assert_eq!(expected["tunnels"], list(&lab, "tunnels")?.len());
    let old_sessions = expected["sessions"].as_array().context("no sessions")?;
    let sessions = list(&lab, "sessions")?;
    assert_eq!(sessions.len(), old_sessions.len());
    for old in old_sessions {
        let same = |it: &&Value| it["s5c_teid"] == old["s5c_teid"];
        let restored = sessions.iter().find(same).context("a session is lost")?;
        assert!(extends(restored, old), "{restored} was {old}");
        let to = Endpoint {
            address: lab.access.address,
            teid: serde_json::from_value::<Teid>(old["s11_teid"].clone())?,
        };
        let ebi = serde_json::from_value::<u8>(old["default_ebi"].clone())?;
        let answer = lab
            .mme
            .peer
            .request(to, MessageType::DELETE_SESSION_REQUEST, |request| {
                request.put(0, Ebi(ebi));
            });
        assert_eq!(old["mme"]["teid"], answer?.accepted()?.header.teid.0);
    }
    Ok(())
}
