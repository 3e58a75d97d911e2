//! Takes a gateway's programs and devices out of the kernel.

use std::{
    fs::{self, File},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::Path,
    thread,
};

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns};

use crate::{
    breakout,
    identity::{OWN_NAMESPACE, Owner, Record},
    net::{Netlink, Network},
};

/// Removes what the gateway of this state directory left running, in this namespace or the one
/// that it ran in. Returns a line for each thing removed.
pub fn detach(state_dir: &Path) -> Result<Vec<String>> {
    let owner = Owner::of_directory(state_dir);
    let elsewhere = Record::read(state_dir).and_then(|record| other_namespace(record.namespace));
    let mut removed = remove_all_but(&owner, &[])?;
    if let Some(namespace) = elsewhere {
        let there = || {
            setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot enter its namespace")?;
            remove_all_but(&owner, &[])
        };
        let outcome = thread::scope(|scope| scope.spawn(there).join());
        removed.extend(outcome.map_err(|_| anyhow!("detaching failed"))??);
    }
    Record::remove(state_dir)?;
    Ok(removed)
}

/// Removes the owner's programs from every device but these.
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

/// The namespace with this inode, if it is not ours, and has a name or a process.
fn other_namespace(inode: u64) -> Option<File> {
    let is_it = |path: &Path| fs::metadata(path).is_ok_and(|file| file.ino() == inode);
    if is_it(Path::new(OWN_NAMESPACE)) {
        return None;
    }
    let entries = |dir| {
        fs::read_dir(dir)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
    };
    let of_processes = entries("/proc").map(|process| process.join("ns/net"));
    File::open(
        entries("/run/netns")
            .chain(of_processes)
            .find(|path| is_it(path))?,
    )
    .ok()
}
