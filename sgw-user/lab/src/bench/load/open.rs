//! The open loop: packet sockets that send at a set rate.

use std::{
    os::fd::{AsRawFd, OwnedFd},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    ifaddrs::getifaddrs,
    sys::socket::{AddressFamily, SockFlag, SockType, bind, setsockopt, socket, sockopt},
};
use sgw_common::load::Target;
use sgw_datapath::mmsg::{self, Outgoing};

use super::{FrameFormat, Generator, MIX, Run};
use crate::{Link, bench::cpus};

/// How many frames go in one system call, at most.
const BURST: usize = 4 * MIX;
const SEND_BUFFER: usize = 8 << 20;
/// The source ports from here on give the bearers' flows different hashes at the gateway's NIC.
const FIRST_SOURCE_PORT: u16 = 49152;

/// A socket that only sends, straight to the device's queue for the calling CPU.
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    pub fn on(link: &Link) -> Result<Self> {
        let opened = link.netns.run(|| {
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket = socket(AddressFamily::Packet, SockType::Raw, flags, None)?;
            let mut addresses = getifaddrs()?.filter(|entry| entry.interface_name == link.name);
            let address = addresses.find_map(|entry| entry.address?.as_link_addr().copied());
            bind(socket.as_raw_fd(), &address.context("it is not Ethernet")?)?;
            setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)?;
            let (level, option, on) = (libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1i32);
            let value = std::ptr::from_ref(on).cast();
            // SAFETY: the option takes an int, and `value` points at one.
            Errno::result(unsafe {
                libc::setsockopt(socket.as_raw_fd(), level, option, value, 4)
            })?;
            Ok(Self(socket))
        });
        opened.with_context(|| format!("cannot send frames on {}", link.name))
    }

    /// Returns how many of the frames the device took.
    pub fn send(&self, frames: &[Vec<u8>]) -> Result<u64> {
        let mut sent = 0;
        for batch in frames.chunks(mmsg::BATCH) {
            let outgoing = batch.iter().map(|bytes| Outgoing {
                bytes,
                to: None,
                tos: None,
            });
            let taken = match mmsg::send(&self.0, outgoing) {
                Ok(taken) => taken,
                Err(error) => match error.raw_os_error() {
                    Some(libc::ENOBUFS | libc::EAGAIN | libc::EINTR) => 0,
                    _ => return Err(error).context("cannot send frames"),
                },
            };
            sent += taken as u64;
            if taken < batch.len() {
                break;
            }
        }
        Ok(sent)
    }
}

/// The outcome of an open loop.
pub struct Offered<'a, T> {
    pub run: Run<'a>,
    /// Packets a second that did go out.
    pub rate: f64,
    pub result: T,
}

impl Generator {
    /// Sends `rate` packets a second from the CPUs, or as near as they get, while `work` runs.
    pub fn offer<T>(
        &self,
        cpus: &[usize],
        rate: f64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<Offered<'_, T>> {
        let flow = self.flow()?;
        let targets = |place| {
            let share = self.share(&flow, place, cpus.len());
            let share = &self.object.targets[share.start as usize..share.end as usize];
            share.iter().map(|target| target.get()).collect()
        };
        let shares: Vec<Vec<_>> = (0..cpus.len()).map(targets).collect();
        let sender = Sender {
            socket: &self.sockets[flow.direction.out()],
            format: flow.format,
            rate: rate / cpus.len() as f64,
            done: AtomicBool::new(false),
        };
        let mut run = Run::start(self, 0);
        let start = Instant::now();
        let (sent, result) = cpus::on_each(
            cpus,
            |place| sender.send(&shares[place]),
            || {
                let _done = SetOnDrop(&sender.done);
                work()
            },
        )?;
        run.injected = sent.iter().sum();
        let rate = run.injected as f64 / start.elapsed().as_secs_f64();
        Ok(Offered { run, rate, result })
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

struct Sender<'a> {
    socket: &'a PacketSocket,
    format: FrameFormat,
    rate: f64,
    done: AtomicBool,
}

impl Sender<'_> {
    fn send(&self, targets: &[Target]) -> Result<u64> {
        let mut frames = self.frames()?;
        let mut targets = targets.iter().cycle();
        let (start, mut sent, mut skipped) = (Instant::now(), 0, 0);
        while !self.done.load(Ordering::Relaxed) {
            let due = (start.elapsed().as_secs_f64() * self.rate) as u64;
            let behind = due.saturating_sub(sent + skipped);
            if behind == 0 {
                thread::sleep(Duration::from_micros(20));
                continue;
            }
            // To catch up after a long pause would be a burst far above the rate under test.
            skipped += behind.saturating_sub(4 * BURST as u64);
            let first = sent as usize % BURST;
            let burst = &mut frames[first..BURST.min(first + behind.min(BURST as u64) as usize)];
            for (frame, &target) in burst.iter_mut().zip(&mut targets) {
                self.format.address(frame, target);
            }
            sent += self.socket.send(burst)?;
        }
        Ok(sent)
    }

    fn frames(&self) -> Result<Vec<Vec<u8>>> {
        let sizes = self.format.frames.sizes().into_iter().cycle().take(BURST);
        let frame = |(size, source_port)| {
            let format = FrameFormat {
                source_port,
                ..self.format
            };
            format.template(size)
        };
        sizes.zip(FIRST_SOURCE_PORT..).map(frame).collect()
    }
}
