//! The ways in which the simulated MMEs, SGSNs and PGWs can be ill behaved.

/// What the GTP-C peers do that well-behaved ones would not. The default is none of it.
///
/// Nothing here is random: each peer counts its own messages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Misbehaviour {
    /// A peer names one address in its F-TEID, and sends from another: its requests always, and its
    /// responses once the gateway has used that address. The MME also names the PGW by that
    /// address, as DNS might.
    pub two_addresses: bool,
    /// A peer takes 300 ms over every second answer, and 100 ms over the others. So a PGW's answer
    /// can overtake its previous one.
    pub slow_answers: bool,
    /// Every third datagram for a peer is lost, of those that a retransmission can replace.
    pub lost_messages: bool,
    /// A copy of a peer's request arrives behind that peer's next message, like a retransmission
    /// that the network has delayed.
    pub reordered_messages: bool,
    /// The MME leaves a dedicated bearer that the target rejected out of Modify Bearer Request,
    /// instead of listing it to be removed. The PGW lists no bearer in Modify Bearer Response.
    pub bearers_left_out: bool,
}

impl Misbehaviour {
    /// All of it at once, as with `sgw demo --ill-behaved`.
    pub const ALL: Self = Self {
        two_addresses: true,
        slow_answers: true,
        lost_messages: true,
        reordered_messages: true,
        bearers_left_out: true,
    };
}
