//! The tables of Create Session, Modify Bearer and Delete Session, and of a relocation.

use super::{Flag, IeType, MessageType, Row, Rule, Table};

/// Create Session Request for a new PDN connection. See also [`RELOCATION_REQUEST`].
pub static CREATE_SESSION_REQUEST: Table = Table {
    number: "7.2.1-1",
    received: MessageType::CREATE_SESSION_REQUEST,
    sent: MessageType::CREATE_SESSION_REQUEST,
    rows: rows! {
        IMSI 0 Forward "IMSI";
        MSISDN 0 Forward "MSISDN";
        MEI 0 Forward "ME Identity (MEI)";
        ULI 0 Forward "User Location Information (ULI)";
        SERVING_NETWORK 0 Forward "Serving Network";
        RAT_TYPE 0 Rewrite "RAT Type";
        INDICATION 0 Rewrite "Indication Flags";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
        FTEID 1 Drop "PGW S5/S8 Address for Control Plane or PMIP";
        APN 0 Forward "Access Point Name (APN)";
        SELECTION_MODE 0 Forward "Selection Mode";
        PDN_TYPE 0 Forward "PDN Type";
        PAA 0 Forward "PDN Address Allocation (PAA)";
        APN_RESTRICTION 0 Forward "Maximum APN Restriction";
        AMBR 0 Forward "APN-AMBR";
        EBI 0 Drop "Linked EPS Bearer ID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts to be created";
        BEARER_CONTEXT 1 Drop "Bearer Contexts to be removed";
        TRACE_INFORMATION 0 Forward "Trace Information";
        RECOVERY 0 Own "Recovery";
        FQ_CSID 0 Store "MME-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        USER_CSG_INFORMATION 0 Forward "User CSG Information (UCI)";
        CHARGING_CHARACTERISTICS 0 Forward "Charging Characteristics";
        LDN 0 Drop "MME/S4-SGSN LDN";
        LDN 1 Own "SGW LDN";
        SIGNALLING_PRIORITY_INDICATION 0 Forward "Signalling Priority Indication";
        IP_ADDRESS 1 Forward "H(e)NB Local IP Address";
        PORT_NUMBER 1 Forward "H(e)NB UDP Port";
        IP_ADDRESS 2 Store "MME/S4-SGSN Identifier";
        CN_OPERATOR_SELECTION_ENTITY 0 Forward "CN Operator Selection Entity";
        PRESENCE_REPORTING_AREA_INFORMATION 0 Forward "Presence Reporting Area Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        MILLISECOND_TIME_STAMP 0 Forward "Origination Time Stamp";
        INTEGER_NUMBER 0 Forward "Maximum Wait Time";
        F_CONTAINER 0 Forward "NBIFOM Container";
        REMOTE_UE_CONTEXT 0 Drop "Remote UE Context Connected";
        EPCO 0 Forward "Extended PCO (ePCO)";
        SERVING_PLMN_RATE_CONTROL 0 Forward "Serving PLMN Rate Control";
        COUNTER 0 Forward "MO Exception Data Counter";
        MAPPED_UE_USAGE_TYPE 0 Forward "Mapped UE Usage Type";
        ULI 1 Drop "User Location Information for SGW";
        FQDN 0 Own "SGW-U node name";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
        UP_FUNCTION_SELECTION_INDICATION_FLAGS 0 Forward "UP Function Selection Indication Flags";
        APN_RATE_CONTROL_STATUS 0 Forward "APN RATE Control Status";
    },
    flags: flags! {
        Forward: DAF HI PS CRSI CCRSI UIMSI NSI UNACCSI UASI CPOPCI ENBCRSI;
        Forward: FIVE_GS_IWK FIVE_GS_NN26 FIVE_GC_NRI FIVE_GC_NRS RPPCSI PGWCHI PGWRNSI;
        Store: EPCOSI UPIPSI;
        // PT is for the embedded MAG. Without one the request is refused.
        Rewrite: PT;
        Own: PPSI;
        Drop: OI DTF S11TF LTEMPI SRTPI MTEDTA CSRMFI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        BEARER_TFT 0 Drop "TFT";
        FTEID 0 Drop "S1-U eNodeB F-TEID";
        FTEID 1 Drop "S4-U SGSN F-TEID";
        FTEID 2 Own "S5/S8-U SGW F-TEID";
        FTEID 3 Drop "S5/S8-U PGW F-TEID";
        FTEID 4 Drop "S12 RNC F-TEID";
        BEARER_QOS 0 Forward "Bearer Level QoS";
        FTEID 7 Drop "S11-U MME F-TEID";
    },
};

