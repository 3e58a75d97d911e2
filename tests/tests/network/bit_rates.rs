//! `--enforce-bit-rates all` on relayed bearers.
//!
//! Most cases use 1 kbit/s, at which two packets of [`FULL`] size pass and the third is 10 s early.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use sgw::{
    datapath::XdpMode,
    lab::{Link, Tap, Veth, messages, wait_until},
    wire::{
        Teid, gtpu,
        gtpv2::{Ambr, BearerQos, Cause, Ebi, Fteid, InterfaceType, MessageType},
    },
};
use sgw_tests::rig::{Commands, Core, Datagram, Path, Relay, Session};

use crate::{bearers::local_core, site::Site};

in_both_modes!(
    both_paths_share_a_limit_that_survives_a_restart,
    a_datagram_in_fragments_passes_or_is_dropped_whole,
);

const FLAGS: &str = "--enforce-bit-rates all";
const FULL: usize = 1400;
const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;

/// The PGW changes the APN-AMBR of both directions, and a bearer's QoS.
fn update(nodes: &Core, ue: &Session, kbps: u32, qos: Option<(Ebi, BearerQos)>) -> Result<()> {
    let (kind, ebi) = (
        MessageType::UPDATE_BEARER_REQUEST,
        qos.map_or(Session::BEARER, |it| it.0),
    );
    let (uplink, downlink) = (kbps, kbps);
    let asked = nodes.pgw.begin(ue.s5c, kind, |it| {
        it.put(0, Ambr { uplink, downlink })
            .bearer(0, |it| _ = it.put(0, ebi).put_some(0, qos.map(|it| it.1)));
    })?;
    let request = nodes.mme.expect(kind)?;
    (nodes.mme).respond(&request, ue.control.teid, |it| {
        messages::verdict(it, ACCEPTED, [ebi])
    })?;
    asked.wait()?.accepted().map(drop)
}

/// Adds a dedicated bearer between the peers of `down`, and returns its downlink.
fn add_bearer<'a>(
    nodes: &Core,
    ue: &Session,
    down: Relay<'a>,
    ebi: Ebi,
    qci: u8,
) -> Result<Relay<'a>> {
    let (kind, remote) = (MessageType::CREATE_BEARER_REQUEST, Teid(ebi.0.into()));
    let pgw = Fteid::new(InterfaceType::S5U_PGW, remote, down.from.address);
    let enb = Fteid::new(InterfaceType::S1U_ENODEB, remote, down.to.address);
    let asked = nodes.pgw.begin(ue.s5c, kind, |it| {
        messages::create_bearer(it, Session::BEARER, qci, 5060, pgw)
    })?;
    let request = nodes.mme.expect(kind)?;
    let own = request
        .bearers()
        .find_map(|(_, it)| it.get(0))
        .context("no F-TEID")?;
    nodes.mme.respond(&request, ue.control.teid, |it| {
        messages::created_bearer(it.put(0, ACCEPTED), ebi, enb, own)
    })?;
    let response = asked.wait()?.accepted()?;
    let downlink = |(_, ies)| messages::find_fteid(ies, InterfaceType::S5U_SGW);
    let local = response
        .bearers()
        .find_map(downlink)
        .context("no F-TEID")?
        .teid;
    let relay = Relay {
        local,
        remote,
        ..down
    };
    relay.wait_for_path(Path::Xdp).map(|()| relay)
}

fn expect_policed(relay: Relay, sent: &Datagram) -> Result<()> {
    let before = relay.gateway.stats()?;
    relay.from.send(sent)?;
    relay.gateway.expect_drops(&before, "rate_limited", 1)?;
    assert_eq!(relay.to.unread()?, []);
    Ok(())
}

/// Uses up the burst of a tunnel at 1 kbit/s, half on each path, and finds both paths closed.
fn exhaust(relay: Relay) -> Result<()> {
    let whole = relay.packet(1, FULL);
    relay.carry(Path::Xdp, std::slice::from_ref(&whole))?;
    relay.carry(Path::Slow, &[whole.clone().fragmented()])?;
    expect_policed(relay, &whole)?;
    expect_policed(relay, &whole.fragmented())
}

