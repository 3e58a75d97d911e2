//! The interrupts of a NIC's receive queues, and the CPUs that handle them. XDP runs on those CPUs.

use std::{fs, io, path::PathBuf};

use super::ethtool;

/// A receive queue's interrupt.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Interrupt {
    pub number: u32,
    /// The CPUs that the kernel may give it to.
    pub allowed: Vec<u32>,
    /// Those that have it now.
    pub effective: Vec<u32>,
}

/// In the order of their numbers. Empty for a device that is not on a PCI bus.
pub fn of_device(device: &str) -> Vec<Interrupt> {
    let (_, bus) = ethtool::driver_info(device).unwrap_or_default();
    let numbers = names_in(format!("/sys/bus/pci/devices/{bus}/msi_irqs").into());
    let mut numbers: Vec<u32> = numbers.flat_map(|name| name.parse()).collect();
    numbers.sort_unstable();
    // Drivers name a queue's handler like eth0-TxRx-0, mlx5_comp0 or virtio0-input.0.
    let is_queue = |name: String| {
        let name = name.to_lowercase();
        ["rx", "comp", "input"].iter().any(|it| name.contains(it))
    };
    numbers.retain(|number| names_in(directory(*number)).any(is_queue));
    let cpus = |number, file| cpu_list(directory(number).join(file));
    let read = |number| Interrupt {
        number,
        allowed: cpus(number, "smp_affinity_list"),
        effective: cpus(number, "effective_affinity_list"),
    };
    numbers.into_iter().map(read).collect()
}

pub fn pin(interrupt: u32, cpu: u32) -> io::Result<()> {
    fs::write(affinity_file(interrupt), cpu.to_string())
}

pub fn affinity_file(interrupt: u32) -> PathBuf {
    directory(interrupt).join("smp_affinity_list")
}

pub fn online_cpus() -> Vec<u32> {
    aya::util::online_cpus().unwrap_or_else(|_| vec![0])
}

fn directory(interrupt: u32) -> PathBuf {
    format!("/proc/irq/{interrupt}").into()
}

fn names_in(directory: PathBuf) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into_owned())
}

/// Reads a list like `0-3,8`.
fn cpu_list(path: PathBuf) -> Vec<u32> {
    let list = fs::read_to_string(path).unwrap_or_default();
    let ranges = list.trim().split(',').filter_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    });
    ranges.flatten().collect()
}
