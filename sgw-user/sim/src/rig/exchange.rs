//! Requests and responses between the gateway and the peers that the caller plays.

use std::net::IpAddr;

use sgw_wire::{
    Teid,
    gtpv2::{Builder, Header, MessageType, Sequence},
};

use super::{Packet, Rig};

impl Rig {
    /// A peer's request with a new sequence number, not yet delivered.
    pub fn compose(
        &mut self,
        from: IpAddr,
        kind: MessageType,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        self.sequence += 1;
        let sequence = self.sequence
            | if kind.is_command() {
                Sequence::COMMAND
            } else {
                0
            };
        Packet::new(from, Header::new(kind, teid, Sequence(sequence)), fill)
    }

    /// Delivers a peer's request, and returns that request.
    pub fn send(
        &mut self,
        from: IpAddr,
        kind: MessageType,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        let request = self.compose(from, kind, teid, fill);
        self.deliver(&request);
        request
    }

    /// Delivers a request that the gateway must answer at once, and returns the response.
    #[track_caller]
    pub fn ask(
        &mut self,
        from: IpAddr,
        kind: MessageType,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        let request = self.send(from, kind, teid, fill);
        self.answer_to(&request)
    }

    /// Takes the gateway's response to `request`, which must be its next datagram to that peer.
    #[track_caller]
    pub fn answer_to(&mut self, request: &Packet) -> Packet {
        let (header, _) = Header::parse(&request.bytes).expect("a header");
        let answer = self.expect(
            request.peer.ip(),
            header.kind.response().expect("a request"),
        );
        assert_eq!(
            (answer.peer, answer.header().sequence),
            (request.peer, header.sequence)
        );
        answer
    }

    /// Delivers the peer's response to a request of the gateway.
    pub fn reply(&mut self, request: &Packet, fill: impl FnOnce(&mut Builder<'_>)) {
        self.deliver(&request.response(fill));
    }

    /// Takes the first datagram that went to `to`, which must be of this kind.
    #[track_caller]
    pub fn expect(&mut self, to: IpAddr, kind: MessageType) -> Packet {
        let place = self.sent.iter().position(|packet| packet.peer.ip() == to);
        let packet = place.and_then(|place| self.sent.remove(place));
        let packet = packet.unwrap_or_else(|| panic!("no {kind} to {to}; sent: {:?}", self.sent));
        assert_eq!(packet.header().kind, kind, "{packet:?}");
        packet
    }

    /// Panics if the gateway sent a GTP-C datagram that the caller has not taken.
    #[track_caller]
    pub fn assert_silent(&self) {
        assert!(self.sent.is_empty(), "{:?}", self.sent);
    }
}
