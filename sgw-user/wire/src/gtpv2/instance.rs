//! The instances that tell IEs of one type apart within a message (6.1.3), named after their rows
//! in the message's table.
//!
//! Where a table has only one row of a type, its instance is 0, and the code writes a plain `0`.

/// Sender F-TEID for Control Plane, in every message but [`bearer_resource_command`].
pub const SENDER_FTEID: u8 = 0;
/// Linked EPS Bearer ID: the default bearer, which stands for its PDN connection.
pub const LINKED_EBI: u8 = 0;
/// Bearer Contexts, in a message that has one list of them.
pub const BEARER_CONTEXTS: u8 = 0;
/// MME-FQ-CSID, in messages towards a PGW.
pub const MME_FQ_CSID: u8 = 0;
/// PGW-FQ-CSID, in messages towards an MME, except [`delete_pdn_connection_set_request`].
pub const PGW_FQ_CSID: u8 = 0;
/// SGW-FQ-CSID, in either direction.
pub const SGW_FQ_CSID: u8 = 1;

/// Create Session Request (Tables 7.2.1-1 to 7.2.1-4).
pub mod create_session_request {
    /// PGW S5/S8 Address for Control Plane or PMIP.
    pub const PGW_FTEID: u8 = 1;
    /// User Location Information for SGW.
    pub const ULI_FOR_SGW: u8 = 1;
    /// MME/S4-SGSN Identifier.
    pub const NODE_IDENTIFIER: u8 = 2;
    /// Bearer Contexts to be created.
    pub const TO_BE_CREATED: u8 = 0;
    /// Bearer Contexts to be removed.
    pub const TO_BE_REMOVED: u8 = 1;
    /// S1-U eNodeB F-TEID, in a Bearer Context.
    pub const S1U_ENODEB: u8 = 0;
    /// S4-U SGSN F-TEID, in a Bearer Context.
    pub const S4U_SGSN: u8 = 1;
    /// S5/S8-U SGW F-TEID, in a Bearer Context.
    pub const S5U_SGW: u8 = 2;
    /// S5/S8-U PGW F-TEID, in a Bearer Context.
    pub const S5U_PGW: u8 = 3;
    /// S12 RNC F-TEID, in a Bearer Context.
    pub const S12_RNC: u8 = 4;
    /// S11-U MME F-TEID, in a Bearer Context.
    pub const S11U_MME: u8 = 7;
}

/// Create Session Response (Tables 7.2.2-1 to 7.2.2-5).
pub mod create_session_response {
    /// PGW S5/S8 F-TEID for PMIP based interface or for GTP based Control Plane interface.
    pub const PGW_FTEID: u8 = 1;
    /// Bearer Contexts created.
    pub const CREATED: u8 = 0;
    /// Bearer Contexts marked for removal.
    pub const MARKED_FOR_REMOVAL: u8 = 1;
    /// Charging Gateway Name, and Charging Gateway Address.
    pub const CHARGING_GATEWAY: u8 = 0;
    /// S1-U SGW F-TEID, in a Bearer Context.
    pub const S1U_SGW: u8 = 0;
    /// S4-U SGW F-TEID, in a Bearer Context.
    pub const S4U_SGW: u8 = 1;
    /// S5/S8-U PGW F-TEID, in a Bearer Context.
    pub const S5U_PGW: u8 = 2;
    /// S12 SGW F-TEID, in a Bearer Context.
    pub const S12_SGW: u8 = 3;
    /// S11-U SGW F-TEID, in a Bearer Context.
    pub const S11U_SGW: u8 = 6;
}

/// Create Bearer Request (Table 7.2.3-2).
pub mod create_bearer_request {
    /// S1-U SGW F-TEID, in a Bearer Context.
    pub const S1U_SGW: u8 = 0;
    /// S5/S8-U PGW F-TEID, in a Bearer Context.
    pub const S5U_PGW: u8 = 1;
    /// S12 SGW F-TEID, in a Bearer Context.
    pub const S12_SGW: u8 = 2;
    /// S4-U SGW F-TEID, in a Bearer Context.
    pub const S4U_SGW: u8 = 3;
}

