//! The loaded XDP object, a frame at a time: a frame in, a verdict, and the whole frame out.

mod decapsulation;
mod frames;
mod headers;
mod policer;
mod refusals;
mod relay;

use std::{collections::BTreeMap, net::IpAddr, sync::atomic::Ordering::SeqCst};

use aya::{
    maps::DevMap,
    programs::{TestRun, TestRunOptions, Xdp},
};
use frames::{Outer, normalised};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use sgw_common::{Action, Counters, DropReason, Hop, Route, Slot, SlowReason};
use sgw_wire::Teid;

use crate::{
    Settings,
    maps::{Maps, monotonic_now},
    object::Object,
    peers::{write_addresses, write_hop},
};

/// The tunnel that every test has, and where it leads.
const LOCAL: Teid = Teid(0x5a5a_1007);
const REMOTE: Teid = Teid(0xfeed_0042);

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Sent(Vec<u8>),
    Dropped(DropReason),
    PassedUp(SlowReason),
    /// Passed to the kernel, and not counted.
    Kernel,
    /// Dropped, and not counted.
    Consumed,
}

struct Rig {
    object: Object,
    maps: Maps,
    cpus: Vec<usize>,
    /// The most bytes of a frame that lie in its linear part, if not a page's worth.
    linear: Option<u32>,
}

impl Rig {
    fn new(change: impl FnOnce(&mut Settings)) -> Self {
        let root = nix::unistd::geteuid().is_root();
        assert!(
            root,
            "loading XDP programs needs root: run `cargo xtask test`"
        );
        let s1u = [ip("10.1.0.1"), ip("fd01::1")].into_iter().collect();
        let s5u = [ip("10.2.0.1"), ip("fd02::1")].into_iter().collect();
        let mut settings = Settings::new("/nonexistent".into(), s1u, s5u);
        settings.max_bearers = 16;
        change(&mut settings);
        let mut object = Object::load(&settings, 1, false).unwrap();
        object.program("sgw").unwrap();
        object.program("sgw_marker").unwrap();
        // A test run sends nothing, so any device will do.
        object
            .take::<DevMap<_>>("SGW_PORTS")
            .unwrap()
            .set(0, 1, None, 0)
            .unwrap();
        let maps = object.maps().unwrap();
        maps.set_guarded(false);
        crate::admission::Admission::new(&mut object, &maps, &settings).unwrap();
        maps.meta()
            .alive_until
            .store(monotonic_now() + 600_000_000_000, SeqCst);
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
        let cpus = (0..CpuSet::count())
            .filter(|cpu| allowed.is_set(*cpu) == Ok(true))
            .collect();
        let rig = Self {
            object,
            maps,
            cpus,
            linear: None,
        };
        rig.move_to(0);
        rig
    }

    /// With the tunnel forwarding to `out`.
    fn relay(out: &Outer, change: impl FnOnce(&mut Settings)) -> Self {
        let rig = Self::new(change);
        rig.set(
            LOCAL,
            Route::new(Action::Forward, rig.peer(1, out), REMOTE.0),
        );
        rig
    }

    /// Runs what follows on the CPU with this position among ours.
    fn move_to(&self, position: usize) {
        let mut only = CpuSet::new();
        only.set(*self.cpus.get(position).expect("this test needs two CPUs"))
            .unwrap();
        sched_setaffinity(Pid::from_raw(0), &only).unwrap();
    }

    fn peer(&self, index: u16, out: &Outer) -> u16 {
        let peer = &self.maps.peers[usize::from(index)];
        write_addresses(peer, Some(out.from), out.to);
        peer.udp_ports.reset(out.ports.0 != sgw_wire::gtpu::PORT);
        peer.udp_ports.set_destination(out.ports.1);
        write_hop(peer, Ok(out.hop()));
        index
    }

    fn set_hop(&self, hop: Result<Hop, SlowReason>) {
        write_hop(&self.maps.peers[1], hop);
    }

    fn set(&self, teid: Teid, route: Route) {
        self.maps.slot(teid).tag.store(teid.0.into(), SeqCst);
        self.maps.slot(teid).route.store(route.0, SeqCst);
    }

    fn slot(&self) -> &Slot {
        self.maps.slot(LOCAL)
    }

    /// The first packet of a tunnel makes this CPU its owner, so the second may take a narrower
    /// shape. Both must come to the same.
    #[track_caller]
    fn run(&self, frame: &[u8]) -> Verdict {
        let verdicts = [(); 2].map(|()| {
            let verdict = self.run_once("sgw", frame);
            self.maps
                .slots
                .iter()
                .for_each(|slot| _ = slot.tag.fetch_and(!sgw_common::Tag::PUNTED, SeqCst));
            verdict
        });
        let [first, second] = verdicts;
        assert_eq!(first, second);
        second
    }

    #[track_caller]
    fn run_once(&self, program: &str, frame: &[u8]) -> Verdict {
        let program: &Xdp = self.object.0.program(program).unwrap().try_into().unwrap();
        let (before, mut out) = (self.reasons(), vec![0; frame.len() + 256]);
        // The second word of an `xdp_md` is the end of the linear part.
        let context = (self.linear).map(|most| [0, most.min(frame.len() as u32), 0, 0, 0, 0]);
        let options = TestRunOptions {
            ctx_in: context.as_ref().map(bytemuck::bytes_of),
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..TestRunOptions::new()
        };
        let result = program.test_run(options);
        let result = result.expect("the test run failed; a short linear part needs Linux 6.18");
        out.truncate(result.data_size_out as usize);
        let mut counted = self
            .reasons()
            .into_iter()
            .filter(|(key, count)| before[key] != *count);
        let reason = counted.next().map(|(key, _)| key);
        assert_eq!(counted.next(), None, "one packet was counted twice");
        if result.return_value == 2 {
            assert_eq!(out, frame, "a frame that goes up must be untouched");
        }
        match (result.return_value, reason) {
            (4, None) => Verdict::Sent(normalised(&out)),
            (2, None) => Verdict::Kernel,
            (1, None) => Verdict::Consumed,
            (1, Some((true, i))) => Verdict::Dropped(DropReason::ALL[i]),
            (1 | 2, Some((false, i))) => Verdict::PassedUp(SlowReason::ALL[i]),
            other => panic!("action and reason do not agree: {other:?}"),
        }
    }

    /// By whether it is a drop, and its number.
    fn reasons(&self) -> BTreeMap<(bool, usize), u64> {
        let drops =
            (0..DropReason::ALL.len()).map(|i| ((true, i), self.total(|row| &row.drops[i])));
        let slow =
            (0..SlowReason::ALL.len()).map(|i| ((false, i), self.total(|row| &row.passed_up[i])));
        drops.chain(slow).collect()
    }

    fn total(&self, pick: impl Fn(&Counters) -> &std::sync::atomic::AtomicU64) -> u64 {
        self.maps
            .cpus()
            .iter()
            .map(|row| pick(row).load(SeqCst))
            .sum()
    }
}
