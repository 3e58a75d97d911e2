//! The release's sessions get usage records from the upgrade on.

use anyhow::Result;
use sgw::lab::{Lab, Setup};
use sgw_tests::usage::{UsageDir, delivered, packets};

use crate::{live::busy_ue, released_binary};

#[test]
fn the_releases_sessions_are_counted_from_the_upgrade_on() -> Result<()> {
    sgw_tests::require_root();
    let setup = Setup::default().flags("--max-bearers 1000");
    let (mut lab, dir) = (Lab::start(&released_binary(), setup)?, UsageDir::new()?);
    let mut ue = busy_ue(&mut lab)?;
    lab.check()?;
    let before = delivered(&lab);

    lab.sgw.kill();
    lab.sgw.binary = sgw_tests::sgw().into();
    (lab.sgw.args).extend(dir.flags().split(' ').map(String::from));
    lab.sgw.start()?;
    ue.start_traffic();
    lab.traffic.flow()?;
    lab.sgw.stop()?;
    lab.traffic.flow()?;
    lab.sgw.start()?;
    ue.x2(&lab.enb2)?;
    lab.traffic.flow()?;
    lab.check()?;
    ue.detach()?;

    let (records, after) = (dir.of_ended(2)?, delivered(&lab));
    assert_eq!(packets(&records), [0, 1].map(|it| after[it] - before[it]));
    for record in &records {
        assert_eq!(record["imsi"], ue.imsi.unwrap().to_string());
        assert!(record["apn"] == "internet" && record["charging_id"].is_null());
    }
    Ok(())
}
