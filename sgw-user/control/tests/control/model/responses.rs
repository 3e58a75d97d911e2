//! How peers answer the gateway: mostly well.

use rand::RngExt;

use super::{World, checks};
use crate::prelude::*;

const REFUSALS: [Cause; 5] = [
    Cause::UE_ALREADY_REATTACHED,
    Cause::UNABLE_TO_PAGE_UE,
    Cause::CONTEXT_NOT_FOUND,
    Cause::TEMPORARILY_REJECTED,
    Cause::NO_RESOURCES_AVAILABLE,
];

impl World {
    pub fn respond(&mut self, request: &Packet) {
        if let Some(reply) = self.replies.get(&request.bytes) {
            return self.in_flight.push(reply.clone());
        }
        let header = request.header();
        let response = match header.kind {
            kind if kind.response().is_none() => return,
            _ if self.chance(12) => self.refusal(request),
            _ if self.chance(3) => request.response(|_| ()),
            Type::CREATE_SESSION_REQUEST => self.session_created(request),
            Type::CREATE_BEARER_REQUEST => self.bearer_created(request),
            kind if kind.is_command() => {
                let sender = request
                    .get::<Fteid>(0)
                    .or(request.get(2))
                    .expect("a Sender F-TEID");
                let session = self
                    .rig
                    .sessions()
                    .into_iter()
                    .find(|session| session.s5c_teid == sender.teid);
                let Some(session) = session else { return };
                self.bearer_request(&session, Some(header.sequence))
            }
            _ => request.response(|out| {
                out.put(0, ACCEPTED);
                for context in request.message().bearers(0) {
                    out.bearer(0, |out| {
                        _ = out
                            .put_some(0, context.get::<Ebi>(0))
                            .put(0, self.verdict(8))
                    });
                }
                if header.kind == Type::DOWNLINK_DATA_NOTIFICATION {
                    out.raw(IeType::DELAY_VALUE, 0, &[self.rng.random_range(0..2)]);
                }
            }),
        };
        self.replies.insert(request.bytes.clone(), response.clone());
        self.in_flight.push(response);
    }

    /// Mostly with a TEID in its header, so that Context Not Found is about the request's bearers.
    fn refusal(&mut self, request: &Packet) -> Packet {
        let verdict = self.verdict(100);
        let response = request.response(cause(verdict));
        if self.chance(25) {
            return response;
        }
        let response = addressed(&response, Teid(self.rng.random_range(1..=u32::MAX)));
        let bearers = checks::bearers_of(request);
        (self.refusals).extend(bearers.map(|ebis| (response.bytes.clone(), ebis)));
        response
    }

    fn verdict(&mut self, percent_refused: u32) -> Cause {
        self.pick(&REFUSALS)
            .filter(|_| self.chance(percent_refused))
            .unwrap_or(ACCEPTED)
    }

    fn session_created(&mut self, request: &Packet) -> Packet {
        let pgw = request.peer.ip();
        let mut own = |interface| Fteid::new(interface, Teid(self.rng.random()), pgw);
        let ebis = request
            .message()
            .ies
            .bearers(0)
            .filter_map(|context| context.get::<Ebi>(0));
        let bearers: Vec<_> = ebis.map(|ebi| (ebi, own(If::S5U_PGW))).collect();
        let response = request.response(|out| {
            messages::session_created(out, own(If::S5C_PGW), Paa::ipv4(UE_ADDRESS), &bearers);
            if request.get::<FqCsid>(0).is_some() {
                out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(pgw, 1));
            }
        });
        let s5 = request.get::<Fteid>(0).expect("a Sender F-TEID").teid;
        let piggybacked = self.rig.propose(
            Pdn {
                s5,
                ..Pdn::of(1).another(bearers[0].0.0, pgw)
            },
            0,
            1,
        );
        if self.chance(25) {
            response.with_piggybacked(&piggybacked)
        } else {
            response
        }
    }

    fn bearer_created(&mut self, request: &Packet) -> Packet {
        let gateway: Fteid = request
            .bearer(0)
            .get(0)
            .or(request.bearer(0).get(3))
            .expect("our F-TEID");
        let (ebi, access) = Pdn::of(1).radio(
            if request.peer.ip() == SGSN { SGSN } else { ENB },
            self.rng.random_range(6..=12),
        );
        request.response(|out| messages::created_bearer(out.put(0, ACCEPTED), ebi, access, gateway))
    }
}
