//! Sessions, tunnels and peers, joined from what the controller and the datapath each know.
//!
//! Listings are taken a page at a time, and signalling goes on between the pages.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Mutex, PoisonError},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sgw_control::{Messages, SessionFilter, SessionReport, Subscriber, TunnelOwner, TunnelRole};
use sgw_datapath::{Traffic, TunnelReport};
use sgw_tunnel::Side;
use sgw_wire::{Teid, gtpv2::Ebi};

use super::server::Reply;
use crate::daemon::signalling::Handle;

const SESSION_PAGE: usize = 256;
const TUNNEL_PAGE: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Session {
    #[serde(flatten)]
    pub report: SessionReport,
    pub tunnels: Vec<Tunnel>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tunnel {
    #[serde(flatten)]
    pub report: TunnelReport,
    /// Our addresses as peers are given them, which with the TEID make our F-TEID.
    pub addresses: Vec<IpAddr>,
    pub role: Option<TunnelRole>,
    pub imsi: Option<String>,
    pub ebi: Option<Ebi>,
    /// `None` if the tunnel forwards nothing.
    pub path: Option<Path>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Path {
    Fast,
    Slow,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Peers {
    pub control_plane: Vec<ControlPlanePeer>,
    pub user_plane: Vec<UserPlanePeer>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ControlPlanePeer {
    #[serde(flatten)]
    pub report: sgw_control::PeerReport,
    #[serde(flatten)]
    pub messages: Messages,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct UserPlanePeer {
    #[serde(flatten)]
    pub report: sgw_datapath::PeerReport,
    pub path: Path,
    #[serde(flatten)]
    pub traffic: Traffic,
}

impl Path {
    fn to(peer: &sgw_datapath::PeerReport) -> Self {
        match peer.slow_reason {
            Some(_) => Self::Slow,
            None => Self::Fast,
        }
    }
}

impl Tunnel {
    fn new(handle: &Handle, report: TunnelReport, owner: Option<TunnelOwner>) -> Self {
        let addresses = match report.from {
            Side::Access => handle.config.control.advertised().s1u,
            Side::Core => handle.config.control.advertised().s5u,
        };
        let same_host = handle.config.datapath.same_host_s5u.iter();
        let same_host = same_host.filter(|_| report.from == Side::Core);
        Self {
            addresses: same_host.chain(addresses.iter()).collect(),
            path: report.peer.as_ref().map(Path::to),
            role: owner.as_ref().map(|owner| owner.role),
            ebi: owner.as_ref().and_then(|owner| owner.ebi),
            imsi: owner.and_then(|owner| owner.imsi),
            report,
        }
    }

    /// Adds to each tunnel the subscriber and bearer that own it.
    pub(super) fn of(handle: &Handle, reports: Vec<TunnelReport>) -> Result<Vec<Self>> {
        let teids: Vec<Teid> = reports.iter().map(|report| report.teid).collect();
        let owners: Vec<_> = handle.call(move |gateway| {
            let owner = |teid| gateway.controller.tunnel_owner(teid);
            teids.into_iter().map(owner).collect()
        })?;
        let join = |(report, owner)| Self::new(handle, report, owner);
        Ok(reports.into_iter().zip(owners).map(join).collect())
    }
}

impl Session {
    fn new(handle: &Handle, report: SessionReport) -> Self {
        let of_bearers = report.bearers.iter().flat_map(|bearer| {
            [
                (bearer.s1u_teid, TunnelRole::Uplink, bearer.ebi),
                (bearer.s5u_teid, TunnelRole::Downlink, bearer.ebi),
            ]
        });
        let forwarding = report.forwarding.iter();
        let forwarding = forwarding.map(|it| (it.teid, TunnelRole::Forwarding, it.ebi));
        let tunnel = |(teid, role, ebi)| {
            let (imsi, ebi) = (report.imsi.clone(), Some(ebi));
            let owner = Some(TunnelOwner { role, imsi, ebi });
            Some(Tunnel::new(handle, handle.inspector.tunnel(teid)?, owner))
        };
        let tunnels = of_bearers.chain(forwarding).filter_map(tunnel).collect();
        Self { report, tunnels }
    }
}

pub(super) fn sessions(handle: &Handle, filter: &SessionFilter, to: &mut Reply<'_>) -> Result<()> {
    let mut next = Some(0);
    while let Some(cursor) = next {
        let filter = filter.clone();
        let page;
        (page, next) = handle.call(move |gateway| {
            (gateway.controller).find_sessions(&filter, cursor, SESSION_PAGE)
        })?;
        for report in page {
            to.item(&Session::new(handle, report))?;
        }
    }
    Ok(())
}

pub(super) fn tunnels(handle: &Handle, of: Option<Subscriber>, to: &mut Reply<'_>) -> Result<()> {
    let inspector = &handle.inspector;
    let mut reports: Box<dyn Iterator<Item = TunnelReport>> = match of {
        Some(subscriber) => {
            let teids = handle.call(move |gateway| gateway.controller.tunnels_of(subscriber))?;
            Box::new(teids.into_iter().filter_map(|teid| inspector.tunnel(teid)))
        }
        None => Box::new(inspector.tunnels()),
    };
    loop {
        let page = Tunnel::of(handle, reports.by_ref().take(TUNNEL_PAGE).collect())?;
        page.iter().try_for_each(|tunnel| to.item(tunnel))?;
        if page.len() < TUNNEL_PAGE {
            return Ok(());
        }
    }
}

pub(super) fn peers(handle: &Handle) -> Result<Peers> {
    let control_plane = handle.call(|gateway| {
        let with_messages = |report: sgw_control::PeerReport| ControlPlanePeer {
            messages: gateway.controller.messages(report.address),
            report,
        };
        (gateway.controller.peers().into_iter().map(with_messages)).collect()
    })?;
    let traffic = traffic(handle)?;
    let mut user_plane = handle.inspector.peers();
    user_plane.sort_by_key(|peer| (peer.side, peer.address));
    let with_path = |report: sgw_datapath::PeerReport| UserPlanePeer {
        path: Path::to(&report),
        traffic: (traffic.get(&(report.address, report.side)).copied()).unwrap_or_default(),
        report,
    };
    Ok(Peers {
        control_plane,
        user_plane: user_plane.into_iter().map(with_path).collect(),
    })
}

fn traffic(handle: &Handle) -> Result<HashMap<(IpAddr, Side), Traffic>> {
    /// The datapath has room for one sum at a time.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let mut is_first = true;
    loop {
        match handle.call(move |gateway| gateway.datapath.sum_traffic(is_first))? {
            Some(totals) => return Ok(totals.into_iter().collect()),
            None => is_first = false,
        }
    }
}
