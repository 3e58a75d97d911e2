//! The numbers of messages, IEs and interfaces. A value that has no name here is kept as it is.

/// Defines a one-octet code with a constant and a name for each known value.
macro_rules! codes {
    ($(#[$doc:meta])* $type:ident { $($constant:ident = $value:literal, $name:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $type(pub u8);

        impl $type {
            $(#[doc = concat!($name, ".")]
            pub const $constant: Self = Self($value);)*

            /// The specification's name for a value that we know.
            pub fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($value => Some($name),)*
                    _ => None,
                }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self.name() {
                    Some(name) => f.pad(name),
                    None => write!(f, "{} {}", stringify!($type), self.0),
                }
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    };
}
pub(crate) use codes;

codes! {
    /// The type of a message (Table 6.1-1).
    MessageType {
        ECHO_REQUEST = 1, "Echo Request";
        ECHO_RESPONSE = 2, "Echo Response";
        VERSION_NOT_SUPPORTED = 3, "Version Not Supported Indication";
        CREATE_SESSION_REQUEST = 32, "Create Session Request";
        CREATE_SESSION_RESPONSE = 33, "Create Session Response";
        MODIFY_BEARER_REQUEST = 34, "Modify Bearer Request";
        MODIFY_BEARER_RESPONSE = 35, "Modify Bearer Response";
        DELETE_SESSION_REQUEST = 36, "Delete Session Request";
        DELETE_SESSION_RESPONSE = 37, "Delete Session Response";
        CHANGE_NOTIFICATION_REQUEST = 38, "Change Notification Request";
        CHANGE_NOTIFICATION_RESPONSE = 39, "Change Notification Response";
        REMOTE_UE_REPORT_NOTIFICATION = 40, "Remote UE Report Notification";
        REMOTE_UE_REPORT_ACKNOWLEDGE = 41, "Remote UE Report Acknowledge";
        MODIFY_BEARER_COMMAND = 64, "Modify Bearer Command";
        MODIFY_BEARER_FAILURE_INDICATION = 65, "Modify Bearer Failure Indication";
        DELETE_BEARER_COMMAND = 66, "Delete Bearer Command";
        DELETE_BEARER_FAILURE_INDICATION = 67, "Delete Bearer Failure Indication";
        BEARER_RESOURCE_COMMAND = 68, "Bearer Resource Command";
        BEARER_RESOURCE_FAILURE_INDICATION = 69, "Bearer Resource Failure Indication";
        DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION = 70, "Downlink Data Notification Failure Indication";
        TRACE_SESSION_ACTIVATION = 71, "Trace Session Activation";
        TRACE_SESSION_DEACTIVATION = 72, "Trace Session Deactivation";
        STOP_PAGING_INDICATION = 73, "Stop Paging Indication";
        CREATE_BEARER_REQUEST = 95, "Create Bearer Request";
        CREATE_BEARER_RESPONSE = 96, "Create Bearer Response";
        UPDATE_BEARER_REQUEST = 97, "Update Bearer Request";
        UPDATE_BEARER_RESPONSE = 98, "Update Bearer Response";
        DELETE_BEARER_REQUEST = 99, "Delete Bearer Request";
        DELETE_BEARER_RESPONSE = 100, "Delete Bearer Response";
        DELETE_PDN_CONNECTION_SET_REQUEST = 101, "Delete PDN Connection Set Request";
        DELETE_PDN_CONNECTION_SET_RESPONSE = 102, "Delete PDN Connection Set Response";
        PGW_DOWNLINK_TRIGGERING_NOTIFICATION = 103, "PGW Downlink Triggering Notification";
        PGW_DOWNLINK_TRIGGERING_ACKNOWLEDGE = 104, "PGW Downlink Triggering Acknowledge";
        IDENTIFICATION_REQUEST = 128, "Identification Request";
        IDENTIFICATION_RESPONSE = 129, "Identification Response";
        CONTEXT_REQUEST = 130, "Context Request";
        CONTEXT_RESPONSE = 131, "Context Response";
        FORWARD_RELOCATION_REQUEST = 133, "Forward Relocation Request";
        FORWARD_RELOCATION_RESPONSE = 134, "Forward Relocation Response";
        FORWARD_RELOCATION_COMPLETE_NOTIFICATION = 135, "Forward Relocation Complete Notification";
        FORWARD_RELOCATION_COMPLETE_ACKNOWLEDGE = 136, "Forward Relocation Complete Acknowledge";
        FORWARD_ACCESS_CONTEXT_NOTIFICATION = 137, "Forward Access Context Notification";
        FORWARD_ACCESS_CONTEXT_ACKNOWLEDGE = 138, "Forward Access Context Acknowledge";
        RELOCATION_CANCEL_REQUEST = 139, "Relocation Cancel Request";
        RELOCATION_CANCEL_RESPONSE = 140, "Relocation Cancel Response";
        DETACH_NOTIFICATION = 149, "Detach Notification";
        DETACH_ACKNOWLEDGE = 150, "Detach Acknowledge";
        ALERT_MME_NOTIFICATION = 153, "Alert MME Notification";
        ALERT_MME_ACKNOWLEDGE = 154, "Alert MME Acknowledge";
        UE_ACTIVITY_NOTIFICATION = 155, "UE Activity Notification";
        UE_ACTIVITY_ACKNOWLEDGE = 156, "UE Activity Acknowledge";
        UE_REGISTRATION_QUERY_REQUEST = 158, "UE Registration Query Request";
        UE_REGISTRATION_QUERY_RESPONSE = 159, "UE Registration Query Response";
        CREATE_FORWARDING_TUNNEL_REQUEST = 160, "Create Forwarding Tunnel Request";
        CREATE_FORWARDING_TUNNEL_RESPONSE = 161, "Create Forwarding Tunnel Response";
        SUSPEND_NOTIFICATION = 162, "Suspend Notification";
        SUSPEND_ACKNOWLEDGE = 163, "Suspend Acknowledge";
        RESUME_NOTIFICATION = 164, "Resume Notification";
        RESUME_ACKNOWLEDGE = 165, "Resume Acknowledge";
        CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST = 166, "Create Indirect Data Forwarding Tunnel Request";
        CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_RESPONSE = 167, "Create Indirect Data Forwarding Tunnel Response";
        DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST = 168, "Delete Indirect Data Forwarding Tunnel Request";
        DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_RESPONSE = 169, "Delete Indirect Data Forwarding Tunnel Response";
        RELEASE_ACCESS_BEARERS_REQUEST = 170, "Release Access Bearers Request";
        RELEASE_ACCESS_BEARERS_RESPONSE = 171, "Release Access Bearers Response";
        DOWNLINK_DATA_NOTIFICATION = 176, "Downlink Data Notification";
        DOWNLINK_DATA_NOTIFICATION_ACKNOWLEDGE = 177, "Downlink Data Notification Acknowledge";
        PGW_RESTART_NOTIFICATION = 179, "PGW Restart Notification";
        PGW_RESTART_NOTIFICATION_ACKNOWLEDGE = 180, "PGW Restart Notification Acknowledge";
        UPDATE_PDN_CONNECTION_SET_REQUEST = 200, "Update PDN Connection Set Request";
        UPDATE_PDN_CONNECTION_SET_RESPONSE = 201, "Update PDN Connection Set Response";
        MODIFY_ACCESS_BEARERS_REQUEST = 211, "Modify Access Bearers Request";
        MODIFY_ACCESS_BEARERS_RESPONSE = 212, "Modify Access Bearers Response";
        MBMS_SESSION_START_REQUEST = 231, "MBMS Session Start Request";
        MBMS_SESSION_START_RESPONSE = 232, "MBMS Session Start Response";
        MBMS_SESSION_UPDATE_REQUEST = 233, "MBMS Session Update Request";
        MBMS_SESSION_UPDATE_RESPONSE = 234, "MBMS Session Update Response";
        MBMS_SESSION_STOP_REQUEST = 235, "MBMS Session Stop Request";
        MBMS_SESSION_STOP_RESPONSE = 236, "MBMS Session Stop Response";
    }
}

impl MessageType {
    /// The response to a request, or the Failure Indication for a command.
    pub fn response(self) -> Option<Self> {
        let answered = matches!(
            self.0,
            1 | 32 | 34 | 36 | 38 | 40 | 64 | 66 | 68 | 95 | 97 | 99 | 101 | 103
        ) || matches!(
            self.0,
            160 | 162 | 164 | 166 | 168 | 170 | 176 | 179 | 200 | 211 )
// Those between MMEs and SGSNs, and those of MBMS.
|| matches!(self.0, 128 | 130 | 133 | 135 | 137 | 139 | 149 | 153 | 155 | 158 | 231 | 233 | 235);
        answered.then(|| Self(self.0 + 1))
    }

    /// Whether this is what [`Self::response`] gives for some message.
    pub fn is_response(self) -> bool {
        Self(self.0.wrapping_sub(1)).response().is_some()
    }

    /// Whether this asks the PGW to start a procedure of its own.
    pub fn is_command(self) -> bool {
        matches!(self.0, 64 | 66 | 68)
    }
}

codes! {
    /// The type of an IE (Table 8.1-1).
    IeType {
        IMSI = 1, "IMSI";
        CAUSE = 2, "Cause";
        RECOVERY = 3, "Recovery";
        APN = 71, "APN";
        AMBR = 72, "AMBR";
        EBI = 73, "EBI";
        IP_ADDRESS = 74, "IP Address";
        MEI = 75, "MEI";
        MSISDN = 76, "MSISDN";
        INDICATION = 77, "Indication";
        PCO = 78, "PCO";
        PAA = 79, "PAA";
        BEARER_QOS = 80, "Bearer QoS";
        FLOW_QOS = 81, "Flow QoS";
        RAT_TYPE = 82, "RAT Type";
        SERVING_NETWORK = 83, "Serving Network";
        BEARER_TFT = 84, "Bearer TFT";
        TAD = 85, "TAD";
        ULI = 86, "ULI";
        FTEID = 87, "F-TEID";
        DELAY_VALUE = 92, "Delay Value";
        BEARER_CONTEXT = 93, "Bearer Context";
        CHARGING_ID = 94, "Charging ID";
        CHARGING_CHARACTERISTICS = 95, "Charging Characteristics";
        TRACE_INFORMATION = 96, "Trace Information";
        BEARER_FLAGS = 97, "Bearer Flags";
        PDN_TYPE = 99, "PDN Type";
        PTI = 100, "PTI";
        PDN_CONNECTION = 109, "PDN Connection";
        UE_TIME_ZONE = 114, "UE Time Zone";
        TRACE_REFERENCE = 115, "Trace Reference";
        F_CONTAINER = 118, "F-Container";
        PORT_NUMBER = 126, "Port Number";
        APN_RESTRICTION = 127, "APN Restriction";
        SELECTION_MODE = 128, "Selection Mode";
        CHANGE_REPORTING_ACTION = 131, "Change Reporting Action";
        FQ_CSID = 132, "FQ-CSID";
        NODE_TYPE = 135, "Node Type";
        FQDN = 136, "FQDN";
        TRANSACTION_IDENTIFIER = 137, "Transaction Identifier";
        USER_CSG_INFORMATION = 145, "User CSG Information";
        CSG_INFORMATION_REPORTING_ACTION = 146, "CSG Information Reporting Action";
        LDN = 151, "LDN";
        NODE_FEATURES = 152, "Node Features";
        THROTTLING = 154, "Throttling";
        ARP = 155, "ARP";
        EPC_TIMER = 156, "EPC Timer";
        SIGNALLING_PRIORITY_INDICATION = 157, "Signalling Priority Indication";
        APCO = 163, "APCO";
        HENB_INFORMATION_REPORTING = 165, "H(e)NB Information Reporting";
        CHANGE_TO_REPORT_FLAGS = 167, "Change to Report Flags";
        ULI_TIMESTAMP = 170, "ULI Timestamp";
        RAN_NAS_CAUSE = 172, "RAN/NAS Cause";
        CN_OPERATOR_SELECTION_ENTITY = 173, "CN Operator Selection Entity";
        NODE_IDENTIFIER = 176, "Node Identifier";
        PRESENCE_REPORTING_AREA_ACTION = 177, "Presence Reporting Area Action";
        PRESENCE_REPORTING_AREA_INFORMATION = 178, "Presence Reporting Area Information";
        OVERLOAD_CONTROL_INFORMATION = 180, "Overload Control Information";
        LOAD_CONTROL_INFORMATION = 181, "Load Control Information";
        METRIC = 182, "Metric";
        SEQUENCE_NUMBER = 183, "Sequence Number";
        PAGING_AND_SERVICE_INFORMATION = 186, "Paging and Service Information";
        INTEGER_NUMBER = 187, "Integer Number";
        MILLISECOND_TIME_STAMP = 188, "Millisecond Time Stamp";
        REMOTE_UE_CONTEXT = 191, "Remote UE Context";
        EPCO = 197, "ePCO";
        SERVING_PLMN_RATE_CONTROL = 198, "Serving PLMN Rate Control";
        COUNTER = 199, "Counter";
        MAPPED_UE_USAGE_TYPE = 200, "Mapped UE Usage Type";
        SECONDARY_RAT_USAGE_DATA_REPORT = 201, "Secondary RAT Usage Data Report";
        UP_FUNCTION_SELECTION_INDICATION_FLAGS = 202, "UP Function Selection Indication Flags";
        MAXIMUM_PACKET_LOSS_RATE = 203, "Maximum Packet Loss Rate";
        APN_RATE_CONTROL_STATUS = 204, "APN Rate Control Status";
        SGI_PTP_TUNNEL_ADDRESS = 213, "SGi PtP Tunnel Address";
        PGW_CHANGE_INFO = 214, "PGW Change Info";
        PSCELL_ID = 217, "PSCell ID";
        UP_SECURITY_POLICY = 218, "UP Security Policy";
        PRIVATE_EXTENSION = 255, "Private Extension";
    }
}

impl IeType {
    /// Whether the value is a list of IEs.
    pub fn is_grouped(self) -> bool {
        matches!(self.0, 93 | 109 | 180 | 181 | 191 | 214)
    }
}

codes! {
    /// The interface and the end of it that an F-TEID names (8.22).
    InterfaceType {
        S1U_ENODEB = 0, "S1-U eNodeB";
        S1U_SGW = 1, "S1-U SGW";
        S12_RNC = 2, "S12 RNC";
        S12_SGW = 3, "S12 SGW";
        S5U_SGW = 4, "S5/S8-U SGW";
        S5U_PGW = 5, "S5/S8-U PGW";
        S5C_SGW = 6, "S5/S8-C SGW";
        S5C_PGW = 7, "S5/S8-C PGW";
        PMIP_SGW = 8, "PMIP SGW";
        PMIP_PGW = 9, "PMIP PGW";
        S11_MME = 10, "S11 MME";
        S11_S4_SGW = 11, "S11/S4 SGW";
        S4U_SGSN = 15, "S4-U SGSN";
        S4U_SGW = 16, "S4-U SGW";
        S4C_SGSN = 17, "S4-C SGSN";
        ENODEB_DL_FORWARDING = 19, "eNodeB DL forwarding";
        ENODEB_UL_FORWARDING = 20, "eNodeB UL forwarding";
        RNC_FORWARDING = 21, "RNC forwarding";
        SGSN_FORWARDING = 22, "SGSN forwarding";
        SGW_DL_FORWARDING = 23, "SGW DL forwarding";
        SGW_UL_FORWARDING = 28, "SGW UL forwarding";
        S11U_MME = 38, "S11-U MME";
        S11U_SGW = 39, "S11-U SGW";
    }
}
