//! Which CPUs there are, and keeping threads on some of them.

use std::{fs, panic::resume_unwind, thread};

use anyhow::{Context, Result};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs that this process may use.
#[derive(Debug, Clone)]
pub struct Cpus(Vec<usize>);

impl Cpus {
    pub fn allowed() -> Result<Self> {
        let set = sched_getaffinity(THIS_THREAD).context("cannot list the CPUs")?;
        Ok(Self(members(&set).collect()))
    }

    pub fn all(&self) -> &[usize] {
        &self.0
    }

    /// Up to `count` CPUs to carry traffic. They are the highest, as the lowest take most
    /// interrupts.
    pub fn for_traffic(&self, count: usize) -> &[usize] {
        &self.0[self.0.len().saturating_sub(count)..]
    }

    /// All but the first CPU for traffic, unless that is the only one.
    pub fn for_control(&self) -> &[usize] {
        &self.0[..(self.0.len() - 1).max(1)]
    }

    /// How many queues give each CPU its own, on a device that picks one by the CPU's number.
    pub fn queues(&self) -> u32 {
        self.0.last().map_or(1, |&last| last as u32 + 1)
    }
}

/// Keeps threads on some CPUs until it is dropped.
#[derive(Default)]
pub struct Affinity(Vec<(Pid, CpuSet)>);

impl Affinity {
    pub fn of_this_thread(cpus: &[usize]) -> Result<Self> {
        let mut confinement = Self::default();
        confinement.add(THIS_THREAD, sched_getaffinity(THIS_THREAD)?, cpus)?;
        Ok(confinement)
    }

    /// Pins every thread of the processes, except those that have pinned themselves to one CPU.
    pub fn of_processes(pids: &[u32], cpus: &[usize]) -> Self {
        let mut confinement = Self::default();
        let tasks = pids.iter().map(|pid| format!("/proc/{pid}/task"));
        for task in tasks.flat_map(fs::read_dir).flatten().flatten() {
            if let Ok(thread) = task
                .file_name()
                .to_string_lossy()
                .parse()
                .map(Pid::from_raw)
                && let Ok(before) = sched_getaffinity(thread)
                && members(&before).count() > 1
            {
                // The thread may have ended since it was listed.
                let _ = confinement.add(thread, before, cpus);
            }
        }
        confinement
    }

    fn add(&mut self, thread: Pid, before: CpuSet, cpus: &[usize]) -> Result<()> {
        let mut set = CpuSet::new();
        cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
        sched_setaffinity(thread, &set).with_context(|| format!("cannot run on CPUs {cpus:?}"))?;
        self.0.push((thread, before));
        Ok(())
    }
}

impl Drop for Affinity {
    fn drop(&mut self) {
        for (thread, before) in &self.0 {
            let _ = sched_setaffinity(*thread, before);
        }
    }
}

/// Runs `work` on each of the CPUs, with its place among them, while this thread runs `meanwhile`.
pub fn on_each<T: Send, U>(
    cpus: &[usize],
    work: impl Fn(usize) -> Result<T> + Sync,
    meanwhile: impl FnOnce() -> Result<U>,
) -> Result<(Vec<T>, U)> {
    thread::scope(|scope| {
        let work = &work;
        let start = |(place, &cpu)| {
            scope.spawn(move || {
                let _here = Affinity::of_this_thread(&[cpu])?;
                work(place)
            })
        };
        let threads: Vec<_> = cpus.iter().enumerate().map(start).collect();
        let outcome = meanwhile();
        let results = threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)));
        Ok((results.collect::<Result<_>>()?, outcome?))
    })
}

fn members(set: &CpuSet) -> impl Iterator<Item = usize> {
    (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true))
}
