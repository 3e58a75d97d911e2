//! Under full load a handover loses no packet, and none follows its End Marker.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, available_parallelism},
    time::{Duration, Instant},
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use crate::{assert_all_arrived, bench, report, rows};

/// Runs `work` while a thread keeps taking the traffic's CPU. Packets then wait in its queues for
/// long enough that a careless marker is sure to pass some.
fn with_interruptions<T>(work: impl FnOnce() -> T) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let (me, mut only) = (Pid::from_raw(0), CpuSet::new());
            let allowed = sched_getaffinity(me).unwrap();
            let last = (0..CpuSet::count()).rfind(|&cpu| allowed.is_set(cpu).unwrap());
            only.set(last.unwrap()).unwrap();
            sched_setaffinity(me, &only).unwrap();
            while !done.load(Relaxed) {
                let start = Instant::now();
                while start.elapsed() < Duration::from_millis(2) {}
                thread::sleep(Duration::from_millis(6));
            }
        });
        let _done = Done(&done);
        work()
    })
}

/// The same checker watches three runs: with End Markers from a socket, and with the gateway's own
/// while a bearer's packets are on one CPU, and on two.
#[test]
fn no_packet_is_lost_or_late_in_10_000_handovers_unless_the_markers_are_naive() {
    let cpus = available_parallelism().unwrap().get();
    assert!(
        cpus > 1,
        "this test needs two CPUs, for traffic and controller to race"
    );
    let words = "--only order --handovers 10000 --naive-markers --xdp-mode native";
    let report = with_interruptions(|| report(&mut bench(words)));
    let [naive, one_cpu, two_cpus] = rows(&report["handovers_under_load"]) else {
        panic!("expected three runs: {report}");
    };
    for run in [naive, one_cpu, two_cpus] {
        assert_all_arrived(run);
        assert_eq!(run["counted"], run["sent"], "{run}");
        assert_eq!(run["bearers"], 16);
        assert_eq!(run["handovers"], 10_000, "{run}");
    }
    assert_eq!(naive["naive_markers"], true);
    assert!(naive["late"].as_u64() > Some(0), "{naive}");
    for (run, cores) in [(one_cpu, 1), (two_cpus, 2)] {
        assert_eq!(run["cores"], cores);
        assert_eq!(run["late"], 0, "{run}");
    }
}

#[test]
fn threaded_napi_keeps_the_order_too() {
    let report = report(&mut bench("--only order,threaded-napi --handovers 1000"));
    let mut runs = rows(&report["handovers_under_load"]).iter();
    let run = runs.find(|run| run["threaded_napi"] == true);
    let run = run.unwrap_or_else(|| panic!("the row is missing: {}", report["notes"]));
    assert_all_arrived(run);
    assert_eq!(run["counted"], run["sent"], "{run}");
    assert_eq!(
        (&run["handovers"], &run["late"]),
        (&1000.into(), &0.into()),
        "{run}"
    );
}

#[test]
fn generic_mode_keeps_the_order_too() {
    let report = report(&mut bench(
        "--only order --handovers 1000 --xdp-mode generic",
    ));
    assert_eq!(report["xdp_mode"], "generic");
    assert!(!rows(&report["handovers_under_load"]).is_empty());
    for run in rows(&report["handovers_under_load"]) {
        assert_all_arrived(run);
        assert_eq!(
            (&run["handovers"], &run["late"]),
            (&1000.into(), &0.into()),
            "{run}"
        );
    }
}
