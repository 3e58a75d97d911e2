//! What the nodes do with each packet: send, forward, hold, deliver and check.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::Arc,
    time::{Duration, Instant},
};

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid, gtpu,
    gtpu::{Packet, extension::PDCP_PDU_NUMBER, kind},
};

use super::{Flow, GtpuSocket, PacketHandler, packet::Label, sequence::Sequence};
use crate::Faults;

/// Each flow sends a burst in each direction this often.
const TICK: Duration = Duration::from_millis(2);
const BURST: u32 = 2;
/// Packets in flight over all flows. Together they fit the 256 slots of a veth's ring, so that a
/// busy machine delays packets and loses none.
const DOWNLINK_WINDOW: u32 = 160;
const UPLINK_WINDOW: u32 = 64;
/// Forwarding is slower than the new path, so the target has to wait for the End Marker.
const FORWARDING_DELAY: Duration = Duration::from_millis(6);
const FIRST_TEID: u32 = 0xa001;

/// A bearer's context in a radio node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct RadioBearer(pub usize);

#[derive(Debug)]
pub(super) struct RadioBearerState {
    pub flow: Flow,
    pub station: GtpuSocket,
    /// The gateway's end of the bearer.
    pub uplink: Option<Endpoint>,
    /// Whether the UE can be reached here.
    pub has_ue: bool,
    /// As a source: where downlink is forwarded to.
    pub forward_to: Option<Endpoint>,
    /// As a target: fresh downlink waits until the forwarding tunnel's End Marker.
    pub awaits_marker: bool,
    /// As a target: the source delivered the numbers below this itself.
    pub skip_below: u32,
    pub forwarded: VecDeque<Vec<u8>>,
    pub fresh: VecDeque<Vec<u8>>,
}

/// How uplink leaves a radio node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Route {
    pub station: GtpuSocket,
    pub to: Endpoint,
}

/// Where a flow's downlink enters the network.
pub(super) enum DownlinkPath {
    None,
    Tunnel(GtpuSocket, Endpoint),
    Other(PacketHandler),
}

pub(super) struct FlowState {
    ue: SocketAddr,
    server: SocketAddr,
    pub running: bool,
    pub down: Sequence,
    pub up: Sequence,
    pub downlink_path: DownlinkPath,
    /// Uplink takes these in turn.
    pub routes: Vec<Route>,
    last_route: Option<Route>,
    pub other: Option<PacketHandler>,
}

impl FlowState {
    pub fn new(ue: SocketAddr, server: SocketAddr) -> Self {
        Self {
            ue,
            server,
            running: false,
            down: Sequence::default(),
            up: Sequence::default(),
            downlink_path: DownlinkPath::None,
            routes: Vec::new(),
            last_route: None,
            other: None,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.down.tally.lost() + self.up.tally.lost() == 0
    }

    /// The way for the next uplink packet. Two paths keep no order between them, so the UE changes
    /// path only when nothing is in flight.
    fn next_route(&mut self, window: u32) -> Option<Route> {
        let turn = (self.up.next / BURST) as usize;
        let route = *self.routes.get(turn.checked_rem(self.routes.len())?)?;
        let window = if self.last_route == Some(route) {
            window
        } else {
            1
        };
        (self.up.in_flight() < window).then(|| *self.last_route.insert(route))
    }
}

/// What arrives in a tunnel.
#[derive(Debug, Clone, Copy)]
pub(super) enum Role {
    Downlink(RadioBearer),
    ForwardedDownlink(RadioBearer),
    ForwardedUplink(RadioBearer),
    Uplink(Flow),
}

/// A node's end of a tunnel.
#[derive(Debug)]
pub(super) struct TunnelEnd {
    station: GtpuSocket,
    role: Role,
    pub end_due: bool,
    pub ended: bool,
}

struct SocketState {
    name: String,
    address: IpAddr,
    socket: Arc<UdpSocket>,
}

pub(super) struct UserPlane {
    sockets: Vec<SocketState>,
    pub flows: Vec<FlowState>,
    /// By the UE's address and the server's port.
    pub flow_index: BTreeMap<(IpAddr, u16), Flow>,
    pub bearers: Vec<RadioBearerState>,
    /// No two nodes share a TEID, so a packet that goes to the wrong node shows.
    pub tunnel_ends: BTreeMap<Teid, TunnelEnd>,
    delayed: VecDeque<(Instant, Route, Vec<u8>)>,
    next_tick: Instant,
    pub faults: Faults,
    /// How many End Markers came a second time, or `None` while that is a fault.
    pub repeated_end_markers: Option<u64>,
}

impl UserPlane {
    pub fn new(faults: Faults) -> Self {
        Self {
            sockets: Vec::new(),
            flows: Vec::new(),
            flow_index: BTreeMap::new(),
            bearers: Vec::new(),
            tunnel_ends: BTreeMap::new(),
            delayed: VecDeque::new(),
            next_tick: Instant::now(),
            faults,
            repeated_end_markers: None,
        }
    }

