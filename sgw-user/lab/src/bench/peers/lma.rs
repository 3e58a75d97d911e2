//! The PGW as an LMA, which accepts every binding (TS 29.275).

use std::net::SocketAddr;

use sgw_wire::{
    Teid,
    gtpv2::Imsi,
    pmip::{Header, Ipv4Reply, Message, Status},
};

use super::{Peers, messages};

impl Peers {
    pub(super) fn answer_as_lma(&mut self, socket: usize, datagram: &[u8], sender: SocketAddr) {
        let Ok(mut message) = Message::parse(datagram) else {
            return;
        };
        message.header = match message.header {
            Header::HeartbeatRequest { sequence } => Header::HeartbeatResponse {
                sequence,
                unsolicited: false,
            },
            Header::Update { sequence, lifetime } => {
                self.bind(&mut message, sender);
                Header::Acknowledgement {
                    status: Status::ACCEPTED,
                    sequence,
                    lifetime,
                }
            }
            _ => return,
        };
        let answer = message.encode();
        self.sockets[socket]
            .1
            .queue(sender, |out| out.extend(answer));
    }

    /// Turns the options of a first update into those of its acknowledgement.
    fn bind(&mut self, update: &mut Message<'_>, sender: SocketAddr) -> Option<()> {
        let options = &mut update.options;
        // The NAI is `<IMSI>@<realm>`, perhaps after one more digit (TS 23.003 19.3).
        let (user, _realm) = str::from_utf8(options.nai?).ok()?.split_once('@')?;
        let imsi: Imsi = user.get(user.len().checked_sub(15)?..)?.parse().ok()?;
        let ue = *self.attaching.get(&imsi)?;
        let key = options.gre_key.replace(messages::pgw_teid(ue).0)?;
        self.sessions[ue as usize].downlink = Teid(key);
        self.user_plane[1] = Some(sender.ip());
        options.ipv4_request = None;
        options.ipv4_reply = Some(Ipv4Reply {
            status: 0,
            address: messages::ue_address(ue),
        });
        Some(())
    }
}
