//! A start, step by step. Whatever can fail comes before the programs are attached.

use std::{
    os::fd::AsFd,
    sync::{Arc, Mutex},
};

use anyhow::{Context, Result};
use aya::programs::ProgramFd;
use nix::sys::eventfd::{EfdFlags, EventFd};
use sgw_common::{OpenDatagrams, Policer, SenderPort};
use sgw_tunnel::Change;

use crate::{
    Attachment, Datapath, Events, InterfaceReport, Settings, Shared, Threads, XdpMode,
    admission::Admission,
    attach::Plan,
    breakout::Device,
    channel,
    classifiers::{Classifiers, Table},
    detach,
    guard::IpsecGuard,
    hops::{Exits, NetlinkMonitor},
    identity::{Owner, Record},
    interfaces::Interfaces,
    lock,
    maps::{Mapped, Maps},
    marker::Markers,
    marker::OpenFragments,
    nat::SenderPorts,
    net::{Netlink, Network, Resolver, Watch},
    object::Object,
    observe::Observer,
    paths,
    peers::Peers,
    policers::Policers,
    ports::{Egress, PortMaps, StandbyPorts},
    refusals::Tracepoints,
    restart,
    same_host::Pair,
    slow,
    slow::{SlowPath, Sockets},
    takeover::Takeover,
    tunnels::Tunnels,
};

struct Programs {
    ports: ProgramFd,
    marker: ProgramFd,
    pool: Option<ProgramFd>,
}

pub fn start(
    settings: Settings,
    events: Events,
    state: &mut dyn Iterator<Item = Change>,
) -> Result<Datapath> {
    // From here on no change to the network is missed.
    let watch = Watch::open().context("cannot follow netlink")?;
    let mut resolver = Resolver(Netlink::route()?);
    let mut network = Network::read(&mut resolver.0).context("cannot read the interfaces")?;
    // From here on nothing that XDP punts is lost.
    let mut sockets = Sockets::bind(&settings, &network)?;
    let owner = Owner::new(&settings);
    let mut interfaces = Interfaces::find(&settings, &network, &mut resolver)?;
    let mut same_host = None;
    if settings.same_host_s5u.iter().next().is_some() {
        let pair = Pair::open(&mut resolver.0, &mut network, settings.same_host_s5u)?;
        sockets.open_same_host(&settings, &pair.xdp_side)?;
        (interfaces.ports).retain(|port| port.index != pair.xdp_side.index);
        interfaces.ports.push(pair.xdp_side.clone());
        same_host = Some(pair);
    }
    let mut plan = Plan::new(&network, interfaces, settings.xdp_mode, &owner)?;

    let mut device = None;
    if let Some(breakout) = &settings.breakout {
        let device = device.insert(Device::open(&mut resolver.0, &network, &owner)?);
        plan.notes
            .extend(device.configure(&mut resolver.0, breakout)?);
        sockets.open_breakout(device)?;
    }
    let (mut object, programs) = load(&settings, &plan, device.as_ref())?;
    let mut tracepoints = Tracepoints::load(&mut object);
    let shared = share(settings, events, sockets, &mut object, &plan)?;
    let admission = Admission::new(&mut object, &shared.maps, &shared.settings)?;
    let mut monitor = NetlinkMonitor {
        shared: Arc::clone(&shared),
        resolver,
        watch,
        guard: IpsecGuard::new(object.take("SGW_GUARDED")?),
        standby: StandbyPorts::new(object.take("SGW_STANDBY")?),
        exits: device
            .as_ref()
            .map(|device| exits(device, &mut object))
            .transpose()?,
    };
    monitor.refresh()?;

    let mut tunnels = Tunnels::new(&shared)?;
    let deadlines = object.array("SGW_DEADLINES")?;
    if let Some(lease) = &shared.settings.lease {
        lease.mirror_in(Mapped::new(&deadlines)?);
    }
    let deadlines = Mapped::new(&deadlines)?;
    // The End Markers that a standby's old programs have pending are its partner's business now.
    let previous: Vec<_> = plan.running().filter(|_| shared.may_forward()).collect();
    let mut takeover = Takeover::restore(&previous, &mut tunnels, state);
    restart::resume(&shared, previous.first().copied());
    let mut threads = spawn_threads(&shared, &mut object, &tunnels.markers)?;
    let given_up = write_identity(&shared, &owner);

    let netlink = &mut monitor.resolver.0;
    tracepoints.attach(&mut object, plan.mode);
    takeover.catch_up(&shared);
    plan.attach(netlink, programs.ports.as_fd())?;
    takeover.catch_up(&shared);
    // The gateway forwards now, so what fails from here on is only reported.
    if let Some(pair) = &mut same_host {
        pair.is_provisional = false;
        plan.notes.push(pair.note.clone());
    }
    let mut kept: Vec<_> = plan.links().map(|link| link.index).collect();
    let mut results = Vec::new();
    if let (Some(device), Some(program)) = (&mut device, &programs.pool) {
        results.push(device.attach(netlink, plan.mode, program.as_fd(), &given_up));
        kept.push(device.pool_side.index);
    }
    results.push(detach::remove_all_but(&owner, &kept).map(drop));
    if !kept.is_empty() {
        let program = programs.marker.as_fd();
        results.push(tunnels.markers.open_tap(netlink, plan.mode, program));
        tracepoints.attach(&mut object, plan.mode);
        results.push(tracepoints.check());
        (shared.queues).set_refusals_are_seen(tracepoints.check().is_ok());
    }
    // The mode may have fallen back, and a port that has a program may take redirects now.
    lock(&shared.egress).mode = plan.mode;
    results.push(monitor.refresh());
    results.push(
        threads
            .spawn("sgw-netlink", move || monitor.run())
            .map_err(Into::into),
    );
    takeover.finish(&shared);
    tunnels.flush();

    plan.notes.extend(
        results
            .into_iter()
            .filter_map(Result::err)
            .map(|error| format!("{error:#}")),
    );
    let _ = shared.attachment.set(report(&plan));
    Ok(Datapath {
        tunnels,
        threads,
        _tracepoints: tracepoints,
        deadlines,
        admission,
        breakout_device: device.as_ref().map_or(0, |it| it.kernel_side.index),
    })
}

