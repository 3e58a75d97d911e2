//! The measurements in private namespaces.

use std::{collections::BTreeSet, fs};

use crate::{assert_all_arrived, assert_all_counted, bench, complaint, report, rows, run};

#[test]
fn every_path_carries_saturating_load_both_ways_without_loss() {
    let parts = "relay,sizes,cores,ipv6,breakout,gre,slow-path";
    let report = report(&mut bench(&format!(
        "--only {parts} --bearers 300 --rounds 2"
    )));
    let mut measured = BTreeSet::new();
    for case in rows(&report["forwarding"]) {
        assert_all_arrived(&case["gateways"][0]);
        assert_all_counted(case);
        assert_all_arrived(&case["bare_redirect"]);
        assert_eq!(case["bearers"], 300);
        measured.insert(["path", "direction", "frames"].map(|key| case[key].as_str().unwrap()));
    }
    let mut cases = rows(&report["forwarding"]).iter();
    let plain = cases.find(|case| case["path"] == "relay" && case["cores"] == 1);
    assert_all_arrived(&plain.unwrap()["kernel_forwarding"]);
    for direction in ["uplink", "downlink"] {
        for path in ["relay", "ipv6", "breakout", "gre", "slow"] {
            assert!(
                measured.contains(&[path, direction, "small"]),
                "{measured:?}"
            );
        }
        for frames in ["imix", "large"] {
            assert!(
                measured.contains(&["relay", direction, frames]),
                "{measured:?}"
            );
        }
    }
}

#[test]
fn every_row_of_real_traffic_arrives_whole_and_is_compared_with_plain() {
    let parts = "site,headers,settings,fragments,zipf,mixed,cores";
    let report = report(&mut bench(&format!(
        "--only {parts} --bearers 300 --rounds 2"
    )));
    let mut measured = BTreeSet::new();
    for case in rows(&report["forwarding"])
        .iter()
        .filter(|case| case["path"] != "relay")
    {
        let own = &case["gateways"][0];
        assert_all_arrived(own);
        assert_all_arrived(&case["bare_redirect"]);
        // The generator counts each fragment, and the gateway whole datagrams.
        if !case["path"].as_str().unwrap().starts_with("fragments") {
            assert_all_counted(case);
        }
        assert!(own["share_of_plain"]["median"].is_number(), "{case}");
        measured.insert(case["path"].as_str().unwrap());
    }
    let all =
        "allow_lists dscp fragments fragments_ipv6 ipsec mixed moved pdcp sequence site vlan zipf";
    assert_eq!(Vec::from_iter(measured).join(" "), all);
}

#[test]
fn no_site_packet_and_no_fragment_is_lost_or_late_in_handovers() {
    let words = "--only order,site,fragments --handovers 2000 --bearers 16 --rounds 1";
    let report = report(&mut bench(words));
    let runs = rows(&report["handovers_under_load"]);
    for run in runs {
        assert_all_arrived(run);
        assert_eq!(
            (&run["handovers"], &run["late"]),
            (&2000.into(), &0.into()),
            "{run}"
        );
    }
    let paths: BTreeSet<_> = runs
        .iter()
        .map(|run| run["path"].as_str().unwrap())
        .collect();
    assert_eq!(
        Vec::from_iter(paths),
        ["fragments", "fragments_ipv6", "relay", "site"]
    );
}

#[test]
fn signalling_memory_and_restart_are_measured() {
    let report = report(&mut bench(
        "--only signalling,restart --bearers 2000 --rounds 1",
    ));
    let row = &report["signalling"][0];
    assert_eq!(row["sessions"], 2000);
    for figure in [
        "/attaches_per_second",
        "/handovers_per_second/median",
        "/reply/p99_ms",
        "/end_marker/p99_ms",
        "/memory/process_bytes",
        "/memory/map_bytes",
    ] {
        let value = row.pointer(figure).and_then(|value| value.as_f64());
        assert!(value > Some(0.0), "{figure} in {row}");
    }
    assert_eq!(report["restart"]["sessions"], 2000);
}

