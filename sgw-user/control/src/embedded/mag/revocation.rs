//! Binding Revocation by the LMA (RFC 5846, TS 29.275 5.5).

use std::{net::IpAddr, time::Duration};

use sgw_tunnel::Change;
use sgw_wire::{
    gtpv2::{Cause, Paa, PdnType},
    pmip::{Options, RevocationStatus, Scope, Trigger, Vendor},
};

use super::{
    Context, Mag,
    session::{Phase, Session},
};
use crate::{
    Link,
    embedded::table::{Entry, Time},
};

/// How long the MME gets to delete a session that has moved to another gateway.
const MOVED_GUARD: Duration = Duration::from_secs(60);

/// The options of an indication that its acknowledgement repeats.
pub(super) fn repeated<'a>(options: &Options<'a>) -> Options<'a> {
    let connection_id = options
        .vendor
        .iter()
        .find(|(kind, _)| *kind == Vendor::PDN_CONNECTION_ID);
    Options {
        nai: options.nai,
        apn: options.apn,
        prefix: options.prefix,
        ipv4_request: options.ipv4_request,
        vendor: connection_id
            .filter(|(_, id)| id.len() == 1)
            .cloned()
            .into_iter()
            .collect(),
        ..Options::default()
    }
}

impl Mag {
    pub(super) fn revoke(
        &mut self,
        now: Time,
        lma: IpAddr,
        (trigger, scope): (Trigger, Scope),
        options: &Options<'_>,
        link: &mut Link<'_>,
    ) -> RevocationStatus {
        if !self.lmas.knows(lma) {
            return RevocationStatus::NO_BINDING;
        }
        if scope.global != matches!(trigger, Trigger::PER_PEER_POLICY | Trigger::LOCAL_POLICY) {
            return RevocationStatus::FUNCTION_NOT_SUPPORTED;
        }
        let nai = match (trigger, options.nai) {
            (Trigger::PER_PEER_POLICY, _) => &[],
            (_, Some(nai)) => nai,
            (_, None) => return RevocationStatus::IDENTITY_REQUIRED,
        };
        if scope.global {
            self.lose_all(lma, nai.strip_prefix(b"*").unwrap_or(nai));
            return RevocationStatus::SUCCESS;
        }
        if scope.ipv4_only && options.ipv4_request.is_none() {
            return RevocationStatus::IPV4_ADDRESS_REQUIRED;
        }
        let sessions = self.sessions_of(&String::from_utf8_lossy(nai), lma);
        let named: Vec<_> = sessions
            .filter(|session| session.is_named(options))
            .map(Entry::sgw)
            .collect();
        for &sgw in &named {
            self.step(now, sgw, link, |session, cx| {
                session.revoke(trigger, scope, options, cx)
            });
        }
        if named.is_empty() {
            RevocationStatus::NO_BINDING
        } else {
            RevocationStatus::SUCCESS
        }
    }

    /// Ends every session with this LMA whose identifier ends in `realm`.
    pub(super) fn lose_all(&mut self, lma: IpAddr, realm: &[u8]) {
        let is_lost = |session: &&Session| {
            session.binding.lma == lma
                && session.binding.is_bound()
                && session.ue.nai.as_bytes().ends_with(realm)
        };
        self.lost
            .extend(self.sessions.iter().filter(is_lost).map(Entry::sgw));
        // A repeated indication must not lengthen the queue.
        let mut lost = Vec::from(std::mem::take(&mut self.lost));
        lost.sort_unstable();
        lost.dedup();
        self.lost = lost.into();
    }
}

impl Session {
    /// Whether the session matches every option of the revocation.
    fn is_named(&self, options: &Options<'_>) -> bool {
        let paa = self.ue.paa;
        let id = options
            .vendor(Vendor::PDN_CONNECTION_ID)
            .and_then(|id| id.first());
        self.binding.is_bound()
            && options.apn.is_none_or(|apn| self.ue.is_on(apn))
            && id.is_none_or(|id| id & 0x0f == self.connection.default_ebi.0)
            && options.ipv4_request.is_none_or(|v4| v4 == paa.v4)
            && options
                .prefix
                .is_none_or(|v6| v6.octets()[..8] == paa.v6.octets()[..8])
    }

    fn revoke(
        &mut self,
        trigger: Trigger,
        scope: Scope,
        options: &Options<'_>,
        cx: &mut Context<'_, '_>,
    ) {
        match trigger {
            _ if scope.ipv4_only && self.ue.paa.has_v6() => {
                self.ue.paa = Paa {
                    v6: self.ue.paa.v6,
                    ..Paa::unassigned(PdnType::IPV6)
                };
            }
            // The UE has moved to another SGW. GRE has no End Marker, so this gateway sends the
            // markers itself. The MME deletes the session later.
            Trigger::HANDOVER_SAME_ACCESS | Trigger::HANDOVER_UNKNOWN => {
                self.binding.abandon();
                self.bearers
                    .downlinks()
                    .for_each(|teid| cx.link.change(Change::EndPath(teid)));
                if self.phase == Phase::Live {
                    self.phase = Phase::Evicting(cx.now + MOVED_GUARD, None);
                }
            }
            Trigger::HANDOVER_OTHER_ACCESS => {
                self.lose_binding(Some(Cause::RAT_CHANGED_TO_NON_3GPP))
            }
            _ => {
                let code = options
                    .vendor(Vendor::ERROR_CODE)
                    .and_then(|code| code.first());
                self.lose_binding(
                    code.copied()
                        .filter(|code| (2..16).contains(code))
                        .map(Cause),
                );
            }
        }
    }
}
