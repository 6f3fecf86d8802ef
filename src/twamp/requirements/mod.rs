//! The requirements that TWAMP adds to the shared ones.

pub mod extensions;

pub mod server {
    use crate::conformance::requirements;
    use crate::wamp::{RFC4656, RFC5357};

    requirements! { Server;
        CONTROL_DSCP = Should "control-dscp" [RFC5357 "3.1"]
        "The control connection's packets carry the DSCP of the client's SYN."
        By "Compares IP headers, which takes a packet capture or the simulator. A difference warns \
            only when seen before any router.";

        SERVWAIT_DEFAULT = Must "servwait-default" [RFC5357 "3.1"]
        "SERVWAIT, where it is supported, is 900 s by default."
        WarnsBy "Leaves a connection idle. The time may have been configured, so an early close only warns.";

        SERVWAIT_SUSPENDED = Must "servwait-suspended" [RFC5357 "3.1"]
        "The control connection is not timed out while its sessions run."
        By "Keeps a session busy for 1,000 s with no control traffic, also after a Stop-N-Sessions \
                for another (RFC 5938 §3.6).";

        SERVWAIT_RESUMES = Must "servwait-resumes-after-stop" [RFC5357 "3.1"]
        "SERVWAIT, where it is supported, runs again after Stop-Sessions."
        By "Stops a session and stays idle, if the server has closed an idle connection before.";

        SERVWAIT_AFTER_REFWAIT = Must "servwait-resumes-after-refwait" [RFC5357 "3.1"]
        "SERVWAIT runs again once REFWAIT has ended all of a connection's sessions."
        By "Abandons a session until it no longer reflects, and then stays idle.";

        HAS_REFWAIT = Should "refwait-with-servwait" [RFC5357 "3.1"]
        "An implementation that has SERVWAIT has REFWAIT too."
        By "Abandons a session for 960 s, if the server has closed an idle connection before.";

        REJECTS_COMMAND = Must "rejects-unexpected-command" [RFC5357 "3.5"]
        "An unexpected Command Number gets an Accept-Session with Accept 3."
        By "Sends a request with the forbidden Command Number 1. Other numbers may be reserved or \
            assigned later, so they are not judged.";

        REJECTS_CONF = Must "rejects-conf-sender" [RFC5357 "3.5"]
        "A request with a Conf-Sender or Conf-Receiver other than zero gets an Accept-Session with Accept 3."
        By "Sets each of the two fields in turn.";

        REFUSAL_PORT = Must "refusal-port-zero" [RFC5357 "3.5"]
        "An Accept-Session that refuses has a Port of zero."
        By "Reads every refusal.";

        ZERO_ADDRESSES = Must "zero-addresses" [RFC5357 "3.5"]
        "Addresses of zero in a request stand for those of the control connection."
        By "Fails if three such sessions are accepted and reflect nothing, while ordinary ones between them do.";

        FOREIGN_SENDER = Should "declines-foreign-sender" [RFC4656 "6.2"]
        "In open mode, test packets go only to the client or the server's own hosts. In TWAMP, the one who gets them is the sender."
        By "Requests, and never starts, a session whose Sender Address is a documentation address.";

        ONLY_ANSWERS = Must "sends-only-answers" [RFC5357 "3.8"]
        "The server sends nothing but answers; Stop-Sessions is the client's alone."
        By "Fails any message that no command asked for.";
    }
}

pub mod reflector {
    use crate::conformance::requirements;
    use crate::twamp::RFC5618;
    use crate::wamp::{RFC4656, RFC5357};

