//! Records fixtures with a released binary.
//!
//! When a release has raised the record version, extend the scenes until the test below passes
//! with that release's binary, and then keep its recording:
//!
//! ```text
//! SGW_RECORD_FIXTURES=$PWD/tests/tests/upgrade/fixtures/v2 cargo xtask test recorder
//! ```

mod embedded;
mod gtp;
mod sweeps;

use std::{env, fs, net::IpAddr, path::Path, time::UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use sgw::{
    lab::{
        Received,
        messages::{self, CreateSession, ModifyBearer, NewBearer},
        wait_for,
    },
    wire::{
        Teid,
        gtpv2::{InterfaceType as If, MessageType as Type, *},
    },
};

use crate::{
    fixture::{Exchange, Fixture, Recording, assert_complete, hex},
    journal::Journal,
    peers::*,
    released_binary, replay,
};

/// No timer runs out while a scene is played, or while it is replayed.
const LONG_TIMERS: &str = "
report-wait = '1h'
forwarding-timeout = '1h'
paging-timeout = '1h'
cached-response-time = '1h'
";
const DEFAULT: Ebi = Ebi(5);

/// A running gateway of the release, and what will become its fixture.
struct Recorder {
    peers: Peers,
    recording: Recording,
    subscribers: u32,
}

/// One PDN connection, as its peers know it.
#[derive(Clone, Copy)]
struct Pdn {
    /// The number of the subscriber, which is the MME's TEID too.
    ue: Teid,
    ebi: Ebi,
    mme: IpAddr,
    pgw: IpAddr,
    /// The gateway's TEIDs, once they are known.
    s11: Teid,
    s5: Teid,
    downlink: Teid,
}

impl Pdn {
    /// A further connection of the same UE.
    fn another(self, ebi: u8, pgw: IpAddr) -> Self {
        let ebi = Ebi(ebi);
        Self { ebi, pgw, ..self }
    }

    fn enb(self, address: IpAddr) -> (Ebi, Fteid) {
        (self.ebi, enb(address, self.ue, self.ebi))
    }
}

/// How a Create Session Request differs from that of an attach.
type Change<'a> = &'a dyn Fn(&mut CreateSession<'_>);

impl Recorder {
    fn start(settings: &str) -> Result<Self> {
        let mut peers = Peers::new(&released_binary())?;
        let settings = format!("{LONG_TIMERS}{settings}");
        peers.start(&settings, &[])?;
        Ok(Self {
            peers,
            recording: Recording {
                settings,
                ..Recording::default()
            },
            subscribers: 0,
        })
    }

    /// The first connection of a new subscriber, of whom the gateway knows nothing yet.
    fn subscriber(&mut self, mme: IpAddr, pgw: IpAddr) -> Pdn {
        self.subscribers += 1;
        let (ue, unknown) = (Teid(self.subscribers), Teid(0));
        Pdn {
            ue,
            ebi: DEFAULT,
            mme,
            pgw,
            s11: unknown,
            s5: unknown,
            downlink: unknown,
        }
    }

    /// Sends a Create Session Request with the further IEs of `more`, and returns its bytes.
    fn begin(
        &mut self,
        pdn: Pdn,
        change: Change<'_>,
        more: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Vec<u8>> {
        let (imsi, bearers) = (
            messages::imsi(pdn.ue.0.into()),
            [NewBearer::new(pdn.ebi, 9)],
        );
        let sender = Fteid::new(If::S11_MME, pdn.ue, pdn.mme);
        let mut session = CreateSession::attach(imsi, sender, pdn.pgw, &bearers);
        session.apn = if pdn.ebi == DEFAULT {
            "internet"
        } else {
            "ims"
        };
        change(&mut session);
        self.peers
            .send(pdn.mme, Type::CREATE_SESSION_REQUEST, pdn.s11, |out| {
                messages::create_session(out, &session);
                more(out.put(0, RECOVERY));
            })
    }

    /// Takes the Create Session Response, which must accept.
    fn created(&mut self, pdn: &mut Pdn) -> Result<Received> {
        let response = self
            .peers
            .expect(pdn.mme, Type::CREATE_SESSION_RESPONSE)?
            .accepted()?;
        pdn.s11 = response.ies().get::<Fteid>(0).context("no F-TEID")?.teid;
        Ok(response)
    }

    /// Creates a session with a PGW, up to the Create Session Response.
    fn create(
        &mut self,
        mut pdn: Pdn,
        change: Change<'_>,
        more: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Pdn> {
        let request = self.begin(pdn, change, more)?;
        let relayed = self
            .peers
            .accept_next(pdn.pgw, Type::CREATE_SESSION_REQUEST)?;
        let (_, bearer) = relayed.bearers().next().context("no bearer")?;
        pdn.s5 = relayed.ies().get::<Fteid>(0).context("no F-TEID")?.teid;
        pdn.downlink = messages::find_fteid(bearer, If::S5U_SGW)
            .context("no F-TEID")?
            .teid;
        let response = self.created(&mut pdn)?;
        if self.recording.answered.len() < 3 {
            let (request, response) = (hex(&request), hex(response.message().bytes()));
            self.recording.answered.push(Exchange {
                peer: pdn.mme,
                request,
                response,
            });
        }
        Ok(pdn)
    }

    /// Sends a Modify Bearer Request, and does not wait.
    fn modify(&mut self, pdn: Pdn, request: ModifyBearer<'_>) -> Result<()> {
        let fill = |out: &mut Builder<'_>| messages::modify_bearer(out, &request);
        self.peers
            .send(pdn.mme, Type::MODIFY_BEARER_REQUEST, pdn.s11, fill)
            .map(drop)
    }

    fn modified(&self, pdn: Pdn) -> Result<()> {
        let response = self.peers.expect(pdn.mme, Type::MODIFY_BEARER_RESPONSE)?;
        response.accepted().map(drop)
    }

    /// Names the eNodeB of a connection's default bearer.
    fn activate(&mut self, pdn: Pdn) -> Result<Pdn> {
        let bearers = &[pdn.enb(if pdn.mme.is_ipv4() { ENB } else { ENB_V6 })];
        self.modify(
            pdn,
            ModifyBearer {
                bearers,
                ..ModifyBearer::default()
            },
        )?;
        self.modified(pdn).map(|()| pdn)
    }

    fn connect(&mut self, pdn: Pdn) -> Result<Pdn> {
        let pdn = self.create(pdn, &|_| (), |_| ())?;
        self.activate(pdn)
    }

    fn attach(&mut self, mme: IpAddr, pgw: IpAddr) -> Result<Pdn> {
        let pdn = self.subscriber(mme, pgw);
        self.connect(pdn)
    }

    /// Sends an Echo Request. A counter above [`RECOVERY`] says that the peer has restarted.
    fn echo(&mut self, from: IpAddr, recovery: Recovery) -> Result<()> {
        let fill = |out: &mut Builder<'_>| _ = out.put(0, recovery);
        self.peers
            .send(from, Type::ECHO_REQUEST, Teid(0), fill)
            .map(drop)
    }

    /// Stops the gateway. With `cut_at`, the journal ends with the first batch after which the state
    /// uses those variants, as if the gateway had stopped there.
    fn finish(mut self, name: &str, cut_at: &[&str]) -> Result<Fixture> {
        // The gateway has read whatever the peers have sent once it answers this.
        self.peers.ask(MME, Type::ECHO_REQUEST, Teid(0), |out| {
            _ = out.put(0, RECOVERY)
        })?;
        self.recording.stopped_at = UNIX_EPOCH.elapsed()?.as_secs();
        let process = self.peers.process()?;
        process.signal(Signal::SIGTERM)?;
        ensure!(wait_for("the gateway to end", || Ok(process.try_wait()?))?.success());
        let mut journal = fs::read(self.peers.sgw.state_dir().join("journal"))?;
        if !cut_at.is_empty() {
            let mut parsed = Journal::parse(&journal);
            let uses_all = |&frames: &usize| {
                let usage = parsed.usage_after(frames);
                cut_at.iter().all(|variant| usage.contains(variant))
            };
            let frames = (0..=parsed.frames.len()).find(uses_all);
            parsed
                .frames
                .truncate(frames.with_context(|| format!("no state uses {cut_at:?}"))?);
            journal = parsed.to_bytes();
        }
        let (name, recording) = (name.into(), self.recording);
        let mut fixture = Fixture {
            name,
            journal,
            recording,
        };
        let mut peers = replay::prepare(&released_binary(), &fixture.journal)?;
        replay::start_back_then(&mut peers, &fixture)?;
        fixture.recording.outcome = replay::run(&mut peers, &fixture, None)?;
        Ok(fixture)
    }
}

/// Keeps the recorder in working order. `SGW_RECORD_FIXTURES=DIR` also saves what it records.
#[test]
fn the_recorder_covers_the_format_of_the_last_release() -> Result<()> {
    let scenes = [
        gtp::record,
        embedded::record,
        sweeps::restart,
        sweeps::silence,
    ];
    let fixtures = scenes
        .into_iter()
        .map(|scene| scene())
        .collect::<Result<Vec<_>>>()?;
    assert_complete(&fixtures);
    if let Some(dir) = env::var_os("SGW_RECORD_FIXTURES") {
        fixtures
            .iter()
            .try_for_each(|fixture| fixture.write(Path::new(&dir)))?;
    }
    Ok(())
}
