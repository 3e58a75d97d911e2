//! One PDN connection of the MAG, and the order of its steps: QoS rules, binding, bearers.

use sgw_tunnel::{Change, Classifier, Selector};
use sgw_wire::{
    Teid,
    diameter::gxx::Failure,
    gtpv2::{
        Apn, Cause, CauseIe, Fteid, IeType, Mei, Message, Paa, RatType,
        instance::create_session_request::PGW_FTEID,
    },
    ip::ndp::RouterAdvertisement,
    pmip,
};

use super::{Context, Shared, binding::Binding, gxx::Gxx};
use crate::{
    Link, Records,
    embedded::{
        bearers::{BearerBinding, Bearers},
        pgw,
        pgw::{ADVERTISEMENT_INTERVAL, Connection, DELETION_RETRY, ReceivedRequest},
        rules::Rules,
        table::{AT_ONCE, Entry, Time},
    },
    stored::Kind,
};

/// Who the UE is, and where.
pub(crate) struct Ue {
    pub nai: String,
    pub mei: Option<Mei>,
    /// The APN in its wire format, as length-prefixed labels.
    pub apn: Vec<u8>,
    pub paa: Paa,
    pub rat: RatType,
    /// The value of the Serving Network IE, and below of the ULI. Empty if the MME sent none.
    pub serving_network: Vec<u8>,
    pub location: Vec<u8>,
    pub time_zone: Vec<u8>,
}

impl Ue {
    fn new(request: &Message<'_>) -> Result<Self, CauseIe> {
        let mut ue = Self {
            nai: String::new(),
            mei: request.get(0),
            apn: request.mandatory::<Apn<'_>>(0)?.0.into(),
            paa: pgw::requested_paa(request),
            rat: request.get(0).unwrap_or(RatType::EUTRAN),
            serving_network: short_value(request, IeType::SERVING_NETWORK),
            location: short_value(request, IeType::ULI),
            time_zone: short_value(request, IeType::UE_TIME_ZONE),
        };
        // GRE carries only IP here.
        if !ue.paa.has_v4() && !ue.paa.has_v6() {
            return Err(Cause::PREFERRED_PDN_TYPE_NOT_SUPPORTED.into());
        }
        let trusted = !request.indication().has(sgw_wire::gtpv2::Flag::UIMSI);
        ue.nai = match (request.get(0), ue.mei) {
            (Some(imsi), mei) if trusted || mei.is_none() => pmip::nai(imsi, ue.plmn().as_deref()),
            // An emergency session (TS 23.003 19.3.6).
            (_, Some(mei)) => format!("imei{mei}@sos.invalid"),
            _ => {
                return Err(CauseIe::offending(
                    Cause::CONDITIONAL_IE_MISSING,
                    IeType::IMSI,
                    0,
                ));
            }
        };
        Ok(ue)
    }

    /// The serving network's MCC and MNC, as five or six digits.
    pub fn plmn(&self) -> Option<String> {
        let &[a, b, c] = self.serving_network.first_chunk()?;
        let nibbles = [a & 0x0f, a >> 4, b & 0x0f, c & 0x0f, c >> 4, b >> 4];
        let digits = nibbles
            .into_iter()
            .map_while(|nibble| char::from_digit(nibble.into(), 10));
        Some(digits.collect::<String>()).filter(|digits| digits.len() >= 5)
    }

    /// Whether `apn` is this one, with or without an Operator Identifier.
    pub fn is_on(&self, apn: &[u8]) -> bool {
        let (own, other) = (Apn(&self.apn), Apn(apn));
        own.is(&other.to_string()) || other.is(&own.to_string())
    }
}

/// The value of an IE, to be stored. Empty if it is longer than any valid one.
pub(super) fn short_value(message: &Message<'_>, kind: IeType) -> Vec<u8> {
    let ie = message.find(kind, 0).filter(|ie| ie.value.len() <= 64);
    ie.map(|ie| ie.value.into()).unwrap_or_default()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The Create Session Request is yet to be answered.
    Creating,
    Live,
    /// The MAG wants the connection deleted, and sends Delete Bearer at this time if it still
    /// exists.
    Evicting(Time, Option<Cause>),
    /// The connection was refused or is being deleted, and the controller knows.
    Closing,
    /// The controller has removed the connection. It stays here until its de-registration ends.
    Released,
}

pub(crate) struct Session {
    pub connection: Connection,
    pub ue: Ue,
    pub phase: Phase,
    /// The SGW's requests that wait for the LMA or the PCRF.
    pub asked: Vec<ReceivedRequest>,
    pub binding: Binding,
    pub gxx: Option<Gxx>,
    pub rules: Rules,
    pub bearers: Bearers,
    /// When to advertise the prefix; `None` until the UE can be reached.
    pub advertise_at: Option<Time>,
    /// The classifier that the datapath has for this connection, if that is known.
    pub installed: Option<Classifier>,
}

impl Entry for Session {
    const KIND: Kind = Kind::MagSession;

    fn store(&self, records: &mut Records) {
        records.put_mag_session(self);
    }

    fn sgw(&self) -> Teid {
        self.connection.sgw
    }

    fn deadline(&self) -> Option<Time> {
        let of_phase = match self.phase {
            Phase::Live => [self.bearers.retry_at, self.advertisement_due()],
            Phase::Evicting(at, _) => [Some(at), None],
            _ => [None; 2],
        };
        let gxx = self.gxx.as_ref().and_then(Gxx::deadline);
        of_phase
            .into_iter()
            .chain([self.binding.deadline(), gxx])
            .flatten()
            .min()
    }
}

