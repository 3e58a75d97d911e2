//! Every scenario of `sgw demo` among ill-behaved peers, and proof that the peers do misbehave.

use std::{collections::HashSet, thread};

use anyhow::Result;
use sgw::lab::Scenario;
use sgw_tests::Tshark;

use crate::demo::delivers_all;

const MME: &str = "10.1.0.11";
const MME_SOURCE: &str = "10.1.0.31";
const PGW: &str = "10.2.0.51";
const PGW_SOURCE: &str = "10.2.0.71";
const MODIFY_BEARER_REQUEST: &str = "gtpv2.message_type == 34";

#[test]
fn every_scenario_passes() -> Result<()> {
    // The scenarios mostly wait for slow answers and retransmissions, so several run at once.
    let scenarios: Vec<_> = Scenario::all().collect();
    let play =
        |scenario: &&Scenario| delivers_all(&format!("{} --ill-behaved", scenario.name)).map(drop);
    thread::scope(|scope| {
        let shares = scenarios.chunks(scenarios.len().div_ceil(3));
        let spawn = |share| scope.spawn(move || <[_]>::iter(share).try_for_each(play));
        let threads: Vec<_> = shares.map(spawn).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap())
    })
}

#[test]
fn a_relocation_passes_over_ipv6() -> Result<()> {
    delivers_all("s1-relocation --ill-behaved --ipv6").map(drop)
}

#[test]
fn the_capture_shows_each_kind_of_misbehaviour() -> Result<()> {
    let (_, capture) = delivers_all("x2-rejected-bearer --ill-behaved")?;
    for (named, source) in [(MME, MME_SOURCE), (PGW, PGW_SOURCE)] {
        assert_eq!(capture.count(&format!("gtpv2 && ip.src == {named}")), 0);
        let fteids = format!("ip.src == {source} && gtpv2.f_teid_ipv4 == {named}");
        assert!(capture.count(&fteids) > 0, "{source} never names {named}");
    }

    let of_pgw = capture.fields(
        &format!("ip.addr == {PGW_SOURCE} && gtpv2.message_type in {{32, 33}}"),
        &["frame.time_relative"],
    );
    let [request, response] = [0, 1].map(|row| of_pgw[row][0].parse::<f64>().unwrap());
    assert!(response - request >= 0.1, "the PGW answered at once");

    let to_peers = requests(&capture, "ip.src in {10.1.0.1, 10.2.0.1}");
    let distinct: HashSet<_> = to_peers.iter().collect();
    assert!(distinct.len() < to_peers.len(), "no request was lost");

    let mut from_mme = requests(&capture, &format!("ip.src == {MME_SOURCE}"));
    from_mme.dedup();
    let distinct: HashSet<_> = from_mme.iter().collect();
    assert!(
        distinct.len() < from_mme.len(),
        "none came behind a later one"
    );

    // The UE has bearers 5 to 7 when eNB2 rejects the last.
    let switches = format!("{MODIFY_BEARER_REQUEST} && gtpv2.f_teid_ipv4 == 10.1.0.102");
    assert_eq!(capture.fields(&switches, &["gtpv2.ebi"])[0], ["5,6"]);
    Ok(())
}

/// The destination and sequence number of each request about a session, in order.
fn requests(capture: &Tshark, filter: &str) -> Vec<Vec<String>> {
    let filter = format!("{filter} && gtpv2.message_type in {{32, 34, 36, 66, 95, 99}}");
    capture.fields(&filter, &["ip.dst", "gtpv2.seq"])
}
