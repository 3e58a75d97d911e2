//! Extension headers that a relay leaves out, and headers outside a frame's linear part.

use sgw_common::{DropReason, Hop, SlowReason};
use sgw_wire::{Teid, gtpu, gtpu::kind};

use super::{
    LOCAL, REMOTE, Rig, Verdict,
    frames::{Checksum, Outer, pattern},
};

type Chain<'a> = &'a [(u8, &'a [u8])];

const PDCP: (u8, &[u8]) = (0xc0, &[1, 2]);
const UNKNOWN: (u8, &[u8]) = (0x45, &[0xaa, 0xbb]);
const LONG_UNKNOWN: (u8, &[u8]) = (0x7f, &[0x5c; 102]);

fn message(teid: Teid, sequence: Option<u16>, chain: Chain, length: usize) -> Vec<u8> {
    gtpu::build(kind::G_PDU, teid, sequence, chain, &pattern(length))
}

#[test]
fn an_unknown_extension_header_is_treated_by_its_two_high_bits() {
    let (from, to) = (Outer::arriving(false), Outer::leaving(false));
    let rig = Rig::relay(&to, |_| {});
    for kind in 1..=u8::MAX {
        let chain = [(kind, &[7, 9][..])];
        let sent = |chain| Verdict::Sent(to.udp(&message(REMOTE, None, chain, 33)));
        let expected = match kind >> 6 {
            _ if gtpu::extension::SUPPORTED.contains(&kind) => sent(&chain),
            0b00 | 0b10 => sent(&chain),
            0b01 => sent(&[]),
            _ => Verdict::PassedUp(SlowReason::ExtensionHeader),
        };
        let frame = from.udp(&message(LOCAL, None, &chain, 33));
        assert_eq!(rig.run(&frame), expected, "{kind:#x}");
    }
}

#[test]
fn the_other_headers_and_the_checksum_outlast_a_discarded_header() {
    let cases: [(Chain, Chain); 5] = [
        (&[UNKNOWN], &[]),
        (&[UNKNOWN, LONG_UNKNOWN], &[]),
        (&[UNKNOWN, PDCP], &[PDCP]),
        (&[PDCP, LONG_UNKNOWN], &[PDCP]),
        (&[PDCP, LONG_UNKNOWN, UNKNOWN, PDCP], &[PDCP, PDCP]),
    ];
    let mut rig = Rig::relay(&Outer::leaving(false), |_| {});
    for (v6, checksum, linear) in [
        (false, Checksum::Full, None),
        (true, Checksum::None, None),
        (false, Checksum::Unfinished, None),
        (true, Checksum::Full, Some(14)),
    ] {
        let from = Outer::arriving(false).with(|o| o.checksum = checksum);
        let to = Outer::leaving(v6);
        rig.peer(1, &to);
        rig.linear = linear;
        for (chain, kept) in cases {
            for (sequence, length) in [(None, 0), (None, 61), (Some(0x1234), 1400)] {
                assert_eq!(
                    rig.run(&from.udp(&message(LOCAL, sequence, chain, length))),
                    Verdict::Sent(to.udp(&message(REMOTE, sequence, kept, length))),
                    "{chain:?} to {to:?}"
                );
            }
        }
    }
    let apart = message(LOCAL, None, &[UNKNOWN, PDCP, UNKNOWN], 61);
    let verdict = rig.run(&Outer::arriving(false).udp(&apart));
    assert_eq!(verdict, Verdict::PassedUp(SlowReason::Unusual));
}

#[test]
fn headers_outside_the_linear_part_stay_in_xdp() {
    let mut rig = Rig::relay(&Outer::leaving(false), |_| {});
    let tagged = |v6: bool| move |o: &mut Outer| o.tags = vec![[0x81, 0, 0, 9]; v6.into()];
    for (v6_in, v6_out) in [(false, false), (false, true), (true, false), (true, true)] {
        let from = Outer::arriving(v6_in).with(tagged(v6_in));
        let to = Outer::leaving(v6_out).with(tagged(v6_out));
        rig.peer(1, &to);
        for linear in 14..=110 {
            rig.linear = Some(linear);
            for (chain, length, padding) in [(&[][..], 0, 0), (&[PDCP], 513, 0), (&[], 8900, 3)] {
                let mut frame = from.udp(&message(LOCAL, None, chain, length));
                frame.resize(frame.len() + padding, 0xee);
                let expected = Verdict::Sent(to.udp(&message(REMOTE, None, chain, length)));
                assert!(rig.run(&frame) == expected, "{linear}, {length}, {to:?}");
            }
        }
    }
}

#[test]
fn a_frame_with_a_short_linear_part_that_is_not_relayed_is_counted() {
    let (from, to) = (Outer::arriving(false), Outer::leaving(false));
    let mut rig = Rig::relay(&to, |_| {});
    rig.linear = Some(14);
    let frame = from.udp(&message(LOCAL, None, &[], 200));
    let cut_short = rig.run(&frame[..100]);
    assert_eq!(cut_short, Verdict::Dropped(DropReason::Truncated));
    let echo = rig.run(&from.udp(&gtpu::echo_request(1)));
    assert_eq!(echo, Verdict::PassedUp(SlowReason::PathManagement));
    rig.set_hop(Ok(Hop {
        flags: Hop::READY,
        ..to.hop()
    }));
    assert_eq!(rig.run(&frame), Verdict::PassedUp(SlowReason::MultiBuffer));
}
