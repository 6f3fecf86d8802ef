//! What every Server owes.

use crate::conformance::requirements;
use crate::wamp::{DRAFT06, RFC4656, RFC5357};

requirements! { Server;
    MODES_RESERVED = Must "greeting-modes-reserved" [RFC4656 "3.1", DRAFT06 "5.1"]
    "Bits of Modes that stand for no feature are zero."
    WarnsBy "Reads the greeting. A bit may have been assigned since this release, so it only warns.";

    COUNT = Must "greeting-count" [RFC4656 "3.1"]
    "Count is a power of two, and 1024 or more."
    By "Reads the greeting.";

    COUNT_GROWS = Should "count-keeps-up" [RFC4656 "3.1"]
    "Count is raised as computers get faster."
    Hidden "The text sets no figure to compare with.";

    SALT = Must "greeting-salt-random" [RFC4656 "3.1"]
    "The Salt is pseudo-random, and independent of other values."
    By "Fails a Salt of one repeated octet, or equal to the Challenge. Warns if one comes twice, \
        or if only open mode is offered, where it goes unused.";

    CHALLENGE = Must "greeting-challenge-random" [RFC4656 "3.1", DRAFT06 "5.1"]
    "The Challenge is random."
    By "Where a keyed mode is offered, fails a Challenge of one repeated octet, or one seen before.";

    ANSWERS_SET_UP = Must "answers-set-up" [RFC4656 "3.1", DRAFT06 "5.1"]
    "A Set-Up-Response that chooses an offered mode gets a Server-Start."
    By "Fails if the server closes first, or stays silent for the patience.";

    IGNORES_MODE_BITS = Must "ignores-unknown-mode-bits" [RFC4656 "3.1", DRAFT06 "5.1"]
    "Bits of the client's Mode that stand for no feature are ignored."
    By "Sets an unassigned bit, and compares with the same exchange without it.";

    CLOSES_ON_MODE_ZERO = Should "closes-on-mode-zero" [RFC4656 "3.1"]
    "The connection is closed when the client chooses no mode."
    By "Warns if the server accepts Mode 0, or keeps the connection for the patience.";

    CHECKS_TOKEN = Must "checks-token" [RFC4656 "3.1", DRAFT06 "5.1"]
    "A client whose Token does not hold the Challenge is not accepted."
    By "Sends one Token with its first block damaged, and with --malformed one of an earlier \
            connection. Expects anything but Accept 0.";

    IV = Must "server-iv-random" [RFC4656 "3.1", DRAFT06 "5.1"]
    "In keyed modes the Server-IV is random."
    By "Fails an IV of one repeated octet, or one seen before.";

    REFUSAL_START_TIME = Should "refusal-start-time-zero" [RFC4656 "3.1", DRAFT06 "5.1"]
    "A Server-Start that refuses has a Start-Time of zero."
    By "Reads the Server-Start.";

    START_TIME_CONSTANT = Should "start-time-constant" [RFC4656 "3.1", DRAFT06 "5.1"]
    "Every client of one running server is told the same Start-Time."
    By "Compares two connections, the first of which is still answered after the second is set up.";

    MBZ = Must "mbz-zero" [RFC5357 "2", RFC4656 "3.1", DRAFT06 "5.1"]
    "MBZ fields of control messages are zero, as are HMAC fields in open mode."
    By "Reads every message.";

    IGNORES_MBZ = Must "ignores-mbz" [RFC5357 "2", RFC4656 "3.1"]
    "Whatever the client puts in MBZ fields is ignored."
    By "Fills the MBZ fields of every command, and compares with a clean exchange.";

    IGNORES_ADDRESS_TAIL = Must "ignores-address-tail" [RFC4656 "3.5", DRAFT06 "5.3"]
    "The twelve octets after an IPv4 address are ignored."
    By "Fills them in a request, and compares with a clean exchange.";

    READS_STREAM = Must "reads-byte-stream" [RFC4656 "3", DRAFT06 "5"]
    "Messages are delimited by their own lengths, wherever TCP segments begin and end."
    By "Splits each message in two, then joins two in a segment, and compares with a clean exchange.";

    INTEGRITY = Must "control-integrity" [RFC5357 "3.2", RFC4656 "3.2", DRAFT06 "5.3"]
    "Its side of the control stream is encrypted and authenticated as the mode demands."
    By "Decrypts the stream and verifies each HMAC or, in the draft, each run of zero padding.";

    CHECKS_INTEGRITY = Must "checks-control-integrity" [RFC4656 "6.10", DRAFT06 "5.3"]
    "A command that fails its integrity check is not acted on, and ends the connection."
    By "Spoils one request's check. Fails if it is accepted, or the connection is kept for the patience.";

    ACCEPT_VALUES = Should "accept-values" [RFC4656 "3.3", DRAFT06 "5.1"]
    "Accept has one of the defined values."
    By "Reads every Accept field. Whether a defined value is the fitting one cannot be seen.";

    ANSWERS_REQUEST = Must "answers-request" [RFC5357 "3.5", RFC4656 "3.5", DRAFT06 "5.3"]
    "Every session request gets an Accept-Session."
    By "Fails if the server closes first, or stays silent for the patience.";

    STAYS_AFTER_REFUSAL = Should "stays-after-refusal" [RFC4656 "3.5", DRAFT06 "5.3"]
    "Refusing a session does not end the connection."
    By "Warns if the server closes right after a refusal, unless the command's length was unknown.";

    PORT_GIVEN = Must "accepts-with-port" [RFC5357 "3.5", RFC4656 "3.5", DRAFT06 "5.3"]
    "An accepted session is told the server's test port."
    By "Fails Accept 0 with Port 0.";

    SID_UNIQUE = Must "sid-unique" [RFC5357 "3.5", RFC4656 "3.5", DRAFT06 "5.3"]
    "Each session that the server receives gets a SID of its own."
    By "Fails a SID of zero, or one that the server has given before.";

    SID_FORM = Should "sid-form" [RFC4656 "3.5", DRAFT06 "5.3"]
    "A SID is made of four octets of address, a timestamp and four random octets."
    By "Warns if octets 4 to 11 are near neither the capture's clock nor the server's own. \
        Which addresses the host has cannot be seen.";

    ANSWERS_START = Must "answers-start" [RFC4656 "3.7", DRAFT06 "5.5"]
    "Start-Sessions gets a Start-Ack."
    By "Fails if the server closes first, or stays silent for the patience.";

    STARTS_PROMPTLY = Should "answers-start-promptly" [RFC4656 "3.7", DRAFT06 "5.5"]
    "The Start-Ack is sent without delay."
    By "Warns above 5 s, which allows for TCP's retransmissions.";

    CLOSES_ON_BAD_STOP = Should "closes-on-wrong-stop" [RFC5357 "3.8", RFC4656 "3.8", DRAFT06 "5.6"]
    "A Stop-Sessions that does not account for exactly the running sessions ends the connection."
    By "Warns if a later request is accepted, or the connection is kept for the patience.";

    DROPS_PARTIAL = Should "drops-incomplete-message" [RFC4656 "3", DRAFT06 "5"]
    "A connection whose message stays incomplete is dropped; 30 minutes is suggested as the most."
    By "Sends the first octets of a command and waits 31 minutes.";

    SURVIVES = Should "survives-bad-messages" [RFC4656 "3"]
        "What one client sends, however damaged or misplaced, does not deny the service to others."
        By "Makes an ordinary exchange before and after each truncated, oversized, replayed or \
            out-of-order message. Warns if the server stays away, or is put out twice. No sentence \
            demands survival: the text only recommends guarding its state against denial of service.";
    SESSION_SURVIVES = Must "session-survives-bad-packets" [RFC5357 "4.2.1", RFC4656 "4.2", DRAFT06 "7.4"]
        "Good test packets are still reflected or recorded after truncated, oversized, replayed or reordered ones."
        WarnsBy "Warns if three such sessions carry none of the 30 good packets that follow, while \
            ordinary ones between them work. The text does not forbid giving such a session up, so it only warns.";
    THIRD_PARTY = Must "declines-third-party" [RFC4656 "6.2"]
    "By default, a request whose Receiver Address is neither the client's nor the server's is declined."
    WarnsBy "Requests, and never starts, a session aimed at a documentation address. The operator \
             may have allowed this, so it only warns.";

    LIMITS = Must "limits-resources" [RFC4656 "6.5"]
    "Bandwidth and memory can be limited, apart for keyed and open clients, and are by default."
    Hidden "It is about configuration. A running server's limits are its operator's choice.";
}