#[test]
fn the_relay_and_a_sessions_memory_are_measured_with_usage_records_and_bit_rates() {
    let report = report(&mut bench("--only metering --bearers 1000 --rounds 1"));
    let cases = rows(&report["forwarding"]);
    assert_eq!(cases.len(), 2);
    for case in cases {
        assert_eq!(case["path"], "metered");
        assert_all_arrived(&case["gateways"][0]);
        assert_all_counted(case);
    }
    let row = &report["signalling"][0];
    assert_eq!(row["gateway"], "sgw, usage, bit rates");
    assert!(row["bytes_per_session"].as_u64() > Some(0), "{row}");
}

#[test]
fn churn_leaves_no_session_and_no_tunnel() {
    let churn = &report(&mut bench("--churn 2s"))["churn"];
    assert!(churn["samples"][9]["cycles"].as_u64() > Some(0), "{churn}");
    assert_eq!(churn["sessions_left"], 0);
    assert_eq!(churn["tunnels_left"], 0);
}

#[test]
fn a_gateway_to_compare_is_measured_in_the_same_rounds() {
    let state = tempfile::tempdir().unwrap();
    let twin = "twin=exec \"$TWIN\" run --state-dir \"$STATE/s\" --max-bearers $BENCH_BEARERS \
                --s11 $BENCH_S11 --s5c $BENCH_S11 --s1u $BENCH_S1U --s5u $BENCH_S5U";
    let mut command = bench("--only relay --bearers 10 --rounds 1 --compare");
    command
        .arg(twin)
        .env("TWIN", sgw_tests::sgw())
        .env("STATE", state.path());
    let twin = &report(&mut command)["forwarding"][0]["gateways"][1];
    assert_eq!(twin["gateway"], "twin");
    assert_all_arrived(twin);
}

#[test]
fn a_gateway_to_compare_that_does_not_start_is_quoted() {
    let mut command = bench("--only relay --bearers 1 --compare");
    let said = complaint(command.arg("other=echo no licence; exit 3"));
    assert!(
        said.contains("cannot start other") && said.contains("no licence"),
        "{said}"
    );
}

/// The file of the performance page that has this extension.
fn performance(extension: &str) -> String {
    let manifest = env!("CARGO_MANIFEST_DIR");
    format!("{manifest}/../docs/performance.{extension}")
}

#[test]
fn the_performance_page_shows_its_json() {
    let read = |extension| fs::read_to_string(performance(extension)).unwrap();
    let page = read("md");
    let report: serde_json::Value = serde_json::from_str(&read("json")).unwrap();
    let cases = rows(&report["forwarding"]);
    let way = |direction| cases.iter().filter(move |it| it["direction"] == direction);
    assert!(way("downlink").count() > 0);
    for down in way("downlink") {
        let keys = ["path", "frames", "bearers", "cores"];
        let up = way("uplink").find(|up| keys.iter().all(|key| up[key] == down[key]));
        for share in ["share_of_bare_redirect", "share_of_plain"] {
            let median = |case: &serde_json::Value| case["gateways"][0][share]["median"].as_f64();
            if let Some((first, second)) = median(down).zip(median(up.unwrap())) {
                let cell = format!("| {first:.2} / {second:.2} |");
                assert!(page.contains(&cell), "{} lacks {cell}", down["path"]);
            }
        }
    }
}

#[test]
fn the_performance_chart_is_drawn_from_its_json() {
    let chart = tempfile::NamedTempFile::new().unwrap();
    let mut command = bench("--show");
    command.arg(performance("json"));
    let shown = run(command.arg("--chart").arg(chart.path()));
    let tables = String::from_utf8(shown.stdout).unwrap();
    assert!(
        shown.status.success() && tables.contains("Mpps"),
        "{tables}"
    );
    assert_eq!(
        fs::read_to_string(chart.path()).unwrap(),
        fs::read_to_string(performance("svg")).unwrap()
    );
}
