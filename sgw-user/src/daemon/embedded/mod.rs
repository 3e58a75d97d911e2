//! The settings of the embedded PGW and the MAG, and the MAG's sockets: PMIP towards LMAs, and
//! Diameter towards the PCRF.

mod breakout;
mod diameter;
mod pmip;
mod rules;
mod sections;

use anyhow::{Context as _, Result};
use sgw_control::{
    self,
    embedded::{Input, Output, Pcrf},
};
use tokio::sync::mpsc::Sender;

pub(crate) use self::{breakout::BreakoutSection, sections::PmipSection};

pub(crate) struct EmbeddedSockets {
    pmip: Vec<pmip::Socket>,
    pcrf: Option<diameter::Connection>,
    pcrf_settings: Option<(Pcrf, Sender<Input>)>,
}

impl EmbeddedSockets {
    /// Opens the sockets, and starts the tasks that read them. Call it inside the runtime.
    pub fn open(
        config: &sgw_control::Config,
        datapath: &sgw_datapath::Settings,
        inbox: &Sender<Input>,
    ) -> Result<Self> {
        let settings = &config.anchor.pmip;
        let mut sockets = Vec::new();
        for address in config.s5u.iter().filter(|_| settings.enabled) {
            let opened = pmip::Socket::open(address, datapath, inbox.clone());
            match opened.with_context(|| format!("cannot open the PMIP socket on {address}")) {
                Ok(socket) => sockets.push(socket),
                Err(error) if settings.required => return Err(error),
                // Most networks have no PMIP, so this must not keep GTP from starting.
                Err(error) => tracing::warn!("{error:#}; PMIP sessions will fail"),
            }
        }
        let pcrf = settings.pcrf.as_ref().filter(|_| settings.enabled);
        Ok(Self {
            pmip: sockets,
            pcrf: None,
            pcrf_settings: pcrf.map(|pcrf| (pcrf.clone(), inbox.clone())),
        })
    }

    /// Connects to the PCRF, or for a standby disconnects: the PCRF takes one peer of a name.
    pub fn set_active(&mut self, is_active: bool) {
        let settings = self.pcrf_settings.as_ref().filter(|_| is_active);
        self.pcrf = settings.map(|(pcrf, inbox)| diameter::Connection::start(pcrf, inbox.clone()));
    }

    /// Each PMIP socket, with its address.
    pub fn all(&self) -> impl Iterator<Item = (std::net::IpAddr, socket2::SockRef<'_>)> {
        self.pmip.iter().map(pmip::Socket::with_address)
    }

    /// Never blocks. What cannot be sent is lost, and the controller's timers deal with that.
    pub fn send(&self, output: Output) {
        match output {
            Output::Pmip { to, bytes } => {
                let socket = self.pmip.iter().find(|socket| socket.reaches(to.ip()));
                if let Some(Err(error)) = socket.map(|socket| socket.send(to, &bytes)) {
                    tracing::warn!(peer = %to.ip(), %error, "cannot send to the LMA");
                }
            }
            for_pcrf => {
                if let Some(pcrf) = &self.pcrf {
                    pcrf.send(for_pcrf);
                }
            }
        }
    }
}
