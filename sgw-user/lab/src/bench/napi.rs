//! Threaded NAPI, where kernel threads poll a device in place of softirqs.

use std::{collections::BTreeSet, fs};

use anyhow::{Context, Result, ensure};
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};

use super::cpus::Cpus;
use crate::Link;

/// Gives each of the link's queues a thread, on the CPU with that queue's number. The threads end
/// with the link.
pub fn use_threads(link: &Link, cpus: &Cpus) -> Result<()> {
    let (before, path) = (
        threads(link),
        format!("/sys/class/net/{}/threaded", link.name),
    );
    let write = || fs::write(&path, "1").with_context(|| format!("cannot write {path}"));
    link.netns.run_with_sysfs(write)?;
    let new = &threads(link) - &before;
    ensure!(
        new.len() == cpus.queues() as usize,
        "the kernel's NAPI threads cannot be told from here"
    );
    // The kernel starts the last queue's thread first.
    for (cpu, &thread) in new.iter().rev().enumerate() {
        if cpus.all().contains(&cpu) {
            let mut only = CpuSet::new();
            only.set(cpu)?;
            sched_setaffinity(Pid::from_raw(thread), &only)?;
        }
    }
    Ok(())
}

/// The NAPI threads of all devices with this link's name.
fn threads(link: &Link) -> BTreeSet<i32> {
    let prefix = format!("napi/{}-", link.name);
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let is_napi = |process: &fs::DirEntry| {
        fs::read_to_string(process.path().join("comm")).is_ok_and(|name| name.starts_with(&prefix))
    };
    (processes.filter(is_napi))
        .filter_map(|process| process.file_name().to_str()?.parse().ok())
        .collect()
}
