//! The tables of the bearer procedures that a PGW starts, and of the commands that ask it to.

use super::{Flag, IeType, MessageType, Row, Rule, Table};

/// Create Bearer Request.
pub static CREATE_BEARER_REQUEST: Table = Table {
    number: "7.2.3-1",
    received: MessageType::CREATE_BEARER_REQUEST,
    sent: MessageType::CREATE_BEARER_REQUEST,
    rows: rows! {
        PTI 0 Forward "Procedure Transaction Id (PTI)";
        EBI 0 Forward "Linked EPS Bearer ID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        FQ_CSID 0 Store "PGW-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        CHANGE_REPORTING_ACTION 0 Forward "Change Reporting Action";
        CSG_INFORMATION_REPORTING_ACTION 0 Forward "CSG Information Reporting Action";
        HENB_INFORMATION_REPORTING 0 Forward "H(e)NB Information Reporting";
        PRESENCE_REPORTING_AREA_ACTION 0 Forward "Presence Reporting Area Action";
        INDICATION 0 Rewrite "Indication Flags";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        F_CONTAINER 0 Forward "NBIFOM Container";
        PGW_CHANGE_INFO 0 ForwardOnS11 "PGW Change Info";
    },
    flags: flags! {
        Forward: AOPI EEVRSI;
        Own: AOSI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        BEARER_TFT 0 Forward "TFT";
        FTEID 0 Own "S1-U SGW F-TEID";
        FTEID 1 Rewrite "S5/S8-U PGW F-TEID";
        FTEID 2 Own "S12 SGW F-TEID";
        FTEID 3 Own "S4-U SGW F-TEID";
        BEARER_QOS 0 Forward "Bearer Level QoS";
        CHARGING_ID 0 ForwardOnS4 "Charging Id";
        BEARER_FLAGS 0 Forward "Bearer Flags";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        EPCO 0 ForwardOnS11 "Extended PCO (ePCO)";
        MAXIMUM_PACKET_LOSS_RATE 0 ForwardOnS11 "Maximum Packet Loss Rate";
    },
};

/// Create Bearer Response.
pub static CREATE_BEARER_RESPONSE: Table = Table {
    number: "7.2.4-1",
    received: MessageType::CREATE_BEARER_RESPONSE,
    sent: MessageType::CREATE_BEARER_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        RECOVERY 0 Own "Recovery";
        FQ_CSID 0 Store "MME-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        ULI 0 Forward "User Location Information (ULI)";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        PRESENCE_REPORTING_AREA_INFORMATION 0 Forward "Presence Reporting Area Information";
        IP_ADDRESS 0 Store "MME/S4-SGSN Identifier";
        F_CONTAINER 0 Forward "NBIFOM Container";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: &[],
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
        FTEID 0 Drop "S1-U eNodeB F-TEID";
        FTEID 1 Drop "S1-U SGW F-TEID";
        FTEID 2 Own "S5/S8-U SGW F-TEID";
        FTEID 3 Rewrite "S5/S8-U PGW F-TEID";
        FTEID 4 Drop "S12 RNC F-TEID";
        FTEID 5 Drop "S12 SGW F-TEID";
        FTEID 6 Drop "S4-U SGSN F-TEID";
        FTEID 7 Drop "S4-U SGW F-TEID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        RAN_NAS_CAUSE 0 Forward "RAN/NAS Cause";
        EPCO 0 Forward "Extended PCO (ePCO)";
    },
};

