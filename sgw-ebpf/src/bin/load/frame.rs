//! Word-wide access to a frame of the loop.

use aya_ebpf::programs::XdpContext;
use sgw_common::{
    Volatile, fold,
    load::{Framing, TEMPLATE_WORDS},
};

const IPV4: u16 = 0x0800u16.to_be();
const IPV6: u16 = 0x86ddu16.to_be();
const GTPU_PORT: u16 = 2152u16.to_be();
const UDP: u8 = 17;
const GRE: u8 = 47;
const FRAGMENT: u8 = 44;

pub enum Arrival {
    /// A user's packet, which starts at this offset.
    Data(usize),
    EndMarker,
}

/// The fields of an outer fragment.
pub struct Fragment {
    /// The last two bytes of the identification.
    pub id: u16,
    pub is_first: bool,
}

/// The start of a frame. The verifier refuses any access beyond the length that was checked.
#[derive(Clone, Copy)]
pub struct Frame(usize);

impl Frame {
    #[inline(always)]
    pub fn new(ctx: &XdpContext, length: usize) -> Option<Self> {
        let start = ctx.data();
        (start + length <= ctx.data_end()).then_some(Self(start))
    }

    #[inline(always)]
    pub fn get<T: Copy>(self, at: usize) -> T {
        // SAFETY: the verifier proves the bounds. BPF loads need no alignment here, and an
        // unaligned read would be compiled to one load for each byte.
        unsafe { ((self.0 + at) as *const T).read_volatile() }
    }

    #[inline(always)]
    pub fn put<T: Copy>(self, at: usize, value: T) {
        // SAFETY: as in `get`.
        unsafe { ((self.0 + at) as *mut T).write_volatile(value) }
    }

    /// Copies at least `length` bytes of the template.
    #[inline(always)]
    pub fn fill(self, template: &[Volatile<u64>; TEMPLATE_WORDS], length: usize) {
        for (index, word) in template.iter().enumerate() {
            if index * 8 < length {
                self.put(index * 8, word.get());
            }
        }
    }

    #[inline(always)]
    pub fn classify(self, framing: Framing) -> Option<Arrival> {
        let carries = |ether_type: u16, at: usize, protocol: u8| {
            self.get::<u16>(12) == ether_type && self.get::<u8>(at) == protocol
        };
        match framing {
            Framing::Gre4 => carries(IPV4, 23, GRE).then_some(Arrival::Data(framing.size())),
            Framing::Plain => (self.get::<u16>(12) == IPV4).then_some(Arrival::Data(14)),
            Framing::Gtp6 => carries(IPV6, 20, UDP).then(|| self.classify_gtp(framing))?,
            _ => carries(IPV4, 23, UDP).then(|| self.classify_gtp(framing))?,
        }
    }

    /// Some gateways add the four optional bytes, and some remove all options.
    #[inline(always)]
    fn classify_gtp(self, framing: Framing) -> Option<Arrival> {
        let at = framing.key_offset() - 4;
        if self.get::<u16>(at - 6) != GTPU_PORT {
            return None;
        }
        match self.get::<u16>(at).to_ne_bytes() {
            [0x30, 255] => Some(Arrival::Data(at + 8)),
            [_, 255] => Some(Arrival::Data(at + 8 + framing.options().max(4))),
            [_, 254] => Some(Arrival::EndMarker),
            _ => None,
        }
    }

    /// `None` unless the frame is a fragment of UDP.
    #[inline(always)]
    pub fn fragment(self, framing: Framing) -> Option<Fragment> {
        let (is_udp, offset, more, id) = if framing == Framing::Gtp6 {
            let is_udp = self.get::<u16>(12) == IPV6 && self.get::<u8>(20) == FRAGMENT;
            let field = u16::from_be(self.get(56));
            (
                is_udp && self.get::<u8>(54) == UDP,
                field >> 3,
                field & 1,
                self.get(60),
            )
        } else {
            let is_udp = self.get::<u16>(12) == IPV4 && self.get::<u8>(23) == UDP;
            let field = u16::from_be(self.get(20));
            (is_udp, field & 0x1fff, field & 0x2000, self.get(18))
        };
        let is_first = offset == 0;
        (is_udp && offset | more != 0).then_some(Fragment { id, is_first })
    }

    /// Gives a fragment, whose template has the identification 0, another.
    #[inline(always)]
    pub fn set_id(self, framing: Framing, id: u16) {
        if framing == Framing::Gtp6 {
            self.put(60, id);
        } else {
            self.put(18, id);
            self.put(24, !fold(u64::from(!self.get::<u16>(24)) + u64::from(id)));
        }
    }

    /// The TEID, the GRE key, or the source address of a plain packet.
    #[inline(always)]
    pub fn key(self, framing: Framing) -> u32 {
        match framing {
            Framing::Plain => self.get(14 + 12),
            _ => self.get(framing.key_offset()),
        }
    }

    /// The last word of a GTP-U packet's destination address.
    #[inline(always)]
    pub fn tunnel_destination(self, framing: Framing) -> u32 {
        self.get(framing.key_offset() - 16)
    }
}
