//! What must hold of the controller, whatever its peers do.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    mem,
    time::Duration,
};

use sgw_control::Datagram;
use sgw_tunnel::Action;
use sgw_wire::gtpv2::Message;

use super::Rig;

/// The longest UDP payload over IPv4.
const MAX_DATAGRAM: usize = 65_507;
/// The records of the embedded PGW and the MAG have the keys from here on.
const EMBEDDED_KEYS: u64 = 0x80 << 56;

impl Rig {
    /// Once the timers have run out, nothing may be left of any session.
    #[track_caller]
    pub fn assert_empty(&mut self) {
        assert_eq!(self.sessions(), []);
        self.wait(Duration::from_secs(120));
        assert_eq!(self.tunnels, BTreeMap::new());
        assert_eq!(self.classifiers, HashMap::new());
        assert_eq!(
            self.sgw.resources(),
            (0, usize::from(self.config.echo_interval.is_some()))
        );
        let counters = self.sgw.counters();
        let gauges = [
            counters.ues,
            counters.sessions,
            counters.bearers,
            counters.forwarding_tunnels,
            counters.peers,
        ];
        assert_eq!(
            (
                gauges,
                counters.pending_transactions,
                counters.cached_responses
            ),
            ([0; 5], 0, 0)
        );
        // The gateway's own record, those of its peers, and the last number of a usage record stay.
        assert!(
            self.store
                .keys()
                .all(|key| matches!(key >> 56, 0..=2 | 0x13)),
            "{:x?}",
            self.store.keys()
        );
    }

    /// Whether the store holds a record of the embedded PGW or the MAG.
    pub fn has_embedded_records(&self) -> bool {
        self.store.range(EMBEDDED_KEYS..).next().is_some()
    }

    /// A full export must give the embedded PGW's and the MAG's records as they are stored.
    pub(super) fn assert_export_matches(&mut self) {
        let stored = mem::take(&mut self.store);
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            cursor = self.sgw.export(from, 1);
            self.take_effects();
        }
        let exported = self.store.range(EMBEDDED_KEYS..);
        assert!(
            stored.range(EMBEDDED_KEYS..).eq(exported),
            "an export differs"
        );
        self.store = stored;
    }

    /// The gateway sends well-formed messages that fit a datagram, from its own addresses.
    pub(super) fn check_datagram(&self, Datagram { local, peer, bytes }: Datagram<'_>) {
        let own = [self.config.s11, self.config.s5c];
        assert!(own.iter().any(|own| own.iter().any(|own| own == local)));
        assert_eq!(local.is_ipv4(), peer.is_ipv4());
        assert!(bytes.len() <= MAX_DATAGRAM, "too long to send");
        let message = Message::parse(bytes).expect("what we send is well formed");
        if let Some(piggybacked) = message.piggybacked() {
            Message::parse(piggybacked).expect("what we piggyback is well formed");
        }
    }

    /// Every tunnel has a slot of its own and an owner, and leads where its session says.
    pub(super) fn check_tunnels(&self) {
        let count = sgw_tunnel::slots(self.config.limits.bearers);
        let mut slots = HashSet::new();
        for (&teid, tunnel) in &self.tunnels {
            assert!(slots.insert(teid.0 % count), "{teid} shares its slot");
            let owner = self.sgw.tunnel_owner(teid);
            assert!(owner.is_some(), "{teid} has no owner: {tunnel:?}");
            if let Action::Forward { to, .. } = tunnel.action {
                let own = self.config.s1u.iter().chain(self.config.s5u.iter());
                let mut families = own.map(|own| own.is_ipv4());
                assert!(
                    families.any(|ipv4| ipv4 == to.address.is_ipv4()),
                    "{teid} leads to {to}, out of reach"
                );
            }
        }
        let next_hop = |teid| match self.tunnels.get(&teid)?.action {
            Action::Forward { to, .. } => Some(to),
            _ => None,
        };
        for session in self.sessions() {
            let mut ebis = HashSet::new();
            for bearer in &session.bearers {
                assert!(bearer.ebi.0 == 0 || ebis.insert(bearer.ebi), "{session:?}");
                let (up, down) = (next_hop(bearer.s1u_teid), next_hop(bearer.s5u_teid));
                assert!(up.is_none() || up == bearer.pgw, "{up:?} in {session:?}");
                assert!(
                    down.is_none() || down == bearer.enodeb,
                    "{down:?} in {session:?}"
                );
            }
            for forwarding in &session.forwarding {
                assert_eq!(next_hop(forwarding.teid), Some(forwarding.to));
            }
        }
    }

    /// No table outgrows its configured limit.
    pub(super) fn check_limits(&self) {
        let (limits, used) = (self.config.limits, self.sgw.counters());
        assert!(used.bearers <= limits.bearers.into());
        assert!(used.peers <= limits.peers as u64);
        let cached = limits.cached_responses as u64 + used.pending_transactions;
        assert!(used.cached_responses <= cached);
    }
}