/// Update Bearer Request.
pub static UPDATE_BEARER_REQUEST: Table = Table {
    number: "7.2.15-1",
    received: MessageType::UPDATE_BEARER_REQUEST,
    sent: MessageType::UPDATE_BEARER_REQUEST,
    rows: rows! {
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        PTI 0 Forward "Procedure Transaction Id (PTI)";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        AMBR 0 Forward "APN-AMBR";
        CHANGE_REPORTING_ACTION 0 Forward "Change Reporting Action";
        CSG_INFORMATION_REPORTING_ACTION 0 Forward "CSG Information Reporting Action";
        HENB_INFORMATION_REPORTING 0 Forward "H(e)NB Information Reporting";
        INDICATION 0 Rewrite "Indication Flags";
        FQ_CSID 0 Store "PGW-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        PRESENCE_REPORTING_AREA_ACTION 0 Forward "Presence Reporting Area Action";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        F_CONTAINER 0 Forward "NBIFOM Container";
        PGW_CHANGE_INFO 0 ForwardOnS11 "PGW Change Info";
    },
    flags: flags! {
        Forward: RETLOC AOPI;
        Own: AOSI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        BEARER_TFT 0 Forward "TFT";
        BEARER_QOS 0 Forward "Bearer Level QoS";
        BEARER_FLAGS 0 Forward "Bearer Flags";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        EPCO 0 ForwardOnS11 "Extended PCO (ePCO)";
        MAXIMUM_PACKET_LOSS_RATE 0 ForwardOnS11 "Maximum Packet Loss Rate";
    },
};

/// Update Bearer Response.
pub static UPDATE_BEARER_RESPONSE: Table = Table {
    number: "7.2.16-1",
    received: MessageType::UPDATE_BEARER_RESPONSE,
    sent: MessageType::UPDATE_BEARER_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        RECOVERY 0 Own "Recovery";
        FQ_CSID 0 Store "MME-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        INDICATION 0 Rewrite "Indication Flags";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        ULI 0 Forward "User Location Information (ULI)";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        PRESENCE_REPORTING_AREA_INFORMATION 0 Forward "Presence Reporting Area Information";
        IP_ADDRESS 0 Store "MME/S4-SGSN Identifier";
        F_CONTAINER 0 Forward "NBIFOM Container";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: flags! {
        Drop: DTF;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
        FTEID 0 Drop "S4-U SGSN F-TEID";
        FTEID 1 Drop "S12 RNC F-TEID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        RAN_NAS_CAUSE 0 Forward "RAN/NAS Cause";
        EPCO 0 Forward "Extended PCO (ePCO)";
    },
};

/// Delete Bearer Request.
pub static DELETE_BEARER_REQUEST: Table = Table {
    number: "7.2.9.2-1",
    received: MessageType::DELETE_BEARER_REQUEST,
    sent: MessageType::DELETE_BEARER_REQUEST,
    rows: rows! {
        EBI 0 Rewrite "Linked EPS Bearer ID";
        EBI 1 Rewrite "EPS Bearer IDs";
        BEARER_CONTEXT 0 Forward "Failed Bearer Contexts";
        PTI 0 Forward "Procedure Transaction Id (PTI)";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        FQ_CSID 0 Store "PGW-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        CAUSE 0 Forward "Cause";
        INDICATION 0 Rewrite "Indication Flags";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        F_CONTAINER 0 Forward "NBIFOM Container";
        APN_RATE_CONTROL_STATUS 0 Forward "APN RATE Control Status";
        EPCO 0 ForwardOnS11 "Extended PCO (ePCO)";
        PGW_CHANGE_INFO 0 ForwardOnS11 "PGW Change Info";
    },
    flags: flags! {
        Forward: AOPI;
        Own: AOSI;
    },
    bearer_rows: &[],
};

/// Delete Bearer Response. With ISR the PGW gets the more recent of the two locations (note 1).
pub static DELETE_BEARER_RESPONSE: Table = Table {
    number: "7.2.10.2-1",
    received: MessageType::DELETE_BEARER_RESPONSE,
    sent: MessageType::DELETE_BEARER_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        EBI 0 Rewrite "Linked EPS Bearer ID";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        RECOVERY 0 Own "Recovery";
        FQ_CSID 0 Store "MME-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        ULI 0 Forward "User Location Information (ULI)";
        ULI_TIMESTAMP 0 Forward "ULI Timestamp";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        IP_ADDRESS 0 Store "MME/S4-SGSN Identifier";
        F_CONTAINER 0 Forward "NBIFOM Container";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: &[],
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        RAN_NAS_CAUSE 0 Forward "RAN/NAS Cause";
        EPCO 0 Forward "Extended PCO (ePCO)";
    },
};

