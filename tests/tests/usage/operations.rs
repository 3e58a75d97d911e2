//! The files, `sgw usage`, a detach and a full disk.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::TcpStream,
};

use anyhow::Result;
use sgw::lab::{Lab, Setup, Ue, wait_for, wait_until};
use sgw_tests::{
    small_disk,
    usage::{UsageDir, delivered, packets, volumes},
};

fn start(flags: &str) -> Result<Lab> {
    sgw_tests::lab(Setup::default().flags(&format!("{flags} --max-bearers 100")))
}

fn carry_some(lab: &Lab, ue: &Ue) -> Result<()> {
    ue.start_traffic();
    lab.traffic.flow()?;
    lab.check()
}

#[test]
fn sgw_usage_sums_records_and_live_counters() -> Result<()> {
    let dir = UsageDir::new()?;
    let mut lab = start(&dir.flags())?;
    let (mut gone, stays) = (lab.attach()?, lab.attach()?);
    carry_some(&lab, &gone)?;
    let of_the_first = delivered(&lab);
    gone.detach()?;
    carry_some(&lab, &stays)?;
    let records = dir.of_ended(1)?;

    let sums = lab.sgw.list("usage")?;
    assert_eq!(packets(&sums), delivered(&lab));
    assert_eq!(volumes(&sums[..1]), volumes(&records));
    let counts = |at: usize| [&sums[at]["records"], &sums[at]["open_bearers"]];
    assert_eq!([counts(0), counts(1)], [[1, 0], [0, 1]]);
    let imsi = gone.imsi.unwrap();
    let one = lab.sgw.list(&format!("usage --imsi {imsi}"))?;
    assert_eq!((one.len(), packets(&one)), (1, of_the_first));
    assert_eq!(one[0]["imsi"], imsi.to_string());
    assert_eq!(lab.sgw.list("usage --since 1h")?, sums);
    assert_eq!(lab.sgw.list("usage --since 1ms")?, sums[1..]);
    assert_eq!(lab.sgw.list("usage --since 2200-01-01")?.len(), 0);
    let table = lab.sgw.output("usage")?;
    assert!(table.contains(&imsi.to_string()) && table.contains("total"));
    let status = lab.sgw.command("usage --since soon").output()?.status;
    assert_eq!(status.code(), Some(2));

    lab.sgw.stop()?;
    assert_eq!(lab.sgw.list("usage")?, sums[..1]);
    Ok(())
}

#[test]
fn sgw_usage_counts_nothing_twice_while_records_are_closed_and_files_finished() -> Result<()> {
    let dir = UsageDir::new()?;
    let limits = "--usage-time-limit 1s --usage-file-age 50ms";
    let mut lab = start(&format!("{} {limits}", dir.flags()))?;
    let mut ues = (0..20).map(|_| lab.attach()).collect::<Result<Vec<_>>>()?;
    ues.iter().for_each(Ue::start_traffic);
    lab.traffic.flow()?;
    lab.check()?;
    let expected = delivered(&lab);
    wait_until("each bearer to have a few records", || {
        ues.pop().map(|mut ue| ue.detach()).transpose()?;
        let sums = lab.sgw.list("usage")?;
        assert_eq!(packets(&sums), expected);
        Ok(ues.is_empty())
    })
}

#[test]
fn a_csv_file_is_finished_by_age_and_keeps_an_apn_from_being_a_formula() -> Result<()> {
    let dir = UsageDir::new()?;
    let path = dir.path().join("made");
    let mut lab = start(&format!(
        "--usage-dir {} --usage-file-age 200ms",
        path.display()
    ))?;
    let mut ue = lab.ue();
    ue.connect(&lab.pdn("=cmd|x\n!A1"))?;
    carry_some(&lab, &ue)?;
    ue.detach()?;
    let file = wait_for("a finished file", || {
        let mut entries = fs::read_dir(&path)?.flatten();
        Ok(entries.find(|it| it.file_name().to_string_lossy().starts_with("sgw-")))
    })?;
    assert_eq!(file.path().extension(), Some("csv".as_ref()));
    let text = fs::read_to_string(file.path())?;
    let rows: Vec<Vec<_>> = text.lines().map(|it| it.split(',').collect()).collect();
    assert!(rows.len() == 2 && rows[0].len() == rows[1].len(), "{text}");
    let cell = |name| rows[1][rows[0].iter().position(|it| *it == name).unwrap()];
    assert_eq!(cell("apn"), "'=cmd|x\\n!A1");
    assert_eq!(cell("imsi"), ue.imsi.unwrap().to_string());
    assert_eq!(cell("uplink_packets"), delivered(&lab)[0].to_string());
    assert_eq!(packets(&lab.sgw.list("usage")?), delivered(&lab));
    Ok(())
}

