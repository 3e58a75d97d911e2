//! The user plane of the simulated nodes, and the numbered traffic that crosses it.
//!
//! One thread plays every node, so the packets of a flow leave in the order of their numbers.

mod packet;
mod radio;
mod sequence;
mod user_plane;

use std::{
    net::IpAddr,
    os::fd::AsFd,
    sync::{Arc, Mutex, MutexGuard},
};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use packet::Label;
pub use radio::{Forwarding, Radio, RadioContext, RadioKind};
pub use sequence::Tally;
use sgw_tunnel::Endpoint;
use sgw_wire::{
    gtpu,
    gtpv2::{Paa, PdnType},
};
use user_plane::{DownlinkPath, FlowState, Role, UserPlane};

use crate::{Family, Faults, Net, Netns, Worker, faults::lock, wait_until};

/// The host number, on [`Net::Data`], of the server at the far end of every flow.
pub const SERVER: u8 = 200;
/// The server's port on default bearers. That of a dedicated bearer stands in its TFT.
pub const DEFAULT_PORT: u16 = 61_100;
const UE_PORT: u16 = 61_000;

/// How many packets [`Traffic::flow`] lets by, on each flow and in each direction.
const FLOW_PACKETS: u32 = 16;

/// The packets of one bearer, in both directions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow(usize);

/// A node's GTP-U socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GtpuSocket(usize);

/// A callback for IP packets.
pub type PacketHandler = Box<dyn FnMut(&[u8]) + Send>;

/// Which way a numbered IP packet goes; `None` for any other packet.
pub(super) fn is_uplink(packet: &[u8]) -> Option<bool> {
    Label::of_packet(packet).map(|label| label.uplink)
}

/// A handle on the user plane. Clones share it.
#[derive(Clone)]
pub struct Traffic {
    plane: Arc<Mutex<UserPlane>>,
    _worker: Arc<Worker>,
}

impl Traffic {
    /// A user plane with no node yet. It reports to `faults`.
    pub fn new(faults: Faults) -> Self {
        let plane = Arc::new(Mutex::new(UserPlane::new(faults)));
        let shared = Arc::clone(&plane);
        let worker = Worker::repeat(move || {
            let sockets = lock(&shared).step();
            let readable = sockets
                .iter()
                .map(|s| PollFd::new(s.as_fd(), PollFlags::POLLIN));
            let _ = poll(&mut readable.collect::<Vec<_>>(), 1_u8);
        });
        Self {
            plane,
            _worker: Arc::new(worker),
        }
    }