    requirements! { Reflector;
        REFLECTS = Must "reflects-every-packet" [RFC5357 "4.2.1"]
        "Every test packet of a running session gets a reply."
        By "A missing reply may be loss. Fails only if the same packets of four sessions go \
            unanswered, or all of one size while those of another size are answered.";

        PROMPT = Should "reflects-promptly" [RFC5357 "4.2.1"]
        "Replies are sent as soon as possible."
        By "Warns if, by its own timestamps, it holds most packets for over 100 ms.";

        PORTS = Must "uses-negotiated-ports" [RFC5357 "3.5"]
        "Replies go from the Receiver Address and the port of Accept-Session to the Sender Port."
        By "Follows replies by the timestamp that they echo. Answering the packet's real source passes too.";

        DSCP = Must "dscp" [RFC5357 "3.5"]
        "Replies carry the DSCP of the Type-P Descriptor."
        By "Asks for EF and sends unmarked packets. The path may remark a reply, so a difference \
            fails only where the path cannot have made it.";

        WITHIN_TIMEOUT = Must "reflects-within-timeout" [RFC5357 "3.5"]
        "Packets that arrive within Timeout after Stop-Sessions are still reflected."
        By "Fails if three sessions reflect before Stop-Sessions and nothing in the Timeout after it.";

        AFTER_TIMEOUT = Must "silent-after-timeout" [RFC5357 "3.5"]
        "Packets that arrive later than Timeout after Stop-Sessions are ignored."
        By "Fails a reply to a packet that was 2 s too late, which allows for TCP's retransmissions.";

        REFWAIT_DEFAULT = Must "refwait-default" [RFC5357 "4.2"]
        "REFWAIT, where it is supported, is 900 s by default."
        WarnsBy "Leaves a session idle for 840 s. The time may have been configured, so an early end only warns.";

        START_TIME = Should "starts-on-time" [RFC4656 "3.7"]
        "Streams begin at the Start-Ack or the Start Time, whichever is later."
        Hidden "A reflector has no stream of its own. Whether it may answer before the Start Time \
                is not settled, and its clock need not agree with ours.";

        SIZE = Must "packet-size" [RFC5357 "4.2.1"]
        "A reply has at least 41 octets, or 112 when protected (erratum 5045)."
        By "Reads each reply's length.";

        EQUAL_SIZE = Should "equal-size" [RFC5357 "4.2.1"]
        "A reply is as long as the packet that it answers, if that has padding enough."
        By "Compares the two, for packets of the negotiated size.";

        TRUNCATES = Should "padding-truncated-at-end" [RFC5357 "4.2.1"]
        "Where the sender's padding is re-used, it is its last octets that are dropped."
        By "Warns if a reply's padding is the end of the sender's instead of its start.";

        PADDING_RANDOM = Should "padding-random" [RFC5357 "4.2.1"]
        "Padding is pseudo-random, unless it was set to zeros."
        By "Warns of padding whose octets repeat or count up, unless it is the sender's.";

        PADDING_OPTION = Must "zero-padding-option" [RFC5357 "4.2.1"]
        "There is a way to make padding all zeros, and random padding has a generator of its own."
        Hidden "Options and generators are inside the implementation.";

        SEQUENCE = Must "sequence-numbers" [RFC5357 "4.2.1"]
        "Each session's replies are numbered from zero in steps of one, whatever the sender's numbers (erratum 1590)."
        By "Skips some sender numbers, as loss would. Fails a number used twice, and gaps when \
            every packet was answered.";

        COPIES_SEQUENCE = Must "copies-sequence-number" [RFC5357 "4.2.1"]
        "Sender Sequence Number is a copy of the packet's Sequence Number."
        By "Finds the packet by the timestamp that the reply echoes.";

        COPIES_TIMESTAMP = Must "copies-timestamp" [RFC5357 "4.2.1"]
        "Sender Timestamp and Sender Error Estimate are exact copies."
        By "Compares them with the packet that has the echoed number.";

        SENDER_TTL = Must "sender-ttl" [RFC5357 "4.2"]
        "Sender TTL is the TTL with which the packet arrived, or 255 if that cannot be read."
        By "Fails 0, more than the packet had, and one value for packets that were sent with different TTLs.";

        READS_TTL = Should "reads-ttl" [RFC5357 "4.2"]
        "The TTL is read from the packet's IP header."
        By "Warns of a Sender TTL of 255 for a packet that had less.";

        TTL = Should "ttl-255" [RFC5357 "4.2.1"]
        "Replies leave with a TTL or Hop Limit of 255."
        By "Warns below 192, which no path explains, and of any other value at the reflector itself.";

        TIMESTAMP_FORMAT = Must "timestamp-format" [RFC5357 "4.2.1"]
        "Timestamps count seconds from 1900, with a binary fraction."
        By "Compares them with the capture's clock under the usual mistakes: a decimal fraction, the \
            Unix epoch, an epoch one day off, reversed octets.";

        TIMESTAMP_REAL = Must "timestamp-is-departure" [RFC5357 "4.2"]
        "Timestamp is as near as possible to when the reply really left."
        By "Fails timestamps that are zero or stand still. Finer errors cannot be told from the path's.";

        RECEIVE_TIMESTAMP = Must "receive-timestamp-is-arrival" [RFC5357 "4.2"]
        "Receive Timestamp is as near as possible to when the packet really arrived."
        By "Fails if it is zero or stands still, or if in most replies it is after Timestamp, or \
            longer before it than the whole round trip took.";

        MULTIPLIER = Must "error-multiplier-nonzero" [RFC4656 "4.1.2"]
        "The Multiplier of the Error Estimate is not zero."
        By "Reads every reply.";

        DISCARDS_MULTIPLIER_ZERO = Should "discards-multiplier-zero" [RFC4656 "4.1.2"]
        "A packet with a Multiplier of zero is taken to be corrupt."
        Hidden "RFC 5357 §4.2.1 also demands a reply to every packet, so neither behaviour can be faulted.";

        Z_BIT = Must "error-z-bit-zero" [RFC4656 "4.1.2"]
        "The second bit of the Error Estimate is zero, unless PTP timestamps were negotiated."
        By "Reads every reply, also to packets that have the bit set.";

        S_BIT = Should "error-s-bit" [RFC4656 "4.1.2"]
        "The S bit is set when, and only when, an outside source keeps the clock on UTC."
        By "Warns of a set bit on a clock that reads before 2003. Any other offset could be the \
            capture's, and an unset bit cannot be checked.";

        MBZ = Must "mbz-zero" [RFC5357 "2"]
        "MBZ fields of replies are zero."
        By "Reads every reply.";

        IGNORES_MBZ = Must "ignores-mbz" [RFC5357 "2"]
        "Whatever a sender puts in MBZ fields, or in the Z bit, is ignored."
        By "Fails if three sessions of such packets get no reply, while ordinary ones between them do.";

        INTEGRITY = Must "test-integrity" [RFC5357 "4.2.1"]
        "Protected replies are authenticated and then encrypted under the session's keys: the first \
         block or all six, and neither the HMAC nor the padding."
        By "Verifies every reply. Fails when most do not verify; a few may have been damaged on the way.";

        CHECKS_INTEGRITY = Must "checks-test-integrity" [RFC4656 "4.2"]
        "A packet that fails its HMAC is discarded."
        By "Sends packets with a wrong HMAC among good ones.";

        KEY_SCHEDULE = Must "key-schedule-once" [RFC5357 "4.2.1"]
        "The key schedule is set up once for a session, not for each packet."
        Hidden "It makes no difference to the packets.";

        MIXED = Must "mixed-mode-unprotected" [RFC5618 "4.2"]
        "In mixed mode, as in open mode, replies are neither encrypted nor authenticated."
        By "Fails replies that verify under the session's keys.";

        NO_SPOOFING = Must "no-spoofing" [RFC4656 "6.2"]
        "Replies come only from the host that has their source address."
        Hidden "A packet does not show which host made it.";
    }
}

