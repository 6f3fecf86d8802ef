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
            By "They are filled in forty packets, with a session that works among them.";
        SERVES_LIGHT = Must "answers-twamp-light" [RFC8762 "4.6"]
            "A packet that is shorter than the base packet gets the base reply."
            By "Forty packets of TWAMP Light are sent, with a session that works among them.";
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
        IGNORES_FLAGS = Must "ignores-reserved-flags" [RFC8972 "4"]
            "The reserved flags of a TLV that comes are ignored."
            By "A TLV that it processes is sent again with them set, in up to forty packets.";
        RESERVED_FIELDS = Must "reserved-fields-zero" [RFC8972 "4"]
            "The reserved octets of Access Report, Follow-Up Telemetry and an EUI-48 address are zero."
            By "They are read, where the sender's were zero. Those of Class of Service are not, since later work gives them a meaning.";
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
            "Follow-Up Telemetry gives the number and the departure time of the reply before, or zeros, as a stateless reflector must."
            By "The number must be one below the reply's own, and the time within a second of that reply's.";
        BLANKS_FOLLOW_UP = Must "zeroes-malformed-follow-up" [RFC8972 "4.7"]
            "Follow-Up Telemetry of a wrong length comes back with its number and its timestamp zero."
            By "One of 20 octets is sent with both filled in.";
        TLV_HMAC = Must "hmac-tlv" [RFC8972 "4.8"]
            "The HMAC TLV of a reply covers its own Sequence Number and the TLVs before it."
            By "It is computed again.";
        COUNTERS = Must "direct-measurement-counters" [RFC8972 "4.5"]
            "Direct Measurement gets the reflector's counts of in-profile packets, received and sent."
            Hidden "Which packets are in profile is the operator's choice.";
        DISCARDS_REPORT = Must "discards-invalid-access-report" [RFC8972 "4.6"]
            "An Access Report whose ID is neither 1 nor 2 is discarded."
            Hidden "The report goes to the reflector's host, and the text does not say what the reply shows of a discarded one.";
        LOCATION_POLICY = Must "location-policy" [RFC8972 "4.2.2"]
            "A stateful reflector lets the operator choose which fields of Location it reports."
            Hidden "Options are inside the implementation.";
        DSCP_POLICY = Should "dscp-policy" [RFC8972 "6"]
            "The operator can limit the DSCPs that Class of Service may ask for."
            Hidden "A reflector that grants every DSCP may have been set to.";
        PORTS = Must "ports" [RFC8762 "4.1"]
            "It listens on port 862 by default, and can be set to a user or a dynamic port."
            Hidden "A run shows the port that was set, and not the default or the choice.";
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
            "Each TLV has the length of its type, and ends within the packet. A private one has room for an enterprise number."
            By "They are parsed.";
        TLV_FIELDS = Must "tlv-fields" [RFC8972 "4"]
            "The fields of a TLV that the reflector fills, and the reserved ones, are sent as zero. An Access ID is 1 or 2."
            By "They are read.";
        SUB_TLVS = Must "location-sub-tlvs" [RFC8972 "4.2.1"]
            "A sub-TLV of Location has the length of its type and only the U flag. One that asks for an address is all zeros."
            By "They are parsed.";
        TLV_HMAC = Must "hmac-tlv" [RFC8972 "4.8"]
            "In authenticated mode, an HMAC TLV follows all TLVs but padding, and covers them and the Sequence Number."
            By "It is computed again.";
        REPEATS_REPORT = Must "repeats-access-report" [RFC8972 "4.6"]
            "An Access Report that is not reflected is sent again."
            Hidden "The timer is the operator's choice, and a session may end before it.";
        VALIDATES_TLVS = Must "validates-tlvs" [RFC8972 "4"]
            "A reflected TLV with the U, M or I flag, or under a wrong HMAC, is not used."
            Hidden "It shows only in the sender's own results.";
        REPORT_TIMER = Should "access-report-timer" [RFC8972 "4.6"]
            "By default an Access Report is repeated after three seconds, and at most four times."
            Hidden "The operator must be able to change both, and a run does not show the defaults.";
        READS_REPLIES = Must "verifies-replies" [RFC8762 "4.4"]
            "A reply's HMAC is verified before it is used, and its MBZ fields are ignored."
            Hidden "It shows only in the sender's own results.";
        UNIQUE_SSID = Must "unique-ssid" [RFC8972 "3"]
            "Two sessions are not given the same SSID."
            Hidden "Two flows from one address may be two senders', or one session that a NAT has moved.";
        ZERO_SSID_OPTION = Must "zero-ssid-option" [RFC8972 "3"]
            "The operator can choose whether a session goes on when its SSID comes back as zero."
            Hidden "Options are inside the implementation.";
        PADDING = Should "extra-padding-content" [RFC8972 "4.1"]
            "Extra Padding is pseudo-random or zeros, as the operator chooses."
            Hidden "The content is the operator's to control, and a run does not show the default.";
        COUNTER = Must "direct-measurement-counter" [RFC8972 "4.5"]
            "Direct Measurement has the number of in-profile packets that were sent."
            Hidden "Which packets are in profile is the operator's choice.";
        HMAC_OPTION = Must "hmac-tlv-option" [RFC8972 "4.8"]
            "The HMAC TLV can be switched on in open mode."
            Hidden "Options are inside the implementation.";
        PORTS = Must "ports" [RFC8762 "4.1"]
            "It sends to port 862 by default, and can be set to a user or a dynamic port."
            Hidden "A run shows the port that was set, and not the default or the choice.";
    }
}
