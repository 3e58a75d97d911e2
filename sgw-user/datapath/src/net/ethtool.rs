//! A NIC's settings, through the `SIOCETHTOOL` ioctl that every kernel has.
//!
//! Each command's structure is passed as 32-bit words, with the command's number first.

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use serde::{Deserialize, Serialize};

const ETHTOOL_GSET: u32 = 0x01;
const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GRINGPARAM: u32 = 0x10;
const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GRXFH: u32 = 0x29;
const ETHTOOL_SRXFH: u32 = 0x2a;
const ETHTOOL_SGRO: u32 = 0x2c;
const ETHTOOL_GSSET_INFO: u32 = 0x37;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETHTOOL_SFEATURES: u32 = 0x3b;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETHTOOL_SCHANNELS: u32 = 0x3d;
const ETH_SS_FEATURES: u32 = 4;
/// The length of a name, in words.
const NAME: usize = 8;
/// `RXH_IP_SRC` and `RXH_IP_DST`.
const HASH_ADDRESSES: u32 = 0x30;
/// `RXH_L4_B_0_1` and `RXH_L4_B_2_3`.
const HASH_PORTS: u32 = 0xc0;

/// The receive offloads that matter to XDP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Offload {
    Gro,
    HardwareGro,
    Lro,
    /// The NIC takes an 802.1Q tag off, and hands it to the kernel beside the frame.
    RxVlan,
    /// The same for an 802.1ad tag.
    RxServiceVlan,
}

impl Offload {
    /// The word for `ethtool -K`.
    pub fn flag(self) -> &'static str {
        match self {
            Self::Gro => "gro",
            Self::Lro => "lro",
            Self::RxVlan => "rxvlan",
            Self::HardwareGro | Self::RxServiceVlan => self.kernel_name(),
        }
    }

    fn kernel_name(self) -> &'static str {
        match self {
            Self::Gro => "rx-gro",
            Self::HardwareGro => "rx-gro-hw",
            Self::Lro => "rx-lro",
            Self::RxVlan => "rx-vlan-hw-parse",
            Self::RxServiceVlan => "rx-vlan-stag-hw-parse",
        }
    }
}

/// Those of `offloads` that are on.
pub fn active_offloads(device: &str, offloads: &[Offload]) -> Vec<Offload> {
    let read = || -> io::Result<_> {
        let names = feature_names(device)?;
        // Each 32 features have four words, of which the third says which are active.
        let blocks = names.len().div_ceil(32);
        let words = call(device, &[ETHTOOL_GFEATURES, blocks as u32], 2 + 4 * blocks)?;
        let is_on = |offload: &&Offload| {
            let bit = names.iter().position(|name| name == offload.kernel_name());
            bit.is_some_and(|bit| words[2 + 4 * (bit / 32) + 2] >> (bit % 32) & 1 != 0)
        };
        Ok(offloads.iter().filter(is_on).copied().collect())
    };
    read().unwrap_or_default()
}

/// Fails unless all of `offloads` are as asked afterwards.
pub fn set_offloads(device: &str, offloads: &[Offload], on: bool) -> io::Result<()> {
    let names = feature_names(device)?;
    let blocks = names.len().div_ceil(32);
    // Each 32 features have two words: which to change, and their new values.
    let mut request = vec![0; 2 + 2 * blocks];
    request[..2].copy_from_slice(&[ETHTOOL_SFEATURES, blocks as u32]);
    for (bit, name) in names.iter().enumerate() {
        if offloads.iter().any(|offload| offload.kernel_name() == name) {
            request[2 + 2 * (bit / 32)] |= 1 << (bit % 32);
            request[3 + 2 * (bit / 32)] |= u32::from(on) << (bit % 32);
        }
    }
    call(device, &request, request.len())?;
    if active_offloads(device, offloads).len() != if on { offloads.len() } else { 0 } {
        return Err(io::Error::other("the driver keeps the old setting"));
    }
    Ok(())
}

/// The command line that does what [`set_offloads`] does.
pub fn offloads_command(device: &str, offloads: &[Offload], on: bool) -> String {
    let value = if on { "on" } else { "off" };
    let settings = offloads.iter().map(|it| format!(" {} {value}", it.flag()));
    format!("ethtool -K {device}{}", settings.collect::<String>())
}

/// The name of each feature bit. The numbers change between kernels.
fn feature_names(device: &str) -> io::Result<Vec<String>> {
    let count = call(device, &[ETHTOOL_GSSET_INFO, 0, 1 << ETH_SS_FEATURES, 0], 5)?[4];
    let request = [ETHTOOL_GSTRINGS, ETH_SS_FEATURES, count];
    let words = call(device, &request, 3 + NAME * count as usize)?;
    Ok(words[3..].chunks(NAME).map(text).collect())
}

