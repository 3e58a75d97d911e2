//! Each row of the table of partitions in `docs/standby.md`.

use std::{thread, time::Duration};

use anyhow::Result;
use nix::sys::signal::Signal;
use sgw::{
    lab::{Net, Setup, Ue, messages},
    wire::gtpv2::MessageType,
};

use crate::Site;

/// Longer than any wait of a standby before a takeover, with the tests' lease.
const TAKEOVER_TIME: Duration = Duration::from_secs(7);

/// Whether the first gateway's XDP forwards a packet that is sent to its own MAC address, whichever
/// host has the addresses.
fn first_forwards(site: &Site, ue: &Ue) -> Result<bool> {
    let (pgw, traffic) = (&site.lab.pgw.host.netns, &site.lab.traffic);
    let mac = site
        .machine(0)
        .core
        .link
        .mac()?
        .map(|octet| format!("{octet:02x}"));
    let entry = format!(
        "{} lladdr {} dev core",
        site.lab.core.address,
        mac.join(":")
    );
    pgw.ip(&format!("neighbour replace {entry} nud permanent"))?;
    let before = traffic.tallies()[0].delivered;
    traffic.burst(ue.flow(Ue::FIRST), 8);
    thread::sleep(Duration::from_secs(1));
    pgw.ip(&format!("neighbour delete {entry}"))?;
    Ok(traffic.tallies()[0].delivered > before)
}

/// One gateway serves, the other follows, and both have the sessions and the restart counter.
fn expect_whole(site: &Site, sessions: usize, counter: u8) -> Result<usize> {
    let active = site.pair.settle()?;
    assert_eq!(site.restart_counter()?, counter);
    assert_eq!(site.sessions(active)?.len(), sessions);
    let agree = || site.sessions(0).ok() == site.sessions(1).ok();
    site.pair
        .wait_until("both to have the same sessions", agree)?;
    Ok(active)
}

#[test]
fn a_frozen_active_stops_forwarding_and_wakes_as_the_standby() -> Result<()> {
    let (mut site, ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    assert!(first_forwards(&site, &ue)?);
    site.machine(0).sgw.signal(Signal::SIGSTOP)?;
    // This request waits in the frozen process's socket, and is never repeated.
    let stale = site
        .lab
        .ue()
        .begin_session(&site.lab.pdn("internet"), |_| {})?;
    site.wait_until_serves(1)?;
    assert!(!first_forwards(&site, &ue)?);
    site.lab.attach()?;

    site.machine(0).sgw.signal(Signal::SIGCONT)?;
    assert_eq!(expect_whole(&site, 2, counter)?, 1);
    assert!(!first_forwards(&site, &ue)?);
    let answers = site
        .lab
        .mme
        .peer
        .history(MessageType::CREATE_SESSION_RESPONSE);
    assert!(
        answers
            .iter()
            .all(|it| it.header.sequence != stale.header.sequence)
    );
    assert_eq!(site.lab.pgw.session_count(), 2);
    Ok(())
}

#[test]
fn an_active_that_reaches_only_its_peers_neither_answers_nor_forwards() -> Result<()> {
    let (mut site, ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.pair.link_partners(false)?;
    site.machine(0).plug(&[Net::Data], false)?;
    site.wait_until_serves(1)?;
    assert_eq!(site.machine(0).status()["role"], "suspended");
    assert!(!first_forwards(&site, &ue)?);
    site.lab.attach()?;
    assert_eq!(site.machine(0).status()["sessions"], 1);

    site.machine(0).plug(&[Net::Data], true)?;
    site.pair.link_partners(true)?;
    assert_eq!(expect_whole(&site, 2, counter)?, 1);
    Ok(())
}

#[test]
fn losing_one_link_among_the_three_changes_no_role() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;

    site.machine(0).plug(&[Net::Data], false)?;
    site.lab.attach()?;
    site.wait_for_alarm(0, "the store is lost")?;
    site.wait_for_alarm(1, "stale")?;
    thread::sleep(TAKEOVER_TIME);
    site.expect_service(&mut ue)?;
    site.machine(0).plug(&[Net::Data], true)?;
    assert_eq!(expect_whole(&site, 2, counter)?, 0);

    site.machine(1).plug(&[Net::Data], false)?;
    site.wait_for_alarm(1, "the store is lost")?;
    site.lab.attach()?;
    site.machine(1).plug(&[Net::Data], true)?;
    assert_eq!(expect_whole(&site, 3, counter)?, 0);

    site.pair.link_partners(false)?;
    site.wait_for_alarm(0, "does not answer on its TCP port")?;
    site.lab.attach()?;
    site.pair.link_partners(true)?;
    assert_eq!(expect_whole(&site, 4, counter)?, 0);
    assert_eq!(site.machine(1).status()["replication"]["takeovers"], 0);

    site.machine(0).cut_off()?;
    site.wait_until_serves(1)?;
    assert_eq!(
        (site.sessions(1)?.len(), site.restart_counter()?),
        (4, counter)
    );
    Ok(())
}

#[test]
fn a_standby_that_is_cut_off_takes_nothing_and_catches_up() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.machine(1).cut_off()?;
    site.wait_for_alarm(0, "there is no standby")?;
    ue.detach()?;
    let mut other = site.lab.attach()?;
    // Nor does the active gateway need the store now.
    site.pair.store.kill();
    site.wait_for_alarm(0, "the store is lost")?;
    thread::sleep(TAKEOVER_TIME);
    site.expect_service(&mut other)?;
    assert_eq!(site.machine(1).status()["role"], "standby");
    site.machine(1).plug(&sgw::lab::Pair::ALL_LINKS, true)?;
    site.pair.store.restart()?;
    assert_eq!(expect_whole(&site, 1, counter)?, 0);
    Ok(())
}

