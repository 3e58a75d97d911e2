//! Capturing and injecting Ethernet frames.

use std::{
    fs::File,
    io::{self, BufWriter, IoSliceMut},
    os::fd::{AsFd, AsRawFd, OwnedFd},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, poll},
    sys::socket::{
        AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockType, recvmsg, send,
        setsockopt, socket, sockopt,
    },
};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::{Link, Netns, TIMEOUT, check_interrupt};

/// The kernel holds the capture until it is read, and charges only for what it holds.
const BUFFER: usize = 512 << 20;
const LONGEST_FRAME: usize = 1 << 17;

/// A frame as it arrived on a device.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    /// Since the Unix epoch.
    pub time: Duration,
    /// The device's index.
    pub link: u32,
    /// The frame, from its Ethernet header on.
    pub bytes: Vec<u8>,
}

/// A packet socket. It keeps every frame that **arrives**, from the moment it is opened.
///
/// It cannot see what XDP takes, so open it on the peer of a gateway's device.
#[derive(Debug)]
pub struct Tap(OwnedFd);

impl Tap {
    /// Opens a tap on one device.
    pub fn on(link: &Link) -> Result<Self> {
        Self::open(&link.netns, link.index)
    }

    /// On every device of a namespace. Such a tap cannot send.
    pub fn on_all(netns: &Netns) -> Result<Self> {
        Self::open(netns, 0)
    }

    fn open(netns: &Netns, index: u32) -> Result<Self> {
        let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
        let socket = netns.run(|| Ok(socket(family, SockType::Raw, flags, None)?));
        let tap = Self(socket.context("cannot open a packet socket")?);
        setsockopt(&tap.0, sockopt::RcvBufForce, &BUFFER)?;
        setsockopt(&tap.0, sockopt::SndBufForce, &BUFFER)?;
        setsockopt(&tap.0, sockopt::ReceiveTimestampns, &true)?;
        for option in [libc::PACKET_IGNORE_OUTGOING, libc::PACKET_AUXDATA] {
            let on = std::ptr::from_ref(&1_i32).cast();
            // SAFETY: both options take an int.
            Errno::result(unsafe { libc::setsockopt(tap.fd(), libc::SOL_PACKET, option, on, 4) })?;
        }
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: index.try_into()?,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and the size are those of `address`.
        Errno::result(unsafe { libc::bind(tap.fd(), (&raw const address).cast(), size) })?;
        Ok(tap)
    }

    fn fd(&self) -> i32 {
        self.0.as_raw_fd()
    }

    /// Sends a whole frame out of the device.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        send(self.fd(), frame, MsgFlags::empty()).context("cannot inject a frame")?;
        Ok(())
    }

    /// The next frame, or `None` if none comes in time.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Frame>> {
        let (start, mut buffer) = (Instant::now(), vec![0; LONGEST_FRAME]);
        loop {
            let frame = self.read(&mut buffer)?;
            let left = timeout.saturating_sub(start.elapsed());
            if frame.is_some() || left.is_zero() {
                return Ok(frame);
            }
            let readable = PollFd::new(self.0.as_fd(), PollFlags::POLLIN);
            let _ = poll(&mut [readable], left.as_millis().clamp(1, 100) as u16);
            check_interrupt()?;
        }
    }

    /// Skips frames until `pick` takes one. `what` completes "timed out waiting for".
    pub fn expect<T>(&self, what: &str, mut pick: impl FnMut(Frame) -> Option<T>) -> Result<T> {
        let start = Instant::now();
        while let Some(left) = TIMEOUT.checked_sub(start.elapsed()) {
            if let Some(picked) = self.receive(left)?.and_then(&mut pick) {
                return Ok(picked);
            }
        }
        bail!("timed out waiting for {what}")
    }

    /// Every frame that has not been read yet, in time order. Fails if the kernel dropped any.
    pub fn drain(&self) -> Result<Vec<Frame>> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; LONGEST_FRAME]);
        while let Some(frame) = self.read(&mut buffer)? {
            frames.push(frame);
        }
        frames.sort_by_key(|frame| frame.time);
        let (mut counts, mut size) = ([0_u32; 2], 8);
        let (option, out) = (libc::PACKET_STATISTICS, counts.as_mut_ptr().cast());
        // SAFETY: the option writes `size` bytes: the counts of frames seen and dropped.
        let result =
            unsafe { libc::getsockopt(self.fd(), libc::SOL_PACKET, option, out, &mut size) };
        Errno::result(result)?;
        ensure!(counts[1] == 0, "the capture missed {} frames", counts[1]);
        Ok(frames)
    }

    fn read(&self, buffer: &mut [u8]) -> Result<Option<Frame>> {
        let mut control = nix::cmsg_space!(libc::timespec, libc::tpacket_auxdata);
        let (mut parts, flags) = ([IoSliceMut::new(buffer)], MsgFlags::MSG_DONTWAIT);
        let message = match recvmsg::<LinkAddr>(self.fd(), &mut parts, Some(&mut control), flags) {
            // A device that goes down is reported once, and the tap works again when it is back.
            Err(Errno::EAGAIN | Errno::ENETDOWN) => return Ok(None),
            other => other?,
        };
        let mut frame = Frame {
            time: Duration::ZERO,
            link: message.address.map_or(0, |from| from.ifindex() as u32),
            bytes: message.iovs().next().unwrap_or_default().to_vec(),
        };
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::ScmTimestampns(time) => frame.time = time.into(),
                ControlMessageOwned::Unknown(auxdata) => {
                    let tag = stripped_vlan_tag(&auxdata.data_bytes);
                    frame.bytes.splice(12..12, tag.into_iter().flatten());
                }
                _ => {}
            }
        }
        Ok(Some(frame))
    }
}

/// The kernel moves a frame's outer VLAN tag into a `tpacket_auxdata`.
fn stripped_vlan_tag(auxdata: &[u8]) -> Option<[u8; 4]> {
    let status = u32::from_ne_bytes(*auxdata.first_chunk()?);
    let field = |at: usize| Some(u16::from_ne_bytes(*auxdata.get(at..)?.first_chunk()?));
    let (control, protocol) = (u32::from(field(16)?), u32::from(field(18)?));
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some((protocol << 16 | control).to_be_bytes())
}

/// Writes a pcap file of Ethernet frames.
pub fn write_pcap(path: &Path, frames: &[Frame]) -> Result<()> {
    let write = || -> Result<()> {
        let header = PcapHeader {
            snaplen: 2 * LONGEST_FRAME as u32,
            ..PcapHeader::default()
        };
        let mut writer = PcapWriter::with_header(BufWriter::new(File::create(path)?), header)?;
        for Frame { time, bytes, .. } in frames {
            writer.write_packet(&PcapPacket::new(*time, bytes.len().try_into()?, bytes)?)?;
        }
        Ok(io::Write::flush(&mut writer.into_inner())?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
