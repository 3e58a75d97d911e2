//! Sessions with PGWs over GTP: in each lasting state, and in the middle of each procedure.

use sgw::wire::gtpu;

use super::*;

const VOICE: Ebi = Ebi(8);

pub fn record() -> Result<Fixture> {
    let mut recorder = Recorder::start("t3 = '1h'\necho-interval = '500ms'\n")?;
    // First, so that the later sessions belong to a later generation.
    recorder.peer_restarts()?;
    recorder.lasting_states()?;
    recorder.isr()?;
    recorder.forwarding()?;
    recorder.requests_of_the_mme()?;
    recorder.requests_of_the_pgw()?;
    recorder.echoes()?;
    for words in [
        format!("tunnel add --teid 100 --peer {ENB} --peer-teid 1"),
        format!("tunnel add --peer {PGW_V6} --peer-teid 2 --direction uplink"),
        "drain".into(),
    ] {
        recorder.peers.sgw.output(&words)?;
    }
    recorder.finish("sessions", &[])
}

impl Recorder {
    /// Leaves a PGW Restart Notification and a clean-up request unanswered.
    fn peer_restarts(&mut self) -> Result<()> {
        self.attach(MME2, PGW3)?;
        self.echo(PGW3, Recovery(RECOVERY.0 + 1))?;
        self.peers
            .expect(MME2, Type::DELETE_BEARER_REQUEST)
            .map(drop)
    }

    fn add_voice_bearer(&mut self, pdn: Pdn) -> Result<()> {
        self.propose_voice_bearer(pdn)?;
        self.peers
            .accept_next(pdn.mme, Type::CREATE_BEARER_REQUEST)?;
        self.peers
            .expect(pdn.pgw, Type::CREATE_BEARER_RESPONSE)?
            .accepted()
            .map(drop)
    }

    fn propose_voice_bearer(&mut self, pdn: Pdn) -> Result<()> {
        let user = Fteid::new(If::S5U_PGW, Teid(!pdn.s5.0), pdn.pgw);
        let fill = |out: &mut Builder<'_>| messages::create_bearer(out, pdn.ebi, 1, 5060, user);
        self.peers
            .send(pdn.pgw, Type::CREATE_BEARER_REQUEST, pdn.s5, fill)
            .map(drop)
    }

    fn release(&mut self, pdn: Pdn) -> Result<()> {
        self.peers
            .ask(
                pdn.mme,
                Type::RELEASE_ACCESS_BEARERS_REQUEST,
                pdn.s11,
                |_| (),
            )
            .map(drop)
    }

    /// Sends the Create Session Request of a relocation from another SGW.
    fn relocate(&mut self, pdn: Pdn, flags: &[Flag]) -> Result<()> {
        let (imsi, sender) = (
            messages::imsi(pdn.ue.0.into()),
            Fteid::new(If::S11_MME, pdn.ue, pdn.mme),
        );
        let bearers = [NewBearer {
            access: flags.contains(&Flag::OI).then_some(pdn.enb(ENB).1),
            pgw: Some(Fteid::new(If::S5U_PGW, pdn.ue, pdn.pgw)),
            ..NewBearer::new(pdn.ebi, 9)
        }];
        let session = CreateSession {
            pgw: Fteid::new(If::S5C_PGW, pdn.ue, pdn.pgw),
            paa: Paa::ipv4([100, 64, 0, pdn.ue.0 as u8].into()),
            flags: Indication::of(flags),
            ..CreateSession::attach(imsi, sender, pdn.pgw, &bearers)
        };
        let fill = |out: &mut Builder<'_>| messages::create_session(out, &session);
        self.peers
            .send(pdn.mme, Type::CREATE_SESSION_REQUEST, Teid(0), fill)
            .map(drop)
    }