#[test]
fn an_active_whose_link_to_the_peers_fails_hands_over() -> Result<()> {
    let (site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.machine(0).access.port.set_up(false)?;
    site.wait_until_serves(1)?;
    site.expect_service(&mut ue)?;
    site.machine(0).access.port.set_up(true)?;
    assert_eq!(expect_whole(&site, 1, counter)?, 1);
    Ok(())
}

#[test]
fn a_store_that_freezes_or_restarts_empty_costs_nothing() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    ue.start_traffic();
    site.pair.store.process()?.signal(Signal::SIGSTOP)?;
    site.lab.attach()?;
    site.pair.store.process()?.signal(Signal::SIGCONT)?;
    assert_eq!(expect_whole(&site, 2, counter)?, 0);

    site.pair.store.kill();
    site.lab.attach()?;
    site.wait_for_alarm(0, "the store is lost")?;
    site.pair.store.restart()?;
    assert_eq!(expect_whole(&site, 3, counter)?, 0);

    site.pair.store.ask("FLUSHALL")?;
    site.lab.attach()?;
    assert_eq!(expect_whole(&site, 4, counter)?, 0);
    site.lab.check()?;

    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;
    assert_eq!(
        (site.sessions(1)?.len(), site.restart_counter()?),
        (4, counter)
    );
    site.expect_service(&mut ue)
}

#[test]
fn without_the_store_the_active_outlives_its_standby_and_a_restart() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.pair.store.kill();
    site.wait_for_alarm(1, "stale")?;
    site.pair.machines[0].sgw.kill();
    site.pair.machines[0].sgw.spawn()?;
    site.wait_until_serves(0)?;
    site.wait_for_alarm(1, "stale")?;
    let hears = || site.machine(0).status()["replication"]["partner_reachable"] == true;
    site.pair.wait_until("the direct link", hears)?;
    site.pair.machines[1].sgw.stop()?;
    thread::sleep(TAKEOVER_TIME);
    site.expect_service(&mut ue)?;
    assert_eq!(site.restart_counter()?, counter);
    Ok(())
}

#[test]
fn an_active_that_loses_store_and_standby_at_once_waits_for_either() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.machine(1).cut_off()?;
    site.pair.store.kill();
    site.wait_for_role(0, "suspended")?;
    site.machine(1).plug(&sgw::lab::Pair::ALL_LINKS, true)?;
    site.wait_until_serves(0)?;
    site.expect_service(&mut ue)?;
    assert_eq!(site.restart_counter()?, counter);
    Ok(())
}

/// The second gateway takes over without the sessions, and tells the peers.
fn expect_raised_counter(site: &mut Site, counter: u8) -> Result<()> {
    site.wait_until_serves(1)?;
    assert_eq!(site.restart_counter()?, counter.wrapping_add(1));
    let status = site.machine(1).status();
    assert_eq!(
        (&status["sessions"], &status["tunnels"]),
        (&0.into(), &0.into())
    );
    assert!(
        status["store"]["lost_at_start"]
            .to_string()
            .contains("restart counter")
    );
    let mut ue = site.lab.ue();
    ue.imsi = Some(messages::imsi(77));
    ue.connect(&site.lab.pdn("internet"))?;
    site.expect_service(&mut ue)
}

#[test]
fn a_stale_standby_raises_the_restart_counter() -> Result<()> {
    let (mut site, _ue) = Site::start(Setup::default())?;
    let counter = site.restart_counter()?;
    site.machine(0).plug(&[Net::Data], false)?;
    site.lab.attach()?;
    site.pair.machines[0].sgw.kill();
    expect_raised_counter(&mut site, counter)?;
    // The first gateway's journal has the sessions, but the peers have been told otherwise.
    site.machine(0).plug(&[Net::Data], true)?;
    site.pair.machines[0].sgw.spawn()?;
    assert_eq!(expect_whole(&site, 1, counter.wrapping_add(1))?, 1);
    Ok(())
}

#[test]
fn a_store_that_comes_back_out_of_date_after_the_active_has_died_raises_it() -> Result<()> {
    for keeps_old_state in [false, true] {
        let (mut site, _ue) = Site::start(Setup::default())?;
        let counter = site.restart_counter()?;
        if keeps_old_state {
            site.pair.store.ask("SAVE")?;
        }
        site.lab.attach()?;
        site.pair.machines[0].sgw.kill();
        site.pair.store.restart()?;
        expect_raised_counter(&mut site, counter)?;
    }
    Ok(())
}

#[test]
fn a_new_gateway_trusts_the_store_unless_the_last_one_was_cut_off_from_it() -> Result<()> {
    for is_cut_off in [false, true] {
        let mut site = Site::prepare(Setup::default())?;
        site.pair.machines[0].sgw.spawn()?;
        site.wait_until_serves(0)?;
        let (counter, mut ue) = (site.restart_counter()?, site.lab.attach()?);
        site.machine(0).plug(&[Net::Data], !is_cut_off)?;
        site.lab.attach()?;
        site.pair.machines[0].sgw.kill();
        site.pair.machines[1].sgw.spawn()?;
        if is_cut_off {
            expect_raised_counter(&mut site, counter)?;
        } else {
            site.wait_until_serves(1)?;
            assert_eq!(
                (site.sessions(1)?.len(), site.restart_counter()?),
                (2, counter)
            );
            site.expect_service(&mut ue)?;
        }
    }
    Ok(())
}
