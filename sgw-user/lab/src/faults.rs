//! What the nodes find wrong while they run in the background.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// How many faults are kept. Those after the first few only repeat them.
const KEPT: usize = 20;

/// A list of faults. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Faults(Arc<Mutex<Vec<String>>>);

impl Faults {
    /// Records a fault, unless it is a repeat or the list is full.
    pub fn add(&self, fault: String) {
        let mut faults = lock(&self.0);
        if faults.len() < KEPT && !faults.contains(&fault) {
            faults.push(fault);
        }
    }

    /// Fails if there is any fault.
    pub fn check(&self) -> anyhow::Result<()> {
        let faults = lock(&self.0);
        anyhow::ensure!(faults.is_empty(), "{}", faults.join("\n"));
        Ok(())
    }

    /// The faults so far.
    pub fn list(&self) -> Vec<String> {
        lock(&self.0).clone()
    }
}

/// Locks even after a panic elsewhere, so that a failed test still cleans up.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
