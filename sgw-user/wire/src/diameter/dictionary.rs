//! The numbers of commands, results and AVPs.

use std::fmt;

use super::VENDOR_3GPP;

/// A command code, which a request and its answer share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Command(pub u32);

impl Command {
    /// CER and CEA.
    pub const CAPABILITIES_EXCHANGE: Self = Self(257);
    /// RAR and RAA.
    pub const RE_AUTH: Self = Self(258);
    /// CCR and CCA.
    pub const CREDIT_CONTROL: Self = Self(272);
    /// DWR and DWA.
    pub const DEVICE_WATCHDOG: Self = Self(280);
    /// DPR and DPA.
    pub const DISCONNECT_PEER: Self = Self(282);
}

/// A Result-Code or an Experimental-Result-Code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ResultCode(pub u32);

impl ResultCode {
    /// DIAMETER_SUCCESS.
    pub const SUCCESS: Self = Self(2001);
    /// DIAMETER_COMMAND_UNSUPPORTED.
    pub const COMMAND_UNSUPPORTED: Self = Self(3001);
    /// DIAMETER_UNABLE_TO_DELIVER.
    pub const UNABLE_TO_DELIVER: Self = Self(3002);
    /// DIAMETER_APPLICATION_UNSUPPORTED.
    pub const APPLICATION_UNSUPPORTED: Self = Self(3007);
    /// DIAMETER_UNKNOWN_SESSION_ID.
    pub const UNKNOWN_SESSION_ID: Self = Self(5002);
    /// DIAMETER_AUTHORIZATION_REJECTED.
    pub const AUTHORIZATION_REJECTED: Self = Self(5003);
    /// DIAMETER_INVALID_AVP_LENGTH.
    pub const INVALID_AVP_LENGTH: Self = Self(5014);
    /// DIAMETER_USER_UNKNOWN.
    pub const USER_UNKNOWN: Self = Self(5030);

    /// The name of a code that we know.
    pub fn name(self) -> Option<&'static str> {
        Some(match self.0 {
            2001 => "DIAMETER_SUCCESS",
            3001 => "DIAMETER_COMMAND_UNSUPPORTED",
            3002 => "DIAMETER_UNABLE_TO_DELIVER",
            3003 => "DIAMETER_REALM_NOT_SERVED",
            3004 => "DIAMETER_TOO_BUSY",
            3007 => "DIAMETER_APPLICATION_UNSUPPORTED",
            3010 => "DIAMETER_UNKNOWN_PEER",
            5001 => "DIAMETER_AVP_UNSUPPORTED",
            5002 => "DIAMETER_UNKNOWN_SESSION_ID",
            5003 => "DIAMETER_AUTHORIZATION_REJECTED",
            5004 => "DIAMETER_INVALID_AVP_VALUE",
            5005 => "DIAMETER_MISSING_AVP",
            5006 => "DIAMETER_RESOURCES_EXCEEDED",
            5012 => "DIAMETER_UNABLE_TO_COMPLY",
            5014 => "DIAMETER_INVALID_AVP_LENGTH",
            5030 => "DIAMETER_USER_UNKNOWN",
            5140 => "DIAMETER_ERROR_INITIAL_PARAMETERS",
            _ => return None,
        })
    }

    /// Whether the code is of the class "Success" (RFC 6733 7.1.2).
    pub fn is_success(self) -> bool {
        self.0 / 1000 == 2
    }

    /// The request did not reach a server that could judge it (RFC 6733 7.1.3).
    pub fn is_protocol_error(self) -> bool {
        self.0 / 1000 == 3
    }
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One kind of AVP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Avp {
    /// The AVP Code.
    pub code: u32,
    /// The Vendor-ID, which is zero for the IETF's AVPs.
    pub vendor: u32,
    /// Whether we send it with the M bit.
    pub mandatory: bool,
}

/// Defines a constant for each AVP, from its vendor, its code and whether it is mandatory.
macro_rules! avps {
    (plain { $($plain:ident = $value:expr;)* } grouped { $($group:ident = $grouped:expr;)* }) => {
        impl Avp {
            $(#[doc = concat!("The AVP `", stringify!($plain), "`.")]
            pub const $plain: Self = $value;)*
            $(#[doc = concat!("The grouped AVP `", stringify!($group), "`.")]
            pub const $group: Self = $grouped;)*
            pub(super) const GROUPED: &[Self] = &[$(Self::$group),*];
        }
    };
}

const M: bool = true;
const OPTIONAL: bool = false;

const fn ietf(code: u32, mandatory: bool) -> Avp {
    Avp {
        code,
        vendor: 0,
        mandatory,
    }
}

const fn tgpp(code: u32, mandatory: bool) -> Avp {
    Avp {
        code,
        vendor: VENDOR_3GPP,
        mandatory,
    }
}

