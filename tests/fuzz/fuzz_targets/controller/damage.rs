//! Damage to a message that keeps its lengths right, so that it gets past the codec.

use arbitrary::Arbitrary;
use sgw_wire::gtpv2::{self, IeType, Ies, Message};

/// The most that a UDP datagram holds over IPv4.
pub const MAX_DATAGRAM: usize = 65_507;

#[derive(Debug, Arbitrary)]
pub struct Damage {
    /// The index of the IE, modulo their number.
    at: u8,
    /// Which IE inside it, if it is a group.
    inside: Option<u8>,
    change: Change,
}

#[derive(Debug, Arbitrary)]
enum Change {
    Remove,
    Repeat(u8),
    Instance(u8),
    Octet {
        at: u8,
        value: u8,
    },
    Shorten(u8),
    Insert {
        kind: u8,
        instance: u8,
        value: [u8; 9],
    },
    /// An IE that leaves this many octets of the largest datagram free.
    Fill {
        kind: u8,
        spare: u8,
    },
}

type List = Vec<(IeType, u8, Vec<u8>)>;

impl Damage {
    pub fn apply(&self, datagram: Vec<u8>) -> Vec<u8> {
        let Ok(message) = Message::parse(&datagram) else {
            return datagram;
        };
        let room = MAX_DATAGRAM.saturating_sub(datagram.len() + 4);
        let mut ies = list(message.ies);
        let at = usize::from(self.at) % ies.len().max(1);
        match (ies.get_mut(at), self.inside) {
            (Some((kind, _, group)), Some(inside)) if kind.is_grouped() => {
                let mut inner = list(Ies::parse(group).unwrap_or_default());
                let at = usize::from(inside) % inner.len().max(1);
                self.change.apply(&mut inner, at, room);
                *group = encode(&inner);
            }
            _ => self.change.apply(&mut ies, at, room),
        }
        let damaged = gtpv2::build(message.header, |out| {
            for (kind, instance, value) in &ies {
                out.raw(*kind, *instance, value);
            }
        });
        if damaged.len() <= MAX_DATAGRAM {
            damaged
        } else {
            datagram
        }
    }
}

impl Change {
    fn apply(&self, ies: &mut List, at: usize, room: usize) {
        match (self, ies.get_mut(at)) {
            (
                &Self::Insert {
                    kind,
                    instance,
                    value,
                },
                _,
            ) => {
                ies.insert(at, (IeType(kind), instance & 7, value.to_vec()));
            }
            (&Self::Fill { kind, spare }, _) => {
                ies.push((IeType(kind), 0, vec![0; room.saturating_sub(spare.into())]));
            }
            (_, None) => {}
            (Self::Remove, _) => _ = ies.remove(at),
            (&Self::Repeat(times), Some(ie)) => {
                let copies = vec![ie.clone(); usize::from(times % 20)];
                ies.extend(copies);
            }
            (&Self::Instance(new), Some((_, instance, _))) => *instance = new & 7,
            (&Self::Shorten(length), Some((.., value))) => value.truncate(length.into()),
            (&Self::Octet { at, value: new }, Some((.., value))) => {
                let at = usize::from(at) % value.len().max(1);
                value.get_mut(at).into_iter().for_each(|octet| *octet = new);
            }
        }
    }
}

fn list(ies: Ies<'_>) -> List {
    let owned = ies.iter().map(|ie| (ie.kind, ie.instance, ie.value.into()));
    owned.collect()
}

fn encode(ies: &List) -> Vec<u8> {
    let mut out = Vec::new();
    for (kind, instance, value) in ies {
        let [high, low] = (value.len() as u16).to_be_bytes();
        out.extend([kind.0, high, low, *instance]);
        out.extend(value);
    }
    out
}
