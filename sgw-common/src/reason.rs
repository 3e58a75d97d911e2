//! Why a packet was dropped, or punted to the slow path. Each reason is an error, a counter and a
//! line of the manual. Add new ones at the end: the numbers are part of the maps' layout.

macro_rules! reasons {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident, $name:literal, $help:literal;)* }) => {
        $(#[$doc])*
        #[repr(u8)]
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $kind {
            $(#[doc = $help] $variant,)*
        }

        impl $kind {
            /// In the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The label in JSON and metrics.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// One sentence for the operator.
            pub const fn help(self) -> &'static str {
                match self {
                    $(Self::$variant => $help,)*
                }
            }
        }
    };
}

reasons! {
    /// Why a packet was dropped.
    DropReason {
        Truncated, "truncated", "Shorter than its IP, UDP or GTP header says";
        BadIpChecksum, "bad_ip_checksum", "The outer IPv4 header has a wrong checksum";
        BadVersion, "bad_version", "Not GTP version 1, or not keyed GRE";
        BadExtension, "bad_extension", "An extension header is empty or overruns the packet";
        UnsupportedExtension, "unsupported_extension", "An extension header that must be understood is unknown";
        UnknownMessage, "unknown_message", "A GTP-U message of a type that the gateway does not handle";
        UnknownTeid, "unknown_teid", "No tunnel has this TEID";
        StrayEndMarker, "stray_end_marker", "An End Marker for a tunnel that is unknown or does not forward";
        StrayErrorIndication, "stray_error_indication", "An Error Indication that is malformed, or names no path in use";
        NotAllowed, "not_allowed", "The sender is not on the allow-list";
        Discarded, "discarded", "The bearer was rejected in a handover, is suspended, or has no far end yet";
        Loop, "loop", "The tunnel leads back to the gateway again and again";
        NoRoute, "no_route", "There is no route to the peer";
        NoNeighbour, "no_neighbour", "The next hop does not answer ARP or Neighbour Discovery";
        TooManyPeers, "too_many_peers", "The table of user-plane peers is full";
        SendFailed, "send_failed", "The kernel refused to send the packet";
        SlowPathFull, "slow_path_full", "The slow path's queue overflowed, or the kernel found a wrong UDP checksum";
        BufferFull, "buffer_full", "The idle UE has as many packets buffered as it may";
        BufferMemoryFull, "buffer_memory_full", "All buffers together are at their limit";
        BufferExpired, "buffer_expired", "The idle UE did not come back in time";
        BufferDropped, "buffer_dropped", "Paging failed, or the bearer ended, with packets buffered";
        NotIp, "not_ip", "The payload to decapsulate is not a sound IP packet";
        ForgedSource, "forged_source", "Breakout uplink from an address that is not the UE's";
        ProtectedAddress, "protected_address", "Breakout uplink to one of the gateway's GTP addresses";
        UnknownUe, "unknown_ue", "Downlink for an address or GRE key that no session has";
        RewriteFailed, "rewrite_failed", "The driver left no room for the new headers, or the port has gone";
        TxRingFull, "tx_ring_full", "The driver had no room for the frame in its transmit ring";
        TxError, "tx_error", "The driver refused the frame: the port is down, or has no transmit queue for this CPU";
        LateFragment, "late_fragment", "The path of a datagram's first outer fragment has ended, or cannot take this one";
        NotActive, "not_active", "The gateway is the standby of its pair, or its lease has run out";
        RateLimited, "rate_limited", "Over the bearer's MBR, or the APN-AMBR of its PDN connection";
    }
}

reasons! {
    /// Why XDP left a packet to the slow path.
    SlowReason {
        NoRoute, "no_route", "There is no route to the peer";
        Neighbour, "neighbour", "The next hop's MAC address is not known yet";
        Loopback, "loopback", "The peer is on this host, reached over loopback";
        Ipsec, "ipsec", "An IPsec policy covers the peer";
        Device, "device", "The route leaves by a tunnel or another device that XDP cannot send on";
        NoRedirect, "no_redirect", "The port does not take redirected frames";
        TooBig, "too_big", "Over the MTU on the way out";
        MultiBuffer, "multi_buffer", "The port does not take frames of several buffers";
        Checksum, "checksum", "A local sender left a checksum unfinished, which generic mode cannot mend for this port";
        Fragment, "fragment", "An outer fragment that XDP cannot relay as it is, or that came out of order";
        Unusual, "unusual", "Bytes after the GTP message, or a very long chain of extension headers";
        ExtensionHeader, "extension_header", "An extension header that must be understood is unknown";
        Buffering, "buffering", "The UE is idle, or its eNodeB is not known yet";
        KeepingOrder, "keeping_order", "An earlier packet of the tunnel is still on the slow path";
        UnknownTeid, "unknown_teid", "An Error Indication is due";
        PathManagement, "path_management", "Echo, Error Indication or Supported Extension Headers Notification";
        RouterSolicitation, "router_solicitation", "The UE asks for a Router Advertisement";
        Sibling, "sibling", "The next hop is another macvlan or ipvlan on the same port";
        VlanOffload, "vlan_offload", "A port with a generic program has begun to strip VLAN tags; restart the gateway";
    }
}
