//! The operator finds a subscriber's sessions, and ends them.

use sgw_control::{Messages, SessionFilter};

use crate::prelude::*;

impl Rig {
    /// Returns the APNs of the connections that were ended.
    fn disconnect(&mut self, subscriber: u64, apn: Option<&str>) -> Vec<String> {
        let now = self.now;
        let ended = self.sgw.disconnect(now, imsi(subscriber), apn);
        self.settle();
        ended.into_iter().map(|session| session.apn).collect()
    }

    /// A second connection, to the APN `ims` at the second PGW and eNodeB.
    fn connect_ims(&mut self, first: Pdn) -> Pdn {
        let mut pdn = first.another(6, PGW2);
        let plain = pdn;
        let (request, relayed) = self.begin(&mut pdn, |out| {
            plain.create(out, |request| request.apn = "IMS.mnc001.mcc001.gprs")
        });
        self.reply(&relayed, |out| pdn.created(out));
        assert_eq!(self.answer_to(&request).cause(), ACCEPTED);
        self.switch(pdn, ENB2, &[6]);
        pdn
    }

    #[track_caller]
    fn accept_both_deletions(&mut self, pdn: Pdn) {
        for (node, kind, teid) in [
            (MME, Type::DELETE_BEARER_REQUEST, pdn.sender(MME).teid),
            (
                pdn.pgw,
                Type::DELETE_SESSION_REQUEST,
                pdn.pgw_control().teid,
            ),
        ] {
            let request = self.accept(node, kind);
            assert_eq!(
                (request.header().teid, request.get(0)),
                (teid, Some(Ebi(pdn.ebi)))
            );
        }
    }
}

#[test]
fn one_apn_or_all_end_at_both_peers_and_other_subscribers_stay() {
    let mut rig = Rig::new();
    let (internet, other) = (rig.attach(1), rig.attach(2));
    let ims = rig.connect_ims(internet);
    rig.add_bearer(ims, 7, 1);
    assert!(rig.disconnect(1, Some("mms")).is_empty() && rig.disconnect(3, None).is_empty());
    rig.assert_silent();

    assert_eq!(rig.disconnect(1, Some("ims")), ["IMS.mnc001.mcc001.gprs"]);
    rig.accept_both_deletions(ims);
    assert_eq!(rig.downlink(internet, 5), to_access(internet.end(ENB, 5)));

    let ims = rig.connect_ims(internet);
    rig.release(internet);
    assert_eq!(rig.disconnect(1, None).len(), 2);
    rig.accept_both_deletions(internet);
    rig.accept_both_deletions(ims);
    assert!(rig.log.iter().all(|line| !line.warning), "{:?}", rig.log);
    rig.detach(other);
    rig.assert_empty();
}

#[test]
fn the_requests_outlast_a_restart_and_a_silent_peer_is_named() {
    let mut rig = Rig::new();
    rig.attach(1);
    rig.disconnect(1, None);
    rig.sent.clear();
    rig.restart();
    rig.wait(T3);
    rig.accept(MME, Type::DELETE_BEARER_REQUEST);
    rig.expect(PGW, Type::DELETE_SESSION_REQUEST);
    rig.wait(GIVING_UP);
    let last = rig.log.last().unwrap();
    assert_eq!(
        (last.what, last.peer, last.cause),
        (
            "Delete Session",
            Some(PGW),
            Some(Cause::REMOTE_PEER_NOT_RESPONDING)
        )
    );
    assert!(rig.sessions().is_empty() && rig.tunnels.is_empty());
}

#[test]
fn a_session_that_is_being_created_is_refused_and_deleted_at_its_pgw() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    assert_eq!(rig.disconnect(1, None).len(), 1);
    rig.assert_silent();
    rig.reply(&relayed, |out| pdn.created(out));
    rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    assert_eq!(rig.answer_to(&request).cause(), Cause::CONTEXT_NOT_FOUND);
    rig.assert_empty();
}

#[test]
fn a_session_must_meet_every_condition_of_a_filter() {
    let mut rig = Rig::new();
    let (first, _) = (rig.attach(1), rig.attach(2));
    rig.connect_ims(first);
    let count = |subscriber: Option<u64>, ue: &str, apn: &str, enodeb: Option<IpAddr>| {
        let filter = SessionFilter {
            subscriber: subscriber.map(|number| Subscriber::Imsi(imsi(number))),
            ue_address: ue.parse().ok(),
            apn: (!apn.is_empty()).then(|| apn.into()),
            enodeb: enodeb.map(Into::into),
        };
        rig.sgw.find_sessions(&filter, 0, usize::MAX).0.len()
    };
    assert_eq!(count(None, "10.45.0.0/24", "", None), 3);
    assert_eq!(count(None, "10.45.0.3/32", "", None), 0);
    assert_eq!(count(None, "::/0", "", None), 0);
    assert_eq!(count(None, "", "Internet.mnc001.mcc001.gprs", None), 2);
    assert_eq!(count(None, "", "inter", None), 0);
    assert_eq!(count(None, "", "ims", Some(ENB2)), 1);
    assert_eq!(count(None, "", "ims", Some(ENB)), 0);
    assert_eq!(count(Some(1), "", "", Some(ENB)), 1);
}

#[test]
fn each_peer_has_its_messages_counted() {
    let mut rig = Rig::new();
    rig.attach(1);
    let both = |count| Messages {
        received_messages: count,
        sent_messages: count,
    };
    assert_eq!(
        [MME, PGW].map(|it| rig.sgw.messages(it)),
        [both(2), both(1)]
    );
}
