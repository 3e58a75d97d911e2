//! The numbers inside PMIPv6 messages. A value that has no name here is kept as it is.

use crate::gtpv2::{Cause, RatType, codes::codes};

codes! {
    /// The status of a Proxy Binding Acknowledgement.
    Status {
        ACCEPTED = 0, "accepted";
        REASON_UNSPECIFIED = 128, "reason unspecified";
        ADMINISTRATIVELY_PROHIBITED = 129, "administratively prohibited";
        INSUFFICIENT_RESOURCES = 130, "insufficient resources";
        SEQUENCE_OUT_OF_WINDOW = 135, "sequence number out of window";
        SERVICE_AUTHORIZATION_FAILED = 151, "service authorization failed";
        PROXY_REG_NOT_ENABLED = 152, "proxy registration not enabled";
        NOT_LMA_FOR_THIS_MOBILE_NODE = 153, "not the LMA for this mobile node";
        MAG_NOT_AUTHORIZED = 154, "MAG not authorized for proxy registration";
        NOT_AUTHORIZED_FOR_PREFIX = 155, "not authorized for the home network prefix";
        TIMESTAMP_MISMATCH = 156, "timestamp mismatch";
        TIMESTAMP_LOWER_THAN_PREVIOUS = 157, "timestamp lower than previously accepted";
        MISSING_HOME_NETWORK_PREFIX = 158, "missing home network prefix option";
        PREFIX_SET_DOES_NOT_MATCH = 159, "prefix set does not match the binding";
        MISSING_MN_IDENTIFIER = 160, "missing mobile node identifier option";
        MISSING_HANDOFF_INDICATOR = 161, "missing handoff indicator option";
        MISSING_ACCESS_TECHNOLOGY_TYPE = 162, "missing access technology type option";
        GRE_KEY_REQUIRED = 163, "GRE key option required";
        NOT_AUTHORIZED_FOR_IPV4 = 170, "not authorized for IPv4 mobility service";
        NOT_AUTHORIZED_FOR_IPV4_ADDRESS = 171, "not authorized for the IPv4 home address";
        NOT_AUTHORIZED_FOR_IPV6 = 172, "not authorized for IPv6 mobility service";
    }
}

impl Status {
    /// Whether the LMA has accepted the update.
    pub fn is_accepted(self) -> bool {
        self.0 < 128
    }

    /// What the MME is told of a refusal that has no 3GPP error code with it.
    pub fn cause(self) -> Cause {
        match self {
            _ if self.is_accepted() => Cause::REQUEST_ACCEPTED,
            Self::REASON_UNSPECIFIED => Cause::REQUEST_REJECTED,
            Self::INSUFFICIENT_RESOURCES => Cause::NO_RESOURCES_AVAILABLE,
            Self::ADMINISTRATIVELY_PROHIBITED => Cause::SERVICE_DENIED,
            Self::SERVICE_AUTHORIZATION_FAILED => Cause::MISSING_OR_UNKNOWN_APN,
            Self::NOT_AUTHORIZED_FOR_IPV4 | Self::NOT_AUTHORIZED_FOR_IPV6 => {
                Cause::PREFERRED_PDN_TYPE_NOT_SUPPORTED
            }
            Self::MISSING_HOME_NETWORK_PREFIX
            | Self::MISSING_MN_IDENTIFIER
            | Self::MISSING_HANDOFF_INDICATOR
            | Self::MISSING_ACCESS_TECHNOLOGY_TYPE
            | Self::GRE_KEY_REQUIRED => Cause::CONDITIONAL_IE_MISSING,
            _ => Cause::REJECTED_FOR_PMIPV6_REASON,
        }
    }
}

codes! {
    /// The Handoff Indicator (RFC 5213 8.4).
    Handoff {
        NEW_INTERFACE = 1, "attachment over a new interface";
        BETWEEN_INTERFACES = 2, "handoff between two interfaces";
        BETWEEN_MAGS = 3, "handoff between MAGs";
        UNKNOWN = 4, "handoff state unknown";
        UNCHANGED = 5, "re-registration";
    }
}

codes! {
    /// The Access Technology Type (RFC 5213 8.5).
    AccessType {
        GERAN = 6, "GERAN";
        UTRAN = 7, "UTRAN";
        EUTRAN = 8, "E-UTRAN";
        EHRPD = 9, "eHRPD";
    }
}

impl From<RatType> for AccessType {
    fn from(rat: RatType) -> Self {
        match rat {
            RatType::GERAN => Self::GERAN,
            // 5 is HSPA Evolution.
            RatType::UTRAN | RatType(5) => Self::UTRAN,
            _ => Self::EUTRAN,
        }
    }
}

codes! {
    /// Why a binding is revoked (RFC 5846 5.1).
    Trigger {
        UNSPECIFIED = 0, "unspecified";
        ADMINISTRATIVE = 1, "administrative reason";
        HANDOVER_SAME_ACCESS = 2, "inter-MAG handover, same access type";
        HANDOVER_OTHER_ACCESS = 3, "inter-MAG handover, different access type";
        HANDOVER_UNKNOWN = 4, "inter-MAG handover, unknown";
        PER_PEER_POLICY = 128, "per-peer policy";
        LOCAL_POLICY = 129, "revoking mobility node local policy";
    }
}

codes! {
    /// The status of a Binding Revocation Acknowledgement (RFC 5846 5.2).
    RevocationStatus {
        SUCCESS = 0, "success";
        NO_BINDING = 128, "binding does not exist";
        IPV4_ADDRESS_REQUIRED = 129, "IPv4 home address option required";
        IDENTITY_REQUIRED = 131, "revoked mobile node's identity required";
        FUNCTION_NOT_SUPPORTED = 134, "revocation function not supported";
    }
}

codes! {
    /// The subtypes of 3GPP's vendor-specific option (TS 29.282 4.2).
    Vendor {
        PCO = 1, "Protocol Configuration Options";
        ERROR_CODE = 2, "3GPP Specific PMIPv6 Error Code";
        PDN_TYPE_INDICATION = 6, "PDN Type Indication";
        CHARGING_ID = 7, "Charging ID";
        SELECTION_MODE = 8, "Selection Mode";
        CHARGING_CHARACTERISTICS = 10, "Charging Characteristics";
        MEI = 11, "Mobile Equipment Identity";
        MSISDN = 12, "MSISDN";
        SERVING_NETWORK = 13, "Serving Network";
        APN_RESTRICTION = 14, "APN Restriction";
        MAXIMUM_APN_RESTRICTION = 15, "Maximum APN Restriction";
        UNAUTHENTICATED_IMSI = 16, "Unauthenticated IMSI";
        PDN_CONNECTION_ID = 17, "PDN Connection ID";
        PGW_BACK_OFF_TIME = 18, "PGW Back-Off Time";
        SIGNALLING_PRIORITY_INDICATION = 19, "Signalling Priority Indication";
    }
}
