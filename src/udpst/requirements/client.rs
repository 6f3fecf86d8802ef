//! What a client has to do, whichever way the load goes.

use crate::conformance::requirements;
use crate::udpst::{DRAFT, RFC9097, RFC9946, V11};

requirements! { Client;
    PDU_FORMAT = Must "pdu-format" [RFC9946 "6.1", DRAFT "5.1", V11 "Setup"]
        "The client's requests have their fixed size, PDU id and version."
        By "Each Setup Request and Activation Request is decoded.";
    RESERVED = Must "reserved-zero" [RFC9946 "6.1", DRAFT "5.1"]
        "Reserved fields of the client's requests are zero."
        By "Each is read.";
    DIGEST = Must "digest" [RFC9946 "5.3.1", DRAFT "4.2.2"]
        "Requests keep one mode and key id, and carry an HMAC-SHA-256 made with the derived client key."
        By "The digest is computed again. It fails only once another PDU of the connection has shown that the key is right.";
    AUTH_TIME = Must "auth-time" [RFC9946 "5.3.1", DRAFT "4.2.2"]
        "authUnixTime holds the client's present time."
        By "It fails when it is over 10 s from both that of the Setup Request and the capture's clock.";
    CHECKSUM = Must "checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A checkSum that is not zero is the Internet checksum of its PDU."
        By "It is computed again.";
    FRESH_IV = Must "fresh-iv" [DRAFT "4.2.4"]
        "Each encrypted request has a new random initVector."
        By "It must not be zero, nor that of another PDU of the connection.";
    AUTH_MODE = Must "auth-mode" [RFC9946 "6.1"]
        "A request is in authentication mode 1 or 2."
        WarnsBy "authMode is read. It only warns, since other modes may be registered or tried out.";
    SETUP_FIELDS = Must "setup-fields" [RFC9946 "6.1", DRAFT "5.1", V11 "Setup"]
        "A Setup Request has no response code and no test port."
        By "Both fields must be zero.";
    CONNECTION_FIELDS = Must "connection-fields" [RFC9946 "6.1", DRAFT "5.1", V11 "Setup"]
        "Connections are numbered from 0, below their count, and have an identifier other than zero."
        By "mcIndex, mcCount and mcIdent are read.";
    DIRECTION_BIT = Must "direction-bit" [RFC9946 "6.1", DRAFT "5.1", V11 "Setup"]
        "The top bit of maxBandwidth says whether the test is upstream."
        By "Where a bandwidth is stated, the bit is compared with the Activation Request.";
    USES_TEST_PORT = Must "uses-test-port" [RFC9946 "7.1", DRAFT "6.1", V11 "Activation"]
        "The Activation Request goes to the port that the Setup Response named."
        By "One that goes to the control port fails.";
    ACTIVATION_FIELDS = Must "activation-fields" [RFC9946 "7.1", DRAFT "6.1", V11 "Activation"]
        "An Activation Request names a direction, and has no response code and no sending rate."
        By "The three fields are read.";
    NOT_ECT = Must "asks-for-not-ect" [RFC9946 "7.1"]
        "The ECN bits of dscpEcn are zero."
        By "The Activation Request is read.";
    VERIFIES_DIGEST = Must "verifies-digest" [RFC9946 "6.3", DRAFT "5.3"]
        "A response with a wrong digest is not acted on."
        By "Each kind of response is sent with one bit of its digest inverted, and the client must not go on. §7.3 has the rule for the Activation Response.";
    VERIFIES_TIME = Must "verifies-time" [RFC9946 "6.3", DRAFT "5.3"]
        "A response whose authUnixTime is over 5 s from the client's clock is not acted on."
        By "The Setup Response is stamped a minute early, and the client must not go on.";
    VERIFIES_FORM = Must "verifies-form" [RFC9946 "6.3", DRAFT "5.3"]
        "A Setup Response of the wrong size, or whose cmdRequest does not make it a response, is not acted on."
        By "Each is sent with a right digest, and the client must not go on.";
    STOPS_ON_REJECTION = Must "stops-on-rejection" [RFC9946 "6.3", DRAFT "5.3", V11 "Setup"]
        "The client goes no further after a response with an error code, or one that it does not know."
        By "Each kind of response is given such codes while the connection is really open. §7.3 has the rule for the Activation Response.";
    CONFIRMS_STOP = Must "confirms-stop" [RFC9946 "9", DRAFT "8", V11 "Stop"]
        "Once the server indicates the stop, the client's PDUs do so too."
        By "PDUs without it, 1 s after the tenth indication, fail. A confirmation that does not come may have been lost.";
    ENDS_ANYWAY = Must "ends-without-stop" [RFC9946 "9", DRAFT "8"]
        "The client ends the test by its own timer if the stop indication never comes."
        By "The test goes on with the indication cleared, and the client must be silent 4.5 s after its time.";
    INITIATION_TIMER = Must "initiation-timer" [RFC9946 "6.1", DRAFT "5.1"]
        "The client gives up, and tells its user, if set-up and activation do not finish in time."
        Hidden "The time is the client's choice, and giving up sends nothing.";
    DEFAULT_DURATION = Must "default-duration" [RFC9946 "5.1", RFC9097 "8.1"]
        "By default a test lasts at most 10 s, and three bad reports in a row confirm congestion."
        Hidden "The wire does not show whether a value is the default or the user's.";
    DIAGNOSTIC_USE = Must "diagnostic-use" [RFC9946 "5.1", RFC9097 "8.1"]
        "The search is used only for occasional measurement, one test to a path, and never as congestion control."
        Hidden "It concerns the operator's purpose.";
    MAX_HOPS = Must "max-hops" [RFC9946 "10", DRAFT "9"]
        "The operator limits how many hops test packets can travel."
        Hidden "The right value depends on the path that the operator has in mind.";
    ONE_TEST = Must "one-test-at-a-time" [RFC9946 "4.2", DRAFT "9", RFC9097 "8.3"]
        "A path carries one independent test at a time, with any number of flows."
        Hidden "One address may stand for several clients, and the wire does not show which share a path.";
    DEFAULT_SIZES = Must "default-sizes" [RFC9946 "6.1"]
        "By default the jumbo bit is set, and the 1,500-octet bit is clear."
        Hidden "The wire does not show whether a value is the default or the user's.";
    MULTICAST = Must "ignores-multicast" [RFC9946 "6"]
        "The client uses no broadcast or multicast address, and drops a response that has one."
        Hidden "The test would have to be sent to hosts other than the one under test.";
    VERIFIES_NULL = Must "verifies-null-request" [RFC9946 "6.2.2"]
        "A Null Request that arrives is verified like any control PDU."
        Hidden "Nothing that the client sends depends on it.";
    AUTHENTICATES_STATUS = Should "authenticates-status" [RFC9946 "11", RFC9097 "10"]
        "Status PDUs are authenticated."
        Hidden "§5.3 makes that mode optional, and the wire does not show whether a user had cause to do without it.";
    TELLS_USER = Must "tells-user" [RFC9946 "9", DRAFT "8"]
        "The client shows its user the results, a refusal, or that its watchdog ended the test."
        Hidden "It does so in its log or its output.";
    REPORTS_CONTEXT = Must "reports-context" [RFC9097 "9"]
        "A maximum is reported with the test's parameters, and with the loss and delay of its sub-interval."
        Hidden "The report is not on the wire.";
}
