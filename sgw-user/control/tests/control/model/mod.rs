//! Thousands of seeded runs in which every procedure overlaps with every other, on a network that
//! loses, repeats and reorders, while the controller crashes and its peers restart.
//!
//! `SGW_MODEL_SEEDS=5000..9000` runs other seeds.

mod checks;
mod requests;
mod responses;
mod usage;

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::prelude::*;

const STEPS: usize = 120;
const NODES: [IpAddr; 3] = [MME, MME2, SGSN];
const PGWS: [IpAddr; 2] = [PGW, PGW2];

struct World {
    rig: Rig,
    rng: StdRng,
    /// On their way to the gateway.
    in_flight: Vec<Packet>,
    /// The tunnels for which the datapath holds packets.
    buffers: BTreeSet<Teid>,
    /// A peer answers a repeated request as it did the first time.
    replies: BTreeMap<Vec<u8>, Packet>,
    /// The refusals that know our TEID, with the bearers of the requests that they answer.
    refusals: BTreeMap<Vec<u8>, Vec<Ebi>>,
    ledger: checks::Ledger,
    usage: usage::Collector,
    restart_counter: u8,
}

impl World {
    fn new(seed: u64) -> Self {
        // Every fourth run is short of everything, and every third has usage records.
        let rig = Rig::with(|config| {
            config.usage = seed.is_multiple_of(3).then_some(crate::usage::CONFIG);
            if seed.is_multiple_of(4) {
                (
                    config.limits.bearers,
                    config.limits.pending_transactions,
                    config.limits.peers,
                ) = (4, 4, 4);
            }
        });
        let rng = StdRng::seed_from_u64(seed);
        Self {
            rig,
            rng,
            in_flight: Vec::new(),
            buffers: BTreeSet::new(),
            replies: BTreeMap::new(),
            refusals: BTreeMap::new(),
            ledger: Default::default(),
            usage: Default::default(),
            restart_counter: 0,
        }
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng.random_ratio(percent, 100)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        choices.choose(&mut self.rng).cloned()
    }

    fn step(&mut self) {
        match self.rng.random_range(0..100) {
            0..32 => return self.start_procedure(),
            32..82 if self.in_flight.is_empty() => return,
            32..82 => self.deliver(),
            82..90 => self.user_plane(),
            90..97 => {
                let millis = self
                    .pick(&[10, 100, 100, 2000, 2000, 9000])
                    .unwrap_or_default();
                self.rig.wait(Duration::from_millis(millis));
            }
            _ => self.crash(),
        }
        self.carry_out();
    }

    fn take_in_flight(&mut self) -> Option<Packet> {
        let place = self.rng.random_range(0..self.in_flight.len().max(1));
        let packet = self.in_flight.get(place)?.clone();
        if packet.header().kind == Type::ECHO_REQUEST {
            // It has restarted, and repeats nothing from before.
            self.in_flight.retain(|other| {
                other.peer != packet.peer
                    || other.header().kind == Type::ECHO_REQUEST && *other != packet
            });
            self.replies.retain(|_, reply| reply.peer != packet.peer);
            self.ledger.forget(packet.peer.ip());
        } else if !self.chance(15) {
            self.in_flight.remove(place);
        }
        Some(packet)
    }

    fn deliver(&mut self) {
        let Some(packet) = self.take_in_flight().filter(|_| !self.chance(8)) else {
            return;
        };
        let before = self.rig.tunnels.clone();
        let trouble = (self.refusals.get(&packet.bytes)).map(|ebis| (ebis, self.rig.sessions()));
        let was_sweeping = self.rig.sgw.deadline() <= Some(self.rig.now);
        self.rig.deliver(&packet);
        if !was_sweeping {
            checks::a_refusal_changes_nothing(&self.rig, &packet, &before);
            if let Some((ebis, sessions)) = trouble {
                checks::trouble_stays_on_its_bearers(&self.rig, &sessions, &before, ebis);
                self.ledger.troubles += 1;
            }
        }
    }

    /// In the middle of a batch: before its records are stored, or before its datagrams are sent.
    fn crash(&mut self) {
        if let Some(packet) = self.take_in_flight() {
            self.rig.feed(&packet);
            self.in_flight.push(packet);
            if self.chance(50) {
                self.rig.settle();
                self.rig.sent.clear();
            }
        }
        self.rig.restart();
        self.buffers.clear();
        self.ledger.restarts += 1;
    }

