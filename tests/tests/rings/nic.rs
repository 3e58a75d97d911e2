//! A multi-queue tap device, seen from the wire's side.

use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
};

use anyhow::{Context, Result};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::{Pid, getpid},
};
use sgw::lab::{Link, Netns};

pub struct Nic {
    pub mac: [u8; 6],
    /// XDP transmits on the queue with its CPU's number, modulo two.
    queues: [File; 2],
}

impl Nic {
    pub fn new(host: &Netns, name: &str, address: &str, ring: usize) -> Result<Self> {
        let queue = || {
            let mut options = File::options();
            // Only for a write that cannot block does the driver run XDP natively.
            let options = options.read(true).write(true);
            let file = options
                .custom_flags(libc::O_NONBLOCK)
                .open("/dev/net/tun")?;
            let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_MULTI_QUEUE;
            ioctl(&file, libc::TUNSETIFF, name, flags).map(|()| file)
        };
        let queues = host.run(|| Ok([queue()?, queue()?]))?;
        let link = Link::open(host, name)?;
        // The kernel's own frames would take room in the ring.
        host.sysctl(&format!("net/ipv6/conf/{name}/disable_ipv6"), "1")?;
        link.set(&format!("txqueuelen {ring} up"))?;
        link.add_address(address)?;
        link.wait_until_running()?;
        let mac = link.mac()?;
        Ok(Self { mac, queues })
    }

    /// Has the frame arrive. XDP has run on the caller's CPU when this returns.
    pub fn inject(&self, frame: &[u8]) -> Result<()> {
        Ok((&self.queues[0]).write_all(frame)?)
    }

    /// Empties the transmit rings as a NIC does, a frame from each in turn.
    pub fn drain(&self) -> Result<Vec<Vec<u8>>> {
        let (mut frames, mut buffer) = (Vec::new(), [0; 2048]);
        loop {
            let before = frames.len();
            for mut queue in &self.queues {
                match queue.read(&mut buffer) {
                    Ok(length) => frames.push(buffer[..length].to_vec()),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    Err(error) => return Err(error.into()),
                }
            }
            if frames.len() == before {
                return Ok(frames);
            }
        }
    }

    /// Without queues, the driver fails every transmission with `ENXIO`.
    pub fn set_queues_attached(&self, attached: bool) -> Result<()> {
        let flag = match attached {
            true => libc::IFF_ATTACH_QUEUE,
            false => libc::IFF_DETACH_QUEUE,
        };
        let mut queues = self.queues.iter();
        Ok(queues.try_for_each(|queue| ioctl(queue, libc::TUNSETQUEUE, "", flag))?)
    }
}

fn ioctl(file: &File, code: libc::Ioctl, name: &str, flags: libc::c_int) -> io::Result<()> {
    // SAFETY: an `ifreq` of zeroes is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = flags as libc::c_short;
    // SAFETY: both requests take an `ifreq`.
    match unsafe { libc::ioctl(file.as_raw_fd(), code, &mut request) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Runs `work` on a CPU whose frames leave by this queue, as if that CPU had the interrupt.
pub fn on_cpu<T>(queue: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (this_thread, allowed) = (Pid::from_raw(0), sched_getaffinity(getpid())?);
    let mut cpus = (queue..CpuSet::count()).step_by(2);
    let cpu = cpus.find(|cpu| allowed.is_set(*cpu) == Ok(true));
    let mut only = CpuSet::new();
    only.set(cpu.context("this test needs an even and an odd CPU")?)?;
    let before = sched_getaffinity(this_thread)?;
    sched_setaffinity(this_thread, &only)?;
    let result = work();
    sched_setaffinity(this_thread, &before)?;
    result
}
