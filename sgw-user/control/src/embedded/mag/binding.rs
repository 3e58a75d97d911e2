//! Proxy Binding Updates and their acknowledgements (TS 29.275 5.1 to 5.4).

use std::{
    borrow::Cow,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use sgw_wire::{
    Teid,
    gtpv2::{Cause, CauseIe, Fteid, InterfaceType, Paa, Value},
    pmip,
    pmip::{Handoff, Header, Lifetime, Options, Status, Timestamp, Vendor},
};

use super::{
    Context, send,
    session::{Phase, Session},
};
use crate::{
    Uplink,
    embedded::{
        pgw,
        table::{Entry, Time},
    },
};

/// MAX_BINDACK_TIMEOUT of RFC 6275.
const LONGEST_WAIT: Duration = Duration::from_secs(32);
/// An acknowledgement is accepted if it matches one of this many most recent transmissions.
const SEQUENCES_KEPT: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Register(Handoff),
    Renew,
    Deregister,
}

/// An update that is yet to be acknowledged.
pub(crate) struct Update {
    pub purpose: Purpose,
    pub sequences: Vec<u16>,
    pub transmissions: u8,
    /// When to transmit, or to give up.
    pub due: Option<Time>,
}

#[derive(Clone, Copy)]
pub(crate) enum State {
    Unbound,
    /// To be registered when the UE has arrived.
    Deferred(Handoff),
    Bound {
        renew_at: Time,
        expires_at: Time,
    },
}

/// An entry of the Binding Update List.
pub(crate) struct Binding {
    pub lma: IpAddr,
    /// Where GRE goes, if not to `lma`.
    pub user_plane: Option<IpAddr>,
    pub uplink_key: u32,
    /// Our address on the UE's link.
    pub link_local: Ipv6Addr,
    /// The 3GPP options that only the first Proxy Binding Update carries.
    pub first_options: Vec<(Vendor, Vec<u8>)>,
    /// The cause with which the connection is accepted.
    pub acceptance: Cause,
    /// The LMA supports PDN Connection IDs, and so several connections to one APN.
    pub has_connection_id: bool,
    pub state: State,
    pub update: Option<Update>,
}

impl Binding {
    pub fn new(lma: IpAddr) -> Self {
        Self {
            lma,
            user_plane: None,
            uplink_key: 0,
            link_local: Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1),
            first_options: Vec::new(),
            acceptance: Cause::REQUEST_ACCEPTED,
            has_connection_id: false,
            state: State::Unbound,
            update: None,
        }
    }

    pub fn is_bound(&self) -> bool {
        matches!(self.state, State::Bound { .. })
    }

    /// Whether another connection to the same APN would take this one's place at the LMA.
    pub fn is_exclusive(&self) -> bool {
        self.is_bound() && !self.has_connection_id
    }

    /// Whether the binding is being relocated here from another MAG.
    pub fn is_relocating(&self) -> bool {
        matches!(self.state, State::Deferred(Handoff::BETWEEN_MAGS))
    }

    /// Whether a registration or a de-registration is under way.
    pub fn is_updating(&self) -> bool {
        self.purpose()
            .is_some_and(|purpose| purpose != Purpose::Renew)
    }

    pub fn sequences(&self) -> &[u16] {
        self.update.as_ref().map_or(&[], |update| &update.sequences)
    }

    /// The F-TEID that stands for the LMA towards the MME (TS 29.274 8.22).
    pub fn fteid(&self, address: IpAddr) -> Fteid {
        Fteid::new(InterfaceType::PMIP_PGW, Teid(self.uplink_key), address)
    }

    pub fn deadline(&self) -> Option<Time> {
        match (&self.update, self.state) {
            (Some(update), _) => update.due,
            (None, State::Bound { renew_at, .. }) => Some(renew_at),
            (None, _) => None,
        }
    }

    pub fn register(&mut self, handoff: Handoff) {
        self.start(Purpose::Register(handoff));
    }

    pub fn defer(&mut self, handoff: Handoff) {
        self.state = State::Deferred(handoff);
    }

    /// On a Modify Bearer Request, starts the deferred registration. After a handover from a
    /// non-3GPP access, only if the request has the Handover Indication.
    pub fn arrive(&mut self, handover_indication: bool) {
        if let (State::Deferred(handoff), None) = (self.state, &self.update)
            && (handover_indication || handoff == Handoff::BETWEEN_MAGS)
        {
            self.register(handoff);
        }
    }

    /// De-registers, if the LMA may hold a binding for the connection.
    pub fn deregister(&mut self) {
        let may_be_known = self.is_bound() || !self.sequences().is_empty();
        if self.purpose() != Some(Purpose::Deregister) {
            self.update = None;
            if may_be_known {
                self.start(Purpose::Deregister);
            }
        }
        self.state = State::Unbound;
    }

    /// Stops all signalling to the LMA, except a de-registration that is under way.
    pub fn abandon(&mut self) {
        self.update
            .take_if(|update| update.purpose != Purpose::Deregister);
        self.state = State::Unbound;
    }

    fn purpose(&self) -> Option<Purpose> {
        self.update.as_ref().map(|update| update.purpose)
    }

    fn start(&mut self, purpose: Purpose) {
        self.update = Some(Update {
            purpose,
            sequences: Vec::new(),
            transmissions: 0,
            due: None,
        });
    }
}