#[test]
fn a_detach_loses_no_count_with_or_without_a_process() -> Result<()> {
    let dir = UsageDir::new()?;
    let mut lab = start(&dir.flags())?;
    let mut ue = lab.attach()?;
    carry_some(&lab, &ue)?;
    lab.sgw.output("detach")?;
    lab.sgw.wait_for_exit()?;
    let records = dir.records()?;
    assert_eq!(packets(&records), delivered(&lab));
    assert_eq!(records[0]["closing_cause"], "management_intervention");

    lab.sgw.start()?;
    carry_some(&lab, &ue)?;
    lab.sgw.kill();
    lab.sgw.output("detach")?;
    lab.sgw.start()?;
    carry_some(&lab, &ue)?;

    // As in a reboot, the programs go without a detach.
    lab.sgw.stop()?;
    for host in [&lab.access, &lab.core] {
        host.link.set("xdpdrv off")?;
        host.link.set("xdpgeneric off")?;
    }
    lab.sgw.start()?;
    assert_eq!(lab.sgw.json("status")?["datapath"]["took_over"], false);
    carry_some(&lab, &ue)?;
    ue.detach()?;
    assert_eq!(packets(&dir.of_ended(1)?), delivered(&lab));
    Ok(())
}

#[test]
fn a_reload_leaves_records_on_and_a_disconnect_closes_them() -> Result<()> {
    let dir = UsageDir::new()?;
    let setup = Setup::default().flags("--max-bearers 100");
    let config = format!("usage-dir = {:?}\nusage-format = \"jsonl\"\n", dir.path());
    let mut lab = sgw_tests::lab(setup.config(&config))?;
    let ue = lab.attach()?;
    carry_some(&lab, &ue)?;
    (lab.sgw).configure(&format!("{config}n3 = 4\nusage-time-limit = \"1h\""))?;
    let changes = lab.sgw.json("reload")?;
    assert_eq!(changes["applied"][0], "n3");
    assert_eq!(changes["needs_restart"][0], "usage-time-limit");
    (lab.sgw).output(&format!("disconnect --imsi {}", ue.imsi.unwrap()))?;
    let records = wait_for("a record", || {
        Ok(Some(dir.records()?).filter(|it| !it.is_empty()))
    })?;
    assert_eq!(packets(&records), delivered(&lab));
    assert_eq!(records[0]["closing_cause"], "management_intervention");
    Ok(())
}

#[test]
fn a_full_disk_raises_an_alarm_and_loses_no_record() -> Result<()> {
    const METRICS: &str = "127.0.0.1:9090";
    sgw_tests::require_root();
    let dir = UsageDir::new()?;
    fs::remove_dir(dir.path())?;
    let _disk = small_disk(dir.path())?;
    let mut lab = start(&format!("{} --metrics {METRICS}", dir.flags()))?;
    let is_healthy = |lab: &Lab| {
        let page = lab.sgw.netns.run(|| {
            let (mut client, mut page) = (TcpStream::connect(METRICS)?, String::new());
            client.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            client.read_to_string(&mut page)?;
            Ok(page)
        })?;
        let status = lab.sgw.output("status")?;
        let signs = [
            page.contains("sgw_usage_healthy 1"),
            !status.contains("ALARM"),
        ];
        anyhow::Ok(signs)
    };
    let session = |lab: &mut Lab| {
        let mut ue = lab.attach()?;
        carry_some(lab, &ue)?;
        ue.detach()
    };
    session(&mut lab)?;
    dir.of_ended(1)?;
    assert_eq!(is_healthy(&lab)?, [true; 2]);

    // The open file has room for a few more records in its last page, and for a part of another.
    let filler = dir.path().join("filler");
    io::copy(&mut io::repeat(1), &mut File::create(&filler)?).expect_err("the disk is small");
    (0..8).try_for_each(|_| session(&mut lab))?;
    wait_until("the alarm", || Ok(is_healthy(&lab)? == [false; 2]))?;
    assert!(lab.sgw.log().contains("No space left"));
    lab.sgw.restart()?;
    session(&mut lab)?;
    wait_until("the alarm", || Ok(is_healthy(&lab)? == [false; 2]))?;
    assert_eq!(packets(&lab.sgw.list("usage")?), delivered(&lab));

    fs::remove_file(filler)?;
    assert_eq!(packets(&dir.of_ended(10)?), delivered(&lab));
    wait_until("the alarm to end", || Ok(is_healthy(&lab)? == [true; 2]))
}

#[test]
fn a_directory_that_cannot_be_made_refuses_the_start() -> Result<()> {
    let dir = UsageDir::new()?;
    let file = dir.path().join("file");
    fs::write(&file, "")?;
    let flags = format!("--usage-dir {}/usage", file.display());
    let refusal = start(&flags).err().expect("a refusal").to_string();
    assert!(refusal.contains("for usage records"), "{refusal}");
    Ok(())
}
