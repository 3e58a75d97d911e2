//! The answers to what a gateway asks.

use std::net::SocketAddr;

use anyhow::Result;
use sgw_wire::{
    gtpu,
    gtpv2::{Fteid, Header, Imsi, Message, MessageType, instance::create_session_request::S5U_SGW},
};

use super::{Peers, messages};

impl Peers {
    /// Requests about other UEs than ours get no answer.
    pub(super) fn answer(
        &mut self,
        socket: usize,
        request: &Message<'_>,
        sender: SocketAddr,
    ) -> Result<()> {
        let Header { kind, sequence, .. } = request.header;
        let Some(response) = kind.response() else {
            return Ok(());
        };
        let ue = match kind {
            MessageType::ECHO_REQUEST => {
                let echo = |out: &mut _| messages::echo(out, response, sequence);
                self.sockets[socket].1.queue(sender, echo);
                None
            }
            MessageType::CREATE_SESSION_REQUEST => self.create_session(request)?,
            _ => Some(messages::ue_of(request.header.teid)),
        };
        if let Some(ue) = ue
            && let Some(session) = self.sessions.get(ue)
        {
            let header = Header::new(response, session.s5, sequence);
            let accept = |out: &mut _| messages::acceptance(out, header, &self.nodes, ue as u32);
            self.sockets[socket].1.queue(sender, accept);
        }
        Ok(())
    }

    fn create_session(&mut self, request: &Message<'_>) -> Result<Option<usize>> {
        let imsi: Imsi = messages::needed(request.ies, request.header.kind)?;
        let Some(&ue) = self.attaching.get(&imsi) else {
            return Ok(None);
        };
        let session = &mut self.sessions[ue as usize];
        session.s5 = messages::needed::<Fteid>(request.ies, request.header.kind)?.teid;
        let (teid, address) = messages::user_plane(request, S5U_SGW, self.nodes.pgw_user)?;
        session.downlink = teid;
        self.user_plane[1] = Some(address);
        Ok(Some(ue as usize))
    }

    pub(super) fn answer_user_echo(&mut self, socket: usize, datagram: &[u8], sender: SocketAddr) {
        if let Ok(packet) = gtpu::Packet::parse(datagram)
            && packet.kind() == gtpu::kind::ECHO_REQUEST
        {
            let response = gtpu::echo_response(packet.sequence().unwrap_or(0));
            self.sockets[socket]
                .1
                .queue(sender, |out| out.extend(response));
        }
    }
}
