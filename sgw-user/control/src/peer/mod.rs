//! What is known of each MME, SGSN and PGW.
//!
//! A peer is known by the address in its F-TEID, to which the gateway sends its requests. It may
//! send from other addresses: see [`identity`].

pub(crate) mod identity;
pub(crate) mod load;
pub(crate) mod overload;
pub(crate) mod recovery;

use std::{net::IpAddr, time::Duration};

use hashbrown::HashMap;
use sgw_wire::gtpv2::NodeFeatures;
use smallvec::SmallVec;

use crate::{Messages, Records, Role, clock::Time, stored::Kind};

#[derive(Debug, Default)]
pub struct Peer {
    pub restart_counter: Option<u8>,
    pub restarts: u32,
    pub echo_counter: EchoCounter,
    pub features: Option<NodeFeatures>,
    /// A message has come from this very address, so it is more than another peer's claim.
    pub heard: bool,
    /// A peer has given this address in its own F-TEID. Other entries are source addresses, or
    /// addresses to which an MME had Create Session sent.
    pub named: bool,
    /// The other addresses that the peer has, oldest first.
    pub other_addresses: Vec<IpAddr>,
    /// How long to hold back a Downlink Data Notification (TS 23.401 5.3.4.2).
    pub notification_delay: Duration,
    /// The share of low-priority notifications to leave out, in percent, and until when.
    pub throttling: (u8, Time),
    /// The peer's latest Overload Control Information.
    pub overload: Option<Box<overload::Overload>>,
    /// A restart counter that may be this peer's, and that Echo has been sent to check.
    pub unconfirmed: Option<recovery::Unconfirmed>,
    /// When an Echo Request first went unanswered.
    pub silent_since: Option<Time>,
    /// An Echo Request to the peer awaits its response.
    pub asked: bool,
    /// The PGW has let `report-wait` expire. Until it answers, Modify Bearer does not wait for it.
    pub lagging: bool,
    /// How many UEs or PDN connections the peer has in each [`Role`].
    pub sessions: [u32; 3],
    /// The key of the stored record. Only a peer that has had sessions has one.
    pub record: Option<u64>,
    pub messages: Messages,
}

/// Whose restart counter a peer puts in its Echo Responses. Open5GS repeats the gateway's.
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

    /// Whether the peer has sessions on the other interface than `role`'s, and only there.
    pub fn is_only_opposite(&self, role: Role) -> bool {
        let on_s11 = self.sessions(Role::Mme) + self.sessions(Role::Sgsn) > 0;
        let on_s5 = self.sessions(Role::Pgw) > 0;
        on_s11 != on_s5 && on_s11 == (role == Role::Pgw)
    }

    fn store(&self, address: IpAddr, records: &mut Records) {
        if let Some(key) = self.record {
            records.put_peer(key, address, self);
        }
    }
}

pub struct Peers {
    table: HashMap<IpAddr, Peer>,
    /// For each of the peers' [`Peer::other_addresses`], the peers that have it.
    by_other_address: HashMap<IpAddr, SmallVec<[IpAddr; 1]>>,
    /// When the last Overload Control Information of any peer expires.
    overloaded_until: Time,
    pub limit: usize,
    next_record: u64,
}

impl Peers {
    pub fn new(limit: usize) -> Self {
        Self {
            table: HashMap::new(),
            by_other_address: HashMap::new(),
            overloaded_until: Time::default(),
            limit,
            next_record: 0,
        }
    }

    pub fn get(&self, address: IpAddr) -> Option<&Peer> {
        self.table.get(&address)
    }

    /// For changes to fields that are not stored.
    pub fn get_mut(&mut self, address: IpAddr) -> Option<&mut Peer> {
        self.table.get_mut(&address)
    }

    /// Counts a datagram for the peer that has this address, as its own or as another.
    pub fn count_message(&mut self, address: IpAddr, count: impl FnOnce(&mut Messages)) {
        let owners = self.by_other_address.get(&address);
        let owner = owners.and_then(|owners| owners.first().copied());
        let is_used = |address: &IpAddr| self.get(*address).is_some_and(Peer::is_used);
        let owner = owner.filter(|_| !is_used(&address)).unwrap_or(address);
        if let Some(peer) = self.table.get_mut(&owner) {
            count(&mut peer.messages);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &Peer)> {
        self.table.iter().map(|(&address, peer)| (address, peer))
    }

    /// Changes a peer, and stores it if need be. An unknown one is added only while there is room.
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
                    (p.heard, p.named),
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

    /// Whether these peers fit within the limit. Peers without sessions are forgotten to make room.
    pub fn admit(&mut self, addresses: &[IpAddr], records: &mut Records) -> bool {
        self.fit(addresses) || {
            self.forget_unused(addresses, records);
            self.fit(addresses)
        }
    }

    /// The limit counts nodes, not the further addresses of one.
    fn fit(&self, addresses: &[IpAddr]) -> bool {
        let is_new = |&&address: &&IpAddr| {
            !self.table.contains_key(&address) && !self.is_other_address(address)
        };
        let new = addresses.iter().filter(is_new).count();
        let nodes = || {
            let addresses = self.table.keys();
            addresses.filter(|&&address| !self.is_other_address(address))
        };
        new == 0 || self.table.len() + new <= self.limit || nodes().count() + new <= self.limit
    }

    fn forget_unused(&mut self, but: &[IpAddr], records: &mut Records) {
        let unused = self
            .table
            .extract_if(|address, peer| !peer.is_used() && !but.contains(address));
        for (address, peer) in unused.collect::<Vec<_>>() {
            for other in peer.other_addresses {
                self.unindex(address, other);
            }
            if let Some(key) = peer.record {
                Kind::Peer.erase(records, key);
            }
        }
    }

    /// Counts one more session of a peer.
    pub fn bind(&mut self, address: IpAddr, role: Role, records: &mut Records) {
        let peer = self.table.entry(address).or_default();
        peer.sessions[role as usize] += 1;
        if peer.record.is_none() {
            peer.record = Some(self.next_record);
            self.next_record += 1;
            peer.store(address, records);
        }
    }

    /// Counts one session less.
    pub fn unbind(&mut self, address: IpAddr, role: Role) {
        if let Some(peer) = self.table.get_mut(&address) {
            peer.sessions[role as usize] -= 1;
        }
    }

    pub fn restore(&mut self, key: u64, (address, peer): (IpAddr, Peer)) {
        for &other in &peer.other_addresses {
            self.index(address, other);
        }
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