impl Session {
    pub fn new(sgw: Teid, request: &Message<'_>, shared: &Shared) -> Result<Box<Self>, CauseIe> {
        let connection = Connection::new(sgw, request)?;
        let unreachable =
            CauseIe::offending(Cause::MANDATORY_IE_INCORRECT, IeType::FTEID, PGW_FTEID);
        let lma = shared
            .choose(request.conditional::<Fteid>(PGW_FTEID)?)
            .ok_or(unreachable)?;
        Ok(Box::new(Self {
            ue: Ue::new(request)?,
            phase: Phase::Creating,
            asked: Vec::new(),
            binding: Binding::new(lma),
            gxx: None,
            rules: Rules::default(),
            bearers: Bearers::new(request, connection.default_ebi)?,
            advertise_at: None,
            installed: None,
            connection,
        }))
    }

    /// Takes every step that is due, or that the session's state now allows.
    pub fn advance(&mut self, cx: &mut Context<'_, '_>) {
        self.expire_policy_request(cx);
        // Rules come first (TS 23.402 5.2), but a relocation need not wait where the MME has
        // given the filters.
        let awaits_rules = self.gxx.as_ref().is_some_and(Gxx::is_opening);
        if !awaits_rules || (self.phase != Phase::Creating && self.bearers.have_filters()) {
            self.advance_binding(cx);
            self.answer_asked(cx);
        }
        match self.phase {
            Phase::Live => {
                if !awaits_rules {
                    // During a relocation the MME would refuse a request temporarily.
                    let (paa, can_answer) = (self.ue.paa, !self.binding.is_relocating());
                    self.bind_bearers(cx, |binding| binding.advance(paa, can_answer));
                }
                if self.advertisement_due().is_some_and(|at| at <= cx.now) {
                    self.advertise(cx.link);
                    self.advertise_at = Some(cx.now + ADVERTISEMENT_INTERVAL);
                }
            }
            Phase::Evicting(at, cause) if at <= cx.now => {
                self.connection.delete(cx.link, cause);
                self.phase = Phase::Evicting(cx.now + DELETION_RETRY, cause);
            }
            _ => {}
        }
        self.send_policy_request(cx);
        let classifier = self.classifier();
        if classifier != self.installed {
            self.installed.clone_from(&classifier);
            self.classify(classifier, cx.link);
        }
    }

    /// Takes a step of bearer binding, and keeps its outcome for the PCRF.
    pub fn bind_bearers(
        &mut self,
        cx: &mut Context<'_, '_>,
        step: impl FnOnce(&mut BearerBinding<'_, '_>),
    ) {
        let mut binding = BearerBinding {
            now: cx.now,
            link: cx.link,
            connection: &mut self.connection,
            bearers: &mut self.bearers,
            rules: &mut self.rules,
            events: Vec::new(),
            failed_rules: Vec::new(),
        };
        step(&mut binding);
        let (events, failed_rules) = (binding.events, binding.failed_rules);
        events.into_iter().for_each(|it| self.report_event(it));
        for name in failed_rules {
            self.report_rule(&name, Failure::ResourceAllocationFailure);
        }
    }

    /// Has the MME delete the PDN connection.
    pub fn evict(&mut self, cause: Option<Cause>) {
        if self.phase == Phase::Live {
            self.phase = Phase::Evicting(AT_ONCE, cause);
        }
    }

    pub fn release(&mut self, cx: &mut Context<'_, '_>) {
        self.phase = Phase::Released;
        self.asked.clear();
        self.binding.abandon();
        self.close_policy(cx);
        self.installed = None;
        self.classify(None, cx.link);
    }

    pub fn is_over(&self) -> bool {
        self.phase == Phase::Released && !self.binding.is_updating()
    }

    /// The downlink classifier. It is installed before the LMA learns the GRE key, so that the
    /// first packet finds it.
    pub fn classifier(&self) -> Option<Classifier> {
        let classifier = || self.bearers.classifier(self.sgw().0, &self.rules);
        (self.phase != Phase::Released).then(classifier)?
    }

    /// The downlink GRE key is the SGW's TEID, which is unique and hard to guess.
    pub fn classify(&self, classifier: Option<Classifier>, link: &mut Link<'_>) {
        let selector = Selector::GreKey(self.sgw().0);
        link.change(match classifier {
            Some(classifier) => Change::SetClassifier(selector, classifier),
            None => Change::RemoveClassifier(selector),
        });
    }

    fn advertisement_due(&self) -> Option<Time> {
        self.advertise_at
            .filter(|_| self.ue.paa.has_v6() && self.binding.is_bound())
    }

    /// With PMIP the MAG is the UE's first router (TS 23.402 4.7.1).
    pub fn advertise(&self, link: &mut Link<'_>) {
        let downlink = self.bearers.default.downlink;
        if let Some(downlink) = downlink.filter(|_| self.ue.paa.has_v6() && self.binding.is_bound())
        {
            let (router, prefix) = (self.binding.link_local, self.ue.paa.v6);
            let advertisement = RouterAdvertisement {
                router,
                prefix,
                mtu: None,
                dns: &[],
            };
            link.change(Change::Inject(downlink, advertisement.encode()));
        }
    }
}

impl Shared {
    /// The address of an F-TEID that we can send to.
    pub fn choose(&self, fteid: Fteid) -> Option<std::net::IpAddr> {
        fteid
            .addresses()
            .filter(|&address| self.can_reach(address))
            .max_by_key(|address| address.is_ipv6() == self.prefer_ipv6)
    }

    pub fn can_reach(&self, address: std::net::IpAddr) -> bool {
        let is_host = !address.is_unspecified() && !address.is_multicast();
        is_host && self.own.towards(address).is_some_and(|own| own != address)
    }
}