fn load(settings: &Settings, plan: &Plan, device: Option<&Device>) -> Result<(Object, Programs)> {
    let kernel_index = device.map_or(0, |device| device.kernel_side.index);
    let mut object = Object::load(settings, kernel_index, plan.has_members)?;
    let (ports, pool) = match settings.lease {
        Some(_) => ("sgw_leased", "sgw_pool_leased"),
        None => ("sgw", "sgw_pool"),
    };
    let programs = Programs {
        ports: object.program(ports)?,
        marker: object.program("sgw_marker")?,
        pool: device.map(|_| object.program(pool)).transpose()?,
    };
    Ok((object, programs))
}

fn share(
    settings: Settings,
    events: Events,
    sockets: Sockets,
    object: &mut Object,
    plan: &Plan,
) -> Result<Arc<Shared>> {
    let ports = PortMaps {
        devices: object.take("SGW_PORTS")?,
        ifindexes: object.take("SGW_IFINDEXES")?,
    };
    let tables = Tables {
        maps: object.maps()?,
        sender_ports: SenderPorts(Mapped::new(&object.array("SGW_SENDERS")?)?),
        fragments: OpenFragments(Mapped::new(&object.array("SGW_OPEN")?)?),
        policers: Mapped::new(&object.array("SGW_POLICERS")?)?,
        egress: Egress::new(Some(ports), plan.mode, plan.has_members),
        classifiers: Classifiers {
            classifiers: Table::Bpf(object.take("SGW_CLASSIFIERS")?),
            filters: Table::Bpf(object.take("SGW_FILTERS")?),
        },
    };
    assemble(settings, events, sockets, tables)
}

