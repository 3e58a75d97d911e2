//! The IEs that a PDN connection stores: the rows whose rule is `Store`, and those that wait for a
//! later message to the PGW. A connection whose peers send none of them stores only its APN.

use sgw_wire::gtpv2::{
    Builder, Flag, Ie, IeType, Ies, Indication,
    instance::{
        MME_FQ_CSID, PGW_FQ_CSID, delete_pdn_connection_set_request as delete_set,
        modify_bearer_request::NODE_IDENTIFIER,
    },
};

use super::{
    relay::Receiver,
    tables::{DELETE_SESSION_REQUEST, RELOCATION_REQUEST, Rule, Table},
};
use crate::{Role, session::Pdn};

/// The flags that say what the UE and its MME support (Table 7.2.7-1 note 18).
const SUPPORT_FLAGS: [Flag; 2] = [Flag::EPCOSI, Flag::UPIPSI];
/// A bound on the IEs that a peer can make one connection store for a later message.
const MAX_DEFERRED_OCTETS: usize = 2048;
/// The grouped IE in which the first Delete Session Request of a detach with ISR waits.
const FIRST_DETACH: IeType = IeType::PDN_CONNECTION;

/// The instance at which the FQ-CSID of a node in this role is stored, as in Table 7.9.1-1.
pub fn set_instance(role: Role) -> u8 {
    match role {
        Role::Pgw => delete_set::PGW_FQ_CSID,
        Role::Mme | Role::Sgsn => delete_set::MME_FQ_CSID,
    }
}

/// The instance at which an MME/S4-SGSN Identifier is stored. With ISR there are two.
fn identifier_instance(role: Role) -> u8 {
    NODE_IDENTIFIER + u8::from(role == Role::Sgsn)
}

fn support_flags(ies: Ies<'_>) -> Indication {
    ies.get::<Indication>(0)
        .unwrap_or_default()
        .only(&SUPPORT_FLAGS)
}

/// Whether a stored IE is one of a relocation that the PGW has yet to get.
fn is_deferred(ie: &Ie<'_>) -> bool {
    let mut rows = RELOCATION_REQUEST.rows.iter();
    rows.any(|row| match row.rule {
        _ if row.kind != ie.kind => false,
        Rule::Forward | Rule::ToItsConnection => row.instance == ie.instance,
        Rule::ForwardAs(instance) => instance == ie.instance,
        _ => false,
    })
}

