//! Finds the programs and devices that a gateway has left in the kernel, and takes them out.

use std::{os::fd::AsFd, path::Path, sync::atomic::Ordering::SeqCst};

use anyhow::{Context, Result};
use sgw_common::{LAYOUT, Meta};

use crate::{
    breakout,
    identity::{Owner, Record, Running},
    maps::Mapped,
    marker,
    net::{Link, Netlink, Network, namespace},
    same_host,
    takeover::OldCounters,
};

/// Removes what the gateway of this state directory left running, in this namespace or the one
/// that it ran in. Returns a line for each thing removed.
pub fn detach(state_dir: &Path) -> Result<Vec<String>> {
    let owner = Owner::of_directory(state_dir);
    let mut counters = OldCounters::default();
    if Record::read(state_dir).is_some_and(|record| record.usage) {
        let running = here_and_where_it_ran(state_dir, || {
            let network = Network::read(&mut Netlink::route()?)?;
            let own = |link| owner.program_on(link).ok()?;
            Ok(network.links.values().filter_map(own).collect())
        })?;
        running.iter().for_each(|running| counters.add(running));
    }
    let removed = here_and_where_it_ran(state_dir, || remove_all_but(&owner, &[]))?;
    Record::remove(state_dir)?;
    let lost = "the programs are removed, but the usage that they counted cannot be stored";
    counters.save(state_dir).context(lost)?;
    Ok(removed)
}

/// The devices on which XDP programs go on forwarding for a gateway whose process has ended.
#[derive(Debug, Default)]
pub struct Orphans {
    /// Those of the state directory that was asked about.
    pub own: Vec<String>,
    /// Those of other state directories.
    pub others: Vec<String>,
}

impl Orphans {
    /// The caller has found that no gateway runs with `state_dir`.
    pub fn find(state_dir: &Path) -> Result<Self> {
        let owner = Owner::of_directory(state_dir);
        let found = here_and_where_it_ran(state_dir, || {
            let network = Network::read(&mut Netlink::route()?)?;
            let orphan = |link: &Link| {
                let is_own = owner.program_on(link).ok()?.is_some();
                (is_own || has_ended(&Running::on(link).ok()??))
                    .then(|| (is_own, link.name.clone()))
            };
            let links = network.links.values();
            let links = links.filter(|link| !marker::is_tap(link));
            Ok(links.filter_map(orphan).collect())
        })?;
        let mut orphans = Self::default();
        for (is_own, name) in found {
            match is_own {
                true => orphans.own.push(name),
                false => orphans.others.push(name),
            }
        }
        Ok(orphans)
    }
}

/// Whether the kernel has marked the process that loaded the program as dead.
fn has_ended(running: &Running) -> bool {
    let meta = || Mapped::<Meta>::new(&running.map("SGW_META").ok()?).ok();
    running.identity.layout == LAYOUT
        && meta().is_some_and(|meta| meta[0].slow_path_thread.load(SeqCst) & Meta::THREAD_DIED != 0)
}

/// Runs `work` in this network namespace, and in the gateway's if that is another.
fn here_and_where_it_ran<T: Send>(
    state_dir: &Path,
    work: impl Fn() -> Result<Vec<T>> + Sync,
) -> Result<Vec<T>> {
    let inode = Record::read(state_dir).map(|record| record.namespace);
    let inode = inode.filter(|inode| *inode != namespace::own_inode());
    let elsewhere = inode.and_then(|inode| namespace::others().find(|other| other.0 == inode));
    let mut items = work()?;
    if let Some((_, file)) = elsewhere {
        let outcome = namespace::run_in(&file, &work);
        items.extend(outcome.context("cannot enter the gateway's network namespace")??);
    }
    Ok(items)
}

/// Removes the owner's programs from every device whose ifindex is not in `kept`.
pub(super) fn remove_all_but(owner: &Owner, kept: &[u32]) -> Result<Vec<String>> {
    let mut netlink = Netlink::route()?;
    let mut removed = Vec::new();
    for link in Network::read(&mut netlink)?.links.values() {
        if kept.contains(&link.index) {
            continue;
        }
        match remove(&mut netlink, owner, link) {
            Ok(what) => removed.extend(what),
            // A device can go at any moment, and its program with it. The End Markers' tap does so
            // when its file is closed, which may be after the state directory has been unlocked.
            Err(_) if !Network::read(&mut netlink)?.links.contains_key(&link.index) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(removed)
}

/// Returns what it has removed, if that is worth a line.
fn remove(netlink: &mut Netlink, owner: &Owner, link: &Link) -> Result<Option<String>> {
    let Some(running) = owner.program_on(link)? else {
        return Ok(None);
    };
    let (outcome, what) = if marker::is_tap(link) {
        (netlink.delete_link(link.index), "the tap")
    } else if breakout::is_pool_device(link) {
        (netlink.delete_link(link.index), "the breakout device")
    } else if same_host::is_xdp_side(link) {
        (
            netlink.delete_link(link.index),
            "the same-host PGW's device",
        )
    } else {
        let old = Some(running.fd.as_fd());
        (
            netlink.swap_program(link.index, running.mode, old, None),
            "the XDP program on",
        )
    };
    outcome.with_context(|| format!("cannot remove {what} {}", link.name))?;
    Ok((!marker::is_tap(link)).then(|| format!("{what} {}", link.name)))
}
