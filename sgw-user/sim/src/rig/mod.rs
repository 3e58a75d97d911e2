//! The controller in virtual time, with models of the store and the datapath.
//!
//! A [`Rig`] does the daemon's job without sockets or a clock: it feeds the controller, carries out
//! the effects, and queues what the controller sends. The caller plays the peers.

mod checks;
mod exchange;
mod packet;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    env,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::LazyLock,
    time::{Duration, Instant, UNIX_EPOCH},
};

pub use packet::Packet;
use sgw_control::{
    Config, Controller, Datagram, Effects, LogLine, RestoreError, SessionReport, Start,
    TracedDatagram,
    embedded::{Input, Output},
};
use sgw_tunnel::{Action, Addresses, Change, Classifier, Endpoint, Event, Selector, Tunnel};
use sgw_wire::{Teid, gtpv2::Message};

/// An address of 192.0.2.0/24, the network of all nodes.
pub const fn host(number: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, number))
}

/// The gateway's address for S11 and S5-C.
pub const SGW: IpAddr = host(1);
/// The gateway's address for S1-U.
pub const SGW_S1U: IpAddr = host(2);
/// The gateway's address for S5-U.
pub const SGW_S5U: IpAddr = host(3);
/// The gateway's restart counter.
pub const RESTART_COUNTER: u8 = 7;
/// The wall clock when a rig is made, since the Unix epoch.
pub const START_TIME: Duration = Duration::from_secs(1_800_000_000);

/// With this variable in the environment, a rig prints every input and effect.
static TRACE: LazyLock<bool> = LazyLock::new(|| env::var_os("SGW_RIG_TRACE").is_some());

/// The default settings, but with room for 1,000 bearers and without Echo Requests.
pub fn config() -> Config {
    let own = |address| [address].into_iter().collect::<Addresses>();
    let mut config = Config::new(own(SGW), own(SGW), own(SGW_S1U), own(SGW_S5U));
    config.limits.bearers = 1000;
    config.echo_interval = None;
    config
}

/// A controller and its surroundings.
pub struct Rig {
    /// The controller. Call [`Rig::settle`] after giving it an input directly.
    pub sgw: Controller,
    /// The settings of the next restart.
    pub config: Config,
    /// The stored records, by key.
    pub store: BTreeMap<u64, Vec<u8>>,
    /// The datapath's tunnels, by local TEID.
    pub tunnels: BTreeMap<Teid, Tunnel>,
    /// The datapath's classifiers for downlink without a TEID.
    pub classifiers: HashMap<Selector, Classifier>,
    /// Where the datapath would have sent End Markers.
    pub markers: Vec<Endpoint>,
    /// Every change to the datapath since the caller last cleared this list.
    pub changes: Vec<Change>,
    /// The GTP-C datagrams that the gateway sent and the caller has not taken.
    pub sent: VecDeque<Packet>,
    /// The same for PMIPv6 messages, each with its destination.
    pub to_lma: VecDeque<(SocketAddr, Vec<u8>)>,
    /// The same for the Diameter connection.
    pub to_pcrf: VecDeque<Output>,
    /// What the controller logged.
    pub log: Vec<LogLine>,
    /// The signalling of traced subscribers.
    pub traced: Vec<TracedDatagram>,
    /// The virtual time.
    pub now: Instant,
    /// Restart from the store after every input, and whenever time has passed.
    pub restarts_always: bool,
    /// Check the invariants after every input. The cost grows with the number of sessions.
    pub checks_invariants: bool,
    began: Instant,
    starts: u8,
    sequence: u32,
}

impl Rig {
    /// Starts a controller that has no stored state.
    pub fn start(config: Config) -> Self {
        let now = Instant::now();
        let mut rig = Self {
            sgw: Controller::new(config.clone(), start(now, now, 0)),
            config,
            store: BTreeMap::new(),
            tunnels: BTreeMap::new(),
            classifiers: HashMap::new(),
            markers: Vec::new(),
            changes: Vec::new(),
            sent: VecDeque::new(),
            to_lma: VecDeque::new(),
            to_pcrf: VecDeque::new(),
            log: Vec::new(),
            traced: Vec::new(),
            now,
            restarts_always: false,
            checks_invariants: false,
            began: now,
            starts: 0,
            sequence: 0,
        };
        rig.settle();
        rig
    }

    /// Carries out the effects of the inputs so far, as the daemon does.
    pub fn settle(&mut self) {
        self.take_effects();
        if self.restarts_always {
            self.assert_export_matches();
            self.restart();
        }
    }

    fn take_effects(&mut self) {
        let mut effects = Effects::default();
        self.sgw.take_effects(&mut effects);
        for (key, value) in effects.records.iter() {
            match value {
                Some(value) => self.store.insert(key, value.to_vec()),
                None => self.store.remove(&key),
            };
        }
        for change in effects.changes.drain(..) {
            self.apply(change);
        }
        for datagram @ Datagram { local, peer, bytes } in effects.datagrams.iter() {
            self.trace(|| format!("to {peer}: {}", describe(bytes)));
            if self.checks_invariants {
                self.check_datagram(datagram);
            }
            let bytes = bytes.to_vec();
            self.sent.push_back(Packet { local, peer, bytes });
        }
        for output in effects.anchor.drain(..) {
            self.trace(|| format!("{output:02x?}"));
            match output {
                Output::Pmip { to, bytes } => self.to_lma.push_back((to, bytes)),
                other => self.to_pcrf.push_back(other),
            }
        }
        self.log.append(&mut effects.log);
        self.traced.append(&mut effects.traced);
        if self.checks_invariants && !effects.records.is_empty() {
            self.check_tunnels();
            self.check_limits();
        }
    }

