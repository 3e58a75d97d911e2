//! GTP-U (TS 29.281).

use std::{borrow::Cow, net::IpAddr};

use bytes::BufMut;

use crate::Teid;

/// The registered UDP port.
pub const PORT: u16 = 2152;

/// Message types (table 6.1-1).
pub mod kind {
    /// Echo Request (7.2.1).
    pub const ECHO_REQUEST: u8 = 1;
    /// Echo Response (7.2.2).
    pub const ECHO_RESPONSE: u8 = 2;
    /// Error Indication (7.3.1).
    pub const ERROR_INDICATION: u8 = 26;
    /// Supported Extension Headers Notification (7.2.3).
    pub const SUPPORTED_EXTENSION_HEADERS: u8 = 31;
    /// End Marker (7.3.2).
    pub const END_MARKER: u8 = 254;
    /// A user's packet.
    pub const G_PDU: u8 = 255;
}

/// Extension header types (figure 5.2.1-3).
pub mod extension {
    /// The source port of the G-PDU that caused an Error Indication.
    pub const UDP_PORT: u8 = 0x40;
    /// The PDCP sequence number of a packet that is forwarded in a handover.
    pub const PDCP_PDU_NUMBER: u8 = 0xc0;
    /// Every type that the gateway knows. It relays them all unchanged.
    pub const SUPPORTED: [u8; 10] = [0x03, 0x04, 0x20, 0x40, 0x81, 0x82, 0x83, 0x84, 0x85, 0xc0];

    /// Whether a relay must refuse a packet with this header: 5.2.1 has intermediate nodes
    /// forward unknown types, unless both top bits are set.
    pub fn stops_relay(kind: u8) -> bool {
        kind > PDCP_PDU_NUMBER
    }

    /// Whether a relay must leave this header out: its type is unknown, and the top bits are 01.
    pub fn is_discarded_by_relay(kind: u8) -> bool {
        kind >> 6 == 0b01 && !SUPPORTED.contains(&kind)
    }

    /// Whether the end of a tunnel must refuse a packet with this header: it has to know every
    /// type with the top bit set.
    pub fn stops_endpoint(kind: u8) -> bool {
        kind >= 0x80 && !SUPPORTED.contains(&kind)
    }
}

const VERSION_1_GTP: u8 = 0x30;
const FLAG_E: u8 = 0x04;
const FLAG_S: u8 = 0x02;
const OPTIONAL_FIELDS: u8 = 0x07;

const IE_RECOVERY: u8 = 14;
const IE_TEID_DATA_I: u8 = 16;
const IE_PEER_ADDRESS: u8 = 133;
const IE_EXTENSION_HEADER_TYPES: u8 = 141;

/// Why bytes are not a GTP-U message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The datagram is shorter than a header, or than its length field says.
    #[error("shorter than its header or its length field")]
    Truncated,
    /// The message is not GTPv1-U.
    #[error("not GTP version 1")]
    Version,
    /// An extension header is empty or overruns the message.
    #[error("an extension header is empty or overruns the message")]
    Extension,
}

/// A checked view of one message. Bytes beyond its length field are left out.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    bytes: &'a [u8],
    payload_at: usize,
}

