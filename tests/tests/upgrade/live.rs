//! The binary under test takes over from a running gateway, under traffic.

use std::{
    collections::BTreeSet,
    io::{Read, Write},
    net::TcpStream,
    os::fd::AsFd,
    path::Path,
    process::Command,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
};

use anyhow::{Context, Result};
use aya::{
    maps::{MapData, MapInfo},
    programs::loaded_programs,
};
use serde_json::Value;
use sgw::lab::{Lab, Setup, Ue, wait_until};

use crate::{assert_same_items, released_binary};

const METRICS: &str = "127.0.0.1:9090";

fn lab_of(binary: &Path, setup: Setup) -> Result<Lab> {
    sgw_tests::require_root();
    Lab::start(
        binary,
        setup.flags(&format!("--max-bearers 1000 --metrics {METRICS}")),
    )
}

/// A UE with two bearers whose traffic needs no process: XDP knows the way to every peer.
pub fn busy_ue(lab: &mut Lab) -> Result<Ue> {
    let mut ue = lab.attach()?;
    lab.add_bearer(&mut ue, Ue::FIRST, 1)?;
    ue.start_traffic();
    for target in [&lab.enb2, &lab.enb1] {
        ue.x2(target)?;
        lab.traffic.flow()?;
    }
    wait_until("the slow path to fall idle", || {
        let before = lab.sgw.counter("/datapath/slow_packets")?;
        lab.traffic.flow()?;
        Ok(lab.sgw.counter("/datapath/slow_packets")? == before)
    })?;
    Ok(ue)
}

/// The sessions of the UEs that stay where they are.
fn sessions_but(lab: &Lab, moving: &Ue) -> Result<Vec<Value>> {
    let moving = moving.imsi.context("no IMSI")?.to_string();
    let mut sessions = lab.sgw.list("sessions")?;
    sessions.retain(|session| session["imsi"] != moving);
    for session in sessions.iter_mut().filter_map(Value::as_object_mut) {
        session.remove("tunnels");
    }
    Ok(sessions)
}

/// Ends the release with `end` and starts the binary under test, while one UE hands over all the
/// time, another carries traffic in its cell, and a third is idle.
fn upgrade(setup: Setup, end: fn(&mut sgw::lab::Gateway) -> Result<()>) -> Result<()> {
    let mut lab = lab_of(&released_binary(), setup)?;
    let (mut moving, mut staying) = (busy_ue(&mut lab)?, busy_ue(&mut lab)?);
    let mut idle = lab.attach()?;
    idle.release()?;
    let sessions = sessions_but(&lab, &moving)?;
    let counter = lab.sgw.json("status")?["restart_counter"].take();
    let forwarded = lab.sgw.counter("/datapath/xdp_packets")?;

    let (rounds, done) = (AtomicU32::new(0), AtomicBool::new(false));
    let upgraded = thread::scope(|scope| {
        let handovers = scope.spawn(|| {
            while !done.load(Relaxed) {
                moving.x2(&lab.enb2).and_then(|()| moving.x2(&lab.enb1))?;
                rounds.fetch_add(1, Relaxed);
            }
            anyhow::Ok(())
        });
        let some_handovers = || {
            let seen = rounds.load(Relaxed);
            wait_until("handovers", || Ok(rounds.load(Relaxed) > seen + 2))
        };
        let mut steps = || {
            some_handovers()?;
            end(&mut lab.sgw)?;
            lab.sgw.binary = sgw_tests::sgw().into();
            // The release stored no rates, so this must cost its sessions no packet.
            lab.sgw.args.push("--enforce-bit-rates=all".into());
            lab.sgw.start()?;
            some_handovers()
        };
        let outcome = steps();
        done.store(true, Relaxed);
        handovers.join().expect("a handover panicked").and(outcome)
    });
    upgraded.map_err(|error| lab.sgw.explain(error))?;

    let status = lab.sgw.json("status")?;
    assert_eq!(status["datapath"]["took_over"], true);
    assert_eq!(status["restart_counter"], counter);
    assert!(lab.sgw.counter("/datapath/xdp_packets")? > forwarded);
    let kept = sessions_but(&lab, &moving)?;
    assert_same_items("sessions", &kept, &sessions);
    assert!(kept.iter().all(|it| it["ambr_kbps"].is_null()), "{kept:?}");

    idle.service_request(&lab.enb2)?;
    idle.start_traffic();
    staying.x2(&lab.enb2)?;
    lab.traffic.flow()?;
    lab.sgw.restart()?;
    staying.x2(&lab.enb1)?;
    lab.traffic.flow()?;
    lab.check()?;
    for ue in [&mut moving, &mut staying, &mut idle] {
        ue.detach()?;
    }
    assert_eq!(
        (lab.sgw.list("sessions")?.len(), lab.pgw.session_count()),
        (0, 0)
    );
    Ok(())
}

#[test]
fn an_upgrade_from_the_release_loses_no_packet_and_no_session() -> Result<()> {
    upgrade(Setup::default().native(), |sgw| sgw.stop().map(drop))
}

#[test]
fn nor_does_one_after_a_crash_of_the_release_in_generic_mode_over_ipv6() -> Result<()> {
    upgrade(Setup::default().generic().ipv6(), |sgw| {
        sgw.kill();
        Ok(())
    })
}

