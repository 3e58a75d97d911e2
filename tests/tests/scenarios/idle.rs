//! Paging, and the limits of the buffers.

use std::time::{Duration, Instant};

use anyhow::Result;
use sgw::{
    lab::{Lab, Received, Ue, steps::expect_buffered, wait_until},
    wire::gtpv2::{Cause, EpcTimer, IeType, MessageType},
};

use crate::wire::{carries_traffic, in_a_call, run};

const NOTIFICATION: MessageType = MessageType::DOWNLINK_DATA_NOTIFICATION;
const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;

fn idle_ue(lab: &mut Lab) -> Result<Ue> {
    let mut ue = lab.attach()?;
    ue.release()?;
    Ok(ue)
}

fn page(ue: &Ue, cause: Cause) -> Result<Received> {
    let notification = ue.context.expect(NOTIFICATION)?;
    ue.context
        .answer(&notification, cause)
        .map(|()| notification)
}

fn expect_drops(lab: &Lab, reason: &str, packets: u64) -> Result<()> {
    let pointer = format!("/datapath/drops/{reason}");
    wait_until(&pointer, || Ok(lab.sgw.counter(&pointer)? == packets))
}

#[test]
fn a_ue_has_256_packets_held_over_all_its_bearers_and_the_rest_is_counted() -> Result<()> {
    run("", |lab| {
        let (mut ue, voice) = in_a_call(lab)?;
        ue.release()?;
        lab.traffic.burst(ue.flow(voice), 128);
        assert_eq!(page(&ue, ACCEPTED)?.ies().get(0), Some(voice));
        expect_buffered(&lab.sgw, 128)?;
        // This bearer ranks lower, so it brings no second notification.
        lab.traffic.burst(ue.flow(Ue::FIRST), 128);
        expect_buffered(&lab.sgw, 256)?;
        lab.traffic.burst_to_drop(ue.flow(voice), 44);
        expect_drops(lab, "buffer_full", 44)?;
        ue.service_request(&lab.enb1)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn the_limit_on_packets_is_a_setting() -> Result<()> {
    run("--buffer-packets 3", |lab| {
        let mut ue = idle_ue(lab)?;
        lab.traffic.burst(ue.flow(Ue::FIRST), 3);
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 2);
        page(&ue, ACCEPTED)?;
        expect_drops(lab, "buffer_full", 2)?;
        ue.service_request(&lab.enb1).map(drop)
    })
}

#[test]
fn the_limit_on_memory_is_a_setting() -> Result<()> {
    run("--buffer-memory 4096", |lab| {
        let ue = idle_ue(lab)?;
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 100);
        page(&ue, ACCEPTED)?;
        wait_until("every packet to be held or counted", || {
            let held = lab.sgw.counter("/datapath/buffered_packets")?;
            Ok(held + lab.sgw.counter("/datapath/drops/buffer_memory_full")? == 100)
        })?;
        assert!((1..=4096).contains(&lab.sgw.counter("/datapath/buffered_bytes")?));
        Ok(())
    })
}

#[test]
fn what_is_held_too_long_is_dropped() -> Result<()> {
    run("--buffer-time 200ms", |lab| {
        let mut ue = idle_ue(lab)?;
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 5);
        page(&ue, ACCEPTED)?;
        expect_drops(lab, "buffer_expired", 5)?;
        ue.service_request(&lab.enb1)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn the_mme_can_ask_for_a_longer_time() -> Result<()> {
    run("--buffer-time 2s", |lab| {
        let (mut asleep, other) = (idle_ue(lab)?, idle_ue(lab)?);
        lab.traffic.burst(asleep.flow(Ue::FIRST), 5);
        asleep
            .context
            .respond(&asleep.context.expect(NOTIFICATION)?, |ack| {
                ack.put(0, ACCEPTED)
                    .put(0, EpcTimer::at_least(Duration::from_secs(600)));
            })?;
        lab.traffic.burst_to_drop(other.flow(Ue::FIRST), 1);
        page(&other, ACCEPTED)?;
        expect_drops(lab, "buffer_expired", 1)?;
        asleep.service_request(&lab.enb1).map(drop)
    })
}

#[test]
fn after_paging_has_failed_the_next_packet_pages_again() -> Result<()> {
    run("", |lab| {
        let mut ue = idle_ue(lab)?;
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 1);
        page(&ue, Cause::UNABLE_TO_PAGE_UE)?;
        expect_drops(lab, "buffer_dropped", 1)?;
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 1);
        page(&ue, ACCEPTED)?;
        ue.context.give_up_paging()?;
        expect_drops(lab, "buffer_dropped", 2)?;
        lab.traffic.burst(ue.flow(Ue::FIRST), 1);
        page(&ue, ACCEPTED)?;
        ue.service_request(&lab.enb1).map(drop)
    })
}

#[test]
fn the_delay_that_an_mme_asks_for_holds_for_all_its_ues() -> Result<()> {
    run("", |lab| {
        let (first, second) = (idle_ue(lab)?, idle_ue(lab)?);
        lab.traffic.burst_to_drop(first.flow(Ue::FIRST), 1);
        let notification = first.context.expect(NOTIFICATION)?;
        // In steps of 50 ms.
        first.context.respond(&notification, |ack| {
            _ = ack.put(0, ACCEPTED).raw(IeType::DELAY_VALUE, 0, &[8])
        })?;
        lab.settle()?;
        let start = Instant::now();
        lab.traffic.burst_to_drop(second.flow(Ue::FIRST), 1);
        page(&second, ACCEPTED)?;
        assert!(start.elapsed() >= Duration::from_millis(390));
        Ok(())
    })
}

#[test]
fn a_suspended_ue_is_not_paged() -> Result<()> {
    run("", |lab| {
        let mut ue = idle_ue(lab)?;
        ue.context
            .require(MessageType::SUSPEND_NOTIFICATION, |request| {
                _ = request.put(0, Ue::FIRST)
            })?;
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 4);
        expect_drops(lab, "discarded", 4)?;
        // Modify Bearer resumes as well as Resume Notification does.
        ue.service_request(&lab.enb1)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn a_ue_that_its_mme_has_forgotten_is_deleted_at_the_pgw() -> Result<()> {
    run("", |lab| {
        let ue = idle_ue(lab)?;
        lab.traffic.burst_to_drop(ue.flow(Ue::FIRST), 1);
        page(&ue, Cause::CONTEXT_NOT_FOUND)?;
        wait_until("the PGW to hear of it", || Ok(lab.pgw.session_count() == 0))?;
        wait_until("the tunnels to go", || {
            Ok(lab.sgw.list("tunnels")?.is_empty())
        })
    })
}