    pub fn add_socket(&mut self, name: &str, address: IpAddr, socket: UdpSocket) -> GtpuSocket {
        let (name, socket) = (name.to_owned(), Arc::new(socket));
        self.sockets.push(SocketState {
            name,
            address,
            socket,
        });
        GtpuSocket(self.sockets.len() - 1)
    }

    pub fn open(&mut self, station: GtpuSocket, role: Role) -> Endpoint {
        let teid = Teid(FIRST_TEID + self.tunnel_ends.len() as u32);
        self.tunnel_ends.insert(
            teid,
            TunnelEnd {
                station,
                role,
                end_due: false,
                ended: false,
            },
        );
        Endpoint {
            address: self.sockets[station.0].address,
            teid,
        }
    }

    /// Does all that is due, and returns the sockets to wait on.
    pub fn step(&mut self) -> Vec<Arc<UdpSocket>> {
        let sockets: Vec<_> = self.sockets.iter().map(|s| Arc::clone(&s.socket)).collect();
        let mut buffer = [0; 10_000];
        for (station, socket) in sockets.iter().enumerate() {
            while let Ok((length, from)) = socket.recv_from(&mut buffer) {
                if let Err(fault) = self.receive(GtpuSocket(station), from, &buffer[..length]) {
                    let name = &self.sockets[station].name;
                    self.faults
                        .add(format!("{name} got {fault} from {}", from.ip()));
                }
            }
        }
        let now = Instant::now();
        while let Some((_, route, message)) = self.delayed.pop_front_if(|(due, ..)| *due <= now) {
            self.send(route.station, route.to, &message);
        }
        if now >= self.next_tick {
            self.send_bursts();
            self.next_tick = Instant::now() + TICK;
        }
        sockets
    }

    fn send_bursts(&mut self) {
        let running = (0..self.flows.len()).filter(|&flow| self.flows[flow].running);
        let running: Vec<_> = running.map(Flow).collect();
        let share = |window: u32| (window / running.len() as u32).max(1);
        for &flow in running.iter().flat_map(|flow| [flow; BURST as usize]) {
            if self.flows[flow.0].down.in_flight() < share(DOWNLINK_WINDOW) {
                self.send_next_down(flow);
            }
            let state = &mut self.flows[flow.0];
            if let Some(route) = state.next_route(share(UPLINK_WINDOW)) {
                let label = Label {
                    flow,
                    uplink: true,
                    number: state.up.take_number(),
                };
                let packet = label.packet(state.ue, state.server);
                self.send_up(route, &packet);
            }
        }
    }

    pub fn send_next_down(&mut self, flow: Flow) {
        let state = &mut self.flows[flow.0];
        if !matches!(state.downlink_path, DownlinkPath::None) {
            let number = state.down.take_number();
            self.send_down(flow, number);
        }
    }

    pub fn send_to_drop(&mut self, flow: Flow) {
        let tally = &mut self.flows[flow.0].down.tally;
        tally.sent += 1;
        tally.to_drop += 1;
        self.send_down(flow, Label::TO_DROP);
    }

