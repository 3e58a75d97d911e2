//! The tables of Change Notification, Remote UE Report, Suspend and Resume.

use super::{Flag, IeType, MessageType, Row, Rule, Table};

/// Change Notification Request.
pub static CHANGE_NOTIFICATION_REQUEST: Table = Table {
    number: "7.3.14-1",
    received: MessageType::CHANGE_NOTIFICATION_REQUEST,
    sent: MessageType::CHANGE_NOTIFICATION_REQUEST,
    rows: rows! {
        IMSI 0 Forward "IMSI";
        MEI 0 Forward "ME Identity (MEI)";
        INDICATION 0 Rewrite "Indication Flags";
        // The PGW may ignore it here (note 2), so a change is still reported in Modify Bearer.
        RAT_TYPE 0 Rewrite "RAT Type";
        ULI 0 Forward "User Location Information (ULI)";
        USER_CSG_INFORMATION 0 Forward "User CSG Information (UCI)";
        IP_ADDRESS 0 Drop "PGW S5/S8 GTP-C IP Address";
        EBI 0 Rewrite "Linked EPS Bearer ID";
        PRESENCE_REPORTING_AREA_INFORMATION 0 Forward "Presence Reporting Area Information";
        COUNTER 0 Forward "MO Exception Data Counter";
        SECONDARY_RAT_USAGE_DATA_REPORT 0 ToItsConnection "Secondary RAT Usage Data Report";
        PSCELL_ID 0 Drop "PSCell ID";
    },
    flags: flags! {
        Forward: UIMSI;
    },
    bearer_rows: &[],
};

/// Change Notification Response.
pub static CHANGE_NOTIFICATION_RESPONSE: Table = Table {
    number: "7.3.15-1",
    received: MessageType::CHANGE_NOTIFICATION_RESPONSE,
    sent: MessageType::CHANGE_NOTIFICATION_RESPONSE,
    rows: rows! {
        IMSI 0 Rewrite "IMSI";
        MEI 0 Rewrite "ME Identity (MEI)";
        CAUSE 0 Rewrite "Cause";
        CHANGE_REPORTING_ACTION 0 Forward "Change Reporting Action";
        CSG_INFORMATION_REPORTING_ACTION 0 Forward "CSG Information Reporting Action";
        PRESENCE_REPORTING_AREA_ACTION 0 Forward "Presence Reporting Area Action";
    },
    flags: &[],
    bearer_rows: &[],
};

/// Remote UE Report Notification.
pub static REMOTE_UE_REPORT_NOTIFICATION: Table = Table {
    number: "7.2.26-1",
    received: MessageType::REMOTE_UE_REPORT_NOTIFICATION,
    sent: MessageType::REMOTE_UE_REPORT_NOTIFICATION,
    rows: rows! {
        REMOTE_UE_CONTEXT 0 Forward "Remote UE Context Connected";
        REMOTE_UE_CONTEXT 1 Forward "Remote UE Context Disconnected";
    },
    flags: &[],
    bearer_rows: &[],
};

/// Remote UE Report Acknowledge.
pub static REMOTE_UE_REPORT_ACKNOWLEDGE: Table = Table {
    number: "7.2.27-1",
    received: MessageType::REMOTE_UE_REPORT_ACKNOWLEDGE,
    sent: MessageType::REMOTE_UE_REPORT_ACKNOWLEDGE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
    },
    flags: &[],
    bearer_rows: &[],
};

/// Suspend Notification.
pub static SUSPEND_NOTIFICATION: Table = Table {
    number: "7.4.1-1",
    received: MessageType::SUSPEND_NOTIFICATION,
    sent: MessageType::SUSPEND_NOTIFICATION,
    rows: rows! {
        IMSI 0 Drop "IMSI";
        EBI 0 Drop "Linked EPS Bearer ID";
        NODE_TYPE 0 Drop "Originating Node";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
    },
    flags: &[],
    bearer_rows: &[],
};

/// Suspend Acknowledge.
pub static SUSPEND_ACKNOWLEDGE: Table = Table {
    number: "7.4.2-1",
    received: MessageType::SUSPEND_ACKNOWLEDGE,
    sent: MessageType::SUSPEND_ACKNOWLEDGE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
    },
    flags: &[],
    bearer_rows: &[],
};

/// Resume Notification.
pub static RESUME_NOTIFICATION: Table = Table {
    number: "7.4.3-1",
    received: MessageType::RESUME_NOTIFICATION,
    sent: MessageType::RESUME_NOTIFICATION,
    rows: rows! {
        IMSI 0 Forward "IMSI";
        EBI 0 Drop "Linked EPS Bearer ID";
        NODE_TYPE 0 Drop "Originating Node";
        FTEID 0 Rewrite "Sender F-TEID for Control Plane";
    },
    flags: &[],
    bearer_rows: &[],
};

/// Resume Acknowledge.
pub static RESUME_ACKNOWLEDGE: Table = Table {
    number: "7.4.4-1",
    received: MessageType::RESUME_ACKNOWLEDGE,
    sent: MessageType::RESUME_ACKNOWLEDGE,
    rows: rows! {
        CAUSE 0 Rewrite "Cause";
    },
    flags: &[],
    bearer_rows: &[],
};
