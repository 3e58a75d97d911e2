//! The state behind usage records.

use sgw_wire::gtpv2;

use super::*;
use crate::usage;

conversions! {
    [u8; 8], for gtpv2::Msisdn: |msisdn| msisdn.octets(), gtpv2::Msisdn::from_octets;
    [u8; 3], for gtpv2::Plmn: |plmn| plmn.0, gtpv2::Plmn;
}

structs! {
    struct UsageAccount for usage::Account {
        ue: UeDetails,
        bearers: Vec<OpenRecord>,
    }

    struct UeDetails for usage::UeDetails {
        msisdn: Option<[u8; 8]>,
        network: Option<[u8; 3]>,
        rat: Option<u8>,
        location: Bytes,
    }

    struct OpenRecord for usage::OpenRecord {
        uplink: u32,
        charging_id: Option<u32>,
        bit_rates: ((u64, u64), (u64, u64)),
        sequence: u32,
        opened: u64,
        start: Volumes,
        volumes: Volumes,
    }

    struct Volumes for usage::Volumes {
        uplink: Volume,
        downlink: Volume,
    }

    struct Volume for sgw_tunnel::Volume {
        packets: u64,
        bytes: u64,
    }

    struct BearerDetails for usage::BearerDetails {
        imsi: Option<[u8; 8]>,
        mei: Option<[u8; 8]>,
        apn: Bytes,
        paa: Option<Paa>,
        ebi: u8,
        qci: u8,
        arp: u8,
        ambr: (u32, u32),
        rat: u8,
        node: Option<(Role, IpAddr)>,
        pgw: Option<IpAddr>,
        uplink: u32,
        downlink: u32,
        is_established: bool,
    }

    struct ClosedRecord for usage::ClosedRecord {
        node_id: u32,
        ue: UeDetails,
        bearer: BearerDetails,
        counted: OpenRecord,
        closed: u64,
        cause: ClosingCause,
    }

    struct EndedBearer for usage::EndedBearer {
        record: ClosedRecord,
    } unstored { holds_slots }
}

enums! {
    enum ClosingCause for usage::Cause {
        0 => NormalRelease,
        1 => AbnormalRelease,
        2 => SgwChange,
        3 => ManagementIntervention,
        4 => TimeLimit,
        5 => VolumeLimit,
        6 => RatChange,
        7 => QosChange,
        8 => ServingNetworkChange,
    }
}

impl<const N: usize> Holds<smallvec::SmallVec<[u8; N]>> for Bytes {
    fn write(value: &smallvec::SmallVec<[u8; N]>, out: &mut Vec<u8>) {
        write_bytes(value, out);
    }

    fn load(self) -> smallvec::SmallVec<[u8; N]> {
        smallvec::SmallVec::from_slice(&self.0)
    }
}
