//! Usage records lose at most a checkpoint's interval when the role moves, and count nothing twice.

use std::{
    fs::{self, File},
    io, thread,
    time::Duration,
};

use anyhow::Result;
use sgw::lab::{Pair, Setup, Ue};
use sgw_tests::{
    small_disk,
    usage::{UsageDir, check_numbers, delivered, packets},
};

use crate::Site;

const CHECKPOINT: Duration = Duration::from_millis(200);

fn carry_some(site: &Site, ue: &Ue) -> Result<()> {
    site.lab.settle()?;
    ue.start_traffic();
    site.lab.traffic.flow()?;
    site.lab.check()
}

#[test]
fn a_failover_keeps_what_is_older_than_a_checkpoint() -> Result<()> {
    let dir = UsageDir::new()?;
    let flags = format!("{} --usage-checkpoint {CHECKPOINT:?}", dir.flags());
    let (mut site, mut ue) = Site::start(Setup::default().flags(&flags))?;
    carry_some(&site, &ue)?;
    // The pause is the stated interval, with room for a busy machine.
    thread::sleep(10 * CHECKPOINT);
    site.machine(0).cut_off()?;
    site.wait_until_serves(1)?;
    carry_some(&site, &ue)?;
    assert_eq!(
        packets(&site.machine(1).sgw.list("usage")?),
        delivered(&site.lab)
    );

    // The first gateway's maps still have its old counts when it takes the role again.
    site.machine(0).plug(&Pair::ALL_LINKS, true)?;
    assert_eq!(site.pair.settle()?, 1);
    thread::sleep(10 * CHECKPOINT);
    site.pair.machines[1].sgw.kill();
    site.wait_until_serves(0)?;
    carry_some(&site, &ue)?;
    ue.detach()?;
    assert_eq!(packets(&dir.of_ended(1)?), delivered(&site.lab));
    Ok(())
}

#[test]
fn a_failover_between_checkpoints_loses_only_what_no_record_has() -> Result<()> {
    let dir = UsageDir::new()?;
    let flags = format!(
        "{} --usage-checkpoint 1h --usage-volume-limit 1",
        dir.flags()
    );
    let (mut site, mut ue) = Site::start(Setup::default().flags(&flags))?;
    carry_some(&site, &ue)?;
    let recorded = delivered(&site.lab);
    let is_written = || dir.records().is_ok_and(|it| packets(&it) == recorded);
    site.pair.wait_until("the partial records", is_written)?;
    carry_some(&site, &ue)?;
    site.pair.machines[0].sgw.kill();
    let at_the_kill = delivered(&site.lab);
    site.wait_until_serves(1)?;
    carry_some(&site, &ue)?;
    ue.detach()?;
    site.pair.machines[0].sgw.spawn()?;
    site.pair.settle()?;
    (site.pair).wait_until("the last record", || dir.of_ended(1).is_ok())?;

    let (counted, all) = (packets(&dir.of_ended(1)?), delivered(&site.lab));
    for it in 0..2 {
        let least = all[it] - (at_the_kill[it] - recorded[it]);
        assert!(
            (least..=all[it]).contains(&counted[it]),
            "{counted:?} of {all:?}"
        );
    }
    Ok(())
}

#[test]
fn switchovers_keep_the_counts_without_waiting_for_a_checkpoint() -> Result<()> {
    let dir = UsageDir::new()?;
    let flags = format!("{} --usage-checkpoint 1h", dir.flags());
    let (site, mut ue) = Site::start(Setup::default().flags(&flags))?;
    for active in [0, 1] {
        carry_some(&site, &ue)?;
        site.machine(active).sgw.output("switchover")?;
        assert_eq!(site.pair.settle()?, 1 - active);
    }
    let before = delivered(&site.lab);
    assert_eq!(packets(&site.machine(0).sgw.list("usage")?), before);

    // Under traffic, what the old gateway forwards after its checkpoint is in no record.
    ue.start_traffic();
    site.machine(0).sgw.output("switchover")?;
    assert_eq!(site.pair.settle()?, 1);
    ue.stop_traffic()?;
    let after = delivered(&site.lab);
    ue.start_traffic();
    site.lab.traffic.flow()?;
    ue.detach()?;
    let (counted, all) = (packets(&dir.of_ended(1)?), delivered(&site.lab));
    for it in 0..2 {
        let least = all[it] - (after[it] - before[it]);
        assert!(
            (least..=all[it]).contains(&counted[it]),
            "{counted:?} of {all:?}"
        );
    }
    Ok(())
}

#[test]
fn a_record_that_the_lost_gateway_had_not_written_is_written_once_when_it_returns() -> Result<()> {
    let dirs = [UsageDir::new()?, UsageDir::new()?];
    let mut site = Site::prepare(Setup::default())?;
    fs::remove_dir(dirs[0].path())?;
    let _disk = small_disk(dirs[0].path())?;
    let filler = dirs[0].path().join("filler");
    io::copy(&mut io::repeat(1), &mut File::create(&filler)?).expect_err("the disk is small");
    for (machine, dir) in site.pair.machines.iter_mut().zip(&dirs) {
        (machine.sgw.args).extend(dir.flags().split(' ').map(String::from));
    }
    site.pair.start()?;
    let mut ue = site.lab.attach()?;
    carry_some(&site, &ue)?;
    ue.detach()?;
    let has_alarm = || site.machine(0).status()["usage"]["alarm"].is_string();
    site.pair.wait_until("the alarm", has_alarm)?;
    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;

    let mut ue = site.lab.attach()?;
    carry_some(&site, &ue)?;
    ue.detach()?;
    fs::remove_file(filler)?;
    for _ in 0..2 {
        site.pair.machines[0].sgw.spawn()?;
        site.pair.settle()?;
        let is_written = |dir: &UsageDir| dir.records().is_ok_and(|it| !it.is_empty());
        (site.pair).wait_until("both records", || dirs.iter().all(is_written))?;
        site.pair.machines[0].sgw.stop()?;
    }
    let records = [dirs[0].records()?, dirs[1].records()?].concat();
    check_numbers(&records)?;
    assert_eq!(
        (records.len(), packets(&records)),
        (2, delivered(&site.lab))
    );
    Ok(())
}
