//! The bit rate limits that the signalling gives the tunnels.

use crate::prelude::*;

const SUBSCRIBED: [u32; 2] = [messages::AMBR.uplink, messages::AMBR.downlink];
const LOWER: Ambr = Ambr {
    uplink: 64,
    downlink: 2_000_000,
};

/// The uplink and downlink rates of a bearer, and the bearer whose buckets it uses.
#[track_caller]
fn limits(rig: &Rig, pdn: Pdn, ebi: u8) -> ([u32; 2], u8) {
    let tunnels = |it: &sgw_control::BearerReport| [it.s1u_teid, it.s5u_teid];
    let limits = tunnels(&rig.bearer(pdn, ebi)).map(|teid| rig.tunnels[&teid].limit.unwrap());
    let mut bearers = rig.session(pdn).bearers.into_iter();
    let holder = bearers.find(|it| tunnels(it) == limits.map(|limit| limit.bucket));
    (limits.map(|limit| limit.kbps), holder.unwrap().ebi.0)
}

fn update(out: &mut Builder<'_>, ebi: u8, qos: Option<BearerQos>, ambr: Ambr) {
    out.put(0, ambr)
        .bearer(0, |out| _ = out.put(0, Ebi(ebi)).put_some(0, qos));
}

fn update_bearer(rig: &mut Rig, pdn: Pdn, ebi: u8, new: (Option<BearerQos>, Ambr), cause: Cause) {
    let kind = Type::UPDATE_BEARER_REQUEST;
    let request = rig.send(PGW, kind, pdn.s5, |out| update(out, ebi, new.0, new.1));
    let relayed = rig.expect(MME, kind);
    rig.reply(&relayed, |out| messages::verdict(out, cause, [Ebi(ebi)]));
    assert_eq!(rig.answer_to(&request).cause(), cause);
}

#[test]
fn a_gbr_bearer_has_its_mbr_and_the_others_of_a_connection_share_the_ambr() {
    let mut rig = Rig::new();
    rig.restarts_always = true;
    let pdn = rig.attach(1);
    rig.restarts_always = false;
    rig.add_bearer(pdn, 6, 1);
    rig.add_bearer(pdn, 7, 8);
    let other = rig.connect(pdn.another(8, PGW2));
    rig.restart();
    rig.switch(pdn, ENB2, &[5, 6, 7, 8]);
    assert_eq!(limits(&rig, pdn, 5), (SUBSCRIBED, 5));
    assert_eq!(limits(&rig, pdn, 6), ([128; 2], 6));
    assert_eq!(limits(&rig, pdn, 7), (SUBSCRIBED, 5));
    assert_eq!(limits(&rig, other, 8), (SUBSCRIBED, 8));
}

#[test]
fn the_pgws_ambr_overrules_the_subscribed_one() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    // Of two IEs the first counts.
    rig.reply(&relayed, |out| pdn.created(out.put(0, LOWER)));
    pdn.s11 = rig.answer_to(&request).get::<Fteid>(0).unwrap().teid;
    assert_eq!(limits(&rig, pdn, 5), ([64, 2_000_000], 5));
}

#[test]
fn rates_follow_an_update_only_if_the_mme_accepts_it() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    let qos = BearerQos {
        mbr_uplink: 300,
        mbr_downlink: 1 << 39,
        ..messages::qos(1)
    };
    let before = rig.tunnels.clone();
    update_bearer(&mut rig, pdn, 6, (Some(qos), LOWER), Cause::UE_REFUSES);
    assert_eq!(rig.tunnels, before);
    update_bearer(&mut rig, pdn, 6, (Some(qos), LOWER), ACCEPTED);
    assert_eq!(limits(&rig, pdn, 5), ([64, 2_000_000], 5));
    assert_eq!(limits(&rig, pdn, 6), ([300, u32::MAX], 6));
    // The MBR of a bearer without a guaranteed rate means nothing.
    let qos = BearerQos { qci: 8, ..qos };
    update_bearer(&mut rig, pdn, 6, (Some(qos), LOWER), ACCEPTED);
    assert_eq!(limits(&rig, pdn, 6), ([64, 2_000_000], 5));
    update_bearer(&mut rig, pdn, 5, (None, Ambr::default()), ACCEPTED);
    assert!(rig.tunnels.values().all(|tunnel| tunnel.limit.is_none()));
    assert_eq!(rig.markers.len(), 0);
}

#[test]
fn a_modify_bearer_command_takes_effect_as_the_pgw_grants_it() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let asked = Ambr {
        downlink: 4_000_000,
        ..LOWER
    };
    let kind = Type::MODIFY_BEARER_COMMAND;
    rig.send(MME, kind, pdn.s11, |out| update(out, 5, None, asked));
    let sequence = rig.expect(PGW, kind).header().sequence;
    assert_eq!(limits(&rig, pdn, 5), (SUBSCRIBED, 5));
    let header = Header::new(Type::UPDATE_BEARER_REQUEST, pdn.s5, sequence);
    rig.deliver(&Packet::new(PGW, header, |out| update(out, 5, None, LOWER)));
    let relayed = rig.expect(MME, header.kind);
    rig.reply(&relayed, |out| messages::verdict(out, ACCEPTED, [Ebi(5)]));
    assert_eq!(limits(&rig, pdn, 5), ([64, 2_000_000], 5));
}

#[test]
fn a_standby_has_the_same_limits() {
    let (mut rig, mut standby) = (Rig::new(), Rig::new());
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    for ambr in [messages::AMBR, LOWER] {
        update_bearer(&mut rig, pdn, 5, (None, ambr), ACCEPTED);
        for (&key, value) in &rig.store {
            standby.sgw.follow(key, Some(value), |_, _| ()).unwrap();
        }
        standby.settle();
        assert_eq!(standby.tunnels, rig.tunnels);
        assert_eq!(limits(&standby, pdn, 5).0, [ambr.uplink, ambr.downlink]);
    }
}

#[test]
fn a_forwarding_tunnel_has_no_limit() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let target = fteid(If::ENODEB_DL_FORWARDING, pdn.end(ENB2, 5));
    let kind = Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST;
    rig.send(MME, kind, pdn.s11, |out| {
        messages::create_forwarding(out, &[(Ebi(5), vec![target])])
    });
    let forwarding = rig.session(pdn).forwarding[0].teid;
    assert_eq!(rig.tunnels[&forwarding].limit, None);
    assert_eq!(limits(&rig, pdn, 5), (SUBSCRIBED, 5));
}