/// Segmentation offload goes off with it.
pub fn disable_tx_checksums(device: &str) -> io::Result<()> {
    call(device, &[ETHTOOL_STXCSUM, 0], 2).map(drop)
}

pub fn enable_gro(device: &str) -> io::Result<()> {
    call(device, &[ETHTOOL_SGRO, 1], 2).map(drop)
}

/// The driver's name and the device's address on its bus, as `ethtool -i` shows them.
pub fn driver_info(device: &str) -> Option<(String, String)> {
    let words = call(device, &[ETHTOOL_GDRVINFO], 49).ok()?;
    let field = |n: usize| text(&words[1 + n * NAME..][..NAME]);
    Some((field(0), field(3)))
}

/// The descriptors of each transmit ring. `None` if the driver does not say.
pub fn tx_ring_size(device: &str) -> Option<u32> {
    Some(call(device, &[ETHTOOL_GRINGPARAM], 9).ok()?[8]).filter(|size| *size > 0)
}

/// The link's speed in Mbit/s. `None` if the driver does not say, or the link is down.
pub fn speed_mbps(device: &str) -> Option<u32> {
    // The two halves of the speed lie apart in a `struct ethtool_cmd`.
    let words = call(device, &[ETHTOOL_GSET], 11).ok()?;
    let halves: &[u16] = bytemuck::cast_slice(&words);
    let speed = u32::from(halves[14]) << 16 | u32::from(halves[6]);
    Some(speed).filter(|speed| !matches!(*speed, 0 | u32::MAX))
}

/// How many queue pairs a NIC uses, and how many it can have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Channels {
    pub count: u32,
    pub max: u32,
    /// Whether `ethtool -L` sets them with `combined`, or else with `rx` and `tx`.
    pub are_combined: bool,
}

impl Channels {
    /// The command line that does what [`set_channels`] does.
    pub fn command(self, device: &str, count: u32) -> String {
        match self.are_combined {
            true => format!("ethtool -L {device} combined {count}"),
            false => format!("ethtool -L {device} rx {count} tx {count}"),
        }
    }
}

/// `None` if the driver does not say.
pub fn channels(device: &str) -> Option<Channels> {
    let words = call(device, &[ETHTOOL_GCHANNELS], 9).ok()?;
    let [_, max_rx, max_tx, _, max_combined, rx, tx, _, combined] = words.try_into().ok()?;
    let (count, max) = match combined {
        0 => (rx.max(tx), max_rx.min(max_tx)),
        _ => (combined, max_combined),
    };
    (count > 0).then_some(Channels {
        count,
        max,
        are_combined: combined > 0,
    })
}

pub fn set_channels(device: &str, count: u32) -> io::Result<()> {
    let mut words = call(device, &[ETHTOOL_GCHANNELS], 9)?;
    words[0] = ETHTOOL_SCHANNELS;
    match words[8] {
        0 => words[5..7].fill(count),
        _ => words[8] = count,
    }
    call(device, &words, words.len()).map(drop)
}

/// Whether the receive hash of UDP covers the ports. `None` if the driver does not say.
pub fn hashes_udp_ports(device: &str, v6: bool) -> Option<bool> {
    let fields = call(device, &[ETHTOOL_GRXFH, udp_flow(v6)], 48).ok()?[2];
    Some(fields & HASH_PORTS == HASH_PORTS)
}

pub fn hash_udp_ports(device: &str, v6: bool) -> io::Result<()> {
    let request = [ETHTOOL_SRXFH, udp_flow(v6), HASH_ADDRESSES | HASH_PORTS];
    call(device, &request, 48).map(drop)
}

/// `UDP_V6_FLOW` or `UDP_V4_FLOW`.
fn udp_flow(v6: bool) -> u32 {
    if v6 { 6 } else { 2 }
}

fn text(words: &[u32]) -> String {
    let bytes: &[u8] = bytemuck::cast_slice(words);
    let name = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(name).into_owned()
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

/// Runs the command whose structure has `length` words and begins with `start`. Returns the
/// structure as the kernel left it.
fn call(device: &str, start: &[u32], length: usize) -> io::Result<Vec<u32>> {
    let (socket, mut words) = (UnixDatagram::unbound()?, start.to_vec());
    words.resize(length, 0);
    let mut request = request_for(device);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: every caller gives the full length of its command's structure. The one length that
    // the kernel chooses is the number of features, which is fixed when it is built.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) } {
        0.. => Ok(words),
        _ => Err(io::Error::last_os_error()),
    }
}