/// Create Session Response.
pub static CREATE_SESSION_RESPONSE: Table = Table {
    number: "7.2.2-1",
    received: MessageType::CREATE_SESSION_RESPONSE,
    sent: MessageType::CREATE_SESSION_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        CHANGE_REPORTING_ACTION 0 Forward "Change Reporting Action";
        CSG_INFORMATION_REPORTING_ACTION 0 Forward "CSG Information Reporting Action";
        HENB_INFORMATION_REPORTING 0 Forward "H(e)NB Information Reporting";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
        FTEID 1 Rewrite "PGW S5/S8 F-TEID for the Control Plane";
        PAA 0 Forward "PDN Address Allocation (PAA)";
        APN_RESTRICTION 0 Forward "APN Restriction";
        AMBR 0 Forward "APN-AMBR";
        EBI 0 Forward "Linked EPS Bearer ID";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts created";
        BEARER_CONTEXT 1 Own "Bearer Contexts marked for removal";
        RECOVERY 0 Own "Recovery";
        FQDN 0 Drop "Charging Gateway Name";
        IP_ADDRESS 0 Drop "Charging Gateway Address";
        FQ_CSID 0 Store "PGW-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        LDN 0 Own "SGW LDN";
        LDN 1 Drop "PGW LDN";
        EPC_TIMER 0 Forward "PGW Back-Off Time";
        INDICATION 0 Rewrite "Indication Flags";
        PRESENCE_REPORTING_AREA_ACTION 0 Forward "Presence Reporting Area Action";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        F_CONTAINER 0 Forward "NBIFOM Container";
        CHARGING_ID 0 Drop "PDN Connection Charging ID";
        EPCO 0 ForwardOnS11 "Extended PCO (ePCO)";
        FQDN 1 ForwardOnS11 "PGW node name";
        SGI_PTP_TUNNEL_ADDRESS 0 Forward "SGi PtP Tunnel Address";
        PGW_CHANGE_INFO 0 ForwardOnS11 "PGW Change Info";
        FQDN 3 ForwardOnS11 "Alternative PGW-C/SMF FQDN";
        IP_ADDRESS 1 ForwardOnS11 "Alternative PGW-C/SMF IP Address";
        UP_SECURITY_POLICY 0 ForwardOnS11 "UP Security Policy";
    },
    flags: flags! {
        Forward: AOPI DTCI;
        ForwardOnS4: TSPCMI;
        Own: AOSI;
        Drop: PPSI PPON NSPUSI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
        FTEID 0 Own "S1-U SGW F-TEID";
        FTEID 1 Own "S4-U SGW F-TEID";
        FTEID 2 Rewrite "S5/S8-U PGW F-TEID";
        FTEID 3 Own "S12 SGW F-TEID";
        BEARER_QOS 0 Forward "Bearer Level QoS";
        CHARGING_ID 0 ForwardOnS4 "Charging Id";
        BEARER_FLAGS 0 ForwardOnS4 "Bearer Flags";
        FTEID 6 Own "S11-U SGW F-TEID";
    },
};

