//! What each CPU has redirected lately, so that a frame which the driver refuses can be identified.
//!
//! An XDP program ends before the driver sees its frame. The kernel collects redirected frames in a
//! bulk queue for each device and CPU, and a tracepoint then says only how many the driver took.

use core::sync::atomic::AtomicU64;

/// A ring of the frames that one CPU redirected last. Only that CPU writes it.
#[repr(C)]
pub struct TxLog {
    /// How many frames were ever redirected. The next one goes to this index, modulo the size.
    pub head: AtomicU64,
    /// `head` when a tracepoint last fired for our frames.
    pub seen: AtomicU64,
    /// The driver has taken or refused every frame before this index.
    pub settled: AtomicU64,
    /// How many of the frames from `settled` to `seen` are still in a bulk queue.
    pub queued: AtomicU64,
    /// Not zero once the flush that ends a NAPI poll has begun.
    pub flushing: AtomicU64,
    /// The kernel's address of the device on which those frames arrived.
    pub ingress: AtomicU64,
    /// The search for refused frames keeps its state here, where the verifier does not follow it:
    /// how many frames of the port to pass over, and how many to find.
    pub search: [AtomicU64; 2],
    /// Where the search for a free [`crate::PendingMarker`] goes on.
    pub next_relayed: AtomicU64,
    /// What the driver refused of `packets`, `bytes` and `end_markers` in [`crate::Counters`].
    pub refused: [AtomicU64; 3],
    /// [`TxEntry`] values.
    pub entries: [AtomicU64; Self::SIZE],
}

impl TxLog {
    /// Twice the frames of a NAPI poll.
    pub const SIZE: usize = 128;

    /// The entry of the frame with this index.
    #[inline(always)]
    pub const fn entry(&self, index: u64) -> &AtomicU64 {
        &self.entries[index as usize % Self::SIZE]
    }
}

/// What a redirected frame is.
#[repr(u8)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TxKind {
    /// A user's packet.
    Packet,
    /// The End Marker of a [`crate::PendingMarker`].
    PendingMarker,
    /// Another node's End Marker.
    RelayedMarker,
    /// The driver refused the frame, and that is counted.
    Refused,
    /// The redirect failed, so the frame was in no bulk queue. That is counted.
    NotQueued,
    /// An outer fragment that does not complete its datagram. The one that does is a `Packet`.
    Fragment,
}

/// One redirected frame.
///
/// It is the GTP-U header of a plain G-PDU, with the port and the [`TxKind`] XORed into its two
/// constant bytes. So a plain packet makes its entry with one instruction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TxEntry(pub u64);

impl TxEntry {
    const G_PDU: u64 = 0xff30;

    /// For a G-PDU without optional fields, from the eight bytes of its header as it arrived.
    #[inline(always)]
    pub const fn of_g_pdu(header: u64, port: u32) -> Self {
        Self(header ^ port as u64)
    }

    /// For any frame. See [`TxEntry::length`].
    #[inline(always)]
    pub const fn new(kind: TxKind, port: u32, teid: u32, length: u16) -> Self {
        let header = (teid.to_be() as u64) << 32 | (length.to_be() as u64) << 16 | Self::G_PDU;
        Self::of_g_pdu(header, port | (kind as u32) << 12)
    }

    /// The frame's index into the map of ports.
    #[inline(always)]
    pub const fn port(self) -> u32 {
        (self.0 ^ Self::G_PDU) as u32 & 0xfff
    }

    /// What the frame is.
    #[inline(always)]
    pub const fn kind(self) -> TxKind {
        match (self.0 ^ Self::G_PDU) >> 12 & 15 {
            0 => TxKind::Packet,
            1 => TxKind::PendingMarker,
            2 => TxKind::RelayedMarker,
            3 => TxKind::Refused,
            5 => TxKind::Fragment,
            _ => TxKind::NotQueued,
        }
    }

    /// The local TEID of the frame's tunnel.
    #[inline(always)]
    pub const fn teid(self) -> u32 {
        u32::from_be((self.0 >> 32) as u32)
    }

    /// The length of the user's packet, or for [`TxKind::PendingMarker`] the marker's index.
    #[inline(always)]
    pub const fn length(self) -> u16 {
        u16::from_be((self.0 >> 16) as u16)
    }
}

const _: () = assert!(crate::Hop::PORTS <= 1 << 12);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_made_from_a_header_equals_one_made_from_its_fields() {
        let header = u64::from_le_bytes([0x30, 0xff, 0x05, 0xdc, 0xa1, 0xb2, 0xc3, 0xd4]);
        let entry = TxEntry::of_g_pdu(header, 0xabc);
        assert_eq!(
            entry,
            TxEntry::new(TxKind::Packet, 0xabc, 0xa1b2_c3d4, 1500)
        );
        assert_eq!(
            (entry.kind(), entry.port(), entry.teid(), entry.length()),
            (TxKind::Packet, 0xabc, 0xa1b2_c3d4, 1500)
        );
    }
}
