//! The private tap device. XDP runs only on a frame, so each marker starts as one written here.

use std::{
    ffi::CStr,
    fs::File,
    io::{self, Write},
    os::{
        fd::{AsRawFd, BorrowedFd},
        unix::fs::OpenOptionsExt,
    },
};

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;

use crate::{
    XdpMode,
    breakout::sysctl,
    net::{Link, Netlink, ethtool},
};

/// The device has this name, and a number.
const NAME: &str = "sgw-marker";

pub fn is_tap(link: &Link) -> bool {
    link.name.starts_with(NAME)
}

/// The kernel deletes the device when this file is closed, even by `kill -9`.
pub struct Tap(File);

impl Tap {
    pub fn open(netlink: &mut Netlink, mode: XdpMode, program: BorrowedFd<'_>) -> Result<Self> {
        // Only for a write that cannot block does the driver run XDP natively.
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK);
        let file = options
            .open("/dev/net/tun")
            .context("cannot open /dev/net/tun")?;
        let mut request = ethtool::request_for(&format!("{NAME}%d"));
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: the request takes an `ifreq`, and leaves a terminated name in it.
        let name = unsafe {
            if libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) < 0 {
                return Err(io::Error::last_os_error().into());
            }
            CStr::from_ptr(request.ifr_name.as_ptr())
        };
        let index = if_nametoindex(name)?;
        let _ = sysctl("ipv6", &name.to_string_lossy(), "disable_ipv6");
        netlink.swap_program(index, mode, None, Some(program))?;
        netlink.set_up(index)?;
        Ok(Self(file))
    }

    /// When this returns, the program has run on this CPU and the driver has been given the marker.
    /// The state of the pending marker says with what result.
    pub fn trigger(&self, index: u16, is_last: bool) {
        // Long enough to be cut down to any marker.
        let mut frame = [0; 96];
        frame[14..16].copy_from_slice(&index.to_ne_bytes());
        frame[16] = is_last.into();
        let _ = (&self.0).write(&frame);
    }

    /// A frame that names no marker. On its way out the kernel runs the network work that is
    /// pending on this CPU, which for a veth is the delivery of what was redirected.
    pub fn run_softirqs(&self) {
        self.trigger(u16::MAX, false);
    }
}