/// Bearer Resource Command.
pub static BEARER_RESOURCE_COMMAND: Table = Table {
    number: "7.2.5-1",
    received: MessageType::BEARER_RESOURCE_COMMAND,
    sent: MessageType::BEARER_RESOURCE_COMMAND,
    rows: rows! {
        EBI 0 Forward "Linked EPS Bearer ID";
        PTI 0 Forward "Procedure Transaction Id (PTI)";
        FLOW_QOS 0 Forward "Flow Quality of Service";
        TAD 0 Forward "Traffic Aggregate Description (TAD)";
        RAT_TYPE 0 Rewrite "RAT Type";
        SERVING_NETWORK 0 Forward "Serving Network";
        ULI 0 Forward "User Location Information (ULI)";
        EBI 1 Forward "EPS Bearer ID";
        INDICATION 0 Rewrite "Indication Flags";
        FTEID 0 Drop "S4-U SGSN F-TEID";
        FTEID 1 Drop "S12 RNC F-TEID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        SIGNALLING_PRIORITY_INDICATION 0 Forward "Signalling Priority Indication";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        F_CONTAINER 0 Forward "NBIFOM Container";
        EPCO 0 Forward "Extended PCO (ePCO)";
        FTEID 2 Own "Sender F-TEID for Control Plane";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: flags! {
        Forward: CRSI;
        Drop: DTF;
    },
    bearer_rows: &[],
};

/// Bearer Resource Failure Indication.
pub static BEARER_RESOURCE_FAILURE_INDICATION: Table = Table {
    number: "7.2.6-1",
    received: MessageType::BEARER_RESOURCE_FAILURE_INDICATION,
    sent: MessageType::BEARER_RESOURCE_FAILURE_INDICATION,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        EBI 0 Rewrite "Linked EPS Bearer ID";
        PTI 0 Rewrite "Procedure Transaction Id (PTI)";
        INDICATION 0 Rewrite "Indication Flags";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        RECOVERY 0 Own "Recovery";
        F_CONTAINER 0 Forward "NBIFOM Container";
    },
    flags: flags! {
        Forward: AOPI;
        Own: AOSI;
    },
    bearer_rows: &[],
};

/// Modify Bearer Command.
pub static MODIFY_BEARER_COMMAND: Table = Table {
    number: "7.2.14.1-1",
    received: MessageType::MODIFY_BEARER_COMMAND,
    sent: MessageType::MODIFY_BEARER_COMMAND,
    rows: rows! {
        AMBR 0 Forward "APN-AMBR";
        BEARER_CONTEXT 0 Rewrite "Bearer Context";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
    },
    flags: &[],
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        BEARER_QOS 0 Forward "Bearer Level QoS";
    },
};

/// Modify Bearer Failure Indication.
pub static MODIFY_BEARER_FAILURE_INDICATION: Table = Table {
    number: "7.2.14.2-1",
    received: MessageType::MODIFY_BEARER_FAILURE_INDICATION,
    sent: MessageType::MODIFY_BEARER_FAILURE_INDICATION,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        RECOVERY 0 Own "Recovery";
        INDICATION 0 Rewrite "Indication Flags";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
    },
    flags: flags! {
        Forward: AOPI;
        Own: AOSI;
    },
    bearer_rows: &[],
};

/// Delete Bearer Command.
pub static DELETE_BEARER_COMMAND: Table = Table {
    number: "7.2.17.1-1",
    received: MessageType::DELETE_BEARER_COMMAND,
    sent: MessageType::DELETE_BEARER_COMMAND,
    rows: rows! {
        // Each goes to the PGW of its own PDN connection.
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        ULI 0 Forward "User Location Information (ULI)";
        ULI_TIMESTAMP 0 Forward "ULI Timestamp";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: &[],
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        BEARER_FLAGS 0 Forward "Bearer Flags";
        RAN_NAS_CAUSE 0 Forward "RAN/NAS Release Cause";
    },
};

/// Delete Bearer Failure Indication.
pub static DELETE_BEARER_FAILURE_INDICATION: Table = Table {
    number: "7.2.17.2-1",
    received: MessageType::DELETE_BEARER_FAILURE_INDICATION,
    sent: MessageType::DELETE_BEARER_FAILURE_INDICATION,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts";
        RECOVERY 0 Own "Recovery";
        INDICATION 0 Rewrite "Indication Flags";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
    },
    flags: flags! {
        Forward: AOPI;
        Own: AOSI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
    },
};
