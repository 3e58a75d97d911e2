//! A Local Mobility Anchor: the PGW's end of a PMIP-based S5, with its GRE.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{Arc, Mutex, MutexGuard},
};

use anyhow::{Context as _, Result};
use sgw_wire::{
    ip::pco,
    pmip,
    pmip::{
        Handoff, Header, Ipv4Reply, Lifetime, Message, Options, Scope, Status, Trigger, Vendor,
    },
};

use super::{POLL, raw_payload, raw_socket};
use crate::{Faults, Host, Lab, Net, Traffic, Ue, Worker, faults::lock, wait_for};

const HOST: u8 = 200;
const GRE: u8 = 47;
/// The Key Present bit, and version 0.
const GRE_FLAGS: [u8; 2] = [0x20, 0];
const FIRST_UPLINK_KEY: u32 = 0x7000_0001;

/// How the LMA treats updates.
#[derive(Debug, Clone, Copy, Default)]
pub struct LmaBehaviour {
    /// Ignore this many updates.
    pub ignore: u32,
    /// Grant this lifetime in place of what is asked for.
    pub lifetime: Option<Lifetime>,
}

/// An entry of the binding cache.
#[derive(Clone)]
struct Binding {
    mag: IpAddr,
    downlink_key: u32,
    uplink_key: u32,
    v4: Ipv4Addr,
    v6: Ipv6Addr,
}

/// The Mobile Node Identifier and the APN.
type Name = (Vec<u8>, Vec<u8>);

struct State {
    signalling: UdpSocket,
    gre: UdpSocket,
    bindings: BTreeMap<Name, Binding>,
    /// How many bindings there have been.
    created: u16,
    behaviour: LmaBehaviour,
    sequence: u16,
    received: Vec<Vec<u8>>,
    faults: Faults,
}

/// An LMA that accepts every binding.
pub struct Lma {
    /// The LMA's place on the core segment.
    pub host: Host,
    state: Arc<Mutex<State>>,
    traffic: Traffic,
    _workers: [Worker; 2],
}