/// Create Bearer Response (Table 7.2.4-2).
pub mod create_bearer_response {
    /// S1-U eNodeB F-TEID, in a Bearer Context.
    pub const S1U_ENODEB: u8 = 0;
    /// S1-U SGW F-TEID, in a Bearer Context.
    pub const S1U_SGW: u8 = 1;
    /// S5/S8-U SGW F-TEID, in a Bearer Context.
    pub const S5U_SGW: u8 = 2;
    /// S5/S8-U PGW F-TEID, in a Bearer Context.
    pub const S5U_PGW: u8 = 3;
    /// S12 RNC F-TEID, in a Bearer Context.
    pub const S12_RNC: u8 = 4;
    /// S12 SGW F-TEID, in a Bearer Context.
    pub const S12_SGW: u8 = 5;
    /// S4-U SGSN F-TEID, in a Bearer Context.
    pub const S4U_SGSN: u8 = 6;
    /// S4-U SGW F-TEID, in a Bearer Context.
    pub const S4U_SGW: u8 = 7;
}

/// Bearer Resource Command (Table 7.2.5-1).
pub mod bearer_resource_command {
    /// EPS Bearer ID: the bearer whose resources the UE wants changed.
    pub const EPS_BEARER_ID: u8 = 1;
    /// S4-U SGSN F-TEID.
    pub const S4U_SGSN: u8 = 0;
    /// S12 RNC F-TEID.
    pub const S12_RNC: u8 = 1;
    /// Sender F-TEID for Control Plane, which every other message has at instance 0.
    pub const SENDER_FTEID: u8 = 2;
}

/// Modify Bearer Request (Tables 7.2.7-1 to 7.2.7-4).
pub mod modify_bearer_request {
    /// User Location Information for SGW.
    pub const ULI_FOR_SGW: u8 = 1;
    /// MME/S4-SGSN Identifier.
    pub const NODE_IDENTIFIER: u8 = 2;
    /// Bearer Contexts to be modified.
    pub const TO_BE_MODIFIED: u8 = 0;
    /// Bearer Contexts to be removed.
    pub const TO_BE_REMOVED: u8 = 1;
    /// S1 eNodeB F-TEID, in a Bearer Context.
    pub const S1U_ENODEB: u8 = 0;
    /// S5/S8-U SGW F-TEID, in a Bearer Context.
    pub const S5U_SGW: u8 = 1;
    /// S12 RNC F-TEID, in a Bearer Context.
    pub const S12_RNC: u8 = 2;
    /// S4-U SGSN F-TEID, in a Bearer Context.
    pub const S4U_SGSN: u8 = 3;
    /// S11-U MME F-TEID, in a Bearer Context.
    pub const S11U_MME: u8 = 4;
}

/// Modify Bearer Response (Tables 7.2.8-1 to 7.2.8-5).
pub mod modify_bearer_response {
    /// Bearer Contexts modified.
    pub const MODIFIED: u8 = 0;
    /// Bearer Contexts marked for removal.
    pub const MARKED_FOR_REMOVAL: u8 = 1;
    /// S1-U SGW F-TEID, in a Bearer Context.
    pub const S1U_SGW: u8 = 0;
    /// S12 SGW F-TEID, in a Bearer Context.
    pub const S12_SGW: u8 = 1;
    /// S4-U SGW F-TEID, in a Bearer Context.
    pub const S4U_SGW: u8 = 2;
    /// S11-U SGW F-TEID, in a Bearer Context.
    pub const S11U_SGW: u8 = 3;
}

/// Delete Bearer Request (Table 7.2.9.2-1).
pub mod delete_bearer_request {
    /// EPS Bearer IDs: dedicated bearers. A default bearer is at [`LINKED_EBI`](super::LINKED_EBI).
    pub const EPS_BEARER_IDS: u8 = 1;
    /// Failed Bearer Contexts.
    pub const FAILED_BEARER_CONTEXTS: u8 = 0;
}

/// Update Bearer Response (Table 7.2.16-2).
pub mod update_bearer_response {
    /// S4-U SGSN F-TEID, in a Bearer Context.
    pub const S4U_SGSN: u8 = 0;
    /// S12 RNC F-TEID, in a Bearer Context.
    pub const S12_RNC: u8 = 1;
}

