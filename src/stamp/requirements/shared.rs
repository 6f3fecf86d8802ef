//! What TWAMP Light and STAMP both demand.

pub mod reflector {
    use crate::conformance::requirements;
    use crate::stamp::{RFC4656, RFC5357, RFC8186, RFC8762};

    requirements! { Reflector;
        REFLECTS = Must "reflects-every-packet" [RFC8762 "4.3", RFC5357 "4.2"]
            "Each valid test packet gets a reply."
            By "It fails only if the very same packets go unanswered in four sessions.";
        SIZE = Must "packet-size" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "A reply has every field up to the Sender TTL."
            By "It must have 41 octets, or 112 in authenticated mode.";
        MBZ = Must "mbz-zero" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "The octets between the Sender Error Estimate and the Sender TTL are zero."
            By "They are read.";
        SEQUENCE = Must "sequence-numbers" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "Replies either copy the sender's numbers, or count each session's replies."
            By "A count fails if it repeats, or has gaps though every packet was answered and no session shows duplication. Sessions that differ only in their SSID count apart.";
        COUNT_START = Must "count-starts-at-zero" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "A session's first reply has the number zero."
            WarnsBy "It is read if every packet was answered. It only warns, since an earlier session may have had the same ports.";
        COPIES_SEQUENCE = Must "copies-sequence-number" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "The Sender Sequence Number is the packet's."
            By "The packet is found by its timestamp.";
        COPIES_TIMESTAMP = Must "copies-timestamp" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "The Sender Timestamp and the Sender Error Estimate are the packet's."
            By "The packet is found by its number.";
        SENDER_TTL = Must "sender-ttl" [RFC8762 "4.3.1", RFC5357 "4.2"]
            "The Sender TTL is the TTL with which the packet arrived."
            By "It must not be zero, nor above the TTL that was seen. Only TWAMP Light may say 255 instead.";
        TIMESTAMP_FORMAT = Must "timestamp-format" [RFC8762 "4.3.1", RFC5357 "4.2.1"]
            "Its timestamps are in NTP's format, unless the Z bit is set."
            By "They fail only on the signature of a known mistake, such as the Unix epoch.";
        Z_BIT = Must "ptp-timestamp" [RFC8762 "4.3.1", RFC8186 "2.3"]
            "With the Z bit set, its timestamps are in PTP's format."
            By "Packets are sent in PTP's format, since some reflectors copy the bit.";
        TIMESTAMP_REAL = Must "timestamp-is-departure" [RFC8762 "4.3.1", RFC5357 "4.2"]
            "The Timestamp is when the reply was sent."
            By "It must not be zero, nor stand still.";
        RECEIVE_TIMESTAMP = Must "receive-timestamp-is-arrival" [RFC8762 "4.3.1", RFC5357 "4.2"]
            "The Receive Timestamp is when the packet arrived."
            By "It must run, and lie before the Timestamp by no more than the round trip.";
        MULTIPLIER = Must "error-multiplier-nonzero" [RFC8762 "4.2.1", RFC4656 "4.1.2"]
            "The Multiplier of its Error Estimate is not zero."
            By "It is read.";
        SURVIVES_TRUNCATED = Must "survives-truncated" [RFC8762 "4.3", RFC5357 "4.2"]
            "Valid packets are still reflected after packets that end too early."
            WarnsBy "They are sent from another port. A path that had lost nothing must then stay silent for the patience. It only warns, since the text does not speak of such packets.";
        SURVIVES_OVERSIZED = Must "survives-oversized" [RFC8762 "4.3", RFC5357 "4.2"]
            "Valid packets are still reflected after packets that no frame holds."
            WarnsBy "They are sent within a session. A path that had lost nothing must then stay silent for the patience. It only warns, since the text does not speak of such packets.";
        SURVIVES_REPLAYED = Must "survives-replayed" [RFC8762 "4.3", RFC5357 "4.2"]
            "Valid packets are still reflected after copies of a packet."
            WarnsBy "They are sent within a session. A path that had lost nothing must then stay silent for the patience. It only warns, since the text does not speak of such packets.";
        SURVIVES_OUT_OF_ORDER = Must "survives-out-of-order" [RFC8762 "4.3", RFC5357 "4.2"]
            "Valid packets are still reflected after packets whose numbers fall."
            WarnsBy "They are sent within a session. A path that had lost nothing must then stay silent for the patience. It only warns, since the text does not speak of such packets.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::stamp::{RFC4656, RFC5357, RFC8186, RFC8762};

    requirements! { Sender;
        SIZE = Must "packet-size" [RFC8762 "4.2.1", RFC5357 "4.1.2"]
            "A packet has its number, its timestamp and its Error Estimate."
            By "It must have 14 octets.";
        SEQUENCE = Must "sequence-numbers" [RFC8762 "4.2.1", RFC4656 "4.1.2"]
            "A session's packets are numbered from zero in steps of one."
            By "A number that is used twice fails. So does a gap, where the record is the sender's own.";
        TIMESTAMP_FORMAT = Must "timestamp-format" [RFC8762 "4.2.1", RFC4656 "4.1.2"]
            "Its timestamps are in NTP's format, unless the Z bit is set."
            By "They fail only on the signature of a known mistake, such as the Unix epoch.";
        Z_BIT = Must "ptp-timestamp" [RFC8762 "4.2.1", RFC8186 "2.3"]
            "With the Z bit set, its timestamps are in PTP's format."
            By "They must not be the present in NTP's format, nor have a second or more of nanoseconds.";
        TIMESTAMP_REAL = Must "timestamp-is-departure" [RFC8762 "4.2.1", RFC5357 "4.1.1"]
            "The Timestamp is when the packet was sent."
            By "It must not be zero, nor stand still.";
        MULTIPLIER = Must "error-multiplier-nonzero" [RFC8762 "4.2.1", RFC4656 "4.1.2"]
            "The Multiplier of its Error Estimate is not zero."
            By "It is read.";
    }
}
