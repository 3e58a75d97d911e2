//! Switchovers and planned restarts, which lose no packet.

use anyhow::Result;
use sgw::{
    lab::{Lab, Setup, Ue, steps::expect_buffered},
    wire::gtpv2::MessageType,
};

use crate::Site;

/// No buffer expires, however slow the machine.
const PATIENT: &str = "--buffer-time 10min --paging-timeout 10min";

/// A second UE, which is idle and has 10 packets held.
fn idle_ue(lab: &mut Lab) -> Result<Ue> {
    let mut ue = lab.attach()?;
    ue.release()?;
    lab.traffic.burst(ue.flow(Ue::FIRST), 10);
    let paging = ue.context.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
    ue.context
        .answer(&paging, sgw::wire::gtpv2::Cause::REQUEST_ACCEPTED)?;
    Ok(ue)
}

fn expect_none_lost(lab: &Lab) -> Result<()> {
    lab.traffic.stop_all()?;
    lab.faults.check()?;
    let tallies = lab.traffic.tallies();
    assert!(
        tallies.iter().all(|it| it.lost() + it.duplicated == 0),
        "{tallies:?}"
    );
    Ok(())
}

#[test]
fn switchovers_lose_neither_packets_nor_buffers() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default().flags(PATIENT))?;
    let (counter, mut idle) = (site.restart_counter()?, idle_ue(&mut site.lab)?);
    ue.start_traffic();
    let mut held = 10;
    // At the active gateway, at the standby, and by SIGTERM.
    for turn in 0..3 {
        site.lab.traffic.flow()?;
        let gateway = &mut site.pair.machines[0].sgw;
        if turn < 2 {
            let line = gateway.output("switchover")?;
            assert!(
                line.contains("is now active") && !line.contains("not"),
                "{line}"
            );
        } else {
            assert!(gateway.stop()?.success());
            gateway.spawn()?;
        }
        let active = site.pair.settle()?;
        assert_eq!(active, (turn + 1) % 2);
        site.lab.traffic.burst(idle.flow(Ue::FIRST), 5);
        held += 5;
        expect_buffered(&site.machine(active).sgw, held)?;
        ue.x2([&site.lab.enb2, &site.lab.enb1][turn % 2])?;
    }
    idle.service_request(&site.lab.enb2)?;
    assert_eq!(site.restart_counter()?, counter);
    assert_eq!(site.lab.traffic.repeated_end_markers(), 0);
    expect_none_lost(&site.lab).map_err(|error| site.pair.explain(error))
}

#[test]
fn a_switchover_without_a_standby_is_refused_and_a_restart_keeps_the_role() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.pair.machines[1].sgw.stop()?;
    site.wait_for_alarm(0, "there is no standby")?;
    let refusal = site.machine(0).sgw.output("switchover").unwrap_err();
    assert!(
        refusal.to_string().contains("there is no standby"),
        "{refusal}"
    );
    site.pair.machines[0].sgw.stop()?;
    site.pair.machines[0].sgw.spawn()?;
    site.wait_until_serves(0)?;
    assert_eq!(site.restart_counter()?, counter);
    site.expect_service(&mut ue)
}

#[test]
fn a_planned_restart_keeps_what_is_held_and_what_arrives_meanwhile() -> Result<()> {
    for setup in [Setup::default(), Setup::default().generic().ipv6()] {
        let mut lab = sgw_tests::lab(setup.flags(PATIENT))?;
        assert!(lab.sgw.output("switchover").is_err());
        assert_eq!(lab.sgw.json("status")?.get("role"), None);
        let (mut paged, mut quiet) = (idle_ue(&mut lab)?, lab.attach()?);
        quiet.release()?;
        expect_buffered(&lab.sgw, 10)?;

        assert!(lab.sgw.stop()?.success());
        lab.traffic.burst(paged.flow(Ue::FIRST), 20);
        lab.traffic.burst(quiet.flow(Ue::FIRST), 3);
        lab.sgw.start()?;
        lab.traffic.burst(paged.flow(Ue::FIRST), 5);
        expect_buffered(&lab.sgw, 38)?;
        quiet
            .context
            .expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
        paged.service_request(&lab.enb2)?;
        quiet.service_request(&lab.enb1)?;
        lab.check()?;
        assert_eq!(lab.traffic.tallies()[0].delivered, 38);
    }
    Ok(())
}

#[test]
fn a_standby_takes_over_with_the_settings_that_it_has_reloaded() -> Result<()> {
    let mut site = Site::prepare(Setup::default())?;
    (0..2).try_for_each(|index| site.machine(index).sgw.configure(""))?;
    site.pair.start()?;
    let mut ue = site.lab.attach()?;
    ue.start_traffic();
    for index in 0..2 {
        let gateway = &site.machine(index).sgw;
        gateway.configure("max-sessions = 1\ndscp = '9=10'")?;
        assert_eq!(
            gateway.output("reload")?,
            "reloaded; applied dscp, max-sessions\n"
        );
    }
    let disconnect = format!("disconnect --imsi {}", ue.imsi.expect("an IMSI"));
    let refusal = site.machine(1).sgw.output(&disconnect).unwrap_err();
    assert!(
        refusal.to_string().contains("not the active one"),
        "{refusal}"
    );
    site.machine(0).sgw.output("switchover")?;
    assert_eq!(site.pair.settle()?, 1);
    ue.x2(&site.lab.enb2)?;
    let request = site.lab.pdn("internet");
    let refused = site.lab.ue().begin_session(&request, |_| {})?.wait()?;
    assert_eq!(
        refused.cause(),
        Some(sgw::wire::gtpv2::Cause::NO_RESOURCES_AVAILABLE)
    );
    expect_none_lost(&site.lab).map_err(|error| site.pair.explain(error))
}
