//! Handovers (TS 23.401 5.5), in steps that a scenario can put together in its own way.

use std::{mem, net::IpAddr};

use anyhow::{Context as _, Result};
use sgw_sim::{
    messages,
    messages::{CreateSession, ModifyBearer, NewBearer, endpoint, fteid},
};
use sgw_wire::gtpv2::{
    Ebi, Flag, Fteid, Indication, InterfaceType, MessageType,
    instance::{
        SENDER_FTEID,
        create_forwarding_response::{
            S1U_SGW_DL, S1U_SGW_UL, S4U_SGW_DL, S12_SGW_DL, SGW_DL, SGW_UL,
        },
    },
};

use super::{Context, Mme, Received, Ue};
use crate::{Forwarding, Radio, RadioContext, RadioKind};

/// A handover that has been prepared.
#[derive(Clone)]
pub struct Handover {
    /// The UE's context at the target radio node.
    pub access: RadioContext,
    /// The UE's context at the MME and the gateway that serve it afterwards.
    pub context: Context,
    /// Where the source forwards downlink: to the target, or into a gateway.
    pub downlink: Forwarding,
    /// Where the source forwards uplink, if it does.
    pub uplink: Forwarding,
    /// The target's own ends of the downlink forwarding.
    target_ends: Forwarding,
    /// The interface type of the ends in `downlink`.
    interface: InterfaceType,
}

impl Handover {
    /// A handover with direct forwarding of downlink.
    pub fn new(access: RadioContext, context: Context) -> Self {
        let (target_ends, interface) = (
            access.accept_forwarding(),
            access.radio.kind.forwarding_interface(),
        );
        Self {
            downlink: target_ends.clone(),
            uplink: Forwarding::new(),
            target_ends,
            interface,
            access,
            context,
        }
    }

    /// Has the source forward uplink too.
    pub fn with_uplink_forwarding(self) -> Self {
        Self {
            uplink: self.access.accept_uplink_forwarding(),
            ..self
        }
    }

    /// Puts the gateway of `through` at the front of the forwarding path. `source` is the kind of
    /// node that will send to it, or `None` for another gateway.
    pub fn forward_through(
        &mut self,
        through: &mut Context,
        source: Option<RadioKind>,
    ) -> Result<Received> {
        let relayed = self.interface == InterfaceType::SGW_DL_FORWARDING;
        let up = if relayed {
            InterfaceType::SGW_UL_FORWARDING
        } else {
            InterfaceType::ENODEB_UL_FORWARDING
        };
        let targets = |(&ebi, &downlink)| {
            let uplink = self.uplink.get(&ebi).map(|&end| fteid(up, end));
            (
                ebi,
                [fteid(self.interface, downlink)]
                    .into_iter()
                    .chain(uplink)
                    .collect(),
            )
        };
        let bearers: Vec<_> = self.downlink.iter().map(targets).collect();
        // A gateway without a session has to be told whom to answer.
        let sender = (through.sgw.teid.0 == 0).then(|| through.sender());
        let response = through.require(
            MessageType::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST,
            |request| {
                messages::create_forwarding(request.put_some(SENDER_FTEID, sender), &bearers);
            },
        )?;
        let (downlink, uplink) = match source {
            Some(RadioKind::Enb) => (S1U_SGW_DL, S1U_SGW_UL),
            Some(RadioKind::Rnc) => (S12_SGW_DL, S1U_SGW_UL),
            Some(RadioKind::Sgsn) => (S4U_SGW_DL, S1U_SGW_UL),
            None => (SGW_DL, SGW_UL),
        };
        replace_ends(&mut self.downlink, &response, downlink)?;
        replace_ends(&mut self.uplink, &response, uplink)?;
        self.interface = InterfaceType::SGW_DL_FORWARDING;
        Ok(response)
    }

    /// From now on the source's tunnels and the forwarding tunnels each expect an End Marker.
    pub fn expect_end_markers(&self, source: &RadioContext) {
        source.expect_end_markers();
        self.access.expect_forwarded_end_markers(&self.target_ends);
    }
}

fn replace_ends(tunnels: &mut Forwarding, response: &Received, instance: u8) -> Result<()> {
    for (ebi, end) in tunnels {
        let context = response.bearers().find(|(own, _)| own == ebi);
        let fteid = context.and_then(|(_, ies)| ies.get::<Fteid>(instance));
        *end = endpoint(
            fteid.with_context(|| format!("bearer {ebi} has no forwarding F-TEID {instance}"))?,
        );
    }
    Ok(())
}

impl Context {
    /// Sends Delete Indirect Data Forwarding Tunnel Request, which must be accepted.
    pub fn delete_forwarding(&mut self) -> Result<()> {
        self.require(
            MessageType::DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST,
            |_| {},
        )
        .map(drop)
    }
}