fn both_paths_share_a_limit_that_survives_a_restart(mode: XdpMode) -> Result<()> {
    let mut site = Site::with(mode, FLAGS)?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v4(2)?, site.core.v4(2)?);
    let remote = Teid(7);
    let ue = nodes.create_session(9, Fteid::new(InterfaceType::S5U_PGW, remote, pgw.address))?;
    ue.modify(Fteid::new(InterfaceType::S1U_ENODEB, remote, enb.address))?;
    let (gateway, from, to, local) = (&site.gateway, &enb, &pgw, ue.uplink.teid);
    let up = Relay {
        gateway,
        from,
        to,
        local,
        remote,
    };
    let (from, to, local) = (&pgw, &enb, ue.downlink.teid);
    let down = Relay {
        from,
        to,
        local,
        ..up
    };
    for relay in [up, down] {
        relay.wait_for_path(Path::Xdp)?;
    }
    update(&nodes, &ue, 1, None)?;
    for relay in [up, down] {
        exhaust(relay)?;
    }
    let session = site.gateway.list("sessions")?.remove(0);
    assert_eq!(session["ambr_kbps"]["downlink"], 1);
    assert_eq!(session["tunnels"][1]["policer"]["dropped_packets"], 2);
    let imsi = session["imsi"].as_str().context("no IMSI")?;
    let text = site.gateway.sgw(&format!("sessions --imsi {imsi}"))?;
    for expected in [
        "1 kbit/s up, 1 kbit/s down; enforced",
        "the uplink of bearer 5 is at the APN-AMBR of 1 kbit/s",
        "has dropped 2 packets",
    ] {
        assert!(text.contains(expected), "{text}");
    }

    site.gateway.kill();
    site.gateway.start()?;
    let gateway = &site.gateway;
    let down = Relay {
        gateway,
        from,
        to,
        local,
        remote,
    };
    exhaust(down)?;
    update(&nodes, &ue, 100_000, None)?;
    (0..10).try_for_each(|number| down.deliver(&down.packet(number, FULL)).map(drop))
}

fn a_datagram_in_fragments_passes_or_is_dropped_whole(mode: XdpMode) -> Result<()> {
    let site = Site::with(mode, FLAGS)?;
    let nodes = local_core(&site)?;
    for (pgw, enb) in site.core.both()?.iter().zip(&site.access.both()?) {
        enb.unread()?;
        let (ue, _, down) = nodes.attach(&site.gateway, 9, (enb, pgw))?;
        down.wait_for_path(Path::Xdp)?;
        update(&nodes, &ue, 1, None)?;
        let large = Datagram {
            mtu: 1500,
            ..down.packet(1, 4000)
        };
        down.carry(Path::Xdp, std::slice::from_ref(&large))?;
        let (before, tap) = (site.gateway.stats()?, Tap::on(&enb.link)?);
        (0..3).try_for_each(|_| expect_policed(down, &large))?;
        // The marker arrives behind any fragment that has got through.
        let marker = pgw.datagram(gtpu::end_marker(down.local));
        down.deliver(&marker)?;
        assert!(tap.drain()?.iter().all(|frame| frame.bytes.len() < 200));
        assert_eq!(site.gateway.stats()?.passed_up, before.passed_up);
    }
    // No fragment was left to the kernel.
    let sockets = site.gateway.netns.run(|| {
        let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
        Ok(read("sockstat")? + &read("sockstat6")?)
    })?;
    assert!(
        sockets.contains("FRAG: inuse 0 ") && sockets.contains("FRAG6: inuse 0 "),
        "{sockets}"
    );
    Ok(())
}

#[test]
fn a_gbr_bearer_has_a_limit_of_its_own_and_the_others_share_one() -> Result<()> {
    let site = Site::with(XdpMode::Native, FLAGS)?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v4(2)?, site.core.v4(2)?);
    let (ue, _, default) = nodes.attach(&site.gateway, 9, (&enb, &pgw))?;
    let voice = add_bearer(&nodes, &ue, default, Ebi(6), 1)?;
    let other = add_bearer(&nodes, &ue, default, Ebi(7), 8)?;
    let qos = BearerQos {
        mbr_downlink: 1,
        ..messages::qos(1)
    };
    update(&nodes, &ue, 1, Some((Ebi(6), qos)))?;
    exhaust(other)?;
    expect_policed(default, &default.packet(1, 100))?;
    exhaust(voice)
}

#[test]
fn end_markers_and_the_buffer_of_a_ue_that_wakes_are_not_policed() -> Result<()> {
    let site = Site::with(XdpMode::Native, FLAGS)?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v4(2)?, site.core.v4(2)?);
    let (ue, _, old) = nodes.attach(&site.gateway, 9, (&enb, &pgw))?;
    old.wait_for_path(Path::Xdp)?;
    update(&nodes, &ue, 1, None)?;
    exhaust(old)?;
    let marker = pgw.datagram(gtpu::end_marker(old.local));
    old.deliver(&marker)?;
    old.deliver(&marker.clone().fragmented())?;
    let down = ue.switch(old, &enb)?;
    old.expect(&marker)?;
    expect_policed(down, &down.packet(1, FULL))?;

    let release = MessageType::RELEASE_ACCESS_BEARERS_REQUEST;
    nodes.mme.request(ue.control, release, |_| ())?.accepted()?;
    let held: Vec<_> = (0..50).map(|number| down.packet(number, FULL)).collect();
    held.iter().try_for_each(|packet| pgw.send(packet))?;
    wait_until("the packets to be buffered", || {
        Ok(site.gateway.stats()?.buffered_packets == 50)
    })?;
    let woken = ue.switch(down, &enb)?;
    held.iter()
        .try_for_each(|packet| woken.expect(packet).map(drop))
}