    fn send_down(&mut self, flow: Flow, number: u32) {
        let state = &mut self.flows[flow.0];
        let packet = Label {
            flow,
            uplink: false,
            number,
        }
        .packet(state.ue, state.server);
        match state.downlink_path {
            DownlinkPath::None => {}
            DownlinkPath::Tunnel(station, to) => {
                self.send(station, to, &gtpu::g_pdu(to.teid, &packet))
            }
            DownlinkPath::Other(ref mut send) => send(&packet),
        }
    }

    pub fn send_up(&mut self, route: Route, packet: &[u8]) {
        self.send(route.station, route.to, &gtpu::g_pdu(route.to.teid, packet));
    }

    pub fn send(&self, station: GtpuSocket, to: Endpoint, message: &[u8]) {
        let SocketState { name, socket, .. } = &self.sockets[station.0];
        if let Err(error) = socket.send_to(message, (to.address, gtpu::PORT)) {
            self.faults
                .add(format!("{name} cannot send to {to}: {error}"));
        }
    }

    /// Handles a datagram. An error is a fault, worded to follow "the node got".
    fn receive(&mut self, at: GtpuSocket, from: SocketAddr, datagram: &[u8]) -> Result<(), String> {
        let packet = Packet::parse(datagram).map_err(|error| format!("bad GTP-U ({error})"))?;
        let (teid, what) = match packet.kind() {
            kind::ECHO_REQUEST => {
                let response = gtpu::echo_response(packet.sequence().unwrap_or(0));
                let sent = self.sockets[at.0].socket.send_to(&response, from);
                return sent
                    .map(drop)
                    .map_err(|error| format!("an Echo to which {error}"));
            }
            kind::G_PDU => (packet.teid(), "a packet"),
            kind::END_MARKER => (packet.teid(), "an End Marker"),
            kind::ERROR_INDICATION => return Err("an Error Indication".into()),
            other => return Err(format!("a GTP-U message of type {other}")),
        };
        let tunnel_end = self
            .tunnel_ends
            .get_mut(&teid)
            .filter(|tunnel_end| tunnel_end.station == at);
        let tunnel_end = tunnel_end.ok_or_else(|| format!("{what} for the unknown TEID {teid}"))?;
        let role = tunnel_end.role;
        if tunnel_end.ended {
            if let (kind::END_MARKER, Some(count)) = (packet.kind(), &mut self.repeated_end_markers)
            {
                *count += 1;
                return Ok(());
            }
            return Err(format!("{what} behind the End Marker of {teid}"));
        } else if packet.kind() == kind::G_PDU {
            return self
                .receive_g_pdu(role, &packet)
                .map_err(|what| format!("{what} on {teid}"));
        } else if !tunnel_end.end_due {
            return Err(format!("an End Marker on {teid}, which was not left"));
        }
        tunnel_end.ended = true;
        match role {
            Role::Downlink(bearer) => self.forward(bearer, gtpu::end_marker),
            Role::ForwardedDownlink(bearer) => {
                self.bearers[bearer.0].awaits_marker = false;
                self.transmit(bearer);
            }
            Role::ForwardedUplink(_) | Role::Uplink(_) => {}
        }
        Ok(())
    }

