//! The size and offsets of every type that XDP and userspace share through a map. They are checked
//! at compile time, for the host and for BPF alike.
//!
//! A start reads the maps of the programs that it replaces, which an older binary may have loaded.
//! So a change to a type of the first group needs a new [`LAYOUT`].
#![allow(deprecated, reason = "released field names")]

use core::mem::offset_of;

use crate::{load, *};

/// Asserts `Type: size { field: offset, .. }`, in bytes.
macro_rules! assert_layout {
    ($($type:ty: $size:literal { $($field:tt: $offset:literal),* $(,)? })*) => {$(
        const _: () = assert!(size_of::<$type>() == $size);
        $(const _: () = assert!(offset_of!($type, $field) == $offset);)*
    )*};
}

// What a takeover reads from the old maps.
const _: () = assert!(LAYOUT == 2);
assert_layout! {
    Meta: 294992 {
        identity: 0, alive_until: 32, caught_up: 40, detour_until: 48, owed: 32816,
        slow_path_thread: 294960, epoch_shift: 294968, restart_counter: 294976,
        classifier_changes: 294984,
    }
    PendingMarker: 16 { route: 0, teid: 8 }
    Slot: 32 { route: 0, tag: 8, packets: 16, bytes: 24 }
    Peer: 128 {
        hops: 0, source: 64, address: 80, pair: 96, sum: 104, v6: 108, active: 112, udp_ports: 120,
    }
    UdpPorts: 8 {}
    Hop: 32 {
        macs: 0, port: 12, tags: 16, mtu: 24, plain_mtu: 26, tag_count: 28, flags: 29,
        slow_reason: 30,
    }
    Address: 16 { high: 0, low: 8 }
    Counters: 512 {
        packets: 0, bytes: 8, carrier: 16, alone: 24, end_markers: 32, allowance_until: 40,
        allowance: 48, error_indications_sent: 56, error_indications_received: 64, drops: 72,
        passed_up: 328,
    }
    CpuState: 1664 {
        counters: 0, tx: 512, end_marker_retries: 1632, end_markers_abandoned: 1640, rules: 1648,
    }
    TxLog: 1120 {
        head: 0, seen: 8, settled: 16, queued: 24, flushing: 32, ingress: 40, search: 48,
        next_relayed: 64, refused: 72, entries: 96,
    }
}

// The same in every layout: a gateway recognises its programs by it.
assert_layout! {
    Identity: 32 { layout: 0, instance: 8, directory: 16, addresses: 24 }
}

// What each start fills anew.
assert_layout! {
    Config: 184 {
        features: 0, slot_mask: 4, v4: 8, own: 16, protected: 80, unknown_teid_rate: 144,
        kernel_index: 148, same_host: 152,
    }
    SenderPort: 8 {}
    Policer: 16 { rate: 0, bucket: 8 }
    OpenDatagrams: 16 {}
    Selector: 16 {}
    Classifier: 12 { pdn: 0, default: 4, filtered: 8 }
    Filters: 768 { 0: 0 }
    Filter: 48 {
        source: 0, source_mask: 16, source_ports: 32, destination_ports: 36, protocol: 40,
        protocol_mask: 41, tos: 42, tos_mask: 43, teid: 44,
    }
    Copied: 16 { time: 0, teid: 8, outbound: 12, tos: 14 }
}

// The benchmark's traffic generator.
assert_layout! {
    load::Target: 8 { key: 0, expected: 4 }
    load::Path: 16 { marked_at: 0, open: 8 }
    load::Lane: 512 {
        received: 0, misdelivered: 8, sent: 16, limit: 24, cursor: 32, first: 36, end: 40, port: 44,
        late: 48, wanted: 56, enbs: 68, templates: 80, lengths: 464, fragments: 476,
    }
}
