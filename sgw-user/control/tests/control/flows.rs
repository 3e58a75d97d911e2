//! The usual call flows, for tests that start from where these end.

use std::net::Ipv4Addr;

use sgw_control::{BearerReport, SessionReport};

use crate::prelude::*;

pub const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;
pub const UE_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 45, 0, 2);

/// One PDN connection. Its peers' TEIDs follow from the subscriber's number and the EBI.
#[derive(Debug, Clone, Copy)]
pub struct Pdn {
    pub subscriber: u32,
    pub ebi: u8,
    pub pgw: IpAddr,
    /// The gateway's, once it has given them.
    pub s11: Teid,
    pub s5: Teid,
}

impl Pdn {
    pub fn of(subscriber: u32) -> Self {
        Self {
            subscriber,
            ebi: 5,
            pgw: PGW,
            s11: Teid(0),
            s5: Teid(0),
        }
    }

    /// A further connection of the same UE.
    pub fn another(self, ebi: u8, pgw: IpAddr) -> Self {
        Self { ebi, pgw, ..self }
    }

    /// The end that a node has for one of this UE's bearers, or with EBI 0 for the UE.
    pub fn end(self, node: IpAddr, ebi: u8) -> Endpoint {
        let IpAddr::V4(v4) = node else {
            return at(node, self.subscriber << 4 | u32::from(ebi));
        };
        at(
            node,
            u32::from(v4.octets()[3]) << 24 | self.subscriber << 4 | u32::from(ebi),
        )
    }

    pub fn sender(self, node: IpAddr) -> Fteid {
        fteid(
            if node == SGSN {
                If::S4C_SGSN
            } else {
                If::S11_MME
            },
            self.end(node, 0),
        )
    }

    pub fn pgw_control(self) -> Fteid {
        fteid(If::S5C_PGW, self.end(self.pgw, self.ebi))
    }

    pub fn pgw_user(self, ebi: u8) -> Fteid {
        fteid(If::S5U_PGW, self.end(self.pgw, ebi))
    }

    pub fn radio(self, node: IpAddr, ebi: u8) -> (Ebi, Fteid) {
        (
            Ebi(ebi),
            fteid(
                if node == SGSN {
                    If::S4U_SGSN
                } else {
                    If::S1U_ENODEB
                },
                self.end(node, ebi),
            ),
        )
    }

    pub fn create(self, out: &mut Builder<'_>, change: impl FnOnce(&mut CreateSession<'_>)) {
        self.create_with(out, &[NewBearer::new(Ebi(self.ebi), 9)], change);
    }

    pub fn create_with<'a>(
        self,
        out: &mut Builder<'_>,
        bearers: &'a [NewBearer],
        change: impl FnOnce(&mut CreateSession<'a>),
    ) {
        let mut request = CreateSession::attach(
            imsi(self.subscriber.into()),
            self.sender(MME),
            self.pgw,
            bearers,
        );
        change(&mut request);
        messages::create_session(out, &request);
    }

    pub fn created(self, out: &mut Builder<'_>) {
        messages::session_created(
            out,
            self.pgw_control(),
            Paa::ipv4(UE_ADDRESS),
            &[(Ebi(self.ebi), self.pgw_user(self.ebi))],
        );
    }
}

pub fn to_access(to: Endpoint) -> Option<Action> {
    Some(Action::Forward {
        to,
        side: Side::Access,
    })
}

pub fn to_core(to: Endpoint) -> Option<Action> {
    Some(Action::Forward {
        to,
        side: Side::Core,
    })
}

pub fn cause(cause: Cause) -> impl FnOnce(&mut Builder<'_>) {
    move |out| _ = out.put(0, cause)
}

pub fn remote(cause: Cause) -> CauseIe {
    CauseIe {
        remote: true,
        ..cause.into()
    }
}

pub fn modify<'a>(bearers: &'a [(Ebi, Fteid)]) -> ModifyBearer<'a> {
    ModifyBearer {
        bearers,
        ..ModifyBearer::default()
    }
}

