//! What only STAMP demands. A reflector that lacks RFC 8972, or one of its TLVs, skips those entries.

pub mod reflector {
    use crate::conformance::requirements;
    use crate::stamp::{RFC8762, RFC8972};

    requirements! { Reflector;
        SYMMETRIC = Must "symmetric-size" [RFC8762 "4.3"]
            "A reply is as long as its packet, and at least the base packet of 44 octets."
            By "The two are compared.";
        BASE_MBZ = Must "base-mbz-zero" [RFC8762 "4.3.1"]
            "The MBZ fields that STAMP adds to a reply are zero."
            By "They are read.";
        IGNORES_MBZ = Must "ignores-mbz" [RFC8762 "4.2.1"]
            "The MBZ fields of a packet are ignored."
            By "They are filled in forty packets, between two sessions that work.";
        SERVES_LIGHT = Must "answers-twamp-light" [RFC8762 "4.6"]
            "A packet that is shorter than the base packet gets the base reply."
            By "Forty packets of TWAMP Light are sent, between two sessions that work.";
        HMAC = Must "hmac" [RFC8762 "4.4"]
            "In authenticated mode, a reply has the HMAC-SHA-256 of its first 96 octets."
            By "It is computed again, once the sender's packets have shown that the key is right.";
        VERIFIES_HMAC = Must "verifies-hmac" [RFC8762 "4.4"]
            "A packet with a wrong HMAC is not reflected."
            By "Such packets are sent among good ones.";
        COPIES_SSID = Must "copies-ssid" [RFC8972 "3"]
            "A reply has the SSID of its packet."
            By "Zero is skipped, unless the reflector has shown by its TLVs that it has RFC 8972.";
        PROVISIONED = Must "discards-unprovisioned" [RFC8972 "3"]
            "Packets of a session that was not provisioned are discarded."
            Hidden "What has been provisioned, wildcards included, is not on the wire.";
        RETURNS_TLVS = Must "returns-tlvs" [RFC8972 "4"]
            "A reply has the packet's TLVs, with their lengths, and unchanged where it did not process them."
            By "They are compared one by one.";
        U_FLAG = Must "unrecognised-flag" [RFC8972 "4"]
            "The U flag of a TLV is cleared if the reflector understood it, and set if not."
            By "A TLV that was filled in must have it clear. One of an experimental type is sent too.";
        M_FLAG = Must "malformed-flag" [RFC8972 "4"]
            "The M flag marks a malformed TLV, and only that, and nothing after it is processed."
            By "TLVs are sent with a length that is wrong for their type, and with one beyond the packet.";
        I_FLAG = Must "integrity-flag" [RFC8972 "4.8"]
            "If the HMAC TLV is wrong or misplaced, every TLV comes back unprocessed with the I flag, and otherwise none has it."
            By "Both are sent in authenticated mode.";
        RESERVED_FLAGS = Must "reserved-flags-zero" [RFC8972 "4"]
            "The reserved flags of a TLV that was processed are zero."
            By "They are read.";
        LOCATION = Must "location-tlv" [RFC8972 "4.2.2"]
            "Location gives the packet's ports and addresses, in the sub-TLVs for their family, or zeros."
            By "A wrong value fails only where no NAT can be on the path.";
        TIMESTAMP_INFO = Must "timestamp-information-tlv" [RFC8972 "4.3"]
            "Timestamp Information names a source and a method for each direction."
            By "None may be the reserved value 0.";
        COS = Must "class-of-service-tlv" [RFC8972 "4.4"]
            "Class of Service keeps DSCP1 and reports the packet's DSCP and ECN. The reply has DSCP1, or RP says why not."
            By "A wrong DSCP fails only where no router can have changed it.";
        DIRECT = Must "direct-measurement-tlv" [RFC8972 "4.5"]
            "Direct Measurement returns the sender's counter unchanged."
            By "The two are compared. What the reflector's own counters count is the operator's choice.";
        ACCESS = Must "access-report-tlv" [RFC8972 "4.6"]
            "Access Report returns the ID and the Return Code unchanged."
            By "They are compared.";
        FOLLOW_UP = Must "follow-up-tlv" [RFC8972 "4.7"]
            "Follow-Up Telemetry gives the number and the departure time of the reply before, or zeros."
            By "The number must be one below the reply's own, and the time within a second of that reply's.";
        TLV_HMAC = Must "hmac-tlv" [RFC8972 "4.8"]
            "The HMAC TLV of a reply covers its own Sequence Number and the TLVs before it."
            By "It is computed again.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::stamp::{RFC8762, RFC8972};

    requirements! { Sender;
        BASE_SIZE = Must "base-size" [RFC8762 "4.2"]
            "A packet has at least the 44 octets of the base packet."
            By "Its length is read.";
        MBZ = Must "mbz-zero" [RFC8762 "4.2.1"]
            "The MBZ fields of a packet are zero."
            By "They are read.";
        HMAC = Must "hmac" [RFC8762 "4.4"]
            "In authenticated mode, a packet has the HMAC-SHA-256 of its first 96 octets."
            By "It is computed again. It fails only if the key verifies another packet of the session.";
        KEEPS_SSID = Must "keeps-ssid" [RFC8972 "3"]
            "An SSID that is used is in every packet of its session."
            By "A packet that goes on with a session's numbers must not lack it, while the reflector returns it.";
        TLV_FLAGS = Must "tlv-flags" [RFC8972 "4"]
            "Each TLV is sent with the U flag set, and all other flags clear."
            By "They are read.";
        TLV_FORMAT = Must "tlv-format" [RFC8972 "4"]
            "Each TLV has the length of its type, and ends within the packet."
            By "They are parsed.";
        TLV_FIELDS = Must "tlv-fields" [RFC8972 "4"]
            "The fields of a TLV that the reflector fills, and the reserved ones, are sent as zero. An Access ID is 1 or 2."
            By "They are read.";
        TLV_HMAC = Must "hmac-tlv" [RFC8972 "4.8"]
            "In authenticated mode, an HMAC TLV follows all TLVs but padding, and covers them and the Sequence Number."
            By "It is computed again.";
        REPEATS_REPORT = Must "repeats-access-report" [RFC8972 "4.6"]
            "An Access Report that is not reflected is sent again."
            Hidden "The timer is the operator's choice, and a session may end before it.";
        VALIDATES_TLVS = Must "validates-tlvs" [RFC8972 "4"]
            "A reflected TLV with the U, M or I flag, or under a wrong HMAC, is not used."
            Hidden "It shows only in the sender's own results.";
    }
}