/// Create Session Request that moves a PDN connection here from another SGW or a Gn/Gp SGSN. The
/// PGW gets a Modify Bearer Request, so only the IEs that Table 7.2.7-1 has too go on. Without OI
/// they wait for the MME's Modify Bearer Request, whose own IEs take precedence.
pub static RELOCATION_REQUEST: Table = Table {
    number: "7.2.1-1",
    received: MessageType::CREATE_SESSION_REQUEST,
    sent: MessageType::MODIFY_BEARER_REQUEST,
    rows: rows! {
        IMSI 0 Forward "IMSI";
        MEI 0 Forward "ME Identity (MEI)";
        ULI 0 Forward "User Location Information (ULI)";
        SERVING_NETWORK 0 Forward "Serving Network";
        RAT_TYPE 0 Rewrite "RAT Type";
        INDICATION 0 Rewrite "Indication Flags";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
        // Only a UE that comes from a Gn/Gp SGSN needs it.
        AMBR 0 Forward "APN-AMBR";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts to be created";
        BEARER_CONTEXT 1 Rewrite "Bearer Contexts to be removed";
        RECOVERY 0 Own "Recovery";
        FQ_CSID 0 Store "MME-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        USER_CSG_INFORMATION 0 Forward "User CSG Information (UCI)";
        IP_ADDRESS 1 ForwardAs(0) "H(e)NB Local IP Address";
        PORT_NUMBER 1 ForwardAs(0) "H(e)NB UDP Port";
        IP_ADDRESS 2 Store "MME/S4-SGSN Identifier";
        CN_OPERATOR_SELECTION_ENTITY 0 Forward "CN Operator Selection Entity";
        PRESENCE_REPORTING_AREA_INFORMATION 0 Forward "Presence Reporting Area Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        SERVING_PLMN_RATE_CONTROL 0 Forward "Serving PLMN Rate Control";
        COUNTER 0 Forward "MO Exception Data Counter";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
    },
    flags: flags! {
        Forward: HI CRSI CCRSI NSI UASI ENBCRSI RPPCSI;
        Store: EPCOSI UPIPSI;
    },
    bearer_rows: &[],
};

/// The Modify Bearer Response to a [`RELOCATION_REQUEST`] with OI, which the MME gets as a Create
/// Session Response.
pub static RELOCATION_RESPONSE: Table = Table {
    number: "7.2.8-1",
    received: MessageType::MODIFY_BEARER_RESPONSE,
    sent: MessageType::CREATE_SESSION_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        MSISDN 0 Drop "MSISDN";
        // After a Gn/Gp SGSN the PGW chooses the default bearer.
        EBI 0 Store "Linked EPS Bearer ID";
        APN_RESTRICTION 0 Forward "APN Restriction";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts modified";
        CHANGE_REPORTING_ACTION 0 Forward "Change Reporting Action";
        CSG_INFORMATION_REPORTING_ACTION 0 Forward "CSG Information Reporting Action";
        HENB_INFORMATION_REPORTING 0 Forward "H(e)NB Information Reporting";
        FQDN 0 Drop "Charging Gateway Name";
        IP_ADDRESS 0 Drop "Charging Gateway Address";
        FQ_CSID 0 Store "PGW-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        RECOVERY 0 Own "Recovery";
        LDN 0 Own "SGW LDN";
        LDN 1 Drop "PGW LDN";
        INDICATION 0 Rewrite "Indication Flags";
        PRESENCE_REPORTING_AREA_ACTION 0 Forward "Presence Reporting Area Action";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        CHARGING_ID 0 Drop "PDN Connection Charging ID";
        PGW_CHANGE_INFO 0 ForwardOnS11 "PGW Change Info";
    },
    flags: flags! {
        Forward: AOPI DTCI;
        Own: AOSI;
        Drop: S4AF S6AF PPSI PPON NSPUSI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
        CHARGING_ID 0 ForwardOnS4 "Charging Id";
        BEARER_FLAGS 0 ForwardOnS4 "Bearer Flags";
    },
};

