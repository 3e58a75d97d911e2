//! The LMA and the PCRF, which answer the gateway's last request or send one of their own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use arbitrary::Arbitrary;
use sgw_control::embedded::{Config, ConfiguredRule, Input, LocalApn, Output, Pcrf};
use sgw_sim::{messages::qos, rig::host};
use sgw_wire::{
    diameter::{
        self, Avp, Command, ResultCode,
        base::Node,
        gxx::{self, Decision, Definition},
    },
    gtpv2::Ambr,
    ip::PacketFilter,
    pmip::{self, Header, Ipv4Reply, Lifetime, Options, Scope, Status, Trigger},
};

use crate::gateway::S5C;

const PCRF: IpAddr = host(40);

/// A local APN with room for few UEs, and PMIP with or without a PCRF.
pub fn config(with_pcrf: bool, fall_back: bool) -> Config {
    let mut config = Config::default();
    config.local.push(LocalApn {
        name: "local".into(),
        ipv4_pool: "10.45.0.0/30".parse().ok(),
        ipv6_pool: "2001:db8::/63".parse().ok(),
        dns: vec![host(53)],
        mtu: 1400,
        max_ambr: Ambr {
            uplink: 64,
            downlink: 0,
        },
        rules: Vec::from_iter(fall_back.then(|| ConfiguredRule {
            apn: None,
            rule: gxx::Rule {
                name: "voice".into(),
                precedence: 1,
                qos: qos(1),
                filters: vec![PacketFilter::default()],
            },
        })),
    });
    config.pmip.pcrf = with_pcrf.then(|| Pcrf {
        address: (PCRF, diameter::PORT).into(),
        origin_host: "sgw.example".into(),
        origin_realm: "example".into(),
        destination_realm: "example".into(),
        timeout: std::time::Duration::from_secs(3),
        watchdog_interval: std::time::Duration::from_secs(30),
        fall_back,
    });
    config
}

#[derive(Debug, Clone, Copy, Arbitrary)]
pub enum EmbeddedInput {
    Acknowledge {
        status: Option<u8>,
        lifetime: u8,
    },
    Revoke {
        trigger: u8,
        flags: u8,
    },
    Heartbeat {
        restart_counter: u8,
    },
    PcrfConnected,
    PcrfClosed,
    /// An answer to the last request, or a Re-Auth-Request for its session.
    Decide {
        answer: bool,
        rules: u8,
        more: u8,
    },
}

impl EmbeddedInput {
    /// `sent` is all that the gateway has sent to either. `damage` changes one octet.
    pub fn input(self, sent: &[Output], damage: Option<(u8, u8)>) -> Option<Input> {
        let mut input = match self {
            Self::PcrfConnected => Input::PcrfConnected(S5C),
            Self::PcrfClosed => Input::PcrfClosed,
            Self::Decide {
                answer,
                rules,
                more,
            } => Input::Diameter(decide(sent, answer, &decision(rules, more))?),
            _ => sent
                .iter()
                .rev()
                .find_map(|output| self.lma_input(output))?,
        };
        if let (Input::Pmip { bytes, .. } | Input::Diameter(bytes), Some((at, octet))) =
            (&mut input, damage)
        {
            *bytes.get_mut(usize::from(at))? = octet;
        }
        Some(input)
    }

    fn lma_input(self, output: &Output) -> Option<Input> {
        let Output::Pmip { to, bytes } = output else {
            return None;
        };
        let mut message = pmip::Message::parse(bytes).expect("what we send is well formed");
        let Header::Update { sequence, .. } = message.header else {
            return None;
        };
        message.header = match self {
            Self::Acknowledge { status, lifetime } => {
                grant(&mut message.options);
                let (status, lifetime) = (Status(status.unwrap_or(0)), Lifetime(lifetime.into()));
                Header::Acknowledgement {
                    status,
                    sequence,
                    lifetime,
                }
            }
            Self::Revoke { trigger, flags } => {
                (message.options.ipv4_request, message.options.prefix) = (None, None);
                let scope = Scope {
                    ipv4_only: flags & 1 != 0,
                    global: flags & 2 != 0,
                };
                Header::RevocationIndication {
                    trigger: Trigger(trigger),
                    sequence,
                    scope,
                }
            }
            Self::Heartbeat { restart_counter } => {
                message.options.restart_counter = Some(restart_counter.into());
                Header::HeartbeatResponse {
                    sequence: 0,
                    unsolicited: true,
                }
            }
            _ => return None,
        };
        Some(Input::Pmip {
            from: *to,
            bytes: message.encode(),
        })
    }
}

fn grant(options: &mut Options<'_>) {
    let address = Ipv4Addr::new(10, 46, 0, 2);
    options.ipv4_reply = Some(Ipv4Reply { status: 0, address });
    options.prefix = Some(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 2));
}

/// The low half of `rules` installs four rules, and the high half removes them.
fn decision(rules: u8, more: u8) -> Decision {
    let chosen = |bits: u8| (0..4).filter(move |rule| bits >> rule & 1 != 0);
    let filter = |port: u8| PacketFilter {
        remote_ports: Some((port.into(), port.into())),
        ..PacketFilter::default()
    };
    let definition = |rule: u8| Definition {
        name: vec![rule],
        precedence: Some(rule.into()),
        qos: Some(qos([1, 2, 5, 9][usize::from((rule ^ more) & 3)])),
        filters: (0..=more >> 2 & 7).map(filter).collect(),
        fault: None,
    };
    Decision {
        install: chosen(rules).map(definition).collect(),
        remove: chosen(rules >> 4).map(|rule| vec![rule]).collect(),
        default_bearer: (more & 0x20 != 0).then(|| qos(8)),
        events: if more & 0x40 != 0 {
            vec![2, 13]
        } else {
            vec![]
        },
        release: more == 0xff,
        ambr: None,
    }
}

fn decide(sent: &[Output], answer: bool, decision: &Decision) -> Option<Vec<u8>> {
    let last = sent.iter().rev().find_map(|output| match output {
        Output::Diameter(bytes) => {
            let message = diameter::Message::parse(bytes).expect("what we send is well formed");
            message.header.is_request.then_some(message)
        }
        _ => None,
    })?;
    let node = Node {
        host: "pcrf.example".into(),
        realm: "example".into(),
        address: PCRF,
    };
    if answer {
        return Some(node.answer(&last, ResultCode::SUCCESS, |avps| {
            node.put_capabilities(avps);
            decision.encode(avps);
        }));
    }
    let session = last.bytes(Avp::SESSION_ID)?;
    let header = diameter::Header::request(Command::RE_AUTH, gxx::APPLICATION, 1);
    Some(diameter::build(header, |avps| {
        decision.encode(avps.bytes(Avp::SESSION_ID, session))
    }))
}
