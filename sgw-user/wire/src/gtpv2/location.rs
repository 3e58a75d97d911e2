//! IEs that say where a UE is.

use std::fmt;

use super::{IeType, Value};

/// A PLMN identity, as in the Serving Network IE (8.18). It displays as `MCC-MNC`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Plmn(pub [u8; 3]);

impl Value<'_> for Plmn {
    const TYPE: IeType = IeType::SERVING_NETWORK;
    const FIXED_OCTETS: usize = 3;

    fn decode(value: &[u8]) -> Option<Self> {
        value.first_chunk().copied().map(Self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0);
    }
}

impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [(c1, c2), (c3, n3), (n1, n2)] = self.0.map(|octet| (octet & 0x0f, octet >> 4));
        write!(f, "{c1:x}{c2:x}{c3:x}-{n1:x}{n2:x}")?;
        match n3 {
            0x0f => Ok(()),
            _ => write!(f, "{n3:x}"),
        }
    }
}

/// User Location Information (8.21): an octet of flags, and the identities that they announce.
///
/// It displays as `tai=001-01-7 ecgi=001-01-257`, with all numbers in decimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Uli<'a>(pub &'a [u8]);

/// For each flag from the lowest: the identity's name, and the mask of each number behind its PLMN.
/// A number has as many octets as its mask.
const IDENTITIES: [(&str, &[&[u8]]); 8] = [
    ("cgi", &[&[0xff, 0xff], &[0xff, 0xff]]),
    ("sai", &[&[0xff, 0xff], &[0xff, 0xff]]),
    ("rai", &[&[0xff, 0xff], &[0xff], &[0]]),
    ("tai", &[&[0xff, 0xff]]),
    ("ecgi", &[&[0x0f, 0xff, 0xff, 0xff]]),
    ("lai", &[&[0xff, 0xff]]),
    ("macro_enb", &[&[0x0f, 0xff, 0xff]]),
    ("extended_macro_enb", &[&[0x1f, 0xff, 0xff]]),
];

fn announced(flags: u8) -> impl Iterator<Item = (&'static str, &'static [&'static [u8]])> {
    let identities = IDENTITIES.into_iter().enumerate();
    identities.filter_map(move |(bit, identity)| (flags >> bit & 1 == 1).then_some(identity))
}

impl<'a> Value<'a> for Uli<'a> {
    const TYPE: IeType = IeType::ULI;
    const FIXED_OCTETS: usize = 1;

    /// Leaves out what follows the identities, so the value has 51 octets at most.
    fn decode(value: &'a [u8]) -> Option<Self> {
        let octets = |masks: &[&[u8]]| 3 + masks.iter().map(|mask| mask.len()).sum::<usize>();
        let length: usize = announced(*value.first()?).map(|it| octets(it.1)).sum();
        value.get(..1 + length).filter(|_| length > 0).map(Self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0);
    }
}

impl fmt::Display for Uli<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut octets = self.0.iter().copied();
        let mut next = || octets.next().unwrap_or(0);
        for (index, (name, masks)) in announced(next()).enumerate() {
            let space = if index == 0 { "" } else { " " };
            write!(f, "{space}{name}={}", Plmn([next(), next(), next()]))?;
            for mask in masks {
                let bits = mask.iter().map(|mask| u32::from(next() & mask));
                let number = bits.fold(0, |number, octet| number << 8 | octet);
                if *mask != [0] {
                    write!(f, "-{number}")?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_shows_each_identity_that_its_flags_announce() {
        let text = |value: &[u8]| Uli::decode(value).map(|uli| uli.to_string());
        let eutran = [
            0x18, 0x00, 0xf1, 0x10, 0, 7, 0x13, 0x00, 0x14, 0xf0, 0, 1, 1, 0xaa,
        ];
        assert_eq!(text(&eutran).unwrap(), "tai=001-01-7 ecgi=310-410-257");
        assert_eq!(text(&eutran[..12]), None);
        let routing_area = [0x04, 0x62, 0xf2, 0x10, 1, 0, 9, 0xff];
        assert_eq!(text(&routing_area).unwrap(), "rai=262-01-256-9");
        assert_eq!(Uli::decode(&[0xff; 100]).unwrap().0.len(), 51);
    }
}