/// Create Indirect Data Forwarding Tunnel Request (Table 7.2.18-2).
pub mod create_forwarding_request {
    /// eNodeB F-TEID for DL data forwarding, in a Bearer Context.
    pub const ENODEB_DL: u8 = 0;
    /// SGW/UPF F-TEID for DL data forwarding, in a Bearer Context.
    pub const SGW_DL: u8 = 1;
    /// SGSN F-TEID for DL data forwarding, in a Bearer Context.
    pub const SGSN_DL: u8 = 2;
    /// RNC F-TEID for DL data forwarding, in a Bearer Context.
    pub const RNC_DL: u8 = 3;
    /// eNodeB F-TEID for UL data forwarding, in a Bearer Context.
    pub const ENODEB_UL: u8 = 4;
    /// SGW F-TEID for UL data forwarding, in a Bearer Context.
    pub const SGW_UL: u8 = 5;
    /// MME F-TEID for DL data forwarding, in a Bearer Context.
    pub const MME_DL: u8 = 6;
}

/// Create Indirect Data Forwarding Tunnel Response (Table 7.2.19-2).
pub mod create_forwarding_response {
    /// S1-U SGW F-TEID for DL data forwarding, in a Bearer Context.
    pub const S1U_SGW_DL: u8 = 0;
    /// S12 SGW F-TEID for DL data forwarding, in a Bearer Context.
    pub const S12_SGW_DL: u8 = 1;
    /// S4-U SGW F-TEID for DL data forwarding, in a Bearer Context.
    pub const S4U_SGW_DL: u8 = 2;
    /// SGW F-TEID for DL data forwarding, in a Bearer Context.
    pub const SGW_DL: u8 = 3;
    /// S1-U SGW F-TEID for UL data forwarding, in a Bearer Context.
    pub const S1U_SGW_UL: u8 = 4;
    /// SGW F-TEID for UL data forwarding, in a Bearer Context.
    pub const SGW_UL: u8 = 5;
}

/// Modify Access Bearers Request (Table 7.2.24-2). Its lists of Bearer Contexts have the
/// instances of [`modify_bearer_request`].
pub mod modify_access_bearers_request {
    /// S1-U eNodeB F-TEID, in a Bearer Context.
    pub const S1U_ENODEB: u8 = 0;
    /// S11-U MME F-TEID, in a Bearer Context.
    pub const S11U_MME: u8 = 1;
}

/// Modify Access Bearers Response (Table 7.2.25-2). Its lists of Bearer Contexts have the
/// instances of [`modify_bearer_response`].
pub mod modify_access_bearers_response {
    /// S1-U SGW F-TEID, in a Bearer Context.
    pub const S1U_SGW: u8 = 0;
    /// S11-U SGW F-TEID, in a Bearer Context.
    pub const S11U_SGW: u8 = 1;
}

/// Delete PDN Connection Set Request (Table 7.9.1-1).
pub mod delete_pdn_connection_set_request {
    /// MME-FQ-CSID.
    pub const MME_FQ_CSID: u8 = 0;
    /// SGW-FQ-CSID.
    pub const SGW_FQ_CSID: u8 = 1;
    /// PGW-FQ-CSID.
    pub const PGW_FQ_CSID: u8 = 2;
}

/// PGW Restart Notification (Table 7.9.5-1).
pub mod pgw_restart_notification {
    /// PGW S5/S8 IP Address for Control Plane or PMIP.
    pub const PGW_ADDRESS: u8 = 0;
    /// SGW S11/S4 IP Address for Control Plane.
    pub const SGW_ADDRESS: u8 = 1;
}

/// Load Control Information, in the messages that an SGW relays towards an MME or SGSN.
pub mod load_control {
    /// PGW's node level Load Control Information.
    pub const PGW_NODE: u8 = 0;
    /// PGW's APN level Load Control Information.
    pub const PGW_APN: u8 = 1;
    /// SGW's node level Load Control Information.
    pub const SGW_NODE: u8 = 2;
    /// The SGW's, in a message that never involves a PGW, such as Downlink Data Notification.
    pub const SGW_ALONE: u8 = 0;
}

/// Overload Control Information.
pub mod overload_control {
    /// MME/S4-SGSN's Overload Control Information, in messages towards a PGW.
    pub const MME: u8 = 0;
    /// PGW's Overload Control Information, in messages towards an MME or SGSN.
    pub const PGW: u8 = 0;
    /// SGW's Overload Control Information, in messages that it relays in either direction.
    pub const SGW: u8 = 1;
    /// The SGW's, in a message that never involves a PGW, such as Downlink Data Notification.
    pub const SGW_ALONE: u8 = 0;
}