/// Only an upper bound holds on a busy machine. `SGW_FULL_COUNTS=1` measures the whole range, and
/// needs a quiet one.
#[test]
fn udp_at_twice_the_limit_is_held_to_it() -> Result<()> {
    let is_full = std::env::var_os("SGW_FULL_COUNTS").is_some();
    let (rates, window): (&[u32], _) = match is_full {
        true => (
            &[64, 1000, 12_200, 100_000, 750_000, 2_000_000],
            Duration::from_secs(4),
        ),
        false => (&[1000], Duration::from_millis(500)),
    };
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus: Vec<_> = (0..CpuSet::count())
        .filter(|&cpu| allowed.is_set(cpu) == Ok(true))
        .collect();
    let queues = 1 + *cpus.get(1).context("this test needs two CPUs")? as u32;
    let veth = Veth {
        queues,
        mtu: 3400,
        ..Veth::default()
    };
    let site = Site::on(XdpMode::Native, veth, FLAGS)?;
    site.core.far.give_each_cpu_its_queue(queues)?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v4(2)?, site.core.v4(2)?);
    let (ue, _, default) = nodes.attach(&site.gateway, 9, (&enb, &pgw))?;
    let bearers = [default, add_bearer(&nodes, &ue, default, Ebi(6), 8)?];
    for &kbps in rates {
        update(&nodes, &ue, kbps, None)?;
        let size = match kbps {
            ..=1000 => 100,
            1001..=100_000 => FULL,
            _ => 3300,
        };
        let limit = f64::from(kbps) * 125.0 / size as f64;
        for count in [1, 2] {
            let senders: Vec<_> = bearers.iter().zip(&cpus).take(count).collect();
            let load = Load {
                senders,
                size,
                rate: 2.0 * limit,
            };
            let [offered, passed] = load.measure(&enb.link, window)?;
            let share = passed.packets / passed.seconds / limit;
            let times = offered.packets / offered.seconds / limit;
            println!("{kbps} kbit/s, CPUs: {count}, offered {times:.2} times, passed {share:.4}");
            assert!(offered.packets > 0.0 && passed.packets > 0.0);
            // The burst and the time that may be made up come to 540 ms, and a clock tick to 10.
            assert!(passed.packets <= limit * (passed.seconds + 0.55) + 20.0);
            assert!(!is_full || (times > 1.5 && (0.98..=1.02).contains(&share)));
        }
    }
    Ok(())
}

/// Packets of one size at a total rate, with a CPU for each tunnel.
struct Load<'a> {
    senders: Vec<(&'a Relay<'a>, &'a usize)>,
    size: usize,
    rate: f64,
}

struct Count {
    packets: f64,
    seconds: f64,
}

impl Load<'_> {
    /// What was offered, and what reached `far` during `window` once the burst was used up.
    fn measure(&self, far: &Link, window: Duration) -> Result<[Count; 2]> {
        let (done, start) = (AtomicBool::new(false), Instant::now());
        thread::scope(|scope| {
            let send = |&(relay, &cpu)| {
                let done = &done;
                scope.spawn(move || self.send(relay, cpu, done))
            };
            let threads: Vec<_> = self.senders.iter().map(send).collect();
            let passed = far.netns.run(|| {
                thread::sleep(window / 4);
                let (start, before) = (Instant::now(), received()?);
                thread::sleep(window);
                let packets = received()? - before;
                Ok(Count {
                    packets,
                    seconds: start.elapsed().as_secs_f64(),
                })
            });
            done.store(true, Relaxed);
            let sent = threads
                .into_iter()
                .map(|it| it.join().expect("a sender panicked"));
            let packets = sent.sum::<Result<u64>>()? as f64;
            Ok([
                Count {
                    packets,
                    seconds: start.elapsed().as_secs_f64(),
                },
                passed?,
            ])
        })
    }

    fn send(&self, relay: &Relay, cpu: usize, done: &AtomicBool) -> Result<u64> {
        let mut only = CpuSet::new();
        only.set(cpu)?;
        sched_setaffinity(Pid::from_raw(0), &only)?;
        let (tap, frame) = (
            Tap::on(&relay.from.link)?,
            relay.packet(1, self.size).frames(0),
        );
        let (start, rate, mut sent) = (Instant::now(), self.rate / self.senders.len() as f64, 0);
        while !done.load(Relaxed) && start.elapsed() < Duration::from_secs(30) {
            let due = (start.elapsed().as_secs_f64() * rate) as u64;
            match due.saturating_sub(sent) {
                0 => thread::sleep(Duration::from_micros(200)),
                behind => {
                    sent += (0..behind.min(64))
                        .filter(|_| tap.send(&frame[0]).is_ok())
                        .count() as u64
                }
            }
        }
        Ok(sent)
    }
}

/// The packets that `eth0` of this thread's namespace has received.
fn received() -> Result<f64> {
    let devices = fs::read_to_string("/proc/thread-self/net/dev")?;
    let (_, counters) = devices.split_once("eth0:").context("no eth0")?;
    Ok(counters
        .split_whitespace()
        .nth(1)
        .context("no counter")?
        .parse()?)
}