impl Ue {
    /// A whole X2 handover. When it returns, the End Markers have reached the target.
    pub fn x2(&mut self, target: &Radio) -> Result<()> {
        let handover = self.prepare(target, self.context.clone());
        self.execute(&handover);
        self.complete(handover, ModifyBearer::default()).map(drop)
    }

    /// Has the target admit every bearer. `context` is the one that will serve the UE.
    pub fn prepare(&self, target: &Radio, context: Context) -> Handover {
        Handover::new(self.admit_at(target, &context), context)
    }

    /// The UE changes cell. Its downlink still goes to the source, which forwards it.
    pub fn execute(&self, handover: &Handover) {
        self.access.hand_over(&handover.downlink);
        handover.access.arrive();
    }

    /// Switches the path with Modify Bearer, and waits until the End Markers have reached the
    /// target. Returns the context that served the UE before.
    pub fn complete(&mut self, handover: Handover, modify: ModifyBearer<'_>) -> Result<Context> {
        self.complete_with(handover, MessageType::MODIFY_BEARER_REQUEST, modify)
    }

    /// The same with a choice of message.
    pub fn complete_with(
        &mut self,
        handover: Handover,
        kind: MessageType,
        mut modify: ModifyBearer<'_>,
    ) -> Result<Context> {
        let (before, after) = (&self.context, &handover.context);
        if before.sender() != after.sender() && before.sgw == after.sgw {
            modify.sender = Some(after.sender());
        }
        if before.mme.kind != after.mme.kind {
            modify.rat = Some(after.mme.rat());
        }
        if handover.access.radio.kind == RadioKind::Rnc {
            modify.flags = modify.flags.with(Flag::DTF, true);
        }
        handover.expect_end_markers(&self.access);
        self.access = handover.access;
        let source = mem::replace(&mut self.context, handover.context);
        self.modify_bearers(kind, modify)?;
        self.access.redirect_uplink(&self.context.uplinks);
        self.traffic().end_markers()?;
        Ok(source)
    }

    /// Creates every PDN connection at another gateway. With OI the path moves at once: to
    /// `access` in an X2 handover, or nowhere in a tracking area update.
    pub fn create_at(
        &self,
        mme: &Mme,
        gateway: IpAddr,
        access: Option<&RadioContext>,
        flags: &[Flag],
    ) -> Result<Context> {
        let mut context = mme.context(gateway);
        let ends = access.map(RadioContext::fteids).unwrap_or_default();
        let end = |ebi: Ebi| {
            ends.iter()
                .find(|(own, _)| *own == ebi)
                .map(|(_, end)| *end)
        };
        for pdn in &self.pdns {
            let own = self
                .bearers
                .iter()
                .filter(|(_, bearer)| bearer.linked == pdn.default);
            let mut bearers: Vec<_> = own
                .map(|(&ebi, bearer)| NewBearer {
                    ebi,
                    qos: bearer.qos,
                    access: end(ebi),
                    pgw: bearer.pgw,
                })
                .collect();
            bearers.sort_by_key(|bearer| bearer.ebi != pdn.default);
            let is_rejected = |bearer: &mut NewBearer| access.is_some() && bearer.access.is_none();
            let removed: Vec<_> = bearers
                .extract_if(.., is_rejected)
                .map(|bearer| bearer.ebi)
                .collect();
            let session = CreateSession {
                imsi: self.imsi,
                apn: &pdn.apn,
                rat: mme.rat(),
                sender: context.sender(),
                pgw: pdn.pgw,
                paa: pdn.paa,
                flags: Indication::of(flags).with(Flag::PT, pdn.pmip),
                bearers: &bearers,
                removed: &removed,
            };
            let kind = MessageType::CREATE_SESSION_REQUEST;
            context.require(kind, |request| messages::create_session(request, &session))?;
        }
        Ok(context)
    }

    /// Completes an X2 handover at another gateway. Returns the context at the old one.
    pub fn complete_at(&mut self, handover: Handover, gateway: IpAddr) -> Result<Context> {
        handover.expect_end_markers(&self.access);
        self.access = handover.access;
        let target = self.create_at(
            &handover.context.mme,
            gateway,
            Some(&self.access),
            &[Flag::OI],
        )?;
        self.access.redirect_uplink(&target.uplinks);
        self.traffic().end_markers()?;
        Ok(mem::replace(&mut self.context, target))
    }

    /// Deletes the sessions at a gateway that does not serve the UE, and tells the PGW nothing.
    pub fn delete_at(&self, context: &mut Context) -> Result<()> {
        self.access.wait_for_uplink()?;
        self.pdns
            .iter()
            .try_for_each(|pdn| context.delete_session(pdn.default, &[]).map(drop))
    }
}