impl Session {
    /// Sends or retransmits a Proxy Binding Update, or gives up on it, if its time has come.
    pub fn advance_binding(&mut self, cx: &mut Context<'_, '_>) {
        let binding = &mut self.binding;
        if binding.deadline().is_some_and(|deadline| deadline > cx.now) {
            return;
        }
        if binding.update.is_none() && binding.is_bound() {
            binding.start(Purpose::Renew);
        }
        let Some(update) = &mut binding.update else {
            return;
        };
        // A renewal is tried for as long as the binding lasts.
        let expiry = match binding.state {
            State::Bound { expires_at, .. } => Some(expires_at).filter(|&at| at > cx.now),
            _ => None,
        };
        if update.transmissions > cx.shared.config.retries && expiry.is_none() {
            self.connection
                .warn(cx.link, "LMA does not answer", Some(binding.lma));
            return self.fail(Cause::REMOTE_PEER_NOT_RESPONDING.into(), None, cx);
        }
        let wait = cx
            .shared
            .config
            .timeout
            .saturating_mul(1 << update.transmissions.min(16));
        let due = cx.now + wait.min(LONGEST_WAIT);
        update.due = Some(expiry.map_or(due, |expiry| expiry.min(due)));
        update.transmissions = update.transmissions.saturating_add(1);

        // Each transmission is a new message, with a later timestamp (RFC 5213 6.9.4).
        let shared = &mut *cx.shared;
        shared.sequence = shared.sequence.wrapping_add(1);
        shared
            .sequences
            .insert(shared.sequence, self.connection.sgw);
        shared.timestamp =
            Timestamp::from(Duration::from_micros(cx.now.0)).max(Timestamp(shared.timestamp.0 + 1));
        update.sequences.insert(0, shared.sequence);
        update.sequences.truncate(SEQUENCES_KEPT);
        let purpose = update.purpose;
        let lifetime = match purpose {
            Purpose::Deregister => Lifetime::ZERO,
            _ => Lifetime::at_least(shared.config.lifetime),
        };
        let header = Header::Update {
            sequence: shared.sequence,
            lifetime,
        };
        let options = Options {
            timestamp: Some(shared.timestamp),
            ..self.options(purpose)
        };
        send(
            cx.link,
            (self.binding.lma, pmip::PORT).into(),
            header,
            options,
        );
    }