    fn receive_g_pdu(&mut self, role: Role, packet: &Packet) -> Result<(), &'static str> {
        let (payload, label) = (packet.payload(), Label::of_packet(packet.payload()));
        let (flow, uplink) = match role {
            Role::Downlink(bearer) | Role::ForwardedDownlink(bearer) => {
                (self.bearers[bearer.0].flow, false)
            }
            Role::ForwardedUplink(bearer) => (self.bearers[bearer.0].flow, true),
            Role::Uplink(flow) => (flow, true),
        };
        match label {
            None if self.flows[flow.0].other.is_none() => return Err("a damaged packet"),
            Some(label) if (label.flow, label.uplink) != (flow, uplink) => {
                return Err("a packet of another bearer");
            }
            Some(label) if label.number == Label::TO_DROP => {
                return Err("a packet that was to be dropped");
            }
            _ => {}
        }
        match role {
            Role::Downlink(bearer) => self.receive_fresh(bearer, label, payload),
            Role::ForwardedDownlink(bearer) => {
                self.note_arrival(label);
                self.bearers[bearer.0].forwarded.push_back(payload.to_vec());
                self.transmit(bearer);
                let arrived = packet
                    .extensions()
                    .find(|(kind, _)| *kind == PDCP_PDU_NUMBER);
                if arrived.map(|(_, number)| number) != pdcp_number(label).as_ref().map(|n| &n[..])
                {
                    return Err("a forwarded packet without its PDCP number");
                }
            }
            Role::ForwardedUplink(bearer) => {
                let RadioBearerState {
                    station, uplink, ..
                } = self.bearers[bearer.0];
                let to = uplink.ok_or("forwarded uplink with nowhere to go")?;
                self.send_up(Route { station, to }, payload);
            }
            Role::Uplink(_) => match (label, &mut self.flows[flow.0].other) {
                (Some(label), _) => self.deliver(label),
                (None, other) => other.iter_mut().for_each(|receive| receive(payload)),
            },
        }
        Ok(())
    }

    fn receive_fresh(&mut self, bearer: RadioBearer, label: Option<Label>, payload: &[u8]) {
        self.forward(bearer, |teid| match pdcp_number(label) {
            Some(number) => gtpu::build(
                kind::G_PDU,
                teid,
                None,
                &[(PDCP_PDU_NUMBER, &number)],
                payload,
            ),
            None => gtpu::g_pdu(teid, payload),
        });
        let state = &mut self.bearers[bearer.0];
        if state.has_ue || state.forward_to.is_none() {
            state.fresh.push_back(payload.to_vec());
            self.note_arrival(label);
            self.transmit(bearer);
        }
    }

    fn forward(&mut self, bearer: RadioBearer, message: impl FnOnce(Teid) -> Vec<u8>) {
        if let RadioBearerState {
            station,
            forward_to: Some(to),
            ..
        } = self.bearers[bearer.0]
        {
            let due = Instant::now() + FORWARDING_DELAY;
            self.delayed
                .push_back((due, Route { station, to }, message(to.teid)));
        }
    }

    /// Delivers the queued downlink to the UE, the forwarded packets first (TS 36.300 10.1.2.2).
    pub fn transmit(&mut self, bearer: RadioBearer) {
        while self.bearers[bearer.0].has_ue {
            let state = &mut self.bearers[bearer.0];
            let (flow, skip_below) = (state.flow, state.skip_below);
            let fresh = || state.fresh.pop_front_if(|_| !state.awaits_marker);
            let Some(packet) = state.forwarded.pop_front().or_else(fresh) else {
                return;
            };
            match (Label::of_packet(&packet), &mut self.flows[flow.0].other) {
                (Some(label), _) if label.number >= skip_below => self.deliver(label),
                (None, Some(receive)) => receive(&packet),
                _ => {}
            }
        }
    }

    fn note_arrival(&mut self, label: Option<Label>) {
        if let Some(label) = label
            && let Some(sequence) = self.sequence(label)
        {
            sequence.note_arrival(label.number);
        }
    }

    pub fn deliver(&mut self, label: Label) {
        match self.sequence(label) {
            Some(sequence) => sequence.deliver(label.number),
            None => self
                .faults
                .add("a packet arrived that was never sent".into()),
        }
    }

    fn sequence(&mut self, label: Label) -> Option<&mut Sequence> {
        let flow = self.flows.get_mut(label.flow.0)?;
        let sequence = if label.uplink {
            &mut flow.up
        } else {
            &mut flow.down
        };
        (label.number < sequence.next).then_some(sequence)
    }
}

/// A real source forwards some packets with the PDCP number that it had given them, and the rest
/// without. Here they alternate.
fn pdcp_number(label: Option<Label>) -> Option<[u8; 2]> {
    let number = label?.number;
    number
        .is_multiple_of(2)
        .then_some((number as u16 & 0x7fff).to_be_bytes())
}
