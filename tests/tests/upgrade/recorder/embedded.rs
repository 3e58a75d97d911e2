//! Sessions of the embedded PGW, and of the MAG with its LMA and its PCRF.

use sgw::wire::{
    diameter::{
        self, Avp, Command,
        gxx::{self, Decision, Definition, Event},
    },
    ip::{Direction, PacketFilter},
    pmip::{self, Lifetime, Options, Scope, Trigger},
};

use super::*;

const LONG_BINDING: Lifetime = Lifetime(u16::MAX);

pub fn record() -> Result<Fixture> {
    let mut recorder = Recorder::start(&format!(
        "t3 = '1h'
echo-interval = 'off'
[[breakout.apn]]
name = 'local'
ipv4-pool = '10.45.0.0/24'
ipv6-pool = '2001:db8:45::/48'
[pmip]
timeout = '32s'
heartbeat-interval = '1h'
[pmip.pcrf]
address = '{PCRF}'
origin-host = 'sgw.example.org'
timeout = '1h'
watchdog-interval = '1h'
"
    ))?;
    let capabilities = recorder.pcrf_request()?;
    recorder.peers.pcrf_accept(&capabilities, |_| ())?;
    recorder.breakout()?;
    recorder.bearer_procedures()?;
    recorder.reports_to_the_pcrf()?;
    recorder.bindings()?;
    recorder.finish("embedded", &[])
}

/// A PDN connection over PMIP.
struct Binding {
    pdn: Pdn,
    /// The Session-Id of its Gateway Control Session.
    gxx: Vec<u8>,
    nai: Vec<u8>,
}

fn rule(name: &str, qci: u8, port: u16) -> Definition {
    let filter = PacketFilter {
        protocol: Some(17),
        remote_ports: Some((port, port)),
        ..PacketFilter::default()
    };
    Definition {
        name: name.into(),
        precedence: Some(port.into()),
        qos: Some(messages::qos(qci)),
        filters: vec![filter],
        fault: None,
    }
}

fn install(rules: impl Into<Vec<Definition>>) -> Decision {
    Decision {
        install: rules.into(),
        ..Decision::default()
    }
}

/// A rule with every kind of packet filter.
fn elaborate_rule() -> Result<Definition> {
    let mut rule = rule("elaborate", 1, 5060);
    let plain = rule.filters[0];
    for (direction, remote) in [
        (Direction::Downlink, "198.51.100.0/24"),
        (Direction::Uplink, "2001:db8:7::/48"),
    ] {
        let (remote, local_ports, tos) = (
            Some(remote.parse()?),
            Some((1024, 2047)),
            Some((0xb8, 0xfc)),
        );
        rule.filters.push(PacketFilter {
            direction,
            remote,
            local_ports,
            tos,
            ..plain
        });
    }
    Ok(rule)
}