avps! {
    plain {
        FRAMED_IP_ADDRESS = ietf(8, M);
        CALLED_STATION_ID = ietf(30, M);
        FRAMED_IPV6_PREFIX = ietf(97, M);
        HOST_IP_ADDRESS = ietf(257, M);
        AUTH_APPLICATION_ID = ietf(258, M);
        SESSION_ID = ietf(263, M);
        ORIGIN_HOST = ietf(264, M);
        SUPPORTED_VENDOR_ID = ietf(265, M);
        VENDOR_ID = ietf(266, M);
        RESULT_CODE = ietf(268, M);
        PRODUCT_NAME = ietf(269, OPTIONAL);
        DISCONNECT_CAUSE = ietf(273, M);
        ORIGIN_STATE_ID = ietf(278, M);
        DESTINATION_REALM = ietf(283, M);
        RE_AUTH_REQUEST_TYPE = ietf(285, M);
        DESTINATION_HOST = ietf(293, M);
        TERMINATION_CAUSE = ietf(295, M);
        ORIGIN_REALM = ietf(296, M);
        EXPERIMENTAL_RESULT_CODE = ietf(298, M);
        CC_REQUEST_NUMBER = ietf(415, M);
        CC_REQUEST_TYPE = ietf(416, M);
        SUBSCRIPTION_ID_DATA = ietf(444, M);
        SUBSCRIPTION_ID_TYPE = ietf(450, M);
        USER_EQUIPMENT_INFO_TYPE = ietf(459, OPTIONAL);
        USER_EQUIPMENT_INFO_VALUE = ietf(460, OPTIONAL);
        SGSN_MCC_MNC = tgpp(18, M);
        USER_LOCATION_INFO = tgpp(22, M);
        MS_TIME_ZONE = tgpp(23, M);
        FLOW_DESCRIPTION = tgpp(507, M);
        MAX_REQUESTED_BANDWIDTH_DL = tgpp(515, M);
        MAX_REQUESTED_BANDWIDTH_UL = tgpp(516, M);
        FEATURE_LIST_ID = tgpp(629, OPTIONAL);
        FEATURE_LIST = tgpp(630, OPTIONAL);
        EVENT_TRIGGER = tgpp(1006, M);
        PRECEDENCE = tgpp(1010, M);
        TOS_TRAFFIC_CLASS = tgpp(1014, M);
        PCC_RULE_STATUS = tgpp(1019, M);
        NETWORK_REQUEST_SUPPORT = tgpp(1024, M);
        GUARANTEED_BITRATE_DL = tgpp(1025, M);
        GUARANTEED_BITRATE_UL = tgpp(1026, M);
        IP_CAN_TYPE = tgpp(1027, M);
        QOS_CLASS_IDENTIFIER = tgpp(1028, M);
        RULE_FAILURE_CODE = tgpp(1031, M);
        RAT_TYPE = tgpp(1032, OPTIONAL);
        APN_AGGREGATE_MAX_BITRATE_DL = tgpp(1040, OPTIONAL);
        APN_AGGREGATE_MAX_BITRATE_UL = tgpp(1041, OPTIONAL);
        SESSION_RELEASE_CAUSE = tgpp(1045, M);
        PRIORITY_LEVEL = tgpp(1046, OPTIONAL);
        PRE_EMPTION_CAPABILITY = tgpp(1047, OPTIONAL);
        PRE_EMPTION_VULNERABILITY = tgpp(1048, OPTIONAL);
        AN_GW_ADDRESS = tgpp(1050, OPTIONAL);
        QOS_RULE_NAME = tgpp(1054, M);
        FLOW_DIRECTION = tgpp(1080, OPTIONAL);
    }
    grouped {
        VENDOR_SPECIFIC_APPLICATION_ID = ietf(260, M);
        PROXY_INFO = ietf(284, M);
        EXPERIMENTAL_RESULT = ietf(297, M);
        SUBSCRIPTION_ID = ietf(443, M);
        USER_EQUIPMENT_INFO = ietf(458, OPTIONAL);
        SUPPORTED_FEATURES = tgpp(628, OPTIONAL);
        QOS_INFORMATION = tgpp(1016, M);
        ALLOCATION_RETENTION_PRIORITY = tgpp(1034, OPTIONAL);
        DEFAULT_EPS_BEARER_QOS = tgpp(1049, OPTIONAL);
        QOS_RULE_INSTALL = tgpp(1051, M);
        QOS_RULE_REMOVE = tgpp(1052, M);
        QOS_RULE_DEFINITION = tgpp(1053, M);
        QOS_RULE_REPORT = tgpp(1055, M);
        FLOW_INFORMATION = tgpp(1058, OPTIONAL);
    }
}
