//! Notes the ports that eNodeBs send from, so that userspace can find a NAT's port for each.

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use sgw_common::{Route, SenderPort};

use crate::{atomic::Word, gtp};

#[map]
static SGW_SENDERS: Array<SenderPort> = Array::with_max_entries(SenderPort::COUNT, BPF_F_MMAPABLE);

/// Whether a packet is uplink from a port other than 2152. The port is in network order, and the
/// tunnel's route is read only if the port differs.
#[inline(always)]
pub fn may_be_translated(port: u16, route: impl FnOnce() -> Route) -> bool {
    port != gtp::PORT.to_be() && !route().has(Route::FROM_CORE)
}

/// `sender` gives the last four bytes of the source address, and the source port. It is called
/// again after the lookup, which spares a plain packet two registers.
#[inline(always)]
pub fn note_port(sender: impl Fn() -> (u32, u16)) {
    let Some(SenderPort(entry)) = SGW_SENDERS.get(SenderPort::index(sender().0)) else {
        return;
    };
    let (address, port) = sender();
    if let Some(new) = SenderPort::updated(entry.read(), address, port) {
        entry.write(new);
    }
}