/// Makes the running XDP programs claim a layout of their maps that no binary knows.
fn falsify_layout(lab: &Lab) -> Result<()> {
    let link = lab.sgw.netns.ip("link show access")?;
    let mut words = link.split_whitespace().skip_while(|&word| word != "id");
    let id: u32 = words.nth(1).context("no XDP program")?.parse()?;
    let program = loaded_programs().flatten().find(|it| it.id() == id);
    let mut maps = program
        .context("no such program")?
        .map_ids()?
        .into_iter()
        .flatten();
    let is_meta = |&id: &u32| MapInfo::from_id(id).is_ok_and(|it| it.name() == b"SGW_META");
    let meta = MapData::from_id(maps.find(is_meta).context("no SGW_META")?)?;
    let start = memmap2::MmapOptions::new()
        .len(8)
        .map_raw(&meta.fd().as_fd())?;
    // SAFETY: the mapping is aligned and 8 bytes long. In every layout they are its number.
    unsafe { start.as_mut_ptr().cast::<u64>().write_volatile(1000) };
    Ok(())
}

#[test]
fn a_takeover_from_an_unknown_layout_loses_only_the_counters() -> Result<()> {
    let mut lab = lab_of(sgw_tests::sgw(), Setup::default())?;
    let mut ue = busy_ue(&mut lab)?;
    let markers = |lab: &Lab| {
        let by = |path| lab.sgw.counter(&format!("/datapath/{path}_end_markers"));
        anyhow::Ok(by("xdp")? + by("slow")?)
    };
    lab.sgw.restart()?;
    assert_eq!(markers(&lab)?, 4, "a known layout keeps the counters");

    lab.sgw.kill();
    falsify_layout(&lab)?;
    lab.traffic.flow()?;
    lab.sgw.start()?;
    assert_eq!(lab.sgw.json("status")?["datapath"]["took_over"], true);
    assert_eq!(markers(&lab)?, 0);
    ue.x2(&lab.enb2)?;
    lab.traffic.flow()?;
    lab.check()?;

    lab.sgw.kill();
    falsify_layout(&lab)?;
    lab.sgw.output("detach")?;
    assert!(!lab.sgw.netns.ip("link show")?.contains("xdp"));
    Ok(())
}

/// Adds the path of every field below `value`, with the type of what it holds.
fn add_fields(names: &mut BTreeSet<String>, path: &str, value: &Value) {
    let kind = match value {
        Value::Object(fields) => {
            let add = |(name, value)| add_fields(names, &format!("{path}.{name}"), value);
            return fields.iter().for_each(add);
        }
        Value::Array(items) => return items.iter().for_each(|it| add_fields(names, path, it)),
        Value::Null => "",
        Value::Bool(_) => ": boolean",
        Value::Number(_) => ": number",
        Value::String(_) => ": string",
    };
    names.extend([path.to_owned(), format!("{path}{kind}")]);
}

/// Every name that a script can rely on: flags, JSON fields, and metrics with type and labels.
fn interface_of(binary: &Path) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    let commands = "run status sessions tunnels peers stats top trace drain detach doctor \
                    check-config demo bench tunnel,add tunnel,switch tunnel,delete";
    for command in commands.split(' ') {
        let help = Command::new(binary)
            .args(command.split(','))
            .arg("--help")
            .output()?;
        let help = String::from_utf8(help.stdout)?;
        let options = help
            .lines()
            .filter(|line| line.trim_start().starts_with('-'));
        let flags =
            options.filter_map(|line| line.split([' ', '[', '.']).find(|it| it.starts_with("--")));
        names.extend(flags.map(|flag| format!("sgw {command} {flag}")));
    }

    let mut lab = lab_of(binary, Setup::default())?;
    busy_ue(&mut lab)?.stop_traffic()?;
    for command in [
        "status",
        "sessions",
        "tunnels",
        "peers",
        "stats",
        "top --count 1",
    ] {
        add_fields(&mut names, command, &lab.sgw.json(command)?);
    }
    let mut stream = lab.sgw.netns.run(|| Ok(TcpStream::connect(METRICS)?))?;
    let mut response = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    for line in response.lines() {
        if line.starts_with("# TYPE") || line.starts_with("Content-Type") {
            names.insert(line.into());
        } else if line.starts_with("sgw_") && !line.starts_with("sgw_build_info") {
            names.extend(line.rsplit_once(' ').map(|(series, _value)| series.into()));
        }
    }
    Ok(names)
}

#[test]
fn every_flag_json_field_and_metric_of_the_release_is_still_there() -> Result<()> {
    let (released, now) = (
        interface_of(&released_binary())?,
        interface_of(sgw_tests::sgw())?,
    );
    for sample in [
        "sgw run --report-wait",
        "sessions.bearers.enodeb.teid: number",
        "# TYPE sgw_handovers_total counter",
        "sgw_forwarded_packets_total{path=\"xdp\"}",
    ] {
        assert!(
            released.contains(sample),
            "{sample} is not in {released:#?}"
        );
    }
    let gone: Vec<_> = released.difference(&now).collect();
    assert!(gone.is_empty(), "{gone:#?}");
    Ok(())
}
