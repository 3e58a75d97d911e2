//! IP addresses of either family in one form, and the arithmetic of Internet checksums.

use core::net::{IpAddr, Ipv6Addr};

/// The 16 bytes of an IPv6 address, or of an IPv4 address mapped into `::ffff:0:0/96`.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    /// The first eight bytes, as they lie in a packet.
    pub high: u64,
    /// The last eight bytes.
    pub low: u64,
}

impl Address {
    /// A multicast address, which stands for one that the gateway does not have.
    pub const NONE: Self = Self { high: !0, low: !0 };

    /// From an IPv4 address in network order.
    pub const fn mapped(v4: u32) -> Self {
        Self {
            high: 0,
            low: (v4 as u64) << 32 | 0xffff_0000,
        }
    }

    /// The IPv4 address in network order.
    pub const fn v4(self) -> u32 {
        (self.low >> 32) as u32
    }

    /// Its four words, as they lie in a header.
    #[inline(always)]
    pub const fn words(self) -> [u32; 4] {
        let Self { high, low } = self;
        [
            high as u32,
            (high >> 32) as u32,
            low as u32,
            (low >> 32) as u32,
        ]
    }

    /// A hash whose high bits are the good ones. Consecutive addresses collide least.
    #[inline(always)]
    pub const fn hash(self) -> u64 {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let prefix = self.high.swap_bytes().wrapping_mul(GOLDEN_RATIO);
        (prefix ^ self.low.swap_bytes()).wrapping_mul(GOLDEN_RATIO)
    }

    /// Its share of a checksum, not yet folded. The mapping's `0xffff` counts as zero.
    pub const fn sum(self) -> u64 {
        (self.high >> 32) + (self.high & 0xffff_ffff) + (self.low >> 32) + (self.low & 0xffff_ffff)
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        let v6 = match address {
            IpAddr::V4(v4) => v4.to_ipv6_mapped(),
            IpAddr::V6(v6) => v6,
        };
        let bits = u128::from_le_bytes(v6.octets());
        Self {
            high: bits as u64,
            low: (bits >> 64) as u64,
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        let bits = u128::from(address.low) << 64 | u128::from(address.high);
        Ipv6Addr::from(bits.to_le_bytes()).to_canonical()
    }
}

/// Folds a sum below 2^46 into 16 bits of ones' complement. Byte order is kept (RFC 1071).
///
/// The factor is (2^64 - 1) / 0xffff. For a sum of `q * 0xffff + r`, the product is therefore `r`
/// in each of its four words, less `q`, which is too small to reach the top one unless `r` is 0.
#[inline(always)]
pub const fn fold(sum: u64) -> u16 {
    (sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
}

#[cfg(test)]
mod tests {
    #[test]
    fn folding_is_adding_the_carries_back_in() {
        let edges = (0..1 << 30).step_by(9973).chain([(1 << 30) - 1]);
        let near_edges = edges.flat_map(|q: u64| [0, 1, 0xfffe].map(|r| q * 0xffff + r));
        for sum in (0..1 << 18).chain(near_edges) {
            let mut folded = sum;
            while folded > 0xffff {
                folded = (folded >> 16) + (folded & 0xffff);
            }
            assert_eq!(u64::from(super::fold(sum)), folded, "{sum:#x}");
        }
    }
}
