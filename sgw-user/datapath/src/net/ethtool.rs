//! Offloads, through the ioctl that every kernel has.

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_SGRO: u32 = 0x2c;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const ETH_FLAG_LRO: u32 = 1 << 15;

/// Segmentation offload goes off with it.
pub fn disable_tx_checksums(device: &str) -> io::Result<()> {
    call(device, ETHTOOL_STXCSUM, 0).map(drop)
}

pub fn enable_gro(device: &str) -> io::Result<()> {
    call(device, ETHTOOL_SGRO, 1).map(drop)
}

pub fn strips_vlan_tags(device: &str) -> bool {
    call(device, ETHTOOL_GFLAGS, 0).is_ok_and(|flags| flags & ETH_FLAG_RXVLAN != 0)
}

pub fn has_lro(device: &str) -> bool {
    call(device, ETHTOOL_GFLAGS, 0).is_ok_and(|flags| flags & ETH_FLAG_LRO != 0)
}

/// An ioctl's argument that names a device.
pub fn request_for(device: &str) -> libc::ifreq {
    // SAFETY: an `ifreq` of zeroes is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let name = device.bytes().take(libc::IFNAMSIZ - 1);
    for (to, from) in request.ifr_name.iter_mut().zip(name) {
        *to = from as libc::c_char;
    }
    request
}

fn call(device: &str, command: u32, data: u32) -> io::Result<u32> {
    let (socket, mut value) = (UnixDatagram::unbound()?, [command, data]);
    let mut request = request_for(device);
    request.ifr_ifru.ifru_data = value.as_mut_ptr().cast();
    // SAFETY: each of our commands takes an `ethtool_value`, which is two such words.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) } {
        0.. => Ok(value[1]),
        _ => Err(io::Error::last_os_error()),
    }
}
