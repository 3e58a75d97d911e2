//! The procedures that peers start.

use rand::RngExt;
use sgw_control::SessionReport;

use super::{NODES, PGWS, World};
use crate::{forwarding::targets, prelude::*};

impl World {
    pub fn start_procedure(&mut self) {
        let request = match self.pick(&self.rig.sessions()).filter(|_| !self.chance(8)) {
            None => self.create_session(None),
            Some(session) => match self.rng.random_range(0..100) {
                0..10 => self.create_session(Some(&session)),
                10..40 => self.modify_bearer(&session),
                40..73 => self.other_from_node(&session),
                73..97 => self.bearer_request(&session, None),
                _ => self.peer_fails(),
            },
        };
        self.in_flight.push(request);
    }

    fn flags(&mut self, choices: &[Flag]) -> Indication {
        Indication::of(&Vec::from_iter(
            choices.iter().copied().filter(|_| self.chance(30)),
        ))
    }

    /// Marks a request, so that it can be followed through the gateway.
    fn tagged(
        &mut self,
        from: IpAddr,
        kind: Type,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        let tag: u64 = self.rng.random();
        self.rig.compose(from, kind, teid, |out| {
            fill(out.raw(IeType::PRIVATE_EXTENSION, 0, &tag.to_be_bytes()))
        })
    }

    fn node_of(&mut self, session: &SessionReport) -> IpAddr {
        let nodes = Vec::from_iter(
            session
                .mme
                .into_iter()
                .chain(session.sgsn)
                .map(|node| node.address),
        );
        let choices = if self.chance(8) { &NODES[..] } else { &nodes };
        self.pick(choices).expect("a node")
    }

    fn some_ebi(&mut self, session: &SessionReport) -> Ebi {
        self.pick(&session.bearers)
            .map_or(Ebi(5), |bearer| bearer.ebi)
    }