impl Recorder {
    fn breakout(&mut self) -> Result<()> {
        for pdn_type in [PdnType::IPV4, PdnType::IPV4V6] {
            let mut pdn = self.subscriber(MME, PGW);
            let change = |it: &mut CreateSession<'_>| {
                (it.apn, it.paa) = ("local", Paa::unassigned(pdn_type));
                it.flags = Indication::of(&[Flag::DAF]);
            };
            self.begin(pdn, &change, |_| ())?;
            self.created(&mut pdn)?;
            self.activate(pdn)?;
            if pdn_type == PdnType::IPV4 {
                self.command_new_qos(pdn)?;
            }
        }
        Ok(())
    }

    /// Sends a Modify Bearer Command, and returns the Update Bearer Request that it triggers.
    fn command_new_qos(&mut self, pdn: Pdn) -> Result<Received> {
        self.peers
            .send(MME, Type::MODIFY_BEARER_COMMAND, pdn.s11, |out| {
                out.bearer(0, |it| _ = it.put(0, pdn.ebi).put(0, messages::qos(7)));
                out.put(
                    0,
                    Ambr {
                        uplink: 1000,
                        downlink: 2000,
                    },
                );
            })?;
        self.peers.expect(MME, Type::UPDATE_BEARER_REQUEST)
    }

    fn pcrf_request(&mut self) -> Result<Vec<u8>> {
        wait_for("a request at the PCRF", || self.peers.pcrf_receive())
    }

    /// Waits for a Proxy Binding Update, and answers the heartbeats before it.
    fn lma_update(&mut self) -> Result<Vec<u8>> {
        wait_for("a Proxy Binding Update", || {
            let Some(bytes) = self.peers.lma_receive() else {
                return Ok(None);
            };
            if matches!(
                pmip::Message::parse(&bytes)?.header,
                pmip::Header::Update { .. }
            ) {
                return Ok(Some(bytes));
            }
            self.peers.lma_accept(&bytes, LONG_BINDING).map(|()| None)
        })
    }

    /// Sends a Create Session Request for PMIP, and returns the PCRF's initial request.
    fn begin_pmip(&mut self, flags: &[Flag]) -> Result<(Pdn, Vec<u8>)> {
        let pdn = self.subscriber(MME, LMA);
        let change = |it: &mut CreateSession<'_>| {
            (it.pgw.interface, it.paa) = (If::PMIP_PGW, Paa::unassigned(PdnType::IPV4V6));
            it.flags = Indication::of(&[&[Flag::PT, Flag::DAF], flags].concat());
        };
        self.begin(pdn, &change, |_| ())?;
        loop {
            let request = self.pcrf_request()?;
            let kind = diameter::Message::parse(&request)?.number(Avp::CC_REQUEST_TYPE);
            if kind == Some(gxx::RequestType::Initial as u32) {
                return Ok((pdn, request));
            }
        }
    }

    fn attach_pmip(&mut self, policy: &Decision, lifetime: Lifetime) -> Result<Binding> {
        let (mut pdn, request) = self.begin_pmip(&[])?;
        self.peers
            .pcrf_accept(&request, |avps| policy.encode(avps))?;
        let update = self.lma_update()?;
        self.peers.lma_accept(&update, lifetime)?;
        self.created(&mut pdn)?;
        let gxx = diameter::Message::parse(&request)?.bytes(Avp::SESSION_ID);
        let nai = pmip::Message::parse(&update)?.options.nai;
        Ok(Binding {
            pdn: self.activate(pdn)?,
            gxx: gxx.context("no Session-Id")?.into(),
            nai: nai.context("no NAI")?.into(),
        })
    }

    fn attach_plain(&mut self) -> Result<Binding> {
        self.attach_pmip(&Decision::default(), LONG_BINDING)
    }

    fn reauthorize_with(
        &mut self,
        binding: &Binding,
        fill: impl FnOnce(&mut diameter::Builder),
    ) -> Result<()> {
        let header = diameter::Header::request(Command::RE_AUTH, gxx::APPLICATION, 1);
        let request = diameter::build(header, |avps| {
            fill(avps.bytes(Avp::SESSION_ID, &binding.gxx))
        });
        self.peers.pcrf_send(&request)
    }

    fn reauthorize(&mut self, binding: &Binding, decision: Decision) -> Result<()> {
        self.reauthorize_with(binding, |avps| decision.encode(avps))
    }

    /// Waits until the gateway has read the MME's earlier messages, which the PCRF's could overtake.
    fn settle(&mut self) -> Result<()> {
        self.peers
            .ask(MME, Type::ECHO_REQUEST, Teid(0), |out| {
                _ = out.put(0, RECOVERY)
            })
            .map(drop)
    }

    fn attach_with_voice_bearer(&mut self) -> Result<Binding> {
        let binding = self.attach_plain()?;
        self.reauthorize(&binding, install([elaborate_rule()?]))?;
        self.peers.accept_next(MME, Type::CREATE_BEARER_REQUEST)?;
        self.settle().map(|()| binding)
    }

    fn new_default_qos() -> Decision {
        Decision {
            default_bearer: Some(messages::qos(6)),
            ambr: Some(Ambr {
                uplink: 5000,
                downlink: 6000,
            }),
            ..Decision::default()
        }
    }

    /// The MME has yet to answer each of the MAG's requests.
    fn bearer_procedures(&mut self) -> Result<()> {
        let binding = self.attach_plain()?;
        self.reauthorize(&binding, install([rule("voice", 1, 7000)]))?;
        let request = self.peers.expect(MME, Type::CREATE_BEARER_REQUEST)?;
        self.peers
            .refuse(MME, &request, Cause::TEMPORARILY_REJECTED)?;
        self.peers.expect(MME, Type::CREATE_BEARER_REQUEST)?;

        let binding = self.attach_with_voice_bearer()?;
        self.reauthorize(&binding, install([rule("second call", 1, 7002)]))?;
        self.peers.expect(MME, Type::UPDATE_BEARER_REQUEST)?;

        let binding = self.attach_with_voice_bearer()?;
        let remove = vec!["elaborate".into()];
        self.reauthorize(
            &binding,
            Decision {
                remove,
                ..Decision::default()
            },
        )?;
        self.peers.expect(MME, Type::DELETE_BEARER_REQUEST)?;

        let binding = self.attach_plain()?;
        self.reauthorize(&binding, Self::new_default_qos())?;
        self.peers
            .expect(MME, Type::UPDATE_BEARER_REQUEST)
            .map(drop)
    }

    /// Every event and every failure of a rule, for a PCRF that does not answer the first.
    fn reports_to_the_pcrf(&mut self) -> Result<()> {
        let events = [
            Event::RatChange,
            Event::PlmnChange,
            Event::UserLocationChange,
            Event::TimeZoneChange,
        ];
        let events = events.map(|event| event as u32).into();
        let binding = self.attach_pmip(
            &Decision {
                events,
                ..Decision::default()
            },
            LONG_BINDING,
        )?;
        let pdn = binding.pdn;
        self.peers
            .ask(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
                messages::location(out.put(0, RatType::NB_IOT), RatType::EUTRAN, 9);
                out.raw(IeType::SERVING_NETWORK, 0, &[0x00, 0xf1, 0x20]);
                out.raw(IeType::UE_TIME_ZONE, 0, &[0x40, 0]);
            })?;

        let request = self.command_new_qos(pdn)?;
        self.peers.accept(MME, &request)?;
        self.settle()?;
        for (decision, kind) in [
            (Self::new_default_qos(), Type::UPDATE_BEARER_REQUEST),
            (
                install([rule("refused", 1, 7000)]),
                Type::CREATE_BEARER_REQUEST,
            ),
        ] {
            self.reauthorize(&binding, decision)?;
            let request = self.peers.expect(MME, kind)?;
            self.peers
                .refuse(MME, &request, Cause::NO_RESOURCES_AVAILABLE)?;
            self.settle()?;
        }

        let too_many = (1..=16)
            .flat_map(|port| rule("", 2, port).filters)
            .collect();
        let unusable = install([
            Definition {
                filters: too_many,
                ..rule("too many flows", 2, 1)
            },
            Definition {
                filters: Vec::new(),
                ..rule("no flow", 2, 2)
            },
            Definition {
                qos: None,
                ..rule("no QoS", 2, 3)
            },
        ]);
        self.reauthorize_with(&binding, |avps| {
            unusable.encode(avps);
            avps.group(Avp::QOS_RULE_INSTALL, |install| {
                install.group(Avp::QOS_RULE_DEFINITION, |rule| {
                    rule.bytes(Avp::QOS_RULE_NAME, "bad flow");
                    rule.group(Avp::FLOW_INFORMATION, |it| {
                        _ = it.bytes(Avp::FLOW_DESCRIPTION, "nonsense")
                    });
                });
            });
        })
    }

    /// Each state of a binding. The LMA has yet to answer the updates.
    fn bindings(&mut self) -> Result<()> {
        // Waiting for the PCRF, and then for the LMA.
        self.begin_pmip(&[])?;
        let (_, request) = self.begin_pmip(&[])?;
        self.peers.pcrf_accept(&request, |_| ())?;
        self.lma_update()?;

        // A handover from another access, before the UE has arrived.
        let (mut pdn, request) = self.begin_pmip(&[Flag::HI])?;
        self.peers.pcrf_accept(&request, |_| ())?;
        self.created(&mut pdn)?;

        // Deleted by the MME.
        let pdn = self.attach_plain()?.pdn;
        self.peers
            .send(MME, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
                messages::delete_session(out, pdn.ebi, Indication::of(&[Flag::OI]));
            })?;
        self.lma_update()?;

        // Ended by the PCRF, and gone at the MME already.
        let binding = self.attach_plain()?;
        self.reauthorize(
            &binding,
            Decision {
                release: true,
                ..Decision::default()
            },
        )?;
        self.peers.accept_next(MME, Type::DELETE_BEARER_REQUEST)?;
        self.lma_update()?;

        // Revoked by the LMA.
        let binding = self.attach_plain()?;
        let (trigger, scope) = (Trigger::ADMINISTRATIVE, Scope::default());
        let header = pmip::Header::RevocationIndication {
            trigger,
            sequence: 1,
            scope,
        };
        let apn = Apn::encode_name("internet");
        let (nai, apn) = (Some(&binding.nai[..]), Some(&apn[..]));
        self.peers.lma_send(
            header,
            Options {
                nai,
                apn,
                ..Options::default()
            },
        )?;
        self.peers.expect(MME, Type::DELETE_BEARER_REQUEST)?;

        // Due for renewal after 2 s.
        self.attach_pmip(&Decision::default(), Lifetime(1))?;
        self.lma_update().map(drop)
    }
}