impl Pdn {
    /// The FQ-CSID that the node in `role` has given for this connection.
    pub fn set_of(&self, role: Role) -> Option<Ie<'_>> {
        self.kept.ies().find(IeType::FQ_CSID, set_instance(role))
    }

    /// Stores the FQ-CSID in a message of the PGW's, if there is one.
    pub fn keep_pgw_set(&mut self, ies: Ies<'_>) {
        self.keep(
            ies.find(IeType::FQ_CSID, PGW_FQ_CSID),
            set_instance(Role::Pgw),
        );
    }

    /// Stores the rows of an MME's or SGSN's message whose rule is `Store`, but for flags.
    pub fn keep_from_node(&mut self, table: &Table, ies: Ies<'_>, role: Role) {
        let may_be_stored = |ie: &Ie<'_>| matches!(ie.kind, IeType::FQ_CSID | IeType::IP_ADDRESS);
        let stored = |ie: &Ie<'_>| may_be_stored(ie) && table.rule(ie) == Rule::Store;
        for ie in ies.iter().filter(stored) {
            match ie.kind {
                IeType::FQ_CSID => self.keep(Some(ie), set_instance(role)),
                _ => self.keep(Some(ie), identifier_instance(role)),
            }
        }
    }

    /// Forgets what the previous node in `role` has said of itself.
    pub fn forget_node(&mut self, role: Role) {
        self.forget(IeType::FQ_CSID, set_instance(role));
        self.forget(IeType::IP_ADDRESS, identifier_instance(role));
    }

    /// The MME/S4-SGSN Identifier of the node in `role`, as a Modify Bearer Request has it.
    pub fn identifier(&self, role: Role) -> Option<Ie<'_>> {
        let kept = self.kept.ies();
        let ie = kept.find(IeType::IP_ADDRESS, identifier_instance(role))?;
        Some(Ie {
            instance: NODE_IDENTIFIER,
            ..ie
        })
    }

    /// Whether a request differs from the last in its support of ePCO or of integrity protection.
    pub fn support_differs(&self, request: Ies<'_>) -> bool {
        support_flags(request) != support_flags(self.kept.ies())
    }

    /// Stores a request's support of ePCO and of integrity protection.
    pub fn keep_support(&mut self, request: Ies<'_>) {
        if self.support_differs(request) {
            self.keep_flags(support_flags(request));
        }
    }

    /// Stores what the PGW is to get of a Create Session Request without OI, which it hears of
    /// only with the MME's Modify Bearer Request.
    pub fn defer_relocation(&mut self, request: Ies<'_>) {
        let to = Receiver::pgw(Some(self));
        let flags = to.flags(&RELOCATION_REQUEST, request);
        // Overload Control Information would be stale by then.
        let waits = |ie: &Ie<'_>| is_deferred(ie) && !ie.kind.is_grouped();
        let deferred = encode(to.ies(&RELOCATION_REQUEST, request).filter(waits));
        self.kept.0 = [self.kept.octets(), &deferred].concat().into();
        self.keep_flags(flags.with(Flag::HI, false));
    }

    /// Writes the deferred IEs that `request` does not supersede, and gives the deferred flags.
    pub fn put_deferred(&self, out: &mut Builder<'_>, request: Ies<'_>) -> Indication {
        let kept = self.kept.ies();
        let adds = |ie: &Ie<'_>| {
            ie.kind == IeType::SECONDARY_RAT_USAGE_DATA_REPORT || !request.has(ie.kind, ie.instance)
        };
        out.copy(kept.iter().filter(|ie| is_deferred(ie) && adds(ie)));
        kept.get(0).unwrap_or_default()
    }

    /// The PGW has got the deferred IEs.
    pub fn forget_deferred(&mut self) {
        self.kept.retain(|ie| !is_deferred(ie));
        self.keep_flags(support_flags(self.kept.ies()));
    }

    /// Stores what the PGW is to get of the first Delete Session Request of a detach with ISR.
    pub fn defer_detach(&mut self, request: Ies<'_>) {
        self.forget(FIRST_DETACH, 0);
        let passed = Receiver::pgw(Some(self)).ies(&DELETE_SESSION_REQUEST, request);
        let passed = passed.filter(|ie| !ie.kind.is_grouped());
        let of_procedure = [IeType::CAUSE, IeType::INDICATION].map(|kind| request.find(kind, 0));
        let mut kept = self.kept.octets().to_vec();
        Ie {
            kind: FIRST_DETACH,
            instance: 0,
            value: &encode(of_procedure.into_iter().flatten().chain(passed)),
        }
        .encode(&mut kept);
        self.kept.0 = kept.into();
    }

    /// What [`Self::defer_detach`] has stored.
    pub fn first_detach(&self) -> Option<Ies<'_>> {
        self.kept.ies().find(FIRST_DETACH, 0).map(Ie::group)
    }

    /// Writes the stored MME-FQ-CSID, if there is one.
    pub fn put_mme_set(&self, out: &mut Builder<'_>) {
        out.copy(self.set_of(Role::Mme).map(|ie| Ie {
            instance: MME_FQ_CSID,
            ..ie
        }));
    }

    fn keep(&mut self, ie: Option<Ie<'_>>, instance: u8) {
        if let Some(ie) = ie.map(|ie| Ie { instance, ..ie })
            && self.kept.ies().find(ie.kind, instance) != Some(ie)
        {
            self.kept.put(ie);
        }
    }

    fn keep_flags(&mut self, flags: Indication) {
        match flags.if_any() {
            Some(flags) => self.keep(Some(flags.as_ie()), 0),
            None => self.forget(IeType::INDICATION, 0),
        }
    }

    fn forget(&mut self, kind: IeType, instance: u8) {
        if self.kept.ies().has(kind, instance) {
            self.kept
                .retain(|ie| (ie.kind, ie.instance) != (kind, instance));
        }
    }
}

/// Encodes those of `ies` that fit into [`MAX_DEFERRED_OCTETS`].
fn encode<'a>(ies: impl Iterator<Item = Ie<'a>>) -> Vec<u8> {
    let mut octets = Vec::new();
    for ie in ies {
        if octets.len() + ie.value.len() <= MAX_DEFERRED_OCTETS {
            ie.encode(&mut octets);
        }
    }
    octets
}
