//! Takes a gateway's programs and devices out of the kernel.

use std::{os::fd::AsFd, path::Path};

use anyhow::{Context, Result};

use crate::{
    breakout,
    identity::{Owner, Record},
    net::{Netlink, Network, namespace},
};

/// Removes what the gateway of this state directory left running, in this namespace or the one
/// that it ran in. Returns a line for each thing removed.
pub fn detach(state_dir: &Path) -> Result<Vec<String>> {
    let owner = Owner::of_directory(state_dir);
    let inode = Record::read(state_dir).map(|record| record.namespace);
    let inode = inode.filter(|inode| *inode != namespace::own_inode());
    let elsewhere = inode.and_then(|inode| namespace::others().find(|other| other.0 == inode));
    let mut removed = remove_all_but(&owner, &[])?;
    if let Some((_, file)) = elsewhere {
        let outcome = namespace::run_in(&file, || remove_all_but(&owner, &[]));
        removed.extend(outcome.context("cannot enter the gateway's network namespace")??);
    }
    Record::remove(state_dir)?;
    Ok(removed)
}

/// Removes the owner's programs from every device whose ifindex is not in `kept`.
pub(super) fn remove_all_but(owner: &Owner, kept: &[u32]) -> Result<Vec<String>> {
    let mut netlink = Netlink::route()?;
    let mut removed = Vec::new();
    for link in Network::read(&mut netlink)?.links.values() {
        if kept.contains(&link.index) {
            continue;
        }
        let Some(running) = owner.program_on(link)? else {
            continue;
        };
        let (outcome, what) = if breakout::is_pool_device(link) {
            (netlink.delete_link(link.index), "the breakout device")
        } else {
            let old = Some(running.fd.as_fd());
            (
                netlink.swap_program(link.index, running.mode, old, None),
                "the XDP program on",
            )
        };
        outcome.with_context(|| format!("cannot remove {what} {}", link.name))?;
        removed.push(format!("{what} {}", link.name));
    }
    Ok(removed)
}