    fn plane(&self) -> MutexGuard<'_, UserPlane> {
        lock(&self.plane)
    }

    /// Gives a node a GTP-U socket. The node answers Echo, and reports anything unexpected as a
    /// fault.
    pub fn station(&self, name: &str, netns: &Netns, address: IpAddr) -> Result<GtpuSocket> {
        let socket = netns.udp((address, gtpu::PORT))?;
        socket.set_nonblocking(true)?;
        Ok(self.plane().add_socket(name, address, socket))
    }

    /// The flow of UDP between a UE and a port of the server, in IPv4 if the UE has that. Both
    /// ends of a bearer look the flow up this way. It sends nothing until [`Traffic::start`].
    pub fn flow_of(&self, paa: Paa, port: u16) -> Flow {
        let (ue, family) = match paa.pdn_type {
            PdnType::IPV6 => (paa.v6.into(), Family::V6),
            _ => (paa.v4.into(), Family::V4),
        };
        let server = Net::Data.address(family, SERVER);
        let UserPlane {
            flows, flow_index, ..
        } = &mut *self.plane();
        *flow_index.entry((ue, port)).or_insert_with(|| {
            flows.push(FlowState::new((ue, UE_PORT).into(), (server, port).into()));
            Flow(flows.len() - 1)
        })
    }

    /// A tunnel in which a PGW takes the flow's uplink.
    pub fn open_uplink(&self, station: GtpuSocket, flow: Flow) -> Endpoint {
        self.plane().open(station, Role::Uplink(flow))
    }

    /// Has a PGW send the flow's downlink into this tunnel, and an End Marker into the one before.
    pub fn switch_downlink(&self, flow: Flow, station: GtpuSocket, to: Endpoint) {
        let mut plane = self.plane();
        if let DownlinkPath::Tunnel(from, old) = plane.flows[flow.0].downlink_path
            && old != to
        {
            plane.send(from, old, &gtpu::end_marker(old.teid));
        }
        plane.flows[flow.0].downlink_path = DownlinkPath::Tunnel(station, to);
    }

    /// The network sends nothing more on this flow.
    pub fn close_downlink(&self, flow: Flow) {
        self.plane().flows[flow.0].downlink_path = DownlinkPath::None;
    }

    /// Hands the flow's downlink to a node that does not speak GTP-U. `send` must not call back.
    pub fn send_downlink_with(&self, flow: Flow, send: PacketHandler) {
        self.plane().flows[flow.0].downlink_path = DownlinkPath::Other(send);
    }

    /// Counts an uplink IP packet that such a node received, and returns its flow if it has one.
    pub fn uplink_arrived(&self, packet: &[u8]) -> Option<Flow> {
        let label = Label::of_packet(packet).filter(|label| label.uplink)?;
        self.plane().deliver(label);
        Some(label.flow)
    }

    /// Hands `receive` what the UE or the PGW gets on this bearer besides numbered packets, which
    /// is otherwise a fault. It must not call back.
    pub fn receive_other_with(&self, flow: Flow, receive: PacketHandler) {
        self.plane().flows[flow.0].other = Some(receive);
    }

    /// Sends any IP packet from the UE. Returns false while the UE is between cells.
    pub fn send_uplink(&self, flow: Flow, packet: &[u8]) -> bool {
        let mut plane = self.plane();
        let route = plane.flows[flow.0].routes.first().copied();
        route.map(|route| plane.send_up(route, packet)).is_some()
    }

    /// Lets the flow run, in each direction for which it has a path.
    pub fn start(&self, flow: Flow) {
        self.plane().flows[flow.0].running = true;
    }

    /// Stops the flow, and waits until all that it sent has been delivered.
    pub fn stop(&self, flow: Flow) -> Result<()> {
        self.plane().flows[flow.0].running = false;
        self.wait("the last packets of a bearer", |plane| {
            plane.flows[flow.0].is_settled()
        })
    }

    /// [`Traffic::stop`] for every flow.
    pub fn stop_all(&self) -> Result<()> {
        self.plane()
            .flows
            .iter_mut()
            .for_each(|flow| flow.running = false);
        self.wait("the last packets", |plane| {
            plane.flows.iter().all(FlowState::is_settled)
        })
    }

    /// Stops every flow after a failure, and gives what is on its way a moment to arrive.
    pub fn give_up(&self) {
        self.plane()
            .flows
            .iter_mut()
            .for_each(|flow| flow.running = false);
        std::thread::sleep(std::time::Duration::from_millis(200));
    }

    /// Waits while some more packets of every running flow get through the gateway.
    pub fn flow(&self) -> Result<()> {
        let goals: Vec<_> = (self.plane().flows.iter())
            .map(|flow| {
                (
                    flow.down.arrived + FLOW_PACKETS,
                    flow.up.arrived + FLOW_PACKETS,
                )
            })
            .collect();
        self.wait("traffic to get through", |plane| {
            let mut running = plane
                .flows
                .iter()
                .zip(&goals)
                .filter(|(flow, _)| flow.running);
            running.all(|(flow, &(down, up))| {
                (matches!(flow.downlink_path, DownlinkPath::None) || flow.down.arrived >= down)
                    && (flow.routes.is_empty() || flow.up.arrived >= up)
            })
        })
    }

    /// Sends downlink at once, whether or not the flow runs and whatever is in flight.
    pub fn burst(&self, flow: Flow, packets: u32) {
        let mut plane = self.plane();
        (0..packets).for_each(|_| plane.send_next_down(flow));
    }

    /// Sends downlink that the gateway has to drop: any of it that arrives is a fault.
    pub fn burst_to_drop(&self, flow: Flow, packets: u32) {
        let mut plane = self.plane();
        (0..packets).for_each(|_| plane.send_to_drop(flow));
    }

    /// Stops waiting for the packets in flight, so that the flows go on sending through an outage.
    pub(crate) fn write_off(&self) {
        for flow in &mut self.plane().flows {
            (flow.down.arrived, flow.up.arrived) = (flow.down.next, flow.up.next);
        }
    }

    /// From now on an End Marker may come twice, as it does after a failover.
    pub fn allow_repeated_end_markers(&self) {
        self.plane().repeated_end_markers.get_or_insert(0);
    }

    /// How many have come again since [`Traffic::allow_repeated_end_markers`].
    pub fn repeated_end_markers(&self) -> u64 {
        self.plane().repeated_end_markers.unwrap_or(0)
    }

    /// The sums over all flows: downlink, then uplink.
    pub fn tallies(&self) -> [Tally; 2] {
        let flows = &self.plane().flows;
        let down = flows.iter().map(|flow| flow.down.tally).sum();
        [down, flows.iter().map(|flow| flow.up.tally).sum()]
    }

    /// Waits for the End Markers that are due, and returns their number. One too many, or a packet
    /// behind one, is a fault as it arrives.
    pub fn end_markers(&self) -> Result<usize> {
        self.wait("an End Marker", |plane| {
            plane.tunnel_ends.values().all(|i| i.ended || !i.end_due)
        })?;
        Ok(self
            .plane()
            .tunnel_ends
            .values()
            .filter(|tunnel_end| tunnel_end.ended)
            .count())
    }

    fn wait(&self, what: &str, holds: impl Fn(&UserPlane) -> bool) -> Result<()> {
        wait_until(what, || {
            let plane = self.plane();
            plane.faults.check().map(|()| holds(&plane))
        })
    }
}
