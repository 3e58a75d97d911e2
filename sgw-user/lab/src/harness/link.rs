//! Network devices in a namespace: veth pairs, their addresses and their offloads.

use std::{fs, io, net::UdpSocket, os::fd::AsRawFd};

use anyhow::{Context, Result, ensure};
use nix::net::if_::{InterfaceFlags, if_nametoindex};

use super::{Netns, wait_until};

/// What `ethtool -K` switches. The values are those of its `ETHTOOL_S*` commands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Offload {
    /// `rx`.
    RxChecksum = 0x15,
    /// `tx`. Segmentation offload needs it, and goes off with it.
    TxChecksum = 0x17,
    /// `sg`.
    ScatterGather = 0x19,
    /// `tso`.
    Tso = 0x1f,
    /// `gso`.
    Gso = 0x24,
    /// `gro`.
    Gro = 0x2c,
}

/// The settings of a veth pair, for both ends.
#[derive(Debug, Clone, Copy)]
pub struct Veth {
    /// The number of receive and of transmit queues.
    pub queues: u32,
    /// The MTU.
    pub mtu: u32,
    /// A veth takes frames that its peer redirects in native XDP only with GRO or a program on it.
    pub gro: bool,
    /// Checksum and segmentation offload, as containers have them: checksums are left unfinished.
    pub tx_offloads: bool,
}

impl Default for Veth {
    /// Like a wire: finished checksums, one queue that keeps the order, and fit for native XDP.
    fn default() -> Self {
        Self {
            queues: 1,
            mtu: 1500,
            gro: true,
            tx_offloads: false,
        }
    }
}

impl Veth {
    /// Makes the pair, with both ends up.
    pub fn connect(self, a: (&Netns, &str), b: (&Netns, &str)) -> Result<(Link, Link)> {
        let Self { queues, mtu, .. } = self;
        let shape = format!("mtu {mtu} numtxqueues {queues} numrxqueues {queues}");
        let (name, peer, there) = (a.1, b.1, b.0.path());
        a.0.ip(&format!(
            "link add name {name} {shape} type veth peer name {peer} {shape} netns {there}"
        ))?;
        let ends = [Link::open(a.0, name)?, Link::open(b.0, peer)?];
        for end in &ends {
            end.set_offload(Offload::Gro, self.gro)?;
            end.set_offload(Offload::TxChecksum, self.tx_offloads)?;
        }
        // A veth works out whether its peer takes redirects as it comes up, so GRO has to be first.
        for end in &ends {
            end.set_up(true)?;
        }
        for end in &ends {
            end.wait_until_running()?;
        }
        Ok(ends.into())
    }
}

/// A device in a namespace.
#[derive(Debug, Clone)]
pub struct Link {
    /// The namespace that holds the device.
    pub netns: Netns,
    /// The device's name there.
    pub name: String,
    /// The device's ifindex there.
    pub index: u32,
}

impl Link {
    /// A device that exists already.
    pub fn open(netns: &Netns, name: &str) -> Result<Self> {
        ensure!(
            name.len() < libc::IFNAMSIZ,
            "{name} is too long a name for a device"
        );
        let index = netns.run(|| Ok(if_nametoindex(name)?));
        let index = index.with_context(|| format!("there is no device {name}"))?;
        Ok(Self {
            netns: netns.clone(),
            name: name.to_owned(),
            index,
        })
    }

    /// Adds an address with its prefix length, such as `10.0.0.1/24` or `fd00::1/64`.
    pub fn add_address(&self, address: impl ToString) -> Result<()> {
        let address = address.to_string();
        let usable_at_once = if address.contains(':') { "nodad" } else { "" };
        let line = format!("address add {address} dev {} {usable_at_once}", self.name);
        self.netns.ip(&line).map(drop)
    }

    /// Runs `ip link set` with these words, such as `mtu 1400` or `master br0`.
    pub fn set(&self, words: &str) -> Result<()> {
        self.netns
            .ip(&format!("link set dev {} {words}", self.name))
            .map(drop)
    }

    /// Brings the device up or down.
    pub fn set_up(&self, up: bool) -> Result<()> {
        self.set(if up { "up" } else { "down" })
    }

    /// Turns one offload on or off.
    pub fn set_offload(&self, offload: Offload, on: bool) -> Result<()> {
        let mut ethtool_value = [offload as u32, on.into()];
        self.ioctl(libc::SIOCETHTOOL, Some(&mut ethtool_value))
            .with_context(|| format!("cannot switch {offload:?} on {}", self.name))?;
        Ok(())
    }

    /// Has the kernel send on the queue with its CPU's number, as XDP does. A veth's queue is polled
    /// by whichever CPU last found it idle, so one stray frame could move all its traffic there.
    pub fn give_each_cpu_its_queue(&self, queues: u32) -> Result<()> {
        self.netns.run_with_sysfs(|| {
            (0..queues).try_for_each(|cpu| {
                let path = format!("/sys/class/net/{}/queues/tx-{cpu}/xps_cpus", self.name);
                let lower_words = ",00000000".repeat(cpu as usize / 32);
                fs::write(&path, format!("{:x}{lower_words}", 1u32 << (cpu % 32)))
                    .with_context(|| format!("cannot write {path}"))
            })
        })
    }

    /// The device's MAC address.
    pub fn mac(&self) -> Result<[u8; 6]> {
        let answer = self.ioctl(libc::SIOCGIFHWADDR, None)?;
        // SAFETY: this request fills in the hardware address.
        let address = unsafe { answer.ifr_ifru.ifru_hwaddr.sa_data };
        Ok(std::array::from_fn(|i| address[i].to_ne_bytes()[0]))
    }

    /// The kernel notices a carrier in the background, and drops what is sent until then.
    pub fn wait_until_running(&self) -> Result<()> {
        wait_until(&format!("{} to come up", self.name), || {
            // Newer kernels bring the state up to date when asked for it, and not a second later.
            const ETHTOOL_GLINK: u32 = 0x0a;
            let _ = self.ioctl(libc::SIOCETHTOOL, Some(&mut [ETHTOOL_GLINK, 0]));
            let answer = self.ioctl(libc::SIOCGIFFLAGS, None)?;
            // SAFETY: this request fills in the flags.
            let flags = i32::from(unsafe { answer.ifr_ifru.ifru_flags });
            Ok(flags & InterfaceFlags::IFF_RUNNING.bits() != 0)
        })
    }

    fn ioctl(&self, code: libc::c_ulong, data: Option<&mut [u32; 2]>) -> Result<libc::ifreq> {
        let socket = self.netns.run(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        // SAFETY: an `ifreq` of zeroes is valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, from) in request.ifr_name.iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        if let Some(data) = data {
            request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
        }
        // SAFETY: every code used here takes an `ifreq`, and at most an `ethtool_value` behind it.
        if unsafe { libc::ioctl(socket.as_raw_fd(), code as _, &mut request) } < 0 {
            return Err(io::Error::last_os_error().into());
        }
        Ok(request)
    }
}