    fn lasting_states(&mut self) -> Result<()> {
        // Two connections and a dedicated bearer.
        let pdn = self.attach(MME, PGW)?;
        let ims = self.connect(pdn.another(6, PGW2))?;
        self.add_voice_bearer(ims)?;

        // IPv6 on every interface and for the UE.
        let pdn = self.subscriber(MME_V6, PGW_V6);
        let pdn = self.create(pdn, &|it| it.paa = Paa::unassigned(PdnType::IPV4V6), |_| ())?;
        self.activate(pdn)?;

        // Idle, and not yet at an eNodeB.
        let pdn = self.attach(MME, PGW)?;
        self.release(pdn)?;
        let pdn = self.subscriber(MME, PGW);
        self.create(pdn, &|_| (), |_| ())?;

        // An emergency session without an IMSI.
        let pdn = self.subscriber(MME, PGW);
        let pdn = self.create(pdn, &|it| (it.imsi, it.apn) = (None, "emergency"), |_| ())?;
        self.activate(pdn)?;

        // The target of a handover has refused the voice bearer, and belongs to another MME.
        let pdn = self.attach(MME, PGW)?;
        self.add_voice_bearer(pdn)?;
        let pdn = Pdn { mme: MME2, ..pdn };
        self.modify(
            pdn,
            ModifyBearer {
                sender: Some(Fteid::new(If::S11_MME, pdn.ue, MME2)),
                bearers: &[pdn.enb(ENB2)],
                removed: &[VOICE],
                ..ModifyBearer::default()
            },
        )?;
        self.modified(pdn)?;

        // S11-U, from an MME that wants its notifications delayed.
        let pdn = self.attach(MME2, PGW)?;
        self.peers
            .ask(MME2, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
                out.put(0, Indication::of(&[Flag::S11TF]))
                    .raw(IeType::DELAY_VALUE, 0, &[2]);
                out.bearer(0, |it| {
                    _ = it
                        .put(0, pdn.ebi)
                        .put(4, Fteid::new(If::S11U_MME, pdn.ue, MME2))
                });
            })?;

        // Suspended for a circuit-switched call.
        let pdn = self.attach(MME, PGW)?;
        self.peers
            .send(MME, Type::SUSPEND_NOTIFICATION, pdn.s11, |out| {
                _ = out.put(0, pdn.ebi)
            })?;
        self.peers.accept_next(PGW, Type::SUSPEND_NOTIFICATION)?;
        self.peers
            .expect(MME, Type::SUSPEND_ACKNOWLEDGE)?
            .accepted()?;