    fn user_plane(&mut self) {
        let tunnels: Vec<_> = self
            .rig
            .tunnels
            .iter()
            .map(|(&teid, tunnel)| (teid, tunnel.action))
            .collect();
        match self.pick(&tunnels) {
            Some((teid, Action::Buffer { .. })) if self.buffers.insert(teid) => {
                self.rig.event(Event::Buffered(teid.into()))
            }
            Some((local, Action::Forward { to, .. })) if self.chance(30) => {
                self.error_indication(local, to)
            }
            _ => {}
        }
    }

    fn error_indication(&mut self, local: Teid, remote: Endpoint) {
        let (sessions, before) = (self.rig.sessions(), self.rig.tunnels.clone());
        let ebi = self.rig.sgw.tunnel_owner(local).and_then(|owner| owner.ebi);
        let was_sweeping = self.rig.sgw.deadline() <= Some(self.rig.now);
        self.rig.event(Event::ErrorIndication { local, remote });
        // An eNodeB that has lost a default bearer has lost the UE.
        let is_default = |session: &sgw_control::SessionReport| {
            let default = (session.bearers.iter()).find(|bearer| bearer.ebi == session.default_ebi);
            default.is_some_and(|bearer| bearer.s5u_teid == local)
        };
        if !was_sweeping && !sessions.iter().any(is_default) {
            checks::trouble_stays_on_its_bearers(&self.rig, &sessions, &before, ebi.as_slice());
            self.ledger.troubles += 1;
        }
    }

    /// Plays the datapath and the peers, and checks all that must always hold.
    fn carry_out(&mut self) {
        for change in self.rig.changes.drain(..) {
            match change {
                Change::Set(_, tunnel) if matches!(tunnel.action, Action::Buffer { .. }) => {}
                Change::Set(teid, _) | Change::Remove(teid) | Change::DropBuffer(teid) => {
                    _ = self.buffers.remove(&teid)
                }
                _ => {}
            }
        }
        while let Some(packet) = self.rig.sent.pop_front() {
            for message in [Some(packet.clone()), packet.piggybacked()]
                .into_iter()
                .flatten()
            {
                self.ledger.note(&message, self.rig.now);
                if !self.chance(8) {
                    self.respond(&message);
                }
            }
        }
        self.usage.collect(&mut self.rig);
        checks::tunnels_are_what_sessions_imply(&self.rig);
    }

    /// Lets every timer run out, then deletes what is left.
    fn wind_down(&mut self) {
        self.rig.wait(Duration::from_secs(120));
        self.carry_out();
        checks::only_sessions_are_left(&self.rig, &self.buffers);
        for session in self.rig.sessions() {
            let node = session.mme.or(session.sgsn).expect("a node");
            self.rig.send(
                node.address,
                Type::DELETE_SESSION_REQUEST,
                session.s11_teid,
                |out| _ = out.put(0, Indication::of(&[Flag::SI])),
            );
        }
        self.usage.collect(&mut self.rig);
        self.rig.assert_empty();
    }
}

#[test]
fn random_interleavings_keep_tunnels_right_and_leak_nothing() {
    let range = std::env::var("SGW_MODEL_SEEDS").unwrap_or("0..2000".into());
    let (first, end) = range
        .split_once("..")
        .expect("SGW_MODEL_SEEDS is FIRST..END");
    let (mut accepted, mut restarts, mut markers, mut troubles) = (BTreeSet::new(), 0, 0, 0);
    for seed in first.parse().expect("a seed")..end.parse().expect("a seed") {
        let run = std::panic::catch_unwind(|| {
            let mut world = World::new(seed);
            (0..STEPS).for_each(|_| world.step());
            world.wind_down();
            (world.ledger, world.rig.markers.len())
        });
        let (mut ledger, switches) = run.unwrap_or_else(|_| panic!("seed {seed} fails"));
        troubles += ledger.troubles;
        accepted.append(&mut ledger.accepted);
        (restarts, markers) = (restarts + ledger.restarts, markers + switches);
    }
    // The runs prove something only if they get every procedure done.
    let kinds: Vec<u8> = accepted.iter().map(|kind: &Type| kind.0).collect();
    assert_eq!(
        kinds,
        [
            33, 35, 37, 39, 96, 98, 100, 102, 163, 165, 167, 169, 171, 212
        ]
    );
    assert!(restarts > 0 && markers > 0 && troubles > 0);
    println!("{restarts} restarts, {markers} path switches, {troubles} failures on bearers");
}
