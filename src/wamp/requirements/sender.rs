//! What every Session-Sender owes.

use crate::conformance::requirements;
use crate::wamp::{DRAFT06, RFC4656, RFC5357};

requirements! { Sender;
    PORTS = Must "uses-negotiated-ports" [RFC5357 "3.5", RFC4656 "4", DRAFT06 "6"]
    "Test packets go from the negotiated sender port to the port that the receiving side named."
    By "Follows packets that miss the negotiated ports. A source port may have been changed by a \
        NAT, so it fails only when seen before any router.";

    SIZE = Must "packet-size" [RFC4656 "3.5", DRAFT06 "5.3"]
    "A test packet is its mode's header and the negotiated Padding Length."
    By "Compares each packet's length with the request.";

    DSCP = Must "dscp" [RFC4656 "3.5", DRAFT06 "5.3"]
    "Test packets carry the DSCP of the Type-P Descriptor."
    By "Reads the IP header. The text has no keyword; the level follows from Type-P being what the \
        results are said to measure. A difference fails only where the path cannot have made it.";

    TTL = Should "ttl-255" [RFC4656 "4.1.2"]
    "Test packets leave with a TTL or Hop Limit of 255."
    By "Warns below 192, which no path explains, and of any other value at the sender itself.";

    SEQUENCE = Must "sequence-numbers" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "Sequence numbers count up from zero in steps of one."
    By "Fails a number used twice, reversed octets, and gaps that loss cannot explain. Warns when \
        several sessions all start above zero.";

    TIMESTAMP_FORMAT = Must "timestamp-format" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "Timestamps count seconds from 1900, with a binary fraction."
    By "Compares them with the capture's clock under the usual mistakes: a decimal fraction, the \
        Unix epoch, an epoch one day off, reversed octets.";

    TIMESTAMP_REAL = Must "timestamp-is-departure" [RFC5357 "4.1.1", RFC4656 "4.1.1"]
    "Each packet is stamped as nearly as possible with the time at which it really left."
    By "Fails timestamps that are zero or stand still, unless OWAMP's schedule allows that the \
            packets left together. Finer errors cannot be told from the path's.";

    MULTIPLIER = Must "error-multiplier-nonzero" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "The Multiplier of the Error Estimate is not zero."
    By "Reads every packet.";

    Z_BIT = Must "error-z-bit-zero" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "The second bit of the Error Estimate is zero."
    By "Reads every packet.";

    S_BIT = Should "error-s-bit" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "The S bit is set when, and only when, an outside source keeps the clock on UTC."
    By "Warns of a set bit on a clock that reads before 2003. Any other offset could be the \
        capture's, and an unset bit cannot be checked.";

    MBZ = Must "mbz-zero" [RFC5357 "2", RFC4656 "3.1"]
    "MBZ fields of test packets are zero."
    By "Reads every protected packet; open ones have no such field.";

    INTEGRITY = Must "test-integrity" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "Test packets are encrypted and authenticated as the mode demands, under the session's keys."
    By "Verifies every packet. Fails when most do not verify; a few may have been damaged on the way.";

    PADDING_RANDOM = Should "padding-random" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "Padding is pseudo-random, unless it was set to zeros."
    By "Warns of padding whose octets repeat or count up.";

    PADDING_OPTION = Must "zero-padding-option" [RFC4656 "4.1.2", DRAFT06 "6.1"]
    "There is a way to make padding all zeros, and random padding has a generator of its own."
    Hidden "Options and generators are inside the implementation.";

    NO_SPOOFING = Must "no-spoofing" [RFC4656 "6.2"]
    "Test packets come only from the host that has their source address."
    Hidden "A packet does not show which host made it.";
}
