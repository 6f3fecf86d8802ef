//! The rules of TWAMP's test packet that STAMP has dropped. Nothing that only a negotiation could require is here.

pub mod reflector {
    use crate::conformance::requirements;
    use crate::stamp::RFC5357;

    requirements! { Reflector;
        NO_SSID = Must "mbz-after-error-zero" [RFC5357 "4.2.1"]
            "The two octets after the Error Estimate are zero."
            WarnsBy "They are read. A copy of the packet's octets only warns, since a STAMP reflector takes those for its SSID.";
        PROMPT = Should "reflects-promptly" [RFC5357 "4.2.1"]
            "A packet is reflected at once."
            By "By its own two timestamps, it must not hold most packets for over 100 ms.";
        READS_TTL = Should "reads-ttl" [RFC5357 "4.2"]
            "The reflector reads the packet's TTL, and does not just say 255."
            By "Packets are sent with a lower TTL.";
        EQUAL_SIZE = Should "equal-size" [RFC5357 "4.2.1"]
            "A reply is as long as its packet, if that has enough padding."
            By "The two are compared. STAMP's least of 44 octets passes too.";
        TRUNCATES = Should "padding-truncated-at-end" [RFC5357 "4.2.1"]
            "Where the sender's padding is re-used, it is its last octets that are dropped."
            By "It warns if a reply's padding is the end of the sender's, unless the reply could be STAMP's.";
        PADDING_RANDOM = Should "padding-random" [RFC5357 "4.2.1"]
            "Padding is pseudo-random, unless it was set to zeros."
            By "It warns of padding whose octets repeat or count up, unless it is the sender's.";
        PADDING_OPTION = Must "zero-padding-option" [RFC5357 "4.2.1"]
            "There is a way to make padding all zeros, and random padding has a generator of its own."
            Hidden "Options and generators are inside the implementation.";
        TTL = Should "ttl-255" [RFC5357 "4.2.1"]
            "Replies are sent with a TTL of 255."
            By "It warns below 192.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::stamp::{RFC4656, RFC8186};

    requirements! { Sender;
        PADDING_RANDOM = Should "padding-random" [RFC4656 "4.1.2"]
            "Padding is pseudo-random, unless it was set to zeros."
            By "It warns of padding whose octets repeat or count up.";
        PADDING_OPTION = Must "zero-padding-option" [RFC4656 "4.1.2"]
            "There is a way to make padding all zeros, and random padding has a generator of its own."
            Hidden "Options and generators are inside the implementation.";
        READS_Z_BIT = Must "heeds-z-bit" [RFC8186 "2.3"]
            "Delays are worked out in the format that the Z bit of each timestamp names."
            Hidden "It shows only in the sender's own results.";
        TTL = Should "ttl-255" [RFC4656 "4.1.2"]
            "Packets are sent with a TTL of 255."
            By "It warns below 192.";
    }
}