impl Lma {
    /// The DNS server that the LMA names in its PCO.
    pub const DNS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 53);

    /// Adds an LMA to the lab.
    pub fn start(lab: &mut Lab) -> Result<Self> {
        let host = lab.network.add_host("LMA", Net::Core, HOST)?;
        let signalling = match host.address {
            IpAddr::V4(_) => host.netns.udp((host.address, pmip::PORT))?,
            IpAddr::V6(_) => raw_socket(&host.netns, host.address, pmip::PROTOCOL)?,
        };
        signalling.set_read_timeout(Some(POLL))?;
        let gre = raw_socket(&host.netns, host.address, GRE)?;
        let state = Arc::new(Mutex::new(State {
            signalling: signalling.try_clone()?,
            gre: gre.try_clone()?,
            bindings: BTreeMap::new(),
            created: 0,
            behaviour: LmaBehaviour::default(),
            sequence: 0,
            received: Vec::new(),
            faults: lab.faults.clone(),
        }));
        let shared = Arc::clone(&state);
        let control = on_datagram(signalling, move |from, bytes| {
            lock(&shared).receive(from, bytes)
        });
        let (shared, traffic) = (Arc::clone(&state), lab.traffic.clone());
        let user = on_datagram(gre, move |from, bytes| {
            // The traffic's thread takes our lock while it holds its own, so ours is let go first.
            let packet = lock(&shared).decapsulate(raw_payload(from, bytes));
            packet.map(|packet| traffic.uplink_arrived(packet));
        });
        Ok(Self {
            host,
            state,
            traffic: lab.traffic.clone(),
            _workers: [control, user],
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes how the LMA treats updates from now on.
    pub fn set_behaviour(&self, behaviour: LmaBehaviour) {
        self.state().behaviour = behaviour;
    }

    /// The size of the binding cache.
    pub fn binding_count(&self) -> usize {
        self.state().bindings.len()
    }

    /// Sends the downlink of each of the UE's flows in GRE, to the MAG that has it at the time.
    pub fn serve(&self, ue: &Ue) -> Result<()> {
        for (&ebi, bearer) in &ue.bearers {
            let (paa, state) = (ue.pdn(ebi)?.paa, Arc::clone(&self.state));
            let send = move |packet: &[u8]| {
                let state = lock(&state);
                let mut bindings = state.bindings.values();
                let binding = bindings.find(|binding| binding.v4 == paa.v4 || binding.v6 == paa.v6);
                binding.inspect(|binding| state.encapsulate(binding, packet));
            };
            self.traffic.send_downlink_with(bearer.flow, Box::new(send));
        }
        Ok(())
    }

    /// Sends any IP packet down every tunnel.
    pub fn send_downlink(&self, packet: &[u8]) {
        let state = self.state();
        state
            .bindings
            .values()
            .for_each(|binding| state.encapsulate(binding, packet));
    }

    /// What `pick` makes of each message so far.
    pub fn history<T>(&self, mut pick: impl FnMut(Message<'_>) -> Option<T>) -> Vec<T> {
        let state = self.state();
        state
            .received
            .iter()
            .filter_map(|bytes| pick(Message::parse(bytes).ok()?))
            .collect()
    }

    /// The Handoff Indicator of each update so far.
    pub fn updates(&self) -> Vec<Handoff> {
        self.history(|message| message.options.handoff)
    }

    /// Sends any bytes.
    pub fn send(&self, mag: IpAddr, bytes: &[u8]) {
        self.state().send_bytes(mag, bytes);
    }

    /// Revokes its first binding, and returns the status of the acknowledgement.
    pub fn revoke(&self, trigger: Trigger) -> Result<pmip::RevocationStatus> {
        let mut state = self.state();
        let (name, binding) = state
            .bindings
            .pop_first()
            .context("the LMA has no binding")?;
        let sent = state.revoke(&name, &binding, trigger);
        drop(state);
        wait_for("the Binding Revocation Acknowledgement", || {
            let mut answers = self.history(|message| match message.header {
                Header::RevocationAcknowledgement {
                    status, sequence, ..
                } if sequence == sent => Some(status),
                _ => None,
            });
            Ok(answers.pop())
        })
    }
}

fn on_datagram(
    socket: UdpSocket,
    mut handle: impl FnMut(IpAddr, &[u8]) + Send + 'static,
) -> Worker {
    let mut buffer = vec![0; 1 << 16];
    Worker::repeat(move || {
        if let Ok((length, from)) = socket.recv_from(&mut buffer) {
            handle(from.ip(), &buffer[..length]);
        }
    })
}

impl State {
    fn receive(&mut self, mag: IpAddr, bytes: &[u8]) {
        self.received.push(bytes.into());
        match Message::parse(bytes).map(|message| (message.header, message.options)) {
            Ok((Header::Update { .. }, _)) if self.behaviour.ignore > 0 => {
                self.behaviour.ignore -= 1
            }
            Ok((Header::Update { sequence, lifetime }, options)) => {
                self.update(mag, sequence, lifetime, &options)
            }
            Ok((Header::HeartbeatRequest { sequence }, _)) => {
                let options = Options {
                    restart_counter: Some(1),
                    ..Options::default()
                };
                self.send(
                    mag,
                    Header::HeartbeatResponse {
                        sequence,
                        unsolicited: false,
                    },
                    options,
                );
            }
            Ok(_) => {}
            Err(error) => self
                .faults
                .add(format!("the LMA got a bad message: {error}")),
        }
    }

    fn update(&mut self, mag: IpAddr, sequence: u16, asked: Lifetime, options: &Options<'_>) {
        let name: Name = (
            options.nai.unwrap_or_default().into(),
            options.apn.unwrap_or_default().into(),
        );
        let connection_id = options
            .vendor
            .iter()
            .filter(|(kind, _)| *kind == Vendor::PDN_CONNECTION_ID);
        let mut reply = Options {
            gre_key: None,
            ipv4_request: None,
            vendor: connection_id.cloned().collect(),
            ..options.clone()
        };
        let before = self.bindings.get(&name).cloned();
        let is_elsewhere = before.as_ref().is_none_or(|binding| binding.mag != mag);
        let (status, lifetime) = match options.gre_key {
            _ if asked == Lifetime::ZERO => {
                self.bindings
                    .retain(|other, _| is_elsewhere || *other != name);
                (Status::ACCEPTED, asked)
            }
            _ if is_elsewhere && options.handoff == Some(Handoff::UNCHANGED) => {
                (Status::REASON_UNSPECIFIED, Lifetime::ZERO)
            }
            None => (Status::GRE_KEY_REQUIRED, Lifetime::ZERO),
            Some(downlink_key) => {
                let old = before
                    .clone()
                    .unwrap_or_else(|| self.new_binding(mag, options));
                let binding = Binding {
                    mag,
                    downlink_key,
                    ..old
                };
                grant(&binding, options, &mut reply);
                self.bindings.insert(name.clone(), binding);
                before
                    .filter(|_| is_elsewhere)
                    .map(|old| self.revoke(&name, &old, Trigger::HANDOVER_SAME_ACCESS));
                (Status::ACCEPTED, self.behaviour.lifetime.unwrap_or(asked))
            }
        };
        self.send(
            mag,
            Header::Acknowledgement {
                status,
                sequence,
                lifetime,
            },
            reply,
        );
    }

    /// Grants the addresses that the MAG asks for, as if the UE had them on another access.
    fn new_binding(&mut self, mag: IpAddr, options: &Options<'_>) -> Binding {
        self.created += 1;
        let [high, low] = self.created.to_be_bytes();
        let v4 = options.ipv4_request.filter(|asked| !asked.is_unspecified());
        let v6 = options.prefix.filter(|asked| !asked.is_unspecified());
        Binding {
            mag,
            downlink_key: 0,
            uplink_key: FIRST_UPLINK_KEY + u32::from(self.created),
            v4: v4.unwrap_or(Ipv4Addr::new(100, 66, high, low)),
            v6: v6.unwrap_or(Ipv6Addr::new(0x2001, 0xdb8, 0x66, self.created, 0, 0, 0, 7)),
        }
    }

    fn revoke(&mut self, (nai, apn): &Name, binding: &Binding, trigger: Trigger) -> u16 {
        self.sequence += 1;
        let header = Header::RevocationIndication {
            trigger,
            sequence: self.sequence,
            scope: Scope::default(),
        };
        self.send(
            binding.mag,
            header,
            Options {
                nai: Some(nai),
                apn: Some(apn),
                ..Options::default()
            },
        );
        self.sequence
    }

    fn send(&self, mag: IpAddr, header: Header, options: Options<'_>) {
        self.send_bytes(mag, &Message { header, options }.encode());
    }

    fn send_bytes(&self, mag: IpAddr, bytes: &[u8]) {
        let port = if mag.is_ipv4() { pmip::PORT } else { 0 };
        self.send_on(&self.signalling, (mag, port).into(), bytes);
    }

    fn send_on(&self, socket: &UdpSocket, to: SocketAddr, bytes: &[u8]) {
        if let Err(error) = socket.send_to(bytes, to) {
            self.faults
                .add(format!("the LMA cannot send to {to}: {error}"));
        }
    }

    fn encapsulate(&self, binding: &Binding, packet: &[u8]) {
        let key = binding.downlink_key.to_be_bytes();
        let gre = [&GRE_FLAGS[..], &ether_type(packet), &key, packet].concat();
        self.send_on(&self.gre, (binding.mag, 0).into(), &gre);
    }

    fn decapsulate<'a>(&self, gre: &'a [u8]) -> Option<&'a [u8]> {
        let is_sound = |&(header, packet): &(&[u8; 8], &[u8])| {
            let is_its_key = |binding: &Binding| header[4..] == binding.uplink_key.to_be_bytes();
            header[..2] == GRE_FLAGS
                && header[2..4] == ether_type(packet)
                && self.bindings.values().any(is_its_key)
        };
        let packet = gre
            .split_first_chunk()
            .filter(is_sound)
            .map(|(_, packet)| packet);
        if packet.is_none() {
            self.faults
                .add("the LMA got GRE with a wrong header or key".into());
        }
        packet
    }
}

fn grant(binding: &Binding, asked: &Options<'_>, reply: &mut Options<'_>) {
    reply.gre_key = Some(binding.uplink_key);
    reply.prefix = asked.prefix.map(|_| binding.v6);
    reply.link_local = asked
        .link_local
        .map(|_| Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x66));
    reply.ipv4_reply = asked.ipv4_request.map(|_| Ipv4Reply {
        status: 0,
        address: binding.v4,
    });
    reply.ipv4_router = asked.ipv4_request.map(|_| Ipv4Addr::new(100, 66, 0, 0));
    reply.vendor.push((
        Vendor::CHARGING_ID,
        binding.uplink_key.to_be_bytes().to_vec().into(),
    ));
    let answer = asked
        .vendor(Vendor::PCO)
        .and_then(|asked| pco::answer(asked, &[Lma::DNS.into()], 1400));
    reply
        .vendor
        .extend(answer.map(|answer| (Vendor::PCO, answer.into())));
}

pub(super) fn ether_type(packet: &[u8]) -> [u8; 2] {
    let is_ipv6 = packet.first().is_some_and(|first| first >> 4 == 6);
    (if is_ipv6 {
        libc::ETH_P_IPV6
    } else {
        libc::ETH_P_IP
    } as u16)
        .to_be_bytes()
}
