//! The Indication IE (8.12).

use super::{IeType, Value};

const OCTETS: usize = 12;

/// One flag, by its octet and bit in figure 8.12-1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flag(u8, u8);

impl Flag {
    /// Dual Address Bearer.
    pub const DAF: Self = Self(5, 8);
    /// Direct Tunnel.
    pub const DTF: Self = Self(5, 7);
    /// Handover Indication: the UE comes from a non-3GPP access.
    pub const HI: Self = Self(5, 6);
    /// Operation Indication: the request is to go on to the PGW.
    pub const OI: Self = Self(5, 4);
    /// ISR is active.
    pub const ISRAI: Self = Self(5, 2);
    /// The IMSI is unauthenticated.
    pub const UIMSI: Self = Self(6, 7);
    /// Change F-TEID support: the SGW may change its user-plane F-TEIDs.
    pub const CFSI: Self = Self(6, 6);
    /// Piggybacking Supported.
    pub const PS: Self = Self(6, 4);
    /// S5/S8 Protocol Type: PMIP, not GTP.
    pub const PT: Self = Self(6, 3);
    /// Scope Indication: release the user plane of the whole UE.
    pub const SI: Self = Self(6, 2);
    /// Propagate BBAI Information Change.
    pub const PBIC: Self = Self(7, 7);
    /// ISR was active before this TAU or RAU.
    pub const ISRAU: Self = Self(7, 2);
    /// PDN Pause On, or Enabled.
    pub const PPON: Self = Self(8, 5);
    /// PDN Pause Support.
    pub const PPSI: Self = Self(8, 4);
    /// P-CSCF Restoration.
    pub const PCRI: Self = Self(9, 3);
    /// Report the LTE-M RAT type to the PGW.
    pub const LTEMPI: Self = Self(11, 3);
    /// Report a satellite RAT type to the PGW.
    pub const SRTPI: Self = Self(14, 2);
    /// Emergency PDU session.
    pub const EMCI: Self = Self(13, 1);
    /// Change of Presence Reporting Area information.
    pub const CPRAI: Self = Self(8, 8);
    /// Change of Location Information.
    pub const CLII: Self = Self(8, 2);
    /// CS to PS SRVCC.
    pub const CPSR: Self = Self(8, 1);
    /// UE Available for Signalling.
    pub const UASI: Self = Self(9, 7);
    /// S11-U Tunnel.
    pub const S11TF: Self = Self(10, 4);
}

/// A set of flags. Those that we do not know survive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Indication([u8; OCTETS]);

impl Indication {
    pub fn of(flags: &[Flag]) -> Self {
        flags
            .iter()
            .fold(Self::default(), |set, &flag| set.with(flag, true))
    }

    pub fn has(self, Flag(octet, bit): Flag) -> bool {
        self.0[usize::from(octet) - 5] & 1 << (bit - 1) != 0
    }

    pub fn with(mut self, Flag(octet, bit): Flag, set: bool) -> Self {
        let octet = &mut self.0[usize::from(octet) - 5];
        *octet = *octet & !(1 << (bit - 1)) | u8::from(set) << (bit - 1);
        self
    }

    pub fn without(self, flags: &[Flag]) -> Self {
        flags.iter().fold(self, |set, &flag| set.with(flag, false))
    }

    /// The IE is sent only when a flag is set.
    pub fn if_any(self) -> Option<Self> {
        (self != Self::default()).then_some(self)
    }
}

impl Value<'_> for Indication {
    const TYPE: IeType = IeType::INDICATION;
    const FIXED_OCTETS: usize = 1;

    fn decode(value: &[u8]) -> Option<Self> {
        let mut octets = [0; OCTETS];
        octets
            .iter_mut()
            .zip(value)
            .for_each(|(to, from)| *to = *from);
        (!value.is_empty()).then_some(Self(octets))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        // Wireshark reports fewer than four octets as an old encoding or an error.
        let used = self.0.iter().rposition(|&octet| octet != 0).unwrap_or(0) + 1;
        out.extend_from_slice(&self.0[..used.max(4)]);
    }
}
