//! What is known of each MME, SGSN and PGW.

pub(crate) mod load;

use std::{net::IpAddr, time::Duration};

use hashbrown::HashMap;
use sgw_wire::gtpv2::NodeFeatures;

use crate::{Records, Role, clock::Time, stored::Kind};

#[derive(Debug, Default)]
pub struct Peer {
    pub restart_counter: Option<u8>,
    pub restarts: u32,
    pub echo_counter: EchoCounter,
    pub features: Option<NodeFeatures>,
    /// It has sent us something, so its address is not just another peer's claim.
    pub heard: bool,
    /// How long to hold back a Downlink Data Notification (TS 23.401 5.3.4.2).
    pub notification_delay: Duration,
    /// The share of low-priority notifications to leave out, in percent, and until when.
    pub throttling: (u8, Time),
    pub silent_since: Option<Time>,
    /// An Echo Request to it is open.
    pub asked: bool,
    /// It let a report wait, so until it answers, path switches are answered without it.
    pub lagging: bool,
    /// How many UEs or PDN connections it has in each [`Role`].
    pub sessions: [u32; 3],
    /// Only a peer that has had sessions has a record.
    pub record: Option<u64>,
}

/// Whose restart counter a peer puts in its Echo Responses. Open5GS repeats ours.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum EchoCounter {
    #[default]
    Unknown,
    SameAsOurs,
    ItsOwn,
}

impl Peer {
    pub fn sessions(&self, role: Role) -> u32 {
        self.sessions[role as usize]
    }

    pub fn is_used(&self) -> bool {
        self.sessions != [0; 3]
    }

    /// Whether it is known as a PGW alone, or with `core` false as an MME or SGSN alone.
    pub fn is_only(&self, core: bool) -> bool {
        let access = self.sessions(Role::Mme) + self.sessions(Role::Sgsn) > 0;
        self.heard && (self.sessions(Role::Pgw) > 0, access) == (core, !core)
    }

    fn store(&self, address: IpAddr, records: &mut Records) {
        if let Some(key) = self.record {
            records.put_peer(key, address, self);
        }
    }
}

pub struct Peers {
    table: HashMap<IpAddr, Peer>,
    limit: usize,
    next_record: u64,
}

impl Peers {
    pub fn new(limit: usize) -> Self {
        Self {
            table: HashMap::new(),
            limit,
            next_record: 0,
        }
    }

    pub fn get(&self, address: IpAddr) -> Option<&Peer> {
        self.table.get(&address)
    }

    /// For what is not stored.
    pub fn get_mut(&mut self, address: IpAddr) -> Option<&mut Peer> {
        self.table.get_mut(&address)
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &Peer)> {
        self.table.iter().map(|(&address, peer)| (address, peer))
    }

    /// Changes what is stored of a peer. A stranger is remembered only while there is room.
    pub fn update(
        &mut self,
        address: IpAddr,
        records: &mut Records,
        change: impl FnOnce(&mut Peer),
    ) {
        if self.table.len() < self.limit || self.table.contains_key(&address) {
            let peer = self.table.entry(address).or_default();
            let stored = |p: &Peer| {
                (
                    p.restart_counter,
                    p.echo_counter,
                    p.features,
                    p.heard,
                    p.notification_delay,
                )
            };
            let before = stored(peer);
            change(peer);
            if stored(peer) != before {
                peer.store(address, records);
            }
        }
    }

    /// Whether these peers may have sessions. Those that have none make way for them.
    pub fn admit(&mut self, addresses: &[IpAddr], records: &mut Records) -> bool {
        let fit = |peers: &Self| {
            let new = addresses
                .iter()
                .filter(|&address| !peers.table.contains_key(address));
            let new = new.count();
            new == 0 || peers.table.len() + new <= peers.limit
        };
        fit(self) || {
            self.forget_unused(addresses, records);
            fit(self)
        }
    }

    fn forget_unused(&mut self, but: &[IpAddr], records: &mut Records) {
        let unused = self
            .table
            .extract_if(|address, peer| !peer.is_used() && !but.contains(address));
        for key in unused.filter_map(|(_, peer)| peer.record) {
            Kind::Peer.erase(records, key);
        }
    }

    pub fn bind(&mut self, address: IpAddr, role: Role, records: &mut Records) {
        let peer = self.table.entry(address).or_default();
        peer.sessions[role as usize] += 1;
        if peer.record.is_none() {
            peer.record = Some(self.next_record);
            self.next_record += 1;
            peer.store(address, records);
        }
    }

    pub fn unbind(&mut self, address: IpAddr, role: Role) {
        if let Some(peer) = self.table.get_mut(&address) {
            peer.sessions[role as usize] -= 1;
        }
    }

    pub fn restore(&mut self, key: u64, (address, peer): (IpAddr, Peer)) {
        self.table.insert(
            address,
            Peer {
                record: Some(key),
                ..peer
            },
        );
        self.next_record = self.next_record.max(key + 1);
    }

    pub fn export(&self, records: &mut Records) {
        self.iter()
            .for_each(|(address, peer)| peer.store(address, records));
    }
}
