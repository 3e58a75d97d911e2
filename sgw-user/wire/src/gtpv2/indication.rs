//! The Indication IE (8.12).

use bytes::BufMut;

use super::{Ie, IeType, Value};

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
    /// Change Reporting Support.
    pub const CRSI: Self = Self(6, 5);
    /// Piggybacking Supported.
    pub const PS: Self = Self(6, 4);
    /// S5/S8 Protocol Type: PMIP, not GTP.
    pub const PT: Self = Self(6, 3);
    /// Scope Indication: release the user plane of the whole UE.
    pub const SI: Self = Self(6, 2);
    /// Retrieve Location.
    pub const RETLOC: Self = Self(7, 8);
    /// Propagate BBAI Information Change.
    pub const PBIC: Self = Self(7, 7);
    /// Static IPv6 Address.
    pub const S6AF: Self = Self(7, 5);
    /// Static IPv4 Address.
    pub const S4AF: Self = Self(7, 4);
    /// ISR was active before this TAU or RAU.
    pub const ISRAU: Self = Self(7, 2);
    /// CSG Change Reporting Support.
    pub const CCRSI: Self = Self(7, 1);
    /// Change of Presence Reporting Area information.
    pub const CPRAI: Self = Self(8, 8);
    /// PDN Pause Off.
    pub const PPOF: Self = Self(8, 6);
    /// PDN Pause On, or Enabled.
    pub const PPON: Self = Self(8, 5);
    /// PDN Pause Support.
    pub const PPSI: Self = Self(8, 4);
    /// Change of Location Information.
    pub const CLII: Self = Self(8, 2);
    /// CS to PS SRVCC.
    pub const CPSR: Self = Self(8, 1);
    /// NBIFOM Support.
    pub const NSI: Self = Self(9, 8);
    /// UE Available for Signalling.
    pub const UASI: Self = Self(9, 7);
    /// Delay Tolerant Connection.
    pub const DTCI: Self = Self(9, 6);
    /// P-CSCF Restoration.
    pub const PCRI: Self = Self(9, 3);
    /// Associate the Overload Control Information with the SGW node's identity.
    pub const AOSI: Self = Self(9, 2);
    /// Associate the Overload Control Information with the PGW node's identity.
    pub const AOPI: Self = Self(9, 1);
    /// Release Over Any Access.
    pub const ROAAI: Self = Self(10, 8);
    /// Extended PCO Support.
    pub const EPCOSI: Self = Self(10, 7);
    /// Control Plane Only PDN Connection.
    pub const CPOPCI: Self = Self(10, 6);
    /// S11-U Tunnel.
    pub const S11TF: Self = Self(10, 4);
    /// UE Not Authorised Cause Code Support.
    pub const UNACCSI: Self = Self(10, 2);
    /// 5GSNN26: 5GS interworking without N26.
    pub const FIVE_GS_NN26: Self = Self(11, 8);
    /// 5GSIWK: 5GS interworking.
    pub const FIVE_GS_IWK: Self = Self(11, 6);
    /// Extended EBI Value Range Support.
    pub const EEVRSI: Self = Self(11, 5);
    /// Report the LTE-M RAT type to the PGW.
    pub const LTEMPI: Self = Self(11, 3);
    /// eNB Change Reporting Support.
    pub const ENBCRSI: Self = Self(11, 2);
    /// Triggering SGSN initiated PDP Context Creation or Modification.
    pub const TSPCMI: Self = Self(11, 1);
    /// Create Session Request Message Forwarded.
    pub const CSRMFI: Self = Self(12, 8);
    /// MT-EDT Not Applicable.
    pub const MTEDTN: Self = Self(12, 7);
    /// MT-EDT Applicable.
    pub const MTEDTA: Self = Self(12, 6);
    /// 5GCNRS: 5GC Not Restricted Support.
    pub const FIVE_GC_NRS: Self = Self(12, 4);
    /// 5GCNRI: 5GC Not Restricted.
    pub const FIVE_GC_NRI: Self = Self(12, 3);
    /// Notify Start Pause of charging via User plane Support.
    pub const NSPUSI: Self = Self(13, 8);
    /// PGW Redirection due to mismatch with Network Slice Support.
    pub const PGWRNSI: Self = Self(13, 7);
    /// Restoration of PDN connections after a PGW-C/SMF Change Support.
    pub const RPPCSI: Self = Self(13, 6);
    /// PGW Change.
    pub const PGWCHI: Self = Self(13, 5);
    /// Emergency PDU session.
    pub const EMCI: Self = Self(13, 1);
    /// Report a satellite RAT type to the PGW.
    pub const SRTPI: Self = Self(14, 2);
    /// User Plane Integrity Protection Support.
    pub const UPIPSI: Self = Self(14, 1);
}

/// A set of flags, including those that have no constant here.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Indication([u8; OCTETS]);

impl Indication {
    /// The set of these flags.
    pub fn of(flags: &[Flag]) -> Self {
        flags
            .iter()
            .fold(Self::default(), |set, &flag| set.with(flag, true))
    }

    /// Whether the flag is set.
    pub fn has(self, Flag(octet, bit): Flag) -> bool {
        self.0[usize::from(octet) - 5] & 1 << (bit - 1) != 0
    }

    /// The same set, with one flag set or cleared.
    pub fn with(mut self, Flag(octet, bit): Flag, set: bool) -> Self {
        let octet = &mut self.0[usize::from(octet) - 5];
        *octet = *octet & !(1 << (bit - 1)) | u8::from(set) << (bit - 1);
        self
    }

    /// The same set, with these flags cleared.
    pub fn without(self, flags: &[Flag]) -> Self {
        flags.iter().fold(self, |set, &flag| set.with(flag, false))
    }

    /// Those of `flags` that are set here.
    pub fn only(self, flags: &[Flag]) -> Self {
        let take = |set: Self, &flag| set.with(flag, self.has(flag));
        flags.iter().fold(Self::default(), take)
    }

    /// The flags that are set in either.
    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }

    /// The bits that are spare in TS 29.274 V17.7.0, and so can only be a later release's flags.
    pub fn spare(mut self) -> Self {
        const OCTET_14: usize = 14 - 5;
        self.0[..OCTET_14].fill(0);
        self.0[OCTET_14] &= 0xf8;
        self
    }

    /// The whole IE.
    pub fn as_ie(&self) -> Ie<'_> {
        // Wireshark reports fewer than four octets as an old encoding or an error.
        let used = self.0.iter().rposition(|&octet| octet != 0).unwrap_or(0) + 1;
        Ie {
            kind: IeType::INDICATION,
            instance: 0,
            value: &self.0[..used.max(4)],
        }
    }

    /// `None` if no flag is set, as the IE is then left out.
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
        out.put_slice(self.as_ie().value);
    }
}