/// Modify Bearer Request. The PGW gets one only if there is a reason to send.
pub static MODIFY_BEARER_REQUEST: Table = Table {
    number: "7.2.7-1",
    received: MessageType::MODIFY_BEARER_REQUEST,
    sent: MessageType::MODIFY_BEARER_REQUEST,
    rows: rows! {
        // A reason to send only if it is not the one that the gateway knows.
        MEI 0 Forward "ME Identity (MEI)";
        ULI 0 ReportIfChanged(Flag::CLII) "User Location Information (ULI)";
        SERVING_NETWORK 0 ReportUnlessIsr "Serving Network";
        // A reason to send if it is not the one that the PGW last heard.
        RAT_TYPE 0 Rewrite "RAT Type";
        INDICATION 0 Rewrite "Indication Flags";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
        AMBR 0 Forward "APN-AMBR";
        DELAY_VALUE 0 Drop "Delay Downlink Packet Notification Request";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts to be modified";
        BEARER_CONTEXT 1 Rewrite "Bearer Contexts to be removed";
        RECOVERY 0 Own "Recovery";
        UE_TIME_ZONE 0 Report "UE Time Zone";
        FQ_CSID 0 Store "MME-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        USER_CSG_INFORMATION 0 Report "User CSG Information (UCI)";
        LDN 0 Drop "MME/S4-SGSN LDN";
        LDN 1 Own "SGW LDN";
        IP_ADDRESS 0 Forward "H(e)NB Local IP Address";
        PORT_NUMBER 0 Forward "H(e)NB UDP Port";
        IP_ADDRESS 2 Store "MME/S4-SGSN Identifier";
        CN_OPERATOR_SELECTION_ENTITY 0 Report "CN Operator Selection Entity";
        PRESENCE_REPORTING_AREA_INFORMATION 0 ReportIfChanged(Flag::CPRAI) "Presence Reporting Area Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        SERVING_PLMN_RATE_CONTROL 0 Report "Serving PLMN Rate Control";
        COUNTER 0 Report "MO Exception Data Counter";
        IMSI 0 Forward "IMSI";
        ULI 1 Drop "User Location Information for SGW";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: flags! {
        Forward: CRSI CCRSI NSI ENBCRSI RPPCSI;
        Report: HI CPSR PCRI UASI;
        // A reason to send if a new MME or SGSN differs from the old one in these (note 18).
        Store: EPCOSI UPIPSI;
        Own: PPSI PPON PPOF;
        // PBIC is a reason to send (note 8).
        Drop: ISRAI DTF CFSI PBIC CLII CPRAI S11TF LTEMPI SRTPI MTEDTA MTEDTN;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        FTEID 0 Drop "S1 eNodeB F-TEID";
        FTEID 1 Own "S5/S8-U SGW F-TEID";
        FTEID 2 Drop "S12 RNC F-TEID";
        FTEID 3 Drop "S4-U SGSN F-TEID";
        FTEID 4 Drop "S11-U MME F-TEID";
    },
};

/// Modify Bearer Response.
pub static MODIFY_BEARER_RESPONSE: Table = Table {
    number: "7.2.8-1",
    received: MessageType::MODIFY_BEARER_RESPONSE,
    sent: MessageType::MODIFY_BEARER_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        MSISDN 0 Drop "MSISDN";
        // After a Gn/Gp SGSN the PGW chooses the default bearer.
        EBI 0 Store "Linked EPS Bearer ID";
        APN_RESTRICTION 0 Forward "APN Restriction";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        BEARER_CONTEXT 0 Rewrite "Bearer Contexts modified";
        BEARER_CONTEXT 1 Own "Bearer Contexts marked for removal";
        CHANGE_REPORTING_ACTION 0 Forward "Change Reporting Action";
        CSG_INFORMATION_REPORTING_ACTION 0 Forward "CSG Information Reporting Action";
        HENB_INFORMATION_REPORTING 0 Forward "H(e)NB Information Reporting";
        FQDN 0 Drop "Charging Gateway Name";
        IP_ADDRESS 0 Drop "Charging Gateway Address";
        // A new MME gets the stored one, also when the PGW is not asked.
        FQ_CSID 0 Store "PGW-FQ-CSID";
        FQ_CSID 1 Own "SGW-FQ-CSID";
        RECOVERY 0 Own "Recovery";
        LDN 0 Own "SGW LDN";
        LDN 1 Drop "PGW LDN";
        INDICATION 0 Rewrite "Indication Flags";
        PRESENCE_REPORTING_AREA_ACTION 0 Forward "Presence Reporting Area Action";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        CHARGING_ID 0 Drop "PDN Connection Charging ID";
        PGW_CHANGE_INFO 0 ForwardOnS11 "PGW Change Info";
    },
    flags: flags! {
        Forward: AOPI;
        Own: AOSI;
        Drop: S4AF S6AF PPSI PPON DTCI NSPUSI;
    },
    bearer_rows: rows! {
        EBI 0 Rewrite "EPS Bearer ID";
        CAUSE 0 Rewrite "Cause";
        FTEID 0 Own "S1-U SGW F-TEID";
        FTEID 1 Own "S12 SGW F-TEID";
        FTEID 2 Own "S4-U SGW F-TEID";
        CHARGING_ID 0 ForwardOnS4 "Charging Id";
        BEARER_FLAGS 0 ForwardOnS4 "Bearer Flags";
        FTEID 3 Own "S11-U SGW F-TEID";
    },
};