/// The state that the threads share, with plain memory in place of BPF maps. For the fuzz target.
pub fn share_without_kernel(
    settings: Settings,
    events: Events,
    sockets: Sockets,
) -> Result<Arc<Shared>> {
    let tables = Tables {
        maps: Maps::anonymous(sgw_tunnel::slots(settings.max_bearers) as usize)?,
        sender_ports: SenderPorts(Mapped::anonymous(SenderPort::COUNT as usize)?),
        fragments: OpenFragments(Mapped::anonymous(OpenDatagrams::COUNT as usize)?),
        policers: Mapped::anonymous(settings.policers() as usize)?,
        egress: Egress::new(None, XdpMode::Native, false),
        classifiers: Classifiers {
            classifiers: Table::Memory(Vec::new()),
            filters: Table::Memory(Vec::new()),
        },
    };
    assemble(settings, events, sockets, tables)
}

/// The parts of [`Shared`] that hold BPF maps.
struct Tables {
    maps: Maps,
    sender_ports: SenderPorts,
    fragments: OpenFragments,
    policers: Mapped<Policer>,
    egress: Egress,
    classifiers: Classifiers,
}

fn assemble(
    settings: Settings,
    events: Events,
    sockets: Sockets,
    tables: Tables,
) -> Result<Arc<Shared>> {
    let peers = Peers::new(&settings);
    Ok(Arc::new(Shared {
        policers: Policers::new(settings.bit_rates, tables.policers),
        current: Arc::new(settings.clone()).into(),
        settings,
        maps: tables.maps,
        peers: Mutex::new(peers),
        released: Mutex::default(),
        sender_ports: tables.sender_ports,
        fragments: tables.fragments,
        network: Mutex::default(),
        egress: Mutex::new(tables.egress),
        classifiers: Mutex::new(tables.classifiers),
        sockets,
        slow: slow::Mailbox::new()?,
        queues: Default::default(),
        transmitted: Default::default(),
        events,
        traced: Default::default(),
        attachment: Default::default(),
        tunnel_count: 0.into(),
        slots_used: 0.into(),
        stopping: false.into(),
        stop: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?,
    }))
}

fn exits(device: &Device, object: &mut Object) -> Result<Exits> {
    Ok(Exits {
        map: object.take("SGW_EXITS")?,
        kernel_side: device.kernel_side.clone(),
        pool_side: device.pool_side.index,
    })
}

fn spawn_threads(shared: &Arc<Shared>, object: &mut Object, markers: &Markers) -> Result<Threads> {
    let mut threads = Threads {
        shared: Arc::clone(shared),
        handles: Vec::new(),
    };
    let (error_indications, received) = channel::bounded(paths::MAX_ERROR_INDICATIONS);
    let slow_path = SlowPath::new(Arc::clone(shared), error_indications);
    let downlink = object.take("SGW_DOWNLINK")?;
    threads.spawn("sgw-slow", move || slow_path.run(downlink))?;
    let supervised = Arc::clone(shared);
    threads.spawn("sgw-paths", move || {
        paths::supervise(&supervised, &received)
    })?;
    let observer = Observer::new(Arc::clone(shared), object, markers)?;
    threads.spawn("sgw-observe", move || observer.run())?;
    Ok(threads)
}

/// Marks the maps as this gateway's. Returns the breakout pools that the last start had and
/// this one has not.
fn write_identity(shared: &Shared, owner: &Owner) -> Vec<ipnet::IpNet> {
    let (identity, state_dir) = (owner.identity(), &shared.settings.state_dir);
    shared.maps.meta().identity.set(identity);
    let record = Record::new(&shared.settings, identity.instance);
    let mut given_up = Record::read(state_dir).map_or(Vec::new(), |old| old.pools);
    given_up.retain(|pool| !record.pools.contains(pool));
    // A full disk must not stop a start: the directory's path identifies the programs too.
    if let Err(error) = record.write(state_dir) {
        tracing::warn!(
            "cannot note the datapath in {}: {error:#}",
            state_dir.display()
        );
    }
    given_up
}

fn report(plan: &Plan) -> Attachment {
    let interface = |link: &super::net::Link| InterfaceReport {
        name: link.name.clone(),
        mode: plan.mode,
    };
    Attachment {
        interfaces: plan.links().map(interface).collect(),
        took_over: plan.previous().is_some(),
        slow_path: plan.slow_path(),
        notes: plan.notes.clone(),
    }
}
