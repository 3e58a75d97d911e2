//! Notes what accepted messages say for a UE's records. Its account takes the notes when the
//! procedure has edited the UE.

use sgw_wire::{
    Teid,
    gtpv2::{
        BearerQos, ChargingId, Ebi, Flag, Ies, MessageType as Type, Msisdn, Plmn, RatType, Uli,
        instance::{BEARER_CONTEXTS, modify_bearer_request::ULI_FOR_SGW},
    },
};
use smallvec::SmallVec;

use super::{Accounting, Cause};
use crate::{
    Controller, Role,
    procedure::Continuation,
    transaction::{Reply, Request},
};

pub(super) enum Item {
    Msisdn(Msisdn),
    Network(Plmn),
    Rat(RatType),
    Location(SmallVec<[u8; 16]>),
    ChargingId(Which, u32),
    Qos(Which, BearerQos),
    /// Why any bearer that goes in this input has ended.
    End(Cause),
}

/// One of the UE's bearers.
#[derive(Clone, Copy)]
pub(super) enum Which {
    Ebi(Ebi),
    Uplink(Teid),
}

impl Accounting {
    /// Gives the closing cause for the bearers of this UE that end in the present input.
    pub fn ends(&mut self, ue: Teid, cause: Cause) {
        self.signalled.push((ue, Item::End(cause)));
    }

    /// Drops the notes for a UE that had gone.
    pub fn end_input(&mut self) {
        self.signalled.clear();
    }

    fn hear_node(&mut self, ue: Teid, ies: Ies<'_>) {
        let location = ies.get::<Uli>(0).or_else(|| ies.get(ULI_FOR_SGW));
        let items = [
            ies.get(0).map(Item::Msisdn),
            ies.get(0).map(Item::Network),
            ies.get(0).map(Item::Rat),
            location.map(|uli| Item::Location(SmallVec::from_slice(uli.0))),
        ];
        (self.signalled).extend(items.into_iter().flatten().map(|item| (ue, item)));
    }

    fn hear_bearer(&mut self, ue: Teid, which: Which, context: Ies<'_>) {
        let id = context.get::<ChargingId>(0);
        let items = [
            id.map(|id| Item::ChargingId(which, id.0)),
            context.get(0).map(|qos| Item::Qos(which, qos)),
        ];
        (self.signalled).extend(items.into_iter().flatten().map(|item| (ue, item)));
    }

    fn hear_bearers(&mut self, ue: Teid, ies: Ies<'_>, is_accepted: impl Fn(Ebi) -> bool) {
        for context in ies.bearers(BEARER_CONTEXTS) {
            if let Some(ebi) = context.get(0).filter(|&ebi| is_accepted(ebi)) {
                self.hear_bearer(ue, Which::Ebi(ebi), context);
            }
        }
    }
}

impl Controller {
    /// For a request that was not refused.
    pub(crate) fn hear_request(&mut self, ue: Teid, request: &Request<'_>) {
        if self.config.usage.is_none() {
            return;
        }
        let usage = &mut self.usage;
        match request.header.kind {
            Type::CREATE_SESSION_REQUEST => usage.hear_bearers(ue, request.ies, |_| true),
            Type::DELETE_SESSION_REQUEST => {
                let tells_pgw = request.indication().has(Flag::OI);
                let cause = match tells_pgw {
                    true => Cause::NormalRelease,
                    false => Cause::SgwChange,
                };
                usage.ends(ue, cause);
            }
            Type::DELETE_BEARER_REQUEST => usage.ends(ue, Cause::NormalRelease),
            _ => {}
        }
        if request.origin.role != Role::Pgw {
            usage.hear_node(ue, request.ies);
        }
    }

    /// For the end of a procedure that `request` began.
    pub(crate) fn hear_replies(
        &mut self,
        ue: Teid,
        procedure: &Continuation,
        request: Option<&Request<'_>>,
        replies: &[Reply<'_>],
    ) {
        use Continuation as Of;
        if self.config.usage.is_none() {
            return;
        }
        let usage = &mut self.usage;
        if matches!(procedure, Of::DeleteSession | Of::DeleteBearer { .. }) {
            usage.ends(ue, Cause::NormalRelease);
        }
        for reply in replies.iter().filter(|reply| reply.is_accepted()) {
            let is_accepted = |ebi| {
                let (_, cause) = reply.bearer(|context| context.get(0) == Some(ebi));
                cause.cause.is_accepted()
            };
            match (procedure, request) {
                (Of::CreateSession | Of::Relocation | Of::ModifyBearer { .. }, _) => {
                    let msisdn = reply.get(0).map(Item::Msisdn);
                    usage.signalled.extend(msisdn.map(|item| (ue, item)));
                    usage.hear_bearers(ue, reply.ies, is_accepted);
                }
                (Of::CreateBearer { reserved }, Some(request)) => {
                    for (context, &uplink) in request.bearers(BEARER_CONTEXTS).zip(reserved) {
                        usage.hear_bearer(ue, Which::Uplink(uplink), context);
                    }
                }
                (Of::UpdateBearer, Some(request)) => {
                    usage.hear_bearers(ue, request.ies, is_accepted);
                }
                _ => {}
            }
            if reply.from.role != Role::Pgw {
                usage.hear_node(ue, reply.ies);
            }
        }
    }
}