/// Delete Session Request. In a detach with ISR the PGW gets the IEs of both nodes' requests, with
/// the more recent location (note 4).
pub static DELETE_SESSION_REQUEST: Table = Table {
    number: "7.2.9.1-1",
    received: MessageType::DELETE_SESSION_REQUEST,
    sent: MessageType::DELETE_SESSION_REQUEST,
    rows: rows! {
        // Forwarded unless it is "ISR deactivation".
        CAUSE 0 Rewrite "Cause";
        EBI 0 Rewrite "Linked EPS Bearer ID";
        ULI 0 Forward "User Location Information (ULI)";
        INDICATION 0 Rewrite "Indication Flags";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        NODE_TYPE 0 Drop "Originating Node";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
        UE_TIME_ZONE 0 Forward "UE Time Zone";
        ULI_TIMESTAMP 0 Forward "ULI Timestamp";
        RAN_NAS_CAUSE 0 Forward "RAN/NAS Release Cause";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "MME/S4-SGSN's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        EPCO 0 Forward "Extended PCO (ePCO)";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: flags! {
        Forward: ROAAI;
        Drop: OI SI;
    },
    bearer_rows: &[],
};

/// Delete Session Response.
pub static DELETE_SESSION_RESPONSE: Table = Table {
    number: "7.2.10.1-1",
    received: MessageType::DELETE_SESSION_RESPONSE,
    sent: MessageType::DELETE_SESSION_RESPONSE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
        RECOVERY 0 Own "Recovery";
        PCO 0 Forward "Protocol Configuration Options (PCO)";
        INDICATION 0 Rewrite "Indication Flags";
        LOAD_CONTROL_INFORMATION 0 Forward "PGW's node level Load Control Information";
        LOAD_CONTROL_INFORMATION 1 Forward "PGW's APN level Load Control Information";
        LOAD_CONTROL_INFORMATION 2 Own "SGW's node level Load Control Information";
        OVERLOAD_CONTROL_INFORMATION 0 Forward "PGW's Overload Control Information";
        OVERLOAD_CONTROL_INFORMATION 1 Own "SGW's Overload Control Information";
        EPCO 0 ForwardOnS11 "Extended PCO (ePCO)";
        APN_RATE_CONTROL_STATUS 0 Forward "APN RATE Control Status";
    },
    flags: flags! {
        Forward: AOPI;
        Own: AOSI;
    },
    bearer_rows: &[],
};