impl<'a> Packet<'a> {
    /// Checks the header, the length and the chain of extension headers.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let header: &[u8; 8] = datagram.first_chunk().ok_or(Error::Truncated)?;
        if header[0] & 0xf0 != VERSION_1_GTP {
            return Err(Error::Version);
        }
        let length = 8 + usize::from(u16::from_be_bytes([header[2], header[3]]));
        let bytes = datagram.get(..length).ok_or(Error::Truncated)?;
        let mut payload_at = 8;
        if header[0] & OPTIONAL_FIELDS != 0 {
            payload_at = 12;
            if length < payload_at {
                return Err(Error::Truncated);
            }
        }
        // Without the E flag the next-type byte means nothing (5.1).
        while header[0] & FLAG_E != 0 && bytes[payload_at - 1] != 0 {
            let size = 4 * usize::from(*bytes.get(payload_at).ok_or(Error::Extension)?);
            payload_at += size;
            if size == 0 || payload_at > length {
                return Err(Error::Extension);
            }
        }
        Ok(Self { bytes, payload_at })
    }

    /// The whole message.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// One of [`kind`], or a type that we do not know.
    pub fn kind(&self) -> u8 {
        self.bytes[1]
    }

    /// The receiver's TEID, or zero in a signalling message.
    pub fn teid(&self) -> Teid {
        let b = self.bytes;
        Teid(u32::from_be_bytes([b[4], b[5], b[6], b[7]]))
    }

    /// The sequence number, if the S flag is set.
    pub fn sequence(&self) -> Option<u16> {
        let b = self.bytes;
        (b[0] & FLAG_S != 0).then(|| u16::from_be_bytes([b[8], b[9]]))
    }

    /// The type and content of each extension header.
    pub fn extensions(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        let mut rest = self.bytes[..self.payload_at].get(11..).unwrap_or_default();
        std::iter::from_fn(move || {
            let &[kind, words] = rest.first_chunk()?;
            let (header, next) = rest.split_at_checked(4 * usize::from(words))?;
            rest = next;
            Some((kind, header.get(2..)?))
        })
    }

    /// The message as a relay passes it on: without the extension headers that it must discard,
    /// and without the E flag and the optional fields if nothing is left that needs them.
    pub fn relayed(&self) -> Cow<'a, [u8]> {
        let is_discarded = |(kind, _): &(u8, _)| extension::is_discarded_by_relay(*kind);
        if !self.extensions().any(|header| is_discarded(&header)) {
            return self.bytes.into();
        }
        let mut out = self.bytes[..11].to_vec();
        out[0] &= !FLAG_E;
        for (kind, content) in self.extensions().filter(|header| !is_discarded(header)) {
            out[0] |= FLAG_E;
            out.put_slice(&[kind, ((content.len() + 2) / 4) as u8]);
            out.put_slice(content);
        }
        out.put_u8(0);
        if out[0] & OPTIONAL_FIELDS == 0 {
            out.truncate(8);
        }
        out.put_slice(self.payload());
        let length = (out.len() - 8) as u16;
        (&mut out[2..]).put_u16(length);
        out.into()
    }

    /// The user's packet, or the IEs of a signalling message.
    pub fn payload(&self) -> &'a [u8] {
        &self.bytes[self.payload_at..]
    }

    /// The tunnel that an Error Indication is about, if it has both IEs that name one (7.3.1).
    pub fn errored_tunnel(&self) -> Option<(Teid, IpAddr)> {
        let (teid, address) = self.error_ies();
        teid.zip(address)
    }

    /// The TEID that an Error Indication is about, and the GTP-U Peer Address if it has one. srsENB
    /// sends no IEs, and puts the TEID in the header.
    pub fn errored_teid(&self) -> Option<(Teid, Option<IpAddr>)> {
        let (teid, address) = self.error_ies();
        let in_header = Some(self.teid()).filter(|&teid| teid != Teid(0));
        Some((teid.or(in_header)?, address))
    }

    /// The TEID Data I and the GTP-U Peer Address, of the IEs up to the first faulty one.
    fn error_ies(&self) -> (Option<Teid>, Option<IpAddr>) {
        let (mut teid, mut address, mut rest) = (None, None, self.payload());
        while let Some((kind, value, next)) = split_ie(rest) {
            if kind == IE_TEID_DATA_I {
                teid = teid.or(value.try_into().ok().map(u32::from_be_bytes).map(Teid));
            } else if kind == IE_PEER_ADDRESS {
                let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
                let either = v4.or(<[u8; 16]>::try_from(value).map(IpAddr::from));
                address = address.or(either.ok());
            }
            rest = next;
        }
        (teid, address)
    }
}

/// Takes one IE off the front: its type, its value, and the rest (8.1).
fn split_ie(ies: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&kind, body) = ies.split_first()?;
    let (value, rest) = match kind {
        IE_RECOVERY => body.split_at_checked(1)?,
        IE_TEID_DATA_I => body.split_at_checked(4)?,
        0..128 => return None,
        _ => {
            let (length, body) = body.split_first_chunk()?;
            body.split_at_checked(u16::from_be_bytes(*length).into())?
        }
    };
    Some((kind, value, rest))
}

