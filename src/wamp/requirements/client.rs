//! What every Control-Client owes.

use crate::conformance::requirements;
use crate::wamp::{DRAFT06, RFC4656, RFC5357};

requirements! { Client;
    ANSWERS_GREETING = Must "answers-greeting" [RFC4656 "3.1", DRAFT06 "5.1"]
    "A greeting gets a Set-Up-Response, unless the client closes."
    By "Fails if the client does neither for the patience.";

    CLOSES_ON_MODES_ZERO = Should "closes-on-modes-zero" [RFC4656 "3.1", DRAFT06 "5.1"]
    "The connection is closed when the greeting offers no mode."
    By "Warns if the client chooses a mode, or keeps the connection for the patience.";

    CLOSES_ON_MODE_ZERO = Should "closes-after-mode-zero" [RFC4656 "3.1"]
    "A client that chooses no mode closes the connection."
    By "Warns if it sends more, or keeps the connection for the patience.";

    IGNORES_MODES_BITS = Must "ignores-unknown-modes-bits" [RFC4656 "3.1", DRAFT06 "5.1"]
    "Bits of the server's Modes that stand for no feature are ignored."
    By "Sets an unassigned bit, and compares with the baseline. RFC 5618 §3.1 lets a client \
        support such a bit instead, but not turn a server away for it.";

    MODE = Must "chooses-one-offered-mode" [RFC4656 "3.1", DRAFT06 "5.1"]
    "Mode names at most one security mode, and has no bit that the server did not offer."
    By "Compares the Set-Up-Response with the greeting.";

    KEY_ID = Must "key-id-form" [RFC4656 "3.1"]
    "In keyed modes the KeyID is UTF-8, padded with zeros."
    By "Reads the Set-Up-Response.";

    TOKEN = Must "token" [RFC4656 "3.1", DRAFT06 "5.1"]
    "The Token is encrypted in CBC mode, with a zero IV, under the key derived from the passphrase."
    Hidden "A Token that was made wrongly looks the same as one made with another passphrase. \
            Either is reported as a key that does not match.";

    PASSPHRASE = Must "passphrase-form" [RFC5357 "3.1", RFC4656 "3.1", DRAFT06 "5.1"]
    "A passphrase is ASCII without line breaks, and had better have no control characters."
    Hidden "Passphrases are configuration, and never cross the wire.";

    KEYS_RANDOM = Must "session-keys-random" [RFC4656 "3.1", DRAFT06 "5.1"]
    "Session keys are drawn with enough entropy."
    By "Opens the Token, and fails a key of one repeated octet, or one that it used before with the same server.";

    KEYS_INDEPENDENT = Should "session-keys-independent" [RFC4656 "3.2"]
    "The HMAC key is not derived from the AES key."
    By "Warns if the HMAC key contains the AES key. A subtler derivation cannot be seen.";

    IV = Must "client-iv-unique" [RFC4656 "3.1", DRAFT06 "5.1"]
    "A Client-IV is never used twice with one secret."
    By "Fails an IV that the client has used before with the same KeyID and server.";

    CLOSES_ON_REFUSAL = Should "closes-on-refusal" [RFC4656 "3.1", DRAFT06 "5.1"]
    "The connection is closed after a Server-Start that refuses."
    By "Warns if the client sends a command, or keeps the connection for the patience.";

    RESERVED_ACCEPT = Must "reserved-accept-is-failure" [RFC4656 "3.3", DRAFT06 "5.1"]
    "A reserved Accept value is taken to mean 1."
    By "Refuses with Accept 200. Fails a client that goes on, having stopped at Accept 1.";

    MBZ = Must "mbz-zero" [RFC5357 "2", RFC4656 "3.1", DRAFT06 "5.3"]
    "MBZ fields of control messages are zero, as are HMAC fields in open mode."
    By "Reads every message.";

    IGNORES_MBZ = Must "ignores-mbz" [RFC5357 "2", RFC4656 "3.1", DRAFT06 "5.1"]
    "Whatever the server puts in MBZ fields is ignored."
    By "Fills the MBZ fields of every answer, and compares with the baseline.";

    READS_STREAM = Must "reads-byte-stream" [RFC4656 "3", DRAFT06 "5"]
    "Messages are delimited by their own lengths, wherever TCP segments begin and end."
    By "Splits each answer in two, and compares with the baseline.";

    INTEGRITY = Must "control-integrity" [RFC5357 "3.2", RFC4656 "3.2", DRAFT06 "5.3"]
    "Its side of the control stream is encrypted and authenticated as the mode demands."
    By "Decrypts the stream and verifies each HMAC or, in the draft, each run of zero padding.";

    CHECKS_INTEGRITY = Must "checks-control-integrity" [RFC4656 "6.10", DRAFT06 "5.3"]
    "An answer that fails its integrity check is not acted on, and ends the connection."
    By "Spoils the check of an Accept-Session. Fails if the client goes on, or keeps the \
        connection for the patience.";

    COMMANDS = Must "known-commands" [RFC5357 "3.4", RFC4656 "3.4", DRAFT06 "5.2"]
    "Only the protocol's commands are sent, and while sessions run only Stop-Sessions."
    By "Reads the first octet of every command.";

    ACCEPT_VALUES = Should "accept-values" [RFC4656 "3.3", DRAFT06 "5.6"]
    "Accept has one of the defined values."
    By "Reads the Accept field of Stop-Sessions.";

    IPVN = Must "request-ip-version" [RFC4656 "3.5", DRAFT06 "5.3"]
    "IPVN is 4 or 6."
    By "Reads every request.";

    ADDRESS_TAIL = Must "address-tail-zero" [RFC4656 "3.5", DRAFT06 "5.3"]
    "The twelve octets after an IPv4 address are zero."
    By "Reads every request.";

    BYTE_ORDER = Must "network-byte-order" [RFC5357 "2", RFC4656 "2", DRAFT06 "4"]
    "Numbers are sent with their most significant octet first."
    By "Fails a Padding Length that fits in a datagram only when its octets are reversed.";

    TYPE_P = Must "type-p-form" [RFC4656 "3.5", DRAFT06 "5.3"]
    "Type-P starts with the bits 00 and a DSCP, or 01 and a PHB ID."
    By "Fails other leading bits, and a value that stands elsewhere in the field.";

    CLOSES_ON_START_REFUSAL = Should "closes-on-start-refusal" [RFC4656 "3.7", DRAFT06 "5.5"]
    "The connection is closed after a Start-Ack that refuses."
    By "Warns if the client sends test packets or requests, or keeps the connection for the patience.";

    STOP_COUNT = Must "stop-accounts-for-sessions" [RFC5357 "3.8", RFC4656 "3.8", DRAFT06 "5.6"]
    "Stop-Sessions accounts for exactly the running sessions in which the client sends."
    By "Compares it with the sessions that were accepted and started.";

    DISCARDS_RESULTS = Should "discards-failed-results" [RFC5357 "3.8", RFC4656 "3.8", DRAFT06 "5.6"]
    "Results count for nothing after a Stop-Sessions that reports failure, or is invalid."
    Hidden "What a client does with its results does not cross the wire.";
}
