//! The IE tables of TS 29.274 V17.7.0, with what the gateway does with each row.
//!
//! The relay and its tests both read this data. Rows are in the specification's order and have its
//! names, some shortened. Left out are the rows that exist only on S2a, S2b, S3 and S16, and the Private Extension,
//! which every message relays.
//!
//! | An IE that has no row | Is |
//! |---|---|
//! | of a type that the table has at another instance | dropped (7.7.9) |
//! | of a type that describes one hop: Cause, Recovery, F-TEID, LDN and the like | dropped |
//! | of any other type, such as one of a later release | forwarded |
//!
//! An Indication flag that has no row is dropped (8.12), unless its bit is still spare.

/// Writes rows as `TYPE instance rule "name";`.
macro_rules! rows {
    ($($kind:ident $instance:literal $rule:ident $(($argument:expr))? $name:literal;)*) => {
        &[$(Row {
            name: $name,
            kind: IeType::$kind,
            instance: $instance,
            rule: Rule::$rule$(($argument))?,
        }),*]
    };
}

/// Writes Indication flags as `rule: FLAG FLAG;`.
macro_rules! flags {
    ($($rule:ident: $($flag:ident)*;)*) => {
        &[$($((Flag::$flag, Rule::$rule),)*)*]
    };
}

mod bearer;
mod notification;
mod session;

pub use bearer::*;
pub use notification::*;
pub use session::*;
use sgw_wire::gtpv2::{Flag, Ie, IeType, MessageType};

/// What the gateway does with an IE or an Indication flag that it receives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// Passes it on unchanged.
    Forward,
    /// Passes it on to an MME, but not to an SGSN.
    ForwardOnS11,
    /// Passes it on to an SGSN, but not to an MME.
    ForwardOnS4,
    /// Passes it on at this instance.
    ForwardAs(u8),
    /// Passes it on, and stores it with the PDN connection for later messages. An FQ-CSID never
    /// goes to an SGSN.
    Store,
    /// Passes it on, and sends the PGW a Modify Bearer Request for its sake.
    Report,
    /// Like `Report` without ISR. With ISR it is passed on only if this flag is set or the RAT has
    /// changed.
    ReportIfChanged(Flag),
    /// Like `Report` without ISR. With ISR a Service Request has it anyway, so it is a reason to
    /// send only when it comes from a new MME or SGSN.
    ReportUnlessIsr,
    /// A usage report: goes only to the PGW of the bearer that it names, and only with IRPGW set.
    /// In a Modify Bearer Request it is a reason to send.
    ToItsConnection,
    /// The procedure writes the value for the next hop, if there is one, from what it has received.
    Rewrite,
    /// Describes the gateway itself. What a peer sends in this place is dropped.
    Own,
    /// Ends at the gateway, which may act on it.
    Drop,
}

/// One row of a table.
#[derive(Debug)]
pub struct Row {
    /// The first column.
    pub name: &'static str,
    /// The column "IE Type".
    pub kind: IeType,
    /// The column "Ins.".
    pub instance: u8,
    /// What becomes of the IE.
    pub rule: Rule,
}

/// How one message crosses the gateway.
#[derive(Debug)]
pub struct Table {
    /// The table's number in the specification.
    pub number: &'static str,
    /// The message that the rows are of.
    pub received: MessageType,
    /// The message into which they are relayed. It is another only in a relocation.
    pub sent: MessageType,
    /// The message's own IEs.
    pub rows: &'static [Row],
    /// The applicable Indication flags.
    pub flags: &'static [(Flag, Rule)],
    /// The IEs of its Bearer Contexts.
    pub bearer_rows: &'static [Row],
}

/// Every message that the gateway relays.
pub static ALL: [&Table; 28] = [
    &CREATE_SESSION_REQUEST,
    &CREATE_SESSION_RESPONSE,
    &MODIFY_BEARER_REQUEST,
    &MODIFY_BEARER_RESPONSE,
    &DELETE_SESSION_REQUEST,
    &DELETE_SESSION_RESPONSE,
    &CREATE_BEARER_REQUEST,
    &CREATE_BEARER_RESPONSE,
    &UPDATE_BEARER_REQUEST,
    &UPDATE_BEARER_RESPONSE,
    &DELETE_BEARER_REQUEST,
    &DELETE_BEARER_RESPONSE,
    &BEARER_RESOURCE_COMMAND,
    &BEARER_RESOURCE_FAILURE_INDICATION,
    &MODIFY_BEARER_COMMAND,
    &MODIFY_BEARER_FAILURE_INDICATION,
    &DELETE_BEARER_COMMAND,
    &DELETE_BEARER_FAILURE_INDICATION,
    &CHANGE_NOTIFICATION_REQUEST,
    &CHANGE_NOTIFICATION_RESPONSE,
    &REMOTE_UE_REPORT_NOTIFICATION,
    &REMOTE_UE_REPORT_ACKNOWLEDGE,
    &SUSPEND_NOTIFICATION,
    &SUSPEND_ACKNOWLEDGE,
    &RESUME_NOTIFICATION,
    &RESUME_ACKNOWLEDGE,
    &RELOCATION_REQUEST,
    &RELOCATION_RESPONSE,
];

impl Table {
    /// The table of a message that is relayed as a message of the same type.
    pub fn of(kind: MessageType) -> Option<&'static Self> {
        let is_it = |table: &&Self| table.received == kind && table.sent == kind;
        ALL.iter().copied().find(is_it)
    }

    /// The rule for an IE at the top level of the message.
    pub fn rule(&self, ie: &Ie<'_>) -> Rule {
        self.rule_among(self.rows, ie)
    }

    /// The rule for an IE in a Bearer Context.
    pub fn bearer_rule(&self, ie: &Ie<'_>) -> Rule {
        self.rule_among(self.bearer_rows, ie)
    }

    /// Whether the message has a place for this IE.
    pub fn has(&self, kind: IeType, instance: u8) -> bool {
        let is_it = |row: &Row| (row.kind, row.instance) == (kind, instance);
        self.rows.iter().any(is_it)
    }

    fn rule_among(&self, rows: &[Row], ie: &Ie<'_>) -> Rule {
        let mut has_type = false;
        for row in rows.iter().filter(|row| row.kind == ie.kind) {
            if row.instance == ie.instance {
                return row.rule;
            }
            has_type = true;
        }
        // Nothing says that an unknown IE of one message means the same in another.
        let changes_message = self.received != self.sent && ie.kind != IeType::PRIVATE_EXTENSION;
        if has_type || changes_message || describes_one_hop(ie.kind) {
            Rule::Drop
        } else {
            Rule::Forward
        }
    }
}

fn describes_one_hop(kind: IeType) -> bool {
    matches!(
        kind,
        IeType::CAUSE
            | IeType::RECOVERY
            | IeType::EBI
            | IeType::FTEID
            | IeType::BEARER_CONTEXT
            | IeType::INDICATION
            | IeType::FQ_CSID
            | IeType::LDN
            | IeType::NODE_FEATURES
            | IeType::NODE_TYPE
            | IeType::DELAY_VALUE
            | IeType::PSCELL_ID
            | IeType::SECONDARY_RAT_USAGE_DATA_REPORT
    )
}