        // Taken over in an S1 handover that is yet to be completed.
        let mut pdn = self.subscriber(MME, PGW);
        self.relocate(pdn, &[])?;
        self.created(&mut pdn).map(drop)
    }

    /// Moves a new UE from the MME to the SGSN, with ISR.
    fn attach_with_isr(&mut self, user_plane: If) -> Result<Pdn> {
        let pdn = Pdn {
            mme: SGSN,
            ..self.attach(MME, PGW)?
        };
        self.modify(
            pdn,
            ModifyBearer {
                sender: Some(Fteid::new(If::S4C_SGSN, pdn.ue, SGSN)),
                rat: Some(RatType::UTRAN),
                flags: Indication::of(&[Flag::ISRAI]),
                bearers: &[(pdn.ebi, Fteid::new(user_plane, pdn.ue, SGSN))],
                ..ModifyBearer::default()
            },
        )?;
        self.peers.accept_next(PGW, Type::MODIFY_BEARER_REQUEST)?;
        self.modified(pdn).map(|()| pdn)
    }

    fn isr(&mut self) -> Result<()> {
        self.attach_with_isr(If::S4U_SGSN)?;
        self.attach_with_isr(If::S12_RNC)?;
        let idle = self.attach_with_isr(If::S4U_SGSN)?;
        self.release(idle)?;

        // A detach, for which the SGSN has asked and the MME has yet to.
        let pdn = self.attach_with_isr(If::S4U_SGSN)?;
        let detach = self
            .peers
            .ask(SGSN, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
                messages::delete_session(out, pdn.ebi, Indication::of(&[Flag::OI]));
                out.put(0, NodeType::SGSN);
            });
        detach.map(drop)
    }

    fn forwarding(&mut self) -> Result<()> {
        let kind = Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST;
        let pdn = self.attach(MME, PGW)?;
        let targets = [If::ENODEB_DL_FORWARDING, If::ENODEB_UL_FORWARDING];
        let targets = targets.map(|it| Fteid::new(it, Teid(it.0.into()), ENB2));
        let bearers = [(pdn.ebi, targets.to_vec())];
        self.peers.ask(MME, kind, pdn.s11, |out| {
            messages::create_forwarding(out, &bearers)
        })?;

        // For a UE that has no session here, and no name.
        let sender = Fteid::new(If::S11_MME, self.subscriber(MME, PGW).ue, MME);
        let alone = self.peers.ask(MME, kind, Teid(0), |out| {
            messages::create_forwarding(out.put(0, sender), &bearers);
        });
        alone.map(drop)
    }

    /// Each of these waits for a PGW.
    fn requests_of_the_mme(&mut self) -> Result<()> {
        // One of these MMEs takes a piggybacked request.
        for (mme, pgw, flags) in [(MME, PGW, &[Flag::PS][..]), (MME_V6, PGW_V6, &[])] {
            let pdn = self.subscriber(mme, pgw);
            self.begin(pdn, &|it| it.flags = Indication::of(flags), |_| ())?;
            self.peers.expect(pgw, Type::CREATE_SESSION_REQUEST)?;
        }

        let pdn = self.subscriber(MME, PGW);
        self.relocate(pdn, &[Flag::OI])?;
        self.peers.expect(PGW, Type::MODIFY_BEARER_REQUEST)?;

        // A handover with a location report, and the end of an S1 relocation.
        let reporting = self.attach(MME, PGW)?;
        let mut relocated = self.subscriber(MME, PGW);
        self.relocate(relocated, &[])?;
        self.created(&mut relocated)?;
        for pdn in [reporting, relocated] {
            let (bearers, cell) = (&[pdn.enb(ENB2)], Some(2));
            self.modify(
                pdn,
                ModifyBearer {
                    bearers,
                    cell,
                    ..ModifyBearer::default()
                },
            )?;
            self.peers.expect(PGW, Type::MODIFY_BEARER_REQUEST)?;
        }

        let pdn = self.attach(MME, PGW)?;
        self.peers
            .send(MME, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
                messages::delete_session(out, pdn.ebi, Indication::of(&[Flag::OI]));
            })?;
        self.peers.expect(PGW, Type::DELETE_SESSION_REQUEST)?;

        let pdn = self.attach(MME, PGW)?;
        let fill = |out: &mut Builder<'_>| messages::update_bearer(out, pdn.ebi, 8);
        self.peers
            .send(MME, Type::MODIFY_BEARER_COMMAND, pdn.s11, fill)?;
        self.peers.expect(PGW, Type::MODIFY_BEARER_COMMAND)?;

        // Notifications to two PGWs. One has answered, or has failed, and the other is silent.
        for fails in [false, true] {
            let pdn = self.attach(MME, PGW)?;
            self.connect(pdn.another(6, PGW2))?;
            let kind = Type::CHANGE_NOTIFICATION_REQUEST;
            self.peers.send(MME, kind, pdn.s11, |out| {
                messages::location(out.put(0, RatType::EUTRAN), RatType::EUTRAN, 3);
            })?;
            let request = self.peers.expect(PGW, kind)?;
            if fails {
                let header = Header::new(
                    Type::VERSION_NOT_SUPPORTED,
                    Teid(0),
                    request.header.sequence,
                );
                self.peers.send_bytes(PGW, &build(header, |_| ()))?;
            } else {
                self.peers.accept(PGW, &request)?;
            }
            self.peers.expect(PGW2, kind)?;
        }
        Ok(())
    }

    /// Each of these waits for the MME.
    fn requests_of_the_pgw(&mut self) -> Result<()> {
        let pdn = self.attach(MME, PGW)?;
        self.propose_voice_bearer(pdn)?;
        self.peers.expect(MME, Type::CREATE_BEARER_REQUEST)?;

        let pdn = self.attach(MME, PGW)?;
        let fill = |out: &mut Builder<'_>| messages::update_bearer(out, pdn.ebi, 8);
        self.peers
            .send(PGW, Type::UPDATE_BEARER_REQUEST, pdn.s5, fill)?;
        self.peers.expect(MME, Type::UPDATE_BEARER_REQUEST)?;

        for doomed in [VOICE, DEFAULT] {
            let pdn = self.attach(MME, PGW)?;
            self.add_voice_bearer(pdn)?;
            let fill = |out: &mut Builder<'_>| messages::delete_bearers(out, pdn.ebi, &[doomed]);
            self.peers
                .send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, fill)?;
            self.peers.expect(MME, Type::DELETE_BEARER_REQUEST)?;
        }

        // Downlink for an idle UE.
        let pdn = self.attach(MME, PGW)?;
        self.release(pdn)?;
        let user_plane = self.peers.sgw.netns.udp((PGW, 0))?;
        user_plane.send_to(&gtpu::g_pdu(pdn.downlink, &[0x45; 40]), (SGW, gtpu::PORT))?;
        self.peers
            .expect(MME, Type::DOWNLINK_DATA_NOTIFICATION)
            .map(drop)
    }

    /// One peer answers Echo with its own restart counter, and one with ours. The others are silent.
    fn echoes(&mut self) -> Result<()> {
        self.attach(MME2, PGW3)?;
        let request = self.peers.expect(PGW3, Type::ECHO_REQUEST)?;
        let ours: Recovery = request.ies().get(0).context("no Recovery")?;
        let answer = |counter| request.response(Teid(0), |out| _ = out.put(0, counter));
        self.peers.send_bytes(PGW3, &answer(ours))?;

        // The counter must differ from ours, and should not look like another restart.
        let own = [RECOVERY, Recovery(0)].into_iter().find(|&it| it != ours);
        let request = self.peers.expect(PGW3, Type::ECHO_REQUEST)?;
        let fill = |out: &mut Builder<'_>| {
            _ = out.put_some(0, own).put(0, NodeFeatures(NodeFeatures::PRN))
        };
        self.peers
            .send_bytes(PGW3, &request.response(Teid(0), fill))
    }
}
