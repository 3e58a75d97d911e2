//! S1 and Iu release (7.2.21, 7.2.22). From here on downlink is buffered, and brings paging.

use sgw_wire::gtpv2::{Cause, IeType};

use super::{Outcome, not_found};
use crate::{
    Controller,
    session::{Access, PdnState, Ue},
    transaction::{
        Request,
        sender::{is_from_previous, stated_role},
    },
};

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    ue.pdns.first().ok_or(not_found())?;
    // A node releases only its own kind of access, and none once the UE has left it.
    let role = stated_role(request.ies).unwrap_or(request.origin.role);
    let rabs = request.all(IeType::EBI, 0);
    let is_listed =
        |ebi| rabs.clone().next().is_none() || rabs.clone().any(|rab| rab.decode() == Some(ebi));
    if !is_from_previous(&request.origin, ue) {
        // The UE has been connected since any paging began, so that is over.
        ue.paging = None;
        for pdn in ue.live_pdns_mut() {
            for bearer in pdn
                .bearers
                .iter_mut()
                .filter(|bearer| is_listed(bearer.ebi))
            {
                if bearer.access.node().is_some_and(|node| node.role() == role) {
                    bearer.set_access(Access::Idle);
                }
            }
            if pdn.state == PdnState::Attaching {
                pdn.state = PdnState::Active;
            }
        }
    }
    sgw.answer(request, Cause::REQUEST_ACCEPTED, |_, _| ());

    Ok(())
}