/// Builds a message. Each extension's content is padded to fill its header, and the whole must
/// fit the 16-bit length field.
pub fn build(
    kind: u8,
    teid: Teid,
    sequence: Option<u16>,
    extensions: &[(u8, &[u8])],
    payload: &[u8],
) -> Vec<u8> {
    let mut out = Vec::with_capacity(payload.len() + 20);
    out.put_slice(&[VERSION_1_GTP, kind, 0, 0]);
    out.put_u32(teid.0);
    if sequence.is_some() || !extensions.is_empty() {
        out[0] |= sequence.map_or(0, |_| FLAG_S);
        out.put_u16(sequence.unwrap_or(0));
        out.put_u8(0);
        for (kind, content) in extensions {
            out[0] |= FLAG_E;
            let words = (content.len() + 2).div_ceil(4);
            let end = out.len() + 4 * words;
            out.put_slice(&[*kind, words as u8]);
            out.put_slice(content);
            out.resize(end, 0);
        }
        out.put_u8(0);
    }
    out.put_slice(payload);
    let length = (out.len() - 8) as u16;
    (&mut out[2..]).put_u16(length);
    out
}

/// A G-PDU with no optional field.
pub fn g_pdu(teid: Teid, payload: &[u8]) -> Vec<u8> {
    build(kind::G_PDU, teid, None, &[], payload)
}

/// An End Marker for the tunnel `teid`.
pub fn end_marker(teid: Teid) -> Vec<u8> {
    build(kind::END_MARKER, teid, None, &[], &[])
}

/// An Echo Request.
pub fn echo_request(sequence: u16) -> Vec<u8> {
    build(kind::ECHO_REQUEST, Teid(0), Some(sequence), &[], &[])
}

/// An Echo Response. Its restart counter is always zero on the user plane (7.2.2).
pub fn echo_response(sequence: u16) -> Vec<u8> {
    let recovery = [IE_RECOVERY, 0];
    build(kind::ECHO_RESPONSE, Teid(0), Some(sequence), &[], &recovery)
}

/// Tells the sender of a G-PDU, which came from `port` to `address`, that `teid` is unknown.
pub fn error_indication(teid: Teid, address: IpAddr, port: u16) -> Vec<u8> {
    let mut ies = vec![IE_TEID_DATA_I];
    ies.put_u32(teid.0);
    let octets = match address {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    };
    ies.put_u8(IE_PEER_ADDRESS);
    ies.put_u16(octets.len() as u16);
    ies.put_slice(&octets);
    let port = [(extension::UDP_PORT, &port.to_be_bytes()[..])];
    build(kind::ERROR_INDICATION, Teid(0), Some(0), &port, &ies)
}

/// A Supported Extension Headers Notification that lists the types that the gateway knows.
pub fn supported_extension_headers() -> Vec<u8> {
    let types = extension::SUPPORTED;
    let ies = [&[IE_EXTENSION_HEADER_TYPES, types.len() as u8], &types[..]].concat();
    let kind = kind::SUPPORTED_EXTENSION_HEADERS;
    build(kind, Teid(0), Some(0), &[], &ies)
}

/// Moves a message that has been parsed to another tunnel.
pub fn set_teid(message: &mut [u8], teid: Teid) {
    if let Some(mut field) = message.get_mut(4..8) {
        field.put_u32(teid.0);
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(29281), ..Default::default() })]

        #[test]
        fn what_is_built_is_read_back(
            teid: u32,
            sequence: Option<u16>,
            chain in vec((1..=255_u8, any::<[u8; 6]>()), 0..4),
            payload: Vec<u8>,
        ) {
            let chain: Vec<_> = chain.iter().map(|(kind, content)| (*kind, &content[..])).collect();
            let message = build(kind::G_PDU, Teid(teid), sequence, &chain, &payload);
            let packet = Packet::parse(&message).unwrap();
            prop_assert_eq!((packet.teid(), packet.sequence()), (Teid(teid), sequence));
            prop_assert_eq!(&packet.extensions().collect::<Vec<_>>(), &chain);
            prop_assert_eq!(packet.payload(), &payload);
            let mut kept = chain.clone();
            kept.retain(|(kind, _)| !(0x41..=0x7f).contains(kind));
            let relayed = build(kind::G_PDU, Teid(teid), sequence, &kept, &payload);
            prop_assert_eq!(packet.relayed(), relayed);
            for end in 0..message.len() {
                prop_assert_eq!(Packet::parse(&message[..end]).err(), Some(Error::Truncated));
            }
        }

        #[test]
        fn an_error_indication_names_its_tunnel(teid: u32, address: IpAddr, port: u16) {
            let message = error_indication(Teid(teid), address, port);
            let named = Packet::parse(&message).unwrap().errored_tunnel();
            prop_assert_eq!(named, Some((Teid(teid), address)));
        }
    }
}
