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

/// The compared gateway is ours, with a file that changes all the time. Its packets go back and
/// forth between the plain shape and the usual one.
#[test]
fn reloads_under_full_load_lose_no_packet_and_keep_the_order() {
    const RELOADING: &str = r#"reloading=cd "$DIR"; : > sgw.toml
        for round in $(seq 5000); do
            for toml in 'allow-s1u = "198.18.0.0/24"' 'dscp = "9=46"' '' \
                'allow-s5u = ["198.18.1.2", "198.18.1.3"]' 'allow-s5u = "198.18.0.0/16"'; do
                echo "$toml" > sgw.toml; "$SGW" reload --state-dir state >> reloads; sleep 0.02
            done
        done 2> /dev/null &
        exec "$SGW" run --config sgw.toml --state-dir state --max-bearers $BENCH_BEARERS \
            --s11 $BENCH_S11 --s5c $BENCH_S11 --s1u $BENCH_S1U --s5u $BENCH_S5U"#;
    let dir = tempfile::tempdir().unwrap();
    let handovers = std::env::var_os("SGW_FULL_COUNTS").map_or(1000, |_| 50_000);
    let mut command = bench(&format!("--only order --handovers {handovers} --compare"));
    command.arg(RELOADING).env("DIR", dir.path());
    let report = report(command.env("SGW", sgw_tests::sgw()));
    let runs = rows(&report["handovers_under_load"]).iter();
    let runs: Vec<_> = runs.filter(|run| run["gateway"] == "reloading").collect();
    assert!(!runs.is_empty(), "{report}");
    for run in runs {
        assert_all_arrived(run);
        assert_eq!(run["handovers"], handovers, "{run}");
        assert!(run["late"] == 0 && run["missing_markers"] == 0, "{run}");
    }
    let reloads = std::fs::read_to_string(dir.path().join("reloads")).unwrap();
    let applied = reloads.matches("applied").count();
    println!("{applied} reloads: {report}");
    assert!(applied >= 5, "{reloads}");
}
