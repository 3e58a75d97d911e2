//! Protocol Configuration Options (TS 24.008 10.5.6.3), from their third octet on.

use std::net::{IpAddr, Ipv4Addr};

use bytes::BufMut;

/// The container for the IPv6 address of a DNS server.
pub const DNS_IPV6: u16 = 0x0003;
/// The container for the IPv4 address of a DNS server.
pub const DNS_IPV4: u16 = 0x000d;
/// The container for the IPv4 link MTU.
pub const IPV4_LINK_MTU: u16 = 0x0010;
const IPCP: u16 = 0x8021;

/// The extension bit, and PPP as the configuration protocol.
const FIRST_OCTET: u8 = 0x80;
const MAX_OCTETS: usize = 251;

const CONFIGURE_REQUEST: u8 = 1;
const CONFIGURE_NAK: u8 = 3;
/// The IPCP options for the primary and the secondary DNS server (RFC 1877).
const IPCP_DNS: [u8; 2] = [129, 131];

/// Each container's identifier and content, up to the first that is cut short.
pub fn containers(pco: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let mut rest = pco.get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (&[high, low, length], body) = rest.split_first_chunk()?;
        let (content, next) = body.split_at_checked(length.into())?;
        rest = next;
        Some((u16::from_be_bytes([high, low]), content))
    })
}

/// Builds the options. Containers that do not fit are left out.
pub fn encode<T: AsRef<[u8]>>(containers: impl IntoIterator<Item = (u16, T)>) -> Vec<u8> {
    let mut out = vec![FIRST_OCTET];
    for (id, content) in containers {
        let content = content.as_ref();
        if out.len() + 3 + content.len() <= MAX_OCTETS {
            out.put_u16(id);
            out.put_u8(content.len() as u8);
            out.put_slice(content);
        }
    }
    out
}

/// Answers what the UE asked for, once each; `None` if there is nothing to say.
pub fn answer(request: &[u8], dns: &[IpAddr], mtu: u16) -> Option<Vec<u8>> {
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    for server in dns {
        match *server {
            IpAddr::V4(server) => v4.push(server),
            IpAddr::V6(server) => v6.push(server),
        }
    }
    let mut answers: Vec<(u16, Vec<u8>)> = Vec::new();
    for (id, content) in containers(request) {
        match id {
            _ if answers.iter().any(|(answered, _)| *answered == id) => {}
            DNS_IPV4 => answers.extend(v4.iter().map(|server| (id, server.octets().into()))),
            DNS_IPV6 => answers.extend(v6.iter().map(|server| (id, server.octets().into()))),
            IPV4_LINK_MTU => answers.push((id, mtu.to_be_bytes().into())),
            IPCP => answers.extend(answer_ipcp(content, &v4).map(|nak| (id, nak))),
            _ => {}
        }
    }
    (!answers.is_empty()).then(|| encode(answers))
}

/// Many modems ask for DNS servers as PPP does: they propose zeros, and a Nak corrects them.
fn answer_ipcp(packet: &[u8], servers: &[Ipv4Addr]) -> Option<Vec<u8>> {
    let (&[CONFIGURE_REQUEST, identifier, _, _], mut options) = packet.split_first_chunk()? else {
        return None;
    };
    let mut asked = [false; 2];
    while let &[kind, length @ 2..=u8::MAX, ..] = options {
        IPCP_DNS
            .iter()
            .position(|&dns| dns == kind)
            .inspect(|&index| asked[index] = true);
        options = options.get(length.into()..)?;
    }
    let mut nak = vec![CONFIGURE_NAK, identifier, 0, 0];
    for ((kind, server), _) in IPCP_DNS
        .into_iter()
        .zip(servers)
        .zip(asked)
        .filter(|(_, asked)| *asked)
    {
        nak.put_slice(&[kind, 6]);
        nak.put_slice(&server.octets());
    }
    nak[3] = nak.len() as u8;
    (nak.len() > 4).then_some(nak)
}