impl Rig {
    /// Sends Create Session, and gives the MME's request and the gateway's to the PGW.
    #[track_caller]
    pub fn begin(
        &mut self,
        pdn: &mut Pdn,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> (Packet, Packet) {
        let request = self.send(MME, Type::CREATE_SESSION_REQUEST, pdn.s11, fill);
        let relayed = self.expect(pdn.pgw, Type::CREATE_SESSION_REQUEST);
        pdn.s5 = relayed.get::<Fteid>(0).expect("a Sender F-TEID").teid;
        (request, relayed)
    }

    /// Create Session, with IEs of the MME's and of the PGW's besides the usual.
    #[track_caller]
    pub fn create_with(
        &mut self,
        mut pdn: Pdn,
        mme: impl FnOnce(&mut Builder<'_>),
        pgw: impl FnOnce(&mut Builder<'_>),
    ) -> Pdn {
        let plain = pdn;
        let (request, relayed) = self.begin(&mut pdn, |out| {
            plain.create(out, |_| ());
            mme(out);
        });
        self.reply(&relayed, |out| {
            pdn.created(out);
            pgw(out);
        });
        let answer = self.answer_to(&request);
        assert_eq!(answer.cause(), ACCEPTED);
        Pdn {
            s11: answer.get::<Fteid>(0).expect("a Sender F-TEID").teid,
            ..pdn
        }
    }

    #[track_caller]
    pub fn create(&mut self, pdn: Pdn) -> Pdn {
        self.create_with(pdn, |_| (), |_| ())
    }

    /// Create Session, then Modify Bearer to [`ENB`].
    #[track_caller]
    pub fn connect(&mut self, pdn: Pdn) -> Pdn {
        let pdn = self.create(pdn);
        self.switch(pdn, ENB, &[pdn.ebi]);
        pdn
    }

    #[track_caller]
    pub fn attach(&mut self, subscriber: u32) -> Pdn {
        self.connect(Pdn::of(subscriber))
    }

    pub fn modify(&mut self, from: IpAddr, pdn: Pdn, request: ModifyBearer<'_>) -> Packet {
        self.send(from, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
            messages::modify_bearer(out, &request)
        })
    }

    #[track_caller]
    pub fn switch(&mut self, pdn: Pdn, radio: IpAddr, ebis: &[u8]) -> Packet {
        let bearers: Vec<_> = ebis.iter().map(|&ebi| pdn.radio(radio, ebi)).collect();
        let request = self.modify(MME, pdn, modify(&bearers));
        let answer = self.answer_to(&request);
        assert_eq!(answer.cause(), ACCEPTED);
        answer
    }

    /// The PGW asks for a bearer that is to get this EBI.
    pub fn propose(&mut self, pdn: Pdn, ebi: u8, qci: u8) -> Packet {
        self.compose(pdn.pgw, Type::CREATE_BEARER_REQUEST, pdn.s5, |out| {
            messages::create_bearer(out, Ebi(pdn.ebi), qci, 5060, pdn.pgw_user(ebi));
        })
    }

    #[track_caller]
    pub fn add_bearer(&mut self, pdn: Pdn, ebi: u8, qci: u8) {
        let request = self.propose(pdn, ebi, qci);
        self.deliver(&request);
        let relayed = self.expect(MME, Type::CREATE_BEARER_REQUEST);
        self.deliver(&bearer_created(&relayed, pdn, ebi));
        assert_eq!(self.answer_to(&request).cause(), ACCEPTED);
    }

    #[track_caller]
    pub fn release(&mut self, pdn: Pdn) {
        assert_eq!(
            self.ask(MME, Type::RELEASE_ACCESS_BEARERS_REQUEST, pdn.s11, |_| ())
                .cause(),
            ACCEPTED
        );
    }

    pub fn delete(&mut self, from: IpAddr, pdn: Pdn, flags: &[Flag]) -> Packet {
        self.send(from, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
            messages::delete_session(out, Ebi(pdn.ebi), Indication::of(flags))
        })
    }

    #[track_caller]
    pub fn detach(&mut self, pdn: Pdn) {
        let request = self.delete(MME, pdn, &[Flag::OI]);
        self.accept(pdn.pgw, Type::DELETE_SESSION_REQUEST);
        assert_eq!(self.answer_to(&request).cause(), ACCEPTED);
    }

    /// A response with the gateway's TEID in its header. That of `reply` has TEID 0.
    pub fn reply_to(&mut self, teid: Teid, request: &Packet, fill: impl FnOnce(&mut Builder<'_>)) {
        self.deliver(&addressed(&request.response(fill), teid));
    }

    /// Expects a request, and accepts it with a bare cause.
    #[track_caller]
    pub fn accept(&mut self, to: IpAddr, kind: Type) -> Packet {
        let request = self.expect(to, kind);
        self.reply(&request, cause(ACCEPTED));
        request
    }

    #[track_caller]
    pub fn session(&self, pdn: Pdn) -> SessionReport {
        let sessions = self.sgw.sessions_of(Subscriber::Teid(pdn.s11));
        sessions
            .into_iter()
            .find(|session| session.default_ebi == Ebi(pdn.ebi))
            .expect("the session")
    }

    #[track_caller]
    pub fn bearer(&self, pdn: Pdn, ebi: u8) -> BearerReport {
        self.session(pdn)
            .bearers
            .into_iter()
            .find(|bearer| bearer.ebi == Ebi(ebi))
            .expect("the bearer")
    }

    #[track_caller]
    pub fn downlink(&self, pdn: Pdn, ebi: u8) -> Option<Action> {
        self.action(self.bearer(pdn, ebi).s5u_teid)
    }

    #[track_caller]
    pub fn uplink(&self, pdn: Pdn, ebi: u8) -> Option<Action> {
        self.action(self.bearer(pdn, ebi).s1u_teid)
    }

    #[track_caller]
    pub fn is_buffering(&self, pdn: Pdn, ebi: u8) -> bool {
        matches!(self.downlink(pdn, ebi), Some(Action::Buffer { .. }))
    }

    /// The first packet for an idle bearer.
    pub fn packet_for(&mut self, pdn: Pdn, ebi: u8) {
        self.event(Event::Buffered(self.bearer(pdn, ebi).s5u_teid.into()));
    }

    /// Sends a request that must be refused, and change nothing.
    #[track_caller]
    pub fn refusal(&mut self, request: &Packet) -> CauseIe {
        let before = (self.sessions(), self.tunnels.clone(), self.sgw.resources());
        self.deliver(request);
        let cause = self.answer_to(request).cause_ie();
        assert_eq!(
            (self.sessions(), self.tunnels.clone(), self.sgw.resources()),
            before
        );
        self.assert_silent();
        cause
    }
}

/// The MME's acceptance of a Create Bearer Request for one bearer.
pub fn bearer_created(request: &Packet, pdn: Pdn, ebi: u8) -> Packet {
    let gateway = request.bearer(0).get(0).expect("the S1-U F-TEID");
    request.response(|out| {
        messages::created_bearer(
            out.put(0, ACCEPTED),
            Ebi(ebi),
            pdn.radio(ENB, ebi).1,
            gateway,
        )
    })
}

/// The same message with another TEID in its header.
pub fn addressed(packet: &Packet, teid: Teid) -> Packet {
    let mut packet = packet.clone();
    packet.bytes[4..8].copy_from_slice(&teid.0.to_be_bytes());
    packet
}