pub mod client {
    use crate::conformance::requirements;
    use crate::wamp::RFC5357;

    requirements! { Client;
        CONF_ZERO = Must "conf-fields-zero" [RFC5357 "3.5"]
        "Conf-Sender and Conf-Receiver are zero."
        By "Reads every request.";

        NO_SCHEDULE = Must "no-schedule" [RFC5357 "3.5"]
        "Number of Schedule Slots and Number of Packets are zero."
        By "Reads every request.";

        SID_ZERO = Must "request-sid-zero" [RFC5357 "3.5"]
        "The SID of a request is zero."
        By "Reads every request.";

        STOP_BARE = Must "stop-without-records" [RFC5357 "3.8"]
        "Stop-Sessions carries no session descriptions or skip ranges."
        By "Fails a Stop-Sessions whose header is followed by a running session's SID.";

        LIMITS_COUNT = Should "limits-count" [RFC5357 "6"]
        "A greeting whose Count is above the client's limit, by default 32768, ends the connection."
        By "Offers a Count of 131072, and warns if the client derives a key with it.";

        COUNT_SETTING = Should "count-limit-configurable" [RFC5357 "6"]
        "The limit on Count can be configured."
        Hidden "Options are inside the implementation.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::twamp::RFC5618;
    use crate::wamp::{RFC4656, RFC5357};

    requirements! { Sender;
        STARTS_ON_TIME = Should "starts-on-time" [RFC4656 "3.7"]
        "Packets begin at the Start-Ack or the Start Time, whichever is later."
        By "Warns of a packet that is seen before the Start-Ack, or is stamped over a second before the Start Time.";

        MIXED = Must "mixed-mode-unprotected" [RFC5618 "4.1.2"]
        "In mixed mode, as in open mode, test packets are neither encrypted nor authenticated."
        By "Fails packets that verify under the session's keys.";

        MATCHES_REPLIES = Must "matches-by-sender-sequence" [RFC5357 "4.2.1"]
        "A reply is matched to its packet by Sender Sequence Number, not by the reflector's own."
        Hidden "It shows only in the sender's own report. Run the sender against \
                `serve twamp --fault reflector-ignores-some`, which leaves packets 2, 6, 10 and so on \
                unanswered; a sender with this mistake names the last packets as the lost ones.";

        RECEIVES = Must "discards-corrupt-replies" [RFC4656 "4.2"]
        "A reply that fails its HMAC is discarded, and MBZ fields of replies are ignored."
        Hidden "What a sender makes of a reply does not cross the wire. Compare its report against \
                `serve twamp` with the faults reflector-bad-integrity and reflector-dirty-mbz.";
    }
}
