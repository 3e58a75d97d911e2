//! The benchmark's MME and PGW, for a lab that needs more sessions than its own nodes can make.

use std::net::IpAddr;

use anyhow::Result;

use super::{
    APN,
    peers::{Job, Nodes, Peers, Procedure},
};
use crate::Netns;

pub(crate) struct Crowd(Peers);

impl Crowd {
    /// The MME and the eNodeB are at `access`, and the PGW at `core`.
    pub fn new(netns: &Netns, s11: IpAddr, access: IpAddr, core: IpAddr) -> Result<Self> {
        let nodes = Nodes {
            s11,
            mme: access,
            pgw: core,
            pgw_user: core,
            enbs: [access; 2],
            apn: APN.into(),
            pmip: false,
        };
        Peers::new(netns, nodes).map(Self)
    }

    pub fn attach(&mut self, count: u32) -> Result<()> {
        self.0.run(Job::new(Procedure::Attach), 0..count).map(drop)
    }

    /// Returns how many have detached.
    pub fn detach_all(&mut self) -> Result<u64> {
        let ues = self.0.attached();
        Ok(self.0.run(Job::new(Procedure::Detach), ues)?.completed)
    }
}
