//! The thread that ties the role to the addresses, which keepalived moves.
//!
//! keepalived tracks the file `vrrp-priority`. A gateway without the lease writes a value that
//! puts VRRP in the fault state. The active gateway writes one more than its predecessor did, so
//! it wins even against a host whose gateway froze or died with its value still in the file.

use std::{
    fs::File,
    net::IpAddr,
    os::unix::fs::FileExt,
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};
use sgw_datapath::watchdog;
use tracing::{error, info, warn};

use super::{
    interfaces,
    pair::{Pair, State},
    partner::{self, Contact},
};

const FILE: &str = "vrrp-priority";
const FAULT: i16 = -254;
/// The priority of an active gateway whose partner has withdrawn its own.
pub(super) const LOWEST_PRIORITY: u8 = 1;
/// With the 100 of keepalived's configuration, this stays below the 255 of an address's owner.
pub(super) const HIGHEST_PRIORITY: u8 = 154;

const TICK: Duration = Duration::from_millis(20);
/// While nothing is expected to change, the addresses are read once in this many ticks.
const TICKS_BETWEEN_CHECKS: u32 = 10;
/// How long peers get to learn the addresses' new place, once these have left this host.
const ARP_TIME: Duration = Duration::from_millis(500);
/// An active gateway that has lost its addresses for this long hands the role over.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(1);

/// With `running`, only those of interfaces that have a carrier.
pub(super) fn of_this_host(running: bool) -> Vec<IpAddr> {
    let entries = getifaddrs().into_iter().flatten();
    let entries = entries.filter(|it| !running || it.flags.contains(InterfaceFlags::IFF_RUNNING));
    entries
        .filter_map(|it| interfaces::ip(it.address?))
        .collect()
}

/// Also keeps the threads that greet the partner, and the lease of a lone gateway.
pub(super) fn supervise(pair: &Arc<Pair>) {
    let (mut greeted, mut greeters) = (None::<Contact>, Arc::new(()));
    let (mut written, mut last_had, mut had_lease) = (None, None, false);
    for tick in (0..TICKS_BETWEEN_CHECKS).cycle() {
        watchdog::beat();
        let (partner, is_moving) = pair.read(|state| {
            let is_moving = state.saved.is_active != state.has_addresses;
            (state.saved.partner.clone(), is_moving)
        });
        let place = |it: &Option<Contact>| it.clone().map(|it| (it.node, it.addresses));
        if place(&partner) != place(&greeted) {
            (greeted, greeters) = (partner, Arc::new(()));
            if let Some(partner) = &greeted {
                let wanted = Arc::downgrade(&greeters);
                partner::greet(pair, partner, move || wanted.strong_count() > 0);
            }
        }
        let has_addresses = (tick == 0 || is_moving).then(|| {
            let own = of_this_host(true);
            let is_here = |it: &IpAddr| it.is_loopback() || own.contains(it);
            pair.settings.addresses.iter().all(is_here)
        });
        let is_stalled = !watchdog::stalled().is_empty();
        let priority = pair.update(|state| {
            state.has_addresses = has_addresses.unwrap_or(state.has_addresses);
            state.is_stalled = is_stalled && state.saved.has_standby;
            if state.is_lone() && state.store_fault.is_some() && state.has_lease() {
                state.extend_lease(Instant::now(), pair.settings.lone_lease());
            }
            end_grace(state);
            report_lease(state, &mut had_lease);
            watch_addresses(pair, state, &mut last_had);
            priority(pair, state)
        });
        if let Some(priority) = priority.filter(|&it| Some(it) != written) {
            written = Some(priority).filter(|_| write_priority(pair, priority));
        }
        pair.wake.notify_one();
        thread::sleep(TICK);
    }
    drop(greeters);
}

fn end_grace(state: &mut State) {
    let now = Instant::now();
    if let Some(until) = state.grace_until.as_mut().filter(|_| !state.has_addresses) {
        *until = (*until).min(now + ARP_TIME);
    }
    state.grace_until.take_if(|until| *until <= now);
}

fn report_lease(state: &State, had_lease: &mut bool) {
    let has_lease = state.has_lease();
    match (std::mem::replace(had_lease, has_lease), has_lease) {
        (true, false) if state.saved.is_active => error!(
            "the lease has run out, and the standby may be taking over. This gateway neither \
             answers nor forwards until the store or the standby says otherwise"
        ),
        (false, true) => info!(epoch = state.saved.epoch, "this gateway holds the lease"),
        _ => {}
    }
}

/// keepalived withdraws the addresses when a link fails, and then the standby must get the role.
fn watch_addresses(pair: &Pair, state: &State, last_had: &mut Option<Instant>) {
    if !state.has_lease() || state.has_addresses {
        *last_had = state.has_lease().then(Instant::now);
    } else if state.in_sync
        && last_had
            .take_if(|it| it.elapsed() > ADDRESS_TIMEOUT)
            .is_some()
    {
        warn!("this host has lost the gateway's addresses; handing the role to the standby");
        pair.wants_switchover.store(true, SeqCst);
    }
}

/// `None` leaves the file as it is.
fn priority(pair: &Pair, state: &State) -> Option<i16> {
    // A restart is yet to hear whether it still has the role.
    let is_asking = state.saved.is_active
        && state.saved.epoch > 0
        && state.role_since.elapsed() < pair.settings.store_timeout();
    if state.has_lease() && state.forwards {
        Some(state.saved.priority.into())
    } else {
        (state.grace_until.is_none() && !is_asking).then_some(FAULT)
    }
}

/// Has keepalived give up the addresses, as the last act of a gateway that stops for good.
pub(super) fn withdraw(pair: &Pair) {
    write_priority(pair, FAULT);
}

/// Overwrites the file in place: keepalived never sees it empty, and a full disk does no harm.
fn write_priority(pair: &Pair, priority: i16) -> bool {
    let (path, mut options) = (pair.settings.state_dir.join(FILE), File::options());
    let file = options.write(true).create(true).truncate(false).open(&path);
    let line = format!("{priority:>4}\n");
    let written = file.and_then(|file| file.write_all_at(line.as_bytes(), 0));
    let failed = |error: &_| error!("cannot write {}: {error}", path.display());
    written.inspect_err(failed).is_ok()
}