    /// An attach or a relocation. So few subscribers and EBIs make for many collisions.
    fn create_session(&mut self, ue: Option<&SessionReport>) -> Packet {
        let pdn = Pdn::of(self.rng.random_range(1..=3)).another(
            self.rng.random_range(5..=8),
            self.pick(&PGWS).unwrap_or(PGW),
        );
        let node = match ue {
            Some(session) => self.node_of(session),
            None => self.pick(&NODES).unwrap_or(MME),
        };
        let (relocation, in_set) = (self.chance(35), self.chance(30));
        let flags = self.flags(if relocation {
            &[Flag::OI, Flag::OI]
        } else {
            &[Flag::PS, Flag::HI]
        });
        let bearer = |ebi| NewBearer {
            access: flags.has(Flag::OI).then(|| pdn.radio(ENB, ebi).1),
            pgw: relocation.then(|| pdn.pgw_user(ebi)),
            ..NewBearer::new(Ebi(ebi), 9)
        };
        let (bearers, count) = (
            [bearer(pdn.ebi), bearer(pdn.ebi + 1)],
            self.rng.random_range(1..=2),
        );
        let removed = Vec::from_iter(self.chance(20).then_some(Ebi(9 + count as u8)));
        self.tagged(
            node,
            Type::CREATE_SESSION_REQUEST,
            ue.map_or(Teid(0), |ue| ue.s11_teid),
            |out| {
                pdn.create_with(out, &bearers[..count], |request| {
                    (request.sender, request.flags, request.removed) =
                        (pdn.sender(node), flags, &removed);
                    request.pgw = if relocation {
                        pdn.pgw_control()
                    } else {
                        request.pgw
                    };
                });
                if in_set {
                    out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(node, 1));
                }
            },
        )
    }

    fn modify_bearer(&mut self, session: &SessionReport) -> Packet {
        let takes_over = self.chance(25);
        let node = if takes_over {
            self.pick(&NODES).unwrap_or(MME)
        } else {
            self.node_of(session)
        };
        let (pdn, radio) = (
            Pdn::of(1),
            if node == SGSN {
                SGSN
            } else {
                self.pick(&[ENB, ENB2]).unwrap_or(ENB)
            },
        );
        let (removed, kept): (Vec<Ebi>, Vec<Ebi>) = session
            .bearers
            .iter()
            .map(|bearer| bearer.ebi)
            .filter(|ebi| ebi.0 != 0)
            .partition(|_| self.chance(8));
        let mut bearers = Vec::from_iter(kept.iter().map(|ebi| pdn.radio(radio, ebi.0)));
        // A bearer is left out, or one is listed that may be on its way.
        bearers.retain(|_| !self.chance(8));
        if self.chance(10) {
            bearers.push(pdn.radio(radio, 12));
        }
        let access_only = node != SGSN && self.chance(20);
        let request = ModifyBearer {
            sender: takes_over.then(|| pdn.sender(node)),
            rat: (!access_only).then_some(if node == SGSN {
                RatType::UTRAN
            } else {
                RatType::EUTRAN
            }),
            cell: (!access_only && self.chance(30)).then_some(2),
            flags: Indication::of(&[])
                .with(Flag::ISRAI, self.chance(40))
                .with(Flag::HI, self.chance(8)),
            bearers: &bearers,
            removed: &removed,
        };
        let kind = if access_only {
            Type::MODIFY_ACCESS_BEARERS_REQUEST
        } else {
            Type::MODIFY_BEARER_REQUEST
        };
        self.tagged(node, kind, session.s11_teid, |out| {
            messages::modify_bearer(out, &request)
        })
    }

    fn other_from_node(&mut self, session: &SessionReport) -> Packet {
        let kinds = [
            36, 36, 38, 64, 66, 68, 70, 162, 164, 166, 166, 168, 170, 170, 170,
        ];
        let kind = Type(self.pick(&kinds).unwrap_or_default());
        let (node, ebi, flags) = (
            self.node_of(session),
            self.some_ebi(session),
            self.flags(&[Flag::OI, Flag::OI, Flag::SI]),
        );
        let alone = kind == Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST && self.chance(25);
        let originator = self.chance(50).then_some(if node == SGSN {
            NodeType::SGSN
        } else {
            NodeType::MME
        });
        self.tagged(
            node,
            kind,
            if alone { Teid(0) } else { session.s11_teid },
            |out| match kind {
                Type::DELETE_SESSION_REQUEST => messages::delete_session(
                    out.put_some(0, originator),
                    session.default_ebi,
                    flags,
                ),
                Type::CHANGE_NOTIFICATION_REQUEST => _ = out.put(0, RatType::EUTRAN),
                Type::RESUME_NOTIFICATION => _ = out.put(0, imsi(1)),
                Type::MODIFY_BEARER_COMMAND | Type::DELETE_BEARER_COMMAND => {
                    messages::update_bearer(out, ebi, 8)
                }
                Type::BEARER_RESOURCE_COMMAND => {
                    _ = out
                        .put(0, session.default_ebi)
                        .raw(IeType::PTI, 0, &[1])
                        .raw(IeType::TAD, 0, &[0])
                }
                Type::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION => {
                    _ = out.put(0, Cause::UE_NOT_RESPONDING)
                }
                Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST => targets(
                    out.put_some(0, alone.then(|| Pdn::of(1).sender(node))),
                    ENB2,
                    ebi.0,
                ),
                _ => {}
            },
        )
    }

    /// A PGW's request, by itself or for the command with this sequence number.
    pub fn bearer_request(&mut self, session: &SessionReport, command: Option<Sequence>) -> Packet {
        let kind = Type(self.pick(&[95, 95, 97, 99]).unwrap_or_default());
        let (pgw, ebi) = (
            session.pgw.map_or(PGW, |pgw| pgw.address),
            self.some_ebi(session),
        );
        let user = Fteid::new(If::S5U_PGW, Teid(self.rng.random()), pgw);
        let request = self.tagged(pgw, kind, session.s5c_teid, |out| match kind {
            Type::CREATE_BEARER_REQUEST => {
                messages::create_bearer(out, session.default_ebi, 1, 5060, user)
            }
            Type::UPDATE_BEARER_REQUEST => messages::update_bearer(out, ebi, 2),
            _ => messages::delete_bearers(out, session.default_ebi, &[ebi]),
        });
        let header = Header {
            sequence: command.unwrap_or(request.header().sequence),
            ..request.header()
        };
        Packet::new(pgw, header, |out| _ = out.copy(request.message().iter()))
    }

    fn peer_fails(&mut self) -> Packet {
        let peer = self.pick(&[MME, MME2, SGSN, PGW, PGW2]).unwrap_or(MME);
        if self.chance(40) {
            let (instance, set) = (
                if PGWS.contains(&peer) { 2 } else { 0 },
                FqCsid::encode_one(peer, 1),
            );
            return self.tagged(
                peer,
                Type::DELETE_PDN_CONNECTION_SET_REQUEST,
                Teid(0),
                |out| _ = out.raw(IeType::FQ_CSID, instance, &set),
            );
        }
        let echo = |world: &mut Self| {
            world.restart_counter += 1;
            let counter = Recovery(world.restart_counter);
            world.rig.compose(peer, Type::ECHO_REQUEST, Teid(0), |out| {
                _ = out.put(0, counter)
            })
        };
        let first = echo(self);
        self.in_flight.push(first);
        echo(self)
    }
}
