//! Which bearer a fragment of a user's packet takes when it comes in GRE.

use std::{net::Ipv6Addr, sync::mpsc};

use anyhow::Result;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header};
use sgw::{
    lab::{Setup, Ue, wait_for, wait_until},
    wire::gtpv2::{Flag, Paa, PdnType},
};

use crate::{
    activate,
    pmip::{accept_bearer, pdn, prepare},
};

const PORT: u16 = 5004;
/// With this much data, a fragment needs two GRE packets, which only the slow path can join.
const LONG: usize = 1448;
const SHORT: usize = 64;

/// A fragment of UDP. Wherever it belongs in its packet, its data starts with `PORT`.
fn fragment(ue: &Paa, v6: bool, offset: u16, length: usize) -> Result<Vec<u8>> {
    let offset = IpFragOffset::try_new(offset)?;
    let mut packet = Vec::new();
    if v6 {
        let header = Ipv6Header {
            payload_length: (Ipv6FragmentHeader::LEN + length).try_into()?,
            next_header: IpNumber::IPV6_FRAGMENTATION_HEADER,
            hop_limit: 64,
            source: Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 200).octets(),
            destination: ue.v6.octets(),
            ..Ipv6Header::default()
        };
        header.write(&mut packet)?;
        Ipv6FragmentHeader::new(IpNumber::UDP, offset, true, 1).write(&mut packet)?;
    } else {
        let (server, own) = ([203, 0, 113, 200], ue.v4.octets());
        let header = Ipv4Header {
            dont_fragment: false,
            more_fragments: true,
            fragment_offset: offset,
            // As long as the headers of IPv6.
            options: [1; 28].into(),
            ..Ipv4Header::new((28 + length).try_into()?, 64, IpNumber::UDP, server, own)?
        };
        header.write(&mut packet)?;
    }
    packet.extend(PORT.to_be_bytes().repeat(length / 2));
    Ok(packet)
}

#[test]
fn only_a_first_fragment_matches_a_port_on_either_path() -> Result<()> {
    let rule = format!(
        "[[pmip.rule]]\nname = \"video\"\nqci = 6\npriority = 6\nflows = \"permit out udp from any {PORT} to any\"\n"
    );
    let (mut lab, lma) = prepare(Setup::default().config(&rule))?;
    lab.sgw.start()?;
    let mut ue = lab.ue();
    let dual_stack = pdn(&lma).flags(&[Flag::PT, Flag::DAF]);
    ue.create_session(&dual_stack.pdn_type(PdnType::IPV4V6), |_| ())?;
    activate(&lab, &mut ue)?;
    let video = accept_bearer(&lab, &mut ue)?;
    let (arrival, arrivals) = mpsc::channel();
    for ebi in [Ue::FIRST, video] {
        let arrival = arrival.clone();
        let note = move |packet: &[u8]| _ = arrival.send((ebi, packet.to_vec()));
        lab.traffic.receive_other_with(ue.flow(ebi), Box::new(note));
    }

    let slow_packets = || lab.sgw.counter("/datapath/slow_packets");
    // Short fragments go first, or they would follow a long one through the slow path.
    for (length, slow) in [(SHORT, 0), (LONG, 1)] {
        for v6 in [false, true] {
            for (offset, bearer) in [(0, video), (200, Ue::FIRST)] {
                let case = format!("{length} bytes at {offset}, IPv6: {v6}");
                let expected = slow_packets()? + slow;
                let sent = fragment(&ue.pdns[0].paa, v6, offset, length)?;
                lma.send_downlink(&sent);
                let (ebi, packet) = wait_for(&case, || Ok(arrivals.try_recv().ok()))?;
                assert_eq!(ebi, bearer, "{case}");
                assert_eq!(packet, sent, "{case}");
                wait_until(&format!("the slow path to count {slow} for {case}"), || {
                    Ok(slow_packets()? == expected)
                })?;
            }
        }
    }
    lab.check()
}