    /// Tables 5.1.1.1-2, 5.2.1.1-2, 5.3.1.1-2 and 5.4.1.1-2.
    fn options(&self, purpose: Purpose) -> Options<'_> {
        let (ue, paa) = (&self.ue, self.ue.paa);
        let connection_id = Cow::from(vec![self.connection.default_ebi.0]);
        let mut options = Options {
            nai: Some(ue.nai.as_bytes()),
            apn: Some(&ue.apn),
            prefix: paa.has_v6().then_some(paa.v6),
            ipv4_request: paa.has_v4().then_some(paa.v4),
            access: Some(ue.rat.into()),
            vendor: vec![(Vendor::PDN_CONNECTION_ID, connection_id)],
            ..Options::default()
        };
        let (handoff, link_local) = match purpose {
            Purpose::Register(handoff) => (handoff, Ipv6Addr::UNSPECIFIED),
            Purpose::Renew => (Handoff::UNCHANGED, self.binding.link_local),
            Purpose::Deregister => {
                return Options {
                    handoff: Some(Handoff::UNKNOWN),
                    ..options
                };
            }
        };
        options.handoff = Some(handoff);
        options.link_local = paa.has_v6().then_some(link_local);
        options.gre_key = Some(self.sgw().0);
        if purpose != Purpose::Renew {
            let mut mei = Vec::new();
            ue.mei.inspect(|digits| digits.encode(&mut mei));
            let own = [
                (Vendor::MEI, mei.into()),
                (Vendor::SERVING_NETWORK, Cow::from(&ue.serving_network)),
            ];
            options
                .vendor
                .extend(own.into_iter().filter(|(_, value)| !value.is_empty()));
            let relayed = self.binding.first_options.iter();
            options
                .vendor
                .extend(relayed.map(|(kind, value)| (*kind, value.into())));
        }
        options
    }

    /// Whether this acknowledgement answers an update of ours.
    pub fn awaits(&self, from: IpAddr, sequence: u16, options: &Options<'_>) -> bool {
        let is_ours = |nai: &[u8]| nai.is_empty() || nai == self.ue.nai.as_bytes();
        self.binding.lma == from
            && self.binding.sequences().contains(&sequence)
            && options.nai.is_none_or(is_ours)
    }

    pub fn acknowledged(
        &mut self,
        status: Status,
        lifetime: Lifetime,
        options: &Options<'_>,
        cx: &mut Context<'_, '_>,
    ) {
        let lma = Some(self.binding.lma);
        let purpose = self.binding.purpose();
        if purpose == Some(Purpose::Deregister) {
            self.binding.update = None;
            return;
        }
        if !status.is_accepted() {
            let what = "LMA refused a Proxy Binding Update";
            (self.connection).refused(cx.link, what, lma, crate::Status::Pmip(status));
            let named = options.vendor(Vendor::ERROR_CODE).and_then(Cause::decode);
            let cause = named
                .filter(|cause| cause.0 >= 64)
                .unwrap_or(status.cause());
            let back_off = options
                .vendor(Vendor::PGW_BACK_OFF_TIME)
                .and_then(|timer| timer.first());
            return self.fail(CauseIe::from(cause).relayed(), back_off.copied(), cx);
        }
        let sound = lifetime != Lifetime::ZERO
            && (purpose == Some(Purpose::Renew) || self.take_grant(options, cx));
        if !sound {
            self.connection
                .warn(cx.link, "LMA granted no lifetime, address or GRE key", lma);
            let cause = match options.gre_key {
                None => Cause::GRE_KEY_NOT_FOUND,
                Some(_) => Cause::INVALID_REPLY_FROM_REMOTE_PEER,
            };
            self.fail(cause.into(), None, cx);
            // The LMA holds a binding that will never be used.
            if self.phase == Phase::Closing {
                self.binding.start(Purpose::Deregister);
            }
            return;
        }
        options.gre_key.inspect(|&key| self.set_uplink_key(key, cx));
        let lifetime = lifetime.duration();
        self.binding.state = State::Bound {
            renew_at: cx.now + lifetime / 2,
            expires_at: cx.now + lifetime,
        };
        self.binding.update = None;
        self.accept_asked(options, cx);
    }

    /// Stores what the acknowledgement grants. False if that is not enough to carry traffic.
    fn take_grant(&mut self, options: &Options<'_>, cx: &mut Context<'_, '_>) -> bool {
        let wanted = self.ue.paa;
        let v4 = options
            .ipv4_reply
            .filter(|reply| reply.status < 128)
            .map(|reply| reply.address);
        let v4 = v4.filter(|address| wanted.has_v4() && !address.is_unspecified());
        let v6 = options
            .prefix
            .filter(|prefix| wanted.has_v6() && !prefix.is_unspecified());
        let (Some(pdn_type), Some(_)) =
            (pgw::pdn_type(v4.is_some(), v6.is_some()), options.gre_key)
        else {
            return false;
        };
        let binding = &mut self.binding;
        if pdn_type != wanted.pdn_type {
            let reason = options
                .vendor(Vendor::PDN_TYPE_INDICATION)
                .and_then(|value| value.get(1));
            binding.acceptance = match reason.copied().map(Cause) {
                Some(Cause::NEW_PDN_TYPE_SINGLE_ADDRESS) => Cause::NEW_PDN_TYPE_SINGLE_ADDRESS,
                _ => Cause::NEW_PDN_TYPE_NETWORK_PREFERENCE,
            };
        }
        let (v4, v6) = (
            v4.unwrap_or(Ipv4Addr::UNSPECIFIED),
            v6.unwrap_or(Ipv6Addr::UNSPECIFIED),
        );
        self.ue.paa = Paa { pdn_type, v4, v6 };
        let link_local = options.link_local.filter(Ipv6Addr::is_unicast_link_local);
        binding.link_local = link_local.unwrap_or(binding.link_local);
        let user_plane = options
            .user_plane
            .filter(|&address| cx.shared.can_reach(address));
        binding.user_plane = user_plane.or(binding.user_plane);
        binding.has_connection_id = options.vendor(Vendor::PDN_CONNECTION_ID).is_some();
        binding.first_options = Vec::new();
        true
    }

    pub fn set_uplink_key(&mut self, key: u32, cx: &mut Context<'_, '_>) {
        self.binding.uplink_key = key;
        let lma = self.binding.user_plane.unwrap_or(self.binding.lma);
        cx.link.set_uplink(self.sgw(), Uplink::Gre { lma, key });
    }

    /// The update has failed. A handover stays deferred, so that the MME may try again.
    fn fail(&mut self, cause: CauseIe, back_off: Option<u8>, cx: &mut Context<'_, '_>) {
        match self.binding.update.take().map(|update| update.purpose) {
            Some(Purpose::Register(_)) => self.refuse_asked(cause, back_off, cx),
            Some(Purpose::Renew) => self.lose_binding(Some(Cause::REACTIVATION_REQUESTED)),
            // The connection ends whatever the LMA says.
            Some(Purpose::Deregister) | None => {}
        }
    }

    /// The LMA no longer has the binding.
    pub fn lose_binding(&mut self, cause: Option<Cause>) {
        self.binding.abandon();
        self.evict(cause);
    }
}
