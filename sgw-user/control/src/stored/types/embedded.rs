//! The records of the embedded PGW (local breakout) and of the MAG (PMIP and Gxx).

use sgw_wire::{diameter::gxx as diameter, ip};

use super::*;
use crate::embedded::{
    bearers, local,
    mag::{binding, gxx, session as mag},
    pgw, rules,
};

structs! {
    struct Connection for pgw::Connection {
        sgw: u32,
        imsi: Option<[u8; 8]>,
        default_ebi: u8,
        sequence: u32,
    }

    struct BreakoutSession for local::Session {
        connection: Connection,
        apn: String,
        paa: Paa,
        downlink: u32,
        advertise_at: Option<u64>,
        #[since(2)] policy: Option<BreakoutPolicy>,
    } unstored { evict_at }

    struct BreakoutPolicy for local::Policy {
        rules: Vec<InstalledRule>,
        bearers: MagBearers,
    }

    struct MagSession for mag::Session {
        connection: Connection,
        ue: MagUe,
        phase: Phase,
        asked: Vec<ReceivedRequest>,
        binding: Binding,
        gxx: Option<Gxx>,
        rules: Vec<InstalledRule>,
        bearers: MagBearers,
        advertise_at: Option<u64>,
    } unstored { installed }

    struct MagUe for mag::Ue {
        nai: String,
        mei: Option<[u8; 8]>,
        apn: Bytes,
        paa: Paa,
        rat: u8,
        serving_network: Bytes,
        location: Bytes,
        time_zone: Bytes,
    }

    struct ReceivedRequest for pgw::ReceivedRequest {
        sgw: u32,
        kind: u8,
        sequence: u32,
        bearers: Vec<(u8, u8)>,
    }

    struct Binding for binding::Binding {
        lma: IpAddr,
        user_plane: Option<IpAddr>,
        uplink_key: u32,
        link_local: [u8; 16],
        first_options: Vec<(u8, Bytes)>,
        acceptance: u8,
        has_connection_id: bool,
        state: BindingState,
        update: Option<BindingUpdate>,
    }

    struct BindingUpdate for binding::Update {
        purpose: Purpose,
        sequences: Vec<u16>,
        transmissions: u8,
        due: Option<u64>,
    }

    struct Gxx for gxx::Gxx {
        id: String,
        host: Option<String>,
        number: u32,
        request: Option<GxxRequest>,
        report: GxxReport,
        triggers: u64,
    }

    struct GxxRequest for gxx::Request {
        report: GxxReport,
        deadline: u64,
    } unstored { sent_as }

    struct GxxReport for gxx::PendingReport {
        events: Vec<GxxEvent>,
        failed_rules: Vec<(Bytes, RuleFailure)>,
    }

    struct InstalledRule for rules::Held {
        rule: Rule,
        confirmed: bool,
    }

    struct Rule for diameter::Rule {
        name: Bytes,
        precedence: u32,
        qos: BearerQos,
        filters: Vec<PacketFilter>,
    }

    struct PacketFilter for ip::PacketFilter {
        direction: Direction,
        remote: Option<IpNet>,
        protocol: Option<u8>,
        remote_ports: Option<(u16, u16)>,
        local_ports: Option<(u16, u16)>,
        tos: Option<(u8, u8)>,
    }

    struct MagBearers for bearers::Bearers {
        default: MagBearer,
        dedicated: Vec<MagBearer>,
        ambr: Ambr,
        wanted_qos: Option<BearerQos>,
        wanted_ambr: Option<Ambr>,
        procedures: Vec<(u32, BearerProcedure)>,
        retry_at: Option<u64>,
        retries: u8,
    }

    struct MagBearer for bearers::Bearer {
        ebi: u8,
        downlink: Option<u32>,
        qos: BearerQos,
        flows: Vec<Flow>,
        inherited: bool,
    }

    struct Flow for bearers::Flow {
        rank: u32,
        entry: TftEntry,
    }

    struct TftEntry for ip::tft::Entry {
        precedence: u8,
        filter: PacketFilter,
    }
}

enums! {
    enum Phase for mag::Phase {
        0 => Creating,
        1 => Live,
        2 => Evicting(at: u64, cause: Option<u8>),
        3 => Closing,
        4 => Released,
    }

    enum BindingState for binding::State {
        0 => Unbound,
        1 => Deferred(handoff: u8),
        2 => Bound { renew_at: u64, expires_at: u64 },
    }

    enum Purpose for binding::Purpose {
        0 => Register(handoff: u8),
        1 => Renew,
        2 => Deregister,
    }

    enum BearerProcedure for bearers::procedures::Procedure {
        0 => Create(bearer: MagBearer),
        1 => Update(bearer: MagBearer),
        2 => Delete(ebis: Vec<u8>),
        3 => UpdateDefault { qos: BearerQos, ambr: Ambr, commanded: bool },
    }

    /// The tags are not the values of Event-Trigger.
    enum GxxEvent for diameter::Event {
        0 => RatChange,
        1 => PlmnChange,
        2 => UserLocationChange,
        3 => TimeZoneChange,
        4 => ApnAmbrModificationFailure,
        5 => DefaultBearerQosChange,
        6 => DefaultBearerQosModificationFailure,
        7 => QosChange,
    }

    /// The tags are not the values of Rule-Failure-Code.
    enum RuleFailure for diameter::Failure {
        0 => ResourcesLimitation,
        1 => MissingFlowInformation,
        2 => ResourceAllocationFailure,
        3 => UnsuccessfulQosValidation,
        4 => IncorrectFlowInformation,
    }

    enum Direction for ip::Direction {
        0 => Downlink,
        1 => Uplink,
        2 => Both,
    }
}

impl Holds<rules::Rules> for Vec<InstalledRule> {
    fn write(rules: &rules::Rules, out: &mut Vec<u8>) {
        write_list::<_, InstalledRule>(&rules.0, out);
    }

    fn load(self) -> rules::Rules {
        rules::Rules(Holds::load(self))
    }
}
