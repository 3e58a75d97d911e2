//! Each packet is counted once, whichever way a procedure sends it.

use anyhow::Result;
use sgw::lab::{Lab, Scenario, Setup, embedded::Server};
use sgw_tests::{
    Tshark,
    usage::{UsageDir, check_numbers, delivered, packets, volumes},
};

fn prepare(dir: &UsageDir) -> Result<Lab> {
    sgw_tests::require_root();
    let flags = format!("{} --max-bearers 100", dir.flags());
    Lab::prepare(sgw_tests::sgw(), Setup::default().flags(&flags))
}

/// Plays a scenario of the demo, and returns its records' closing causes.
fn play(name: &str) -> Result<Vec<String>> {
    let dir = UsageDir::new()?;
    let mut lab = prepare(&dir)?;
    (Scenario::named(name).map_err(anyhow::Error::msg)?.play)(&mut lab)?;
    lab.check()?;
    lab.sgw.stop()?;
    let records = dir.records()?;
    check_numbers(&records)?;
    assert_eq!(packets(&records), delivered(&lab), "{records:#?}");
    let causes = records.iter().map(|it| it["closing_cause"].as_str());
    Ok(causes.flatten().map(str::to_owned).collect())
}

#[test]
fn indirect_forwarding_is_not_counted_again() -> Result<()> {
    assert_eq!(play("s1-indirect")?, ["normal_release"; 3]);
    Ok(())
}

#[test]
fn buffered_packets_count_when_they_are_sent_and_not_when_they_are_dropped() -> Result<()> {
    assert_eq!(play("idle")?, ["normal_release"; 3]);
    Ok(())
}

#[test]
fn a_change_of_rat_under_traffic_loses_no_count() -> Result<()> {
    assert!(play("inter-rat")?.contains(&"rat_change".into()));
    Ok(())
}

#[test]
fn local_breakout_counts_the_packets_that_the_server_sees() -> Result<()> {
    let dir = UsageDir::new()?;
    let mut lab = prepare(&dir)?;
    let server = Server::start(&mut lab)?;
    lab.sgw.configure(Server::CONFIG)?;
    lab.sgw.start()?;
    let capture = lab.network.capture()?;
    let mut ue = lab.ue();
    ue.connect(&lab.pdn("local"))?;
    server.serve(&ue)?;
    ue.start_traffic();
    lab.traffic.flow()?;
    ue.x2(&lab.enb2)?;
    lab.traffic.flow()?;
    lab.check()?;
    let address = ue.pdns[0].paa.v4;
    ue.detach()?;

    let (records, tshark) = (dir.of_ended(1)?, Tshark::of(&capture.frames()?));
    let [up, down] = ["dst", "src"].map(|end| {
        let filter = format!("udp && !gtp && !icmp && ip.{end} == 203.0.113.200");
        let lengths = tshark.fields(&filter, &["ip.len"]);
        let lengths = lengths.iter().map(|row| row[0].parse::<u64>().unwrap());
        (lengths.len() as u64, lengths.sum())
    });
    assert_eq!(volumes(&records), [up.0, down.0, up.1, down.1]);
    assert_eq!(packets(&records), delivered(&lab));
    let record = &records[0];
    assert!(record["pgw"].is_null() && record["charging_id"].is_number());
    assert_eq!(record["ue_address"], address.to_string());
    Ok(())
}
