//! The reporting actions that a PGW has asked for and that no response has brought to the MME yet.
//! They wait among a PDN connection's kept IEs.

use sgw_wire::gtpv2::{Ie, IeType, Ies};

use super::Kept;

/// A bound on what a PGW can make us keep for one connection.
const MAX_OCTETS: usize = 2048;

fn is_action(ie: &Ie<'_>) -> bool {
    matches!(
        ie.kind,
        IeType::CHANGE_REPORTING_ACTION
            | IeType::CSG_INFORMATION_REPORTING_ACTION
            | IeType::HENB_INFORMATION_REPORTING
            | IeType::PRESENCE_REPORTING_AREA_ACTION
    )
}

/// Whether one of `ies` controls the same reporting as `action`.
fn is_overruled(action: &Ie<'_>, ies: Ies<'_>) -> bool {
    // Each presence reporting area has an action of its own, and is named in these octets (8.108).
    let is_same_area = |other: &Ie<'_>| {
        action.kind != IeType::PRESENCE_REPORTING_AREA_ACTION
            || other.value.get(1..4) == action.value.get(1..4)
    };
    is_action(action) && (ies.iter()).any(|other| other.kind == action.kind && is_same_area(&other))
}

impl Kept {
    fn has_actions(&self) -> bool {
        self.ies().iter().any(|ie| is_action(&ie))
    }

    /// Keeps the actions in a PGW's message, in place of older ones.
    pub fn keep_actions(&mut self, ies: Ies<'_>) {
        self.forget_actions(ies);
        for action in ies.iter().filter(is_action) {
            if self.0.len() + action.value.len() < MAX_OCTETS {
                self.0 = Self::encode(self.ies().iter().chain([action]));
            }
        }
    }

    /// Drops the actions that a PGW's message replaces on its way to the MME.
    pub fn forget_actions(&mut self, ies: Ies<'_>) {
        if self.has_actions() {
            self.retain(|kept| !is_overruled(kept, ies));
        }
    }

    /// Moves actions to the encoded IEs `taken`, unless those or `present` control the same.
    pub fn take_actions(&mut self, present: Ies<'_>, taken: &mut Vec<u8>) {
        if !self.has_actions() {
            return;
        }
        let earlier = taken.clone();
        let earlier = Ies::parse(&earlier).unwrap_or_default();
        let goes =
            |ie: &Ie<'_>| is_action(ie) && !is_overruled(ie, present) && !is_overruled(ie, earlier);
        (self.ies().iter().filter(goes)).for_each(|action| action.encode(taken));
        self.retain(|ie| !goes(ie));
    }
}
