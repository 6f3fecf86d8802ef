//! The requirements of the extensions. Each applies where its bit of Modes was offered and chosen.

pub mod server {
    use crate::conformance::requirements;
    use crate::twamp::{RFC5938, RFC6038, RFC8186};

    requirements! { Server;
        ANSWERS_START_N = Must "answers-start-n" [RFC5938 "3.2"]
            "Every SID of a Start-N-Sessions is answered in a Start-N-Ack."
            By "It fails if the server closes instead, or stays silent for the patience.";
        ANSWERS_STOP_N = Must "answers-stop-n" [RFC5938 "3.5"]
            "Every SID of a Stop-N-Sessions is answered in a Stop-N-Ack."
            By "It fails if the server closes instead, or stays silent for the patience.";
        ACKNOWLEDGES_PROMPTLY = Should "acknowledges-promptly" [RFC5938 "3.2"]
            "Start-N-Sessions, and likewise Stop-N-Sessions (§3.4), is acknowledged without delay."
            By "It warns if the first acknowledgement takes over 5 s, which allows for TCP's retransmissions.";
        REFUSES_MISCOUNT = Must "refuses-miscounted-start" [RFC5938 "3.2"]
            "A Start-N-Sessions whose Number of Sessions is not the number of its SIDs gets no Accept 0."
            By "One SID is sent with a count of zero. A refusal, a close and silence all pass.";
        ACKNOWLEDGES_SIDS = Must "acknowledges-named-sessions" [RFC5938 "3.3"]
            "An acknowledgement names one or more of the command's SIDs, and starts only sessions that exist."
            By "The two lists are compared.";
        REFLECTS_OCTETS = Must "reflects-octets" [RFC6038 "4.3"]
            "Accept-Session returns the two octets that the request wants reflected."
            By "The two fields are compared.";
        REFUSES_SHORT_PADDING = Must "refuses-short-padding" [RFC6038 "4.3"]
            "A server that truncates refuses, with Accept 3, a request whose padding is too short for equal sizes."
            Hidden "Truncating is only recommended, so a server that accepts may be one that does not truncate.";
        OFFERS_PTP = Must "offers-ptp" [RFC8186 "2.2"]
            "The greeting has the PTP flag if, and only if, the reflector can stamp in that format."
            Hidden "What a reflector could do cannot be seen, and it may use NTP's format though the flag was chosen.";
    }
}

pub mod reflector {
    use crate::conformance::requirements;
    use crate::twamp::{RFC5938, RFC6038, RFC7750, RFC8186};

    requirements! { Reflector;
        INDIVIDUAL = Must "controls-sessions-individually" [RFC5938 "4.2"]
            "Starting or stopping one session leaves the others as they are."
            By "Of two sessions one is started, then the other, and then the first is stopped. Both are probed.";
        REFLECTS_PADDING = Must "reflects-padding" [RFC6038 "5.2.1"]
            "The padding of a reply begins with the octets that were to be reflected."
            By "They are compared with the sender's.";
        SYMMETRICAL = Must "symmetrical-size" [RFC6038 "5.2.2"]
            "With Symmetrical Size, a reply is as long as its packet."
            By "The two are compared.";
        DSCP_ECN = Must "reports-dscp-ecn" [RFC7750 "2.2.1"]
            "S-DSCP-ECN holds the DSCP and ECN with which the packet arrived."
            By "It fails only where no router can have changed them.";
        NOT_ECT = Should "replies-not-ect" [RFC7750 "2.2.1"]
            "With DSCP and ECN monitoring, replies are Not-ECT unless an ECN value was provisioned."
            By "It warns of a reply that has the ECT codepoint of its packet. Any other may have been \
                provisioned, or set on the way.";
        TRUNCATES_EXACTLY = Must "truncates-exactly" [RFC6038 "5.2.1"]
            "With Reflect Octets, a reflector that truncates drops the last 27 octets of padding, or 64 when protected (erratum 6410)."
            Hidden "Truncating is only recommended, so a reply of another length may come from one that does not truncate.";
        PTP_FORMAT = Must "ptp-timestamp" [RFC8186 "2.3"]
            "With the Z bit set, the timestamps are in PTP's format."
            By "They must not be the present in NTP's format, nor have a second or more of nanoseconds.";
    }
}

pub mod client {
    use crate::conformance::requirements;
    use crate::twamp::{RFC5938, RFC6038, RFC8186};

    requirements! { Client;
        N_COMMANDS = Must "uses-n-commands" [RFC5938 "3.1"]
            "With Individual Session Control, sessions are started and stopped only by commands that name them."
            By "Each command is read.";
        REFLECT_LENGTH = Must "padding-exceeds-reflected" [RFC6038 "4.2"]
            "Padding Length is greater than the length of padding to reflect."
            By "The request is read.";
        TRUNCATION_ROOM = Should "padding-allows-truncation" [RFC6038 "4.2"]
            "With Reflect Octets, Padding Length is at least 27, or 64 when protected (erratum 6409)."
            By "The request is read. With DSCP and ECN monitoring the 27 is 28 (RFC 7750 §2.2.2).";
        CHOOSES_PTP = Must "chooses-ptp" [RFC8186 "2.2"]
            "A client that has this extension sets the PTP flag whenever the server offers it."
            Hidden "One that leaves the flag clear may not have the extension. Erratum 8662 would also let it decline.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::twamp::{RFC6038, RFC8186};

    requirements! { Sender;
        SERVER_OCTETS = Must "includes-server-octets" [RFC6038 "5.1.2"]
            "The padding that is to be reflected begins with the Server octets, unless those are zero."
            By "They are compared with Accept-Session.";
        SYMMETRICAL_FORMAT = Must "symmetrical-format" [RFC6038 "5.1.4"]
            "With Symmetrical Size, 27 octets of zero follow the header, or 64 in a protected packet."
            By "They are read. Padding Length may count them or not, since the RFC does not say.";
        PADS_FOR_TRUNCATION = Must "pads-for-truncation" [RFC6038 "5.1.3"]
            "Where the reflector truncates, the padding has room for that and for what is to be reflected."
            Hidden "Nothing on the wire says whether the two ends count on truncation.";
        READS_BOTH_FORMATS = Must "reads-both-timestamp-formats" [RFC8186 "2.3"]
            "With PTP chosen, each timestamp of a reply is read in the format that its Z bit names."
            Hidden "It shows only in the sender's own report. `serve twamp` stamps in PTP's format for a client that chooses it.";
    }
}
