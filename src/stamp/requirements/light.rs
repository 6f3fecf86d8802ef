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
        TTL = Should "ttl-255" [RFC5357 "4.2.1"]
            "Replies are sent with a TTL of 255."
            By "It warns below 192.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::stamp::RFC4656;

    requirements! { Sender;
        TTL = Should "ttl-255" [RFC4656 "4.1.2"]
            "Packets are sent with a TTL of 255."
            By "It warns below 192.";
    }
}
