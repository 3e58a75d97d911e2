//! Blocking netlink requests. The kernel answers within the system call, and the signalling
//! thread needs a new peer's next hop before it answers the MME.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkMessage, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};

pub const HEADER: usize = 16;
/// The attribute of an error message that holds the kernel's explanation.
const NLMSGERR_ATTR_MSG: u16 = 1;

pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn route() -> io::Result<Self> {
        Self::open(NETLINK_ROUTE)
    }

    pub fn open(protocol: isize) -> io::Result<Self> {
        let socket = Socket::new(protocol)?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        let buffer = Vec::with_capacity(1 << 16);
        Ok(Self { socket, buffer })
    }

    /// Answers that cannot be decoded are left out: one odd device must not hide the others.
    pub fn request(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut payload = vec![0; NetlinkSerializable::buffer_len(&message)];
        message.serialize(&mut payload);
        let mut answers = Vec::new();
        let kind = NetlinkSerializable::message_type(&message);
        self.exchange(kind, flags, &payload, |answer| {
            answers.extend(decode(answer))
        })?;
        Ok(answers)
    }

    /// Sends a request of any family, and gives `each` every answer with its header.
    pub fn exchange(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let length = ((HEADER + payload.len()) as u32).to_ne_bytes();
        let flags = (flags | NLM_F_REQUEST | NLM_F_ACK).to_ne_bytes();
        let request = [&length[..], &kind.to_ne_bytes(), &flags, &[0; 8], payload].concat();
        self.socket.send(&request, 0)?;
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            for (kind, message) in messages(&self.buffer) {
                match kind {
                    NLMSG_DONE => return Ok(()),
                    NLMSG_ERROR => return outcome(&message[HEADER..]),
                    _ => each(message),
                }
            }
        }
    }
}

pub fn decode(message: &[u8]) -> Option<RouteNetlinkMessage> {
    match NetlinkMessage::deserialize(message).map(|message| message.payload) {
        Ok(netlink_packet_core::NetlinkPayload::InnerMessage(inner)) => Some(inner),
        other => {
            tracing::debug!("skipped a netlink message: {other:?}");
            None
        }
    }
}

fn outcome(acknowledgement: &[u8]) -> io::Result<()> {
    let code = acknowledgement
        .first_chunk()
        .copied()
        .map_or(0, i32::from_ne_bytes);
    if code == 0 {
        return Ok(());
    }
    let error = io::Error::from_raw_os_error(-code);
    let extras = acknowledgement.get(4 + HEADER..).unwrap_or_default();
    Err(match attribute(extras, NLMSGERR_ATTR_MSG) {
        Some(text) => {
            let text = String::from_utf8_lossy(text);
            io::Error::new(error.kind(), text.trim_end_matches(['\0', '.']))
        }
        None => error,
    })
}

/// The type of each message in a datagram, and the message with its header.
pub fn messages(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let length = (u32::from_ne_bytes(*rest.first_chunk()?) as usize).max(HEADER);
        let message = rest.get(..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([message[4], message[5]]), message))
    })
}

/// The type and value of each attribute, for the families that no crate of ours decodes.
pub fn attributes(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let [a, b, c, d] = *rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & 0x3fff, value))
    })
}

pub fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}
