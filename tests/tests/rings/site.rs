//! A gateway between two tap devices, with an MME and a PGW on its loopback.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{Gateway, Netns, wait_until},
    wire::{
        Teid,
        gtpu::{self, PORT},
        gtpv2::{Fteid, InterfaceType},
    },
};
use sgw_tests::rig::{Commands, Core, Datagram, Session, user_packet};

use crate::nic::{Nic, on_cpu};

pub const FLAGS: &str = "--s11 127.0.0.1 --s5c 127.0.0.1 --s1u 10.1.0.1 --s5u 10.2.0.1 \
                         --max-bearers 1000 --gtpu-echo-interval off";
pub const RING: usize = 256;
pub const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const PGW: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 2);
/// The size of each user's packet.
pub const SIZE: usize = 100;

pub struct Site {
    pub gateway: Gateway,
    pub access: Nic,
    pub core: Nic,
    pub signalling: Core,
}

impl Site {
    /// The eNodeBs 10.1.0.2 and 10.1.0.3 are resolved. The access port has rings of this size.
    pub fn new(mode: XdpMode, ring: usize, flags: &str) -> Result<Self> {
        let mut site = Self::stopped(mode, ring, flags)?;
        site.gateway.start()?;
        site.gateway.expect_mode(mode)?;
        Ok(site)
    }

    pub fn stopped(mode: XdpMode, ring: usize, flags: &str) -> Result<Self> {
        sgw_tests::require_root();
        let host = Netns::new()?;
        let access = Nic::new(&host, "access", "10.1.0.1/16", ring)?;
        let core = Nic::new(&host, "core", "10.2.0.1/24", RING)?;
        host.ip("neighbour add 10.1.0.2 dev access lladdr 02:00:00:00:00:02
             neighbour add 10.1.0.3 dev access lladdr 02:00:00:00:00:02
             neighbour add 10.2.0.2 dev core lladdr 02:00:00:00:00:02")?;
        let args = format!("{FLAGS} --xdp-mode {mode} {flags}");
        let nodes = [2, 3].map(|number| (&host, IpAddr::from([127, 0, 0, number])));
        Ok(Self {
            gateway: Gateway::new(sgw_tests::sgw(), &host, &args)?,
            signalling: Core::new("127.0.0.1", nodes[0], nodes[1])?,
            access,
            core,
        })
    }

    /// Has downlink packets for `ue` arrive on the CPU of this queue.
    pub fn send(&self, queue: usize, ue: &Ue, count: usize) -> Result<()> {
        let frame = ue.frame(&self.core);
        on_cpu(queue, || {
            (0..count).try_for_each(|_| self.core.inject(&frame))
        })
    }

    /// What leaves the access port now.
    pub fn drain(&self) -> Result<Vec<Left>> {
        let frames = self.access.drain()?;
        Ok(frames.iter().filter_map(|it| Left::of(it)).collect())
    }

    /// Drains until the End Marker of the path `old` has left, and checks that it was that path's
    /// one marker and its last frame. Returns how many packets came before.
    pub fn drain_path(&self, old: Teid) -> Result<usize> {
        let mut left = Vec::new();
        wait_until(&format!("the End Marker of {old}"), || {
            left.extend(self.drain()?);
            Ok(left.contains(&Left::Marker(old)))
        })?;
        left.extend(self.drain()?);
        left.retain(|it| [Left::Packet(old), Left::Marker(old)].contains(it));
        let before = left.iter().take_while(|it| **it == Left::Packet(old));
        let (before, all) = (before.count(), left.len());
        let late = all - before - 1;
        ensure!(late == 0, "{late} frames followed the End Marker of {old}");
        Ok(before)
    }
}

/// A UE with one bearer.
pub struct Ue<'a> {
    pub session: Session<'a>,
    /// The eNodeB's TEID. No two paths have the same.
    pub path: Teid,
}

impl<'a> Ue<'a> {
    /// At the eNodeB 10.1.0.2.
    pub fn attach(signalling: &'a Core, number: u32) -> Result<Self> {
        let far = Fteid::new(InterfaceType::S5U_PGW, Teid(number + 1), PGW.into());
        let mut ue = Self {
            session: signalling.create_session(9, far)?,
            path: Teid((number + 1) << 16),
        };
        ue.switch()?;
        Ok(ue)
    }

    /// Hands over to the other of the two eNodeBs, and returns the old path.
    pub fn switch(&mut self) -> Result<Teid> {
        self.switch_to(Ipv4Addr::new(10, 1, 0, 2 + self.path.0 as u8 % 2))
    }

    pub fn switch_to(&mut self, enb: Ipv4Addr) -> Result<Teid> {
        let old = self.path;
        self.path.0 += 1;
        let far = Fteid::new(InterfaceType::S1U_ENODEB, self.path, enb.into());
        self.session.modify(far).map(|()| old)
    }

    pub fn message(&self) -> Vec<u8> {
        gtpu::g_pdu(self.session.downlink.teid, &user_packet(0, SIZE))
    }

    /// A downlink packet as it arrives on `core`.
    pub fn frame(&self, core: &Nic) -> Vec<u8> {
        downlink(core, self.message()).frames(0).remove(0)
    }
}

/// A GTP-U message from the PGW.
pub fn downlink(core: &Nic, message: Vec<u8>) -> Datagram {
    Datagram {
        source_mac: PEER_MAC,
        destination_mac: core.mac,
        ..Datagram::new((PGW, PORT).into(), ([10, 2, 0, 1], PORT).into(), message)
    }
}

/// A frame that left, with the eNodeB's TEID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Left {
    Packet(Teid),
    Marker(Teid),
}

impl Left {
    /// For an untagged IPv4 frame without options.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let is_gtp = frame.get(12..14)? == [8, 0] && frame.get(36..38)? == PORT.to_be_bytes();
        let teid = Teid(u32::from_be_bytes(*frame.get(46..)?.first_chunk()?));
        match frame[43] {
            gtpu::kind::G_PDU if is_gtp => Some(Self::Packet(teid)),
            gtpu::kind::END_MARKER if is_gtp => Some(Self::Marker(teid)),
            _ => None,
        }
    }
}