    fn apply(&mut self, change: Change) {
        self.trace(|| format!("{change:?}"));
        match &change {
            &Change::Set(teid, new) => {
                let old = self.tunnels.insert(teid, new);
                let old = old.filter(|old| new.ends_old_path && old.action != new.action);
                if let Some(Action::Forward { to, .. }) = old.map(|old| old.action) {
                    self.markers.push(to);
                }
            }
            Change::Remove(teid) => {
                assert!(self.tunnels.remove(teid).is_some(), "{teid} was not there")
            }
            Change::SetClassifier(selector, classifier) => {
                self.classifiers.insert(*selector, classifier.clone());
            }
            Change::RemoveClassifier(selector) => _ = self.classifiers.remove(selector),
            _ => {}
        }
        self.changes.push(change);
    }

    /// A second controller, started now from `records`. The rig's own is left alone.
    pub fn restore(&self, records: &BTreeMap<u64, Vec<u8>>) -> Result<Controller, RestoreError> {
        // The daemon promises no order, so the records come in the less natural one.
        let records = records.iter().rev().map(|(&key, value)| (key, value));
        let start = start(self.now, self.began, self.starts);
        Controller::restore(self.config.clone(), start, records)
    }

    /// Crashes and starts from the store. Panics unless the datapath comes back as it was.
    pub fn try_restart(&mut self) -> Result<(), RestoreError> {
        self.trace(|| "restart".into());
        self.starts = self.starts.wrapping_add(1);
        self.sgw = self.restore(&self.store)?;
        let (mut tunnels, mut classifiers) = (BTreeMap::new(), HashMap::new());
        for change in self.sgw.initial_changes() {
            match change {
                Change::Set(teid, tunnel) => _ = tunnels.insert(teid, tunnel),
                Change::Remove(teid) => _ = tunnels.remove(&teid),
                Change::SetClassifier(selector, new) => _ = classifiers.insert(selector, new),
                _ => {}
            }
        }
        assert_eq!(tunnels, self.tunnels);
        assert_eq!(classifiers, self.classifiers);
        self.take_effects();
        Ok(())
    }

    /// [`Rig::try_restart`], which must succeed.
    pub fn restart(&mut self) {
        self.try_restart().expect("the state is sound");
    }

    /// Lets virtual time pass, jumping from deadline to deadline.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..1_000_000 {
            let Some(deadline) = self.sgw.deadline().filter(|&deadline| deadline <= end) else {
                self.now = end;
                return;
            };
            let time_passes = deadline > self.now;
            self.now = self.now.max(deadline);
            self.sgw.tick(self.now);
            // A restart has work due at once, so restarting without time passing would never end.
            match time_passes {
                true => self.settle(),
                false => self.take_effects(),
            }
        }
        panic!("a timer is always due");
    }

    /// Gives the controller a datagram, but leaves its effects undone.
    pub fn feed(&mut self, packet: &Packet) {
        let (local, peer, bytes) = (packet.local, packet.peer, &packet.bytes[..]);
        self.trace(|| format!("from {peer}: {}", describe(bytes)));
        self.sgw.receive(self.now, Datagram { local, peer, bytes });
    }

    /// Gives the controller a datagram, and carries out the effects.
    pub fn deliver(&mut self, packet: &Packet) {
        self.feed(packet);
        self.settle();
    }

    /// Gives the controller an event of the datapath, and carries out the effects.
    pub fn event(&mut self, event: Event) {
        self.trace(|| format!("{event:?}"));
        self.sgw.event(self.now, event);
        self.settle();
    }

    /// Gives the controller an input from the LMA or the PCRF, and carries out the effects.
    pub fn input(&mut self, input: Input) {
        self.trace(|| format!("{input:02x?}"));
        let now = self.now;
        self.sgw
            .with_embedded(now, |embedded, link| embedded.input(now, &input, link));
        self.settle();
    }

    /// Every PDN connection, as `sgw sessions` would list it.
    pub fn sessions(&self) -> Vec<SessionReport> {
        self.sgw.sessions(0, usize::MAX).0
    }

    /// What the datapath does with the packets of a local TEID.
    pub fn action(&self, teid: Teid) -> Option<Action> {
        self.tunnels.get(&teid).map(|tunnel| tunnel.action)
    }

    /// Prints a line with the virtual time, if `SGW_RIG_TRACE` is set.
    pub fn trace(&self, line: impl FnOnce() -> String) {
        if *TRACE {
            eprintln!("{:8.3} {}", (self.now - self.began).as_secs_f64(), line());
        }
    }
}

fn start(now: Instant, began: Instant, starts: u8) -> Start {
    Start {
        now,
        wall: UNIX_EPOCH + START_TIME + (now - began),
        restart_counter: RESTART_COUNTER,
        seed: [starts; 32],
    }
}

fn describe(bytes: &[u8]) -> String {
    let mut text = match Message::parse(bytes) {
        Ok(message) => match message.piggybacked() {
            Some(next) => format!("{message:?} + {}", describe(next)),
            None => format!("{message:?}"),
        },
        Err(error) => format!("{error}: {bytes:02x?}"),
    };
    text.truncate(text.floor_char_boundary(2000));
    text
}
