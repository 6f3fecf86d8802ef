//! What a server has to do, whichever way the load goes.

use crate::conformance::requirements;
use crate::udpst::{DRAFT, RFC9097, RFC9946, V11};

requirements! { Server;
    PDU_FORMAT = Must "pdu-format" [RFC9946 "6.2.2", DRAFT "5.2.2", V11 "Setup"]
        "The server's control PDUs have their fixed size, PDU id, version and cmdRequest."
        By "Each Setup Response, Null Request and Activation Response is decoded.";
    RESERVED = Must "reserved-zero" [RFC9946 "6.1", DRAFT "5.1"]
        "Reserved fields of the server's control PDUs are zero."
        By "Each is read, unless the request had filled it and the response may be a copy.";
    DIGEST = Must "digest" [RFC9946 "5.3.1", DRAFT "4.2.2"]
        "The server's control PDUs keep the request's mode and key id, and carry an HMAC-SHA-256 made with the derived server key."
        By "The digest is computed again, once the Setup Request has shown that the key is right.";
    AUTH_TIME = Must "auth-time" [RFC9946 "5.3.1", DRAFT "4.2.2"]
        "authUnixTime holds the server's present time."
        By "It fails when it is over 10 s from both the client's clock and the capture's.";
    CHECKSUM = Must "checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A checkSum that is not zero is the Internet checksum of its PDU."
        By "It is computed again. The suite sends one itself, since a server may answer in kind.";
    FRESH_IV = Must "fresh-iv" [DRAFT "4.2.4"]
        "Each encrypted control PDU has a new random initVector."
        By "It must not be zero, nor that of another PDU of the connection.";
    SETUP_CODE = Must "setup-code" [RFC9946 "6.2.2", DRAFT "5.2.2", V11 "Setup"]
        "A Setup Response has an assigned code and, if it accepts, a test port other than the control port."
        By "Both fields are read.";
    SETUP_RETAINS = Must "setup-retains-fields" [RFC9946 "6.2.2", DRAFT "5.2.2"]
        "A Setup Response repeats the request, apart from the command, code, port, time and digest."
        By "The connection's index, count and identifier, the bandwidth and the modifiers are compared.";
    NULL_REQUEST = Must "null-request" [RFC9946 "6.2.2", DRAFT "5.2.2"]
        "On accepting a Setup Request, the server sends a Null Request from the test port."
        WarnsBy "Eight accepted requests bring none. It only warns, since a firewall may drop them all.";
    REJECTS_VERSION = Must "rejects-version" [RFC9946 "6.2.1", DRAFT "5.2.1", V11 "Setup"]
        "An authentic request for an unknown protocol version gets code 2, and the version that the server expects."
        By "Such a request is sent. Silence only warns, since the section on modes allows it for a wrong version.";
    REJECTS_SIZES = Must "rejects-size-options" [RFC9946 "6.2.1", DRAFT "5.2.1", V11 "Setup"]
        "A request whose jumbo or 1,500-octet bit differs from the server's setting is rejected with its code."
        WarnsBy "Each bit of an accepted request is inverted. It only warns, since a server might be set to allow both.";
    REJECTS_MODE = Must "rejects-mode" [RFC9946 "6.2", DRAFT "5.2.1"]
        "A request in an authentication mode that does not exist is not accepted."
        By "An unassigned mode is asked for. RFC 9946 has no mode 0: a server with a key fails for accepting it, and one without warns.";
    MODES_EXCLUSIVE = Must "modes-exclusive" [DRAFT "4.2"]
        "A server that has authentication configured does not also serve mode 0."
        By "Once a request with a key has been accepted, one without is sent.";
    SILENT_WITHOUT_KEY = Must "silent-without-key" [DRAFT "5.2.1"]
        "In mode 0, a request that is rejected gets no answer."
        WarnsBy "An unknown version, and a test without a direction, are asked for. It only warns, since §4.2.1 allows answers for troubleshooting.";
    VERIFIES_DIGEST = Must "verifies-digest" [RFC9946 "6.2", DRAFT "5.2", V11 "Setup"]
        "A request with a wrong digest is not accepted."
        By "A Setup Request and an Activation Request are sent with one bit of the digest inverted.";
    SILENT_ON_DIGEST = Should "silent-on-wrong-digest" [RFC9946 "6.2.1", DRAFT "5.2.1"]
        "A request with a wrong digest gets no answer, unless the server is set up for troubleshooting."
        By "Any answer to one, and any response with code 7, warns.";
    TIME_WINDOW = Must "time-window" [RFC9946 "5.3.1", DRAFT "4.2.2"]
        "A request is accepted only if its authUnixTime is within 5 s of the server's clock."
        By "Setup Requests are stamped 3 s and 9 s to either side of the time that the server's responses show, and an Activation Request a minute early.";
    SILENT_ON_MALFORMED = Must "silent-on-malformed" [RFC9946 "6.2.1", DRAFT "5.2.1", V11 "Setup"]
        "A request with the wrong size or PDU id gets no answer."
        By "Such requests are sent, and then a valid one, which must be answered.";
    VERIFIES_CHECKSUM = Must "verifies-checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A request with a wrong checkSum is discarded."
        WarnsBy "One is sent. It only warns, since checksum processing may be switched off.";
    IGNORES_RESERVED = Must "ignores-reserved" [RFC9946 "6.1", DRAFT "5.1"]
        "Reserved fields of a request are ignored."
        By "They are filled in a Setup Request and in an Activation Request, and both must be accepted.";
    SETUP_TIMEOUT = Must "setup-timeout" [RFC9946 "6.2.2", DRAFT "5.2.2", V11 "Setup"]
        "A connection on which no Activation Request comes before the watchdog expires is closed."
        By "The request is held back for 4.5 s, which is beyond both the 1 s and the 3 s reading.";
    ACTIVATION_RESPONSE = Must "activation-response" [RFC9946 "7.2", DRAFT "6.2", V11 "Activation"]
        "An Activation Response has an assigned code, and keeps the direction that was asked for."
        By "It is compared with the request.";
    ACTIVATION_RATE = Must "activation-rate" [RFC9946 "7.2.2", DRAFT "6.2.2", V11 "Activation"]
        "An accepted upstream test is given its first sending rate; for a downstream test that structure is zero."
        By "The Activation Response is read.";
    REJECTS_ACTIVATION = Must "rejects-activation" [RFC9946 "7.2.1", DRAFT "6.2.1"]
        "An Activation Request that cannot be served is not accepted; if it is answered, then with code 2."
        By "One that names no direction is sent. Silence passes, since a server may take that for bad formatting.";
    RATE_TABLE = Should "rate-table" [RFC9097 "8.1"]
        "The table's first row sends at most 0.5 Mbit/s, and each row up to 1,000 its own number of Mbit/s."
        By "The rate in the Activation Response of an upstream test must be within a tenth of its row's. A fixed downstream rate must not be 30% above it.";
    COMMANDED_SIZE = Must "commands-allowed-size" [RFC9946 "6.1", DRAFT "5.1", V11 "Setup"]
        "The server commands no IP packets above 1,250 octets, or 1,500 if that was agreed, unless the rate is above 1 Gbit/s."
        By "The Activation Response and each Status of an upstream test are read.";
    CONGESTION_TIME = Must "confirms-congestion-in-time" [RFC9946 "5.1"]
        "The bad reports that confirm congestion take at most 500 ms."
        WarnsBy "The accepted threshold is multiplied by the trial interval. It only warns, since the figure can be read as a default.";
    FIXED_RATE = Must "fixed-rate" [RFC9946 "7.2.2", DRAFT "6.2.2", V11 "Activation"]
        "A test that was accepted with a fixed rate keeps to it."
        By "Upstream, every Status must command the same rate. Downstream, the load must not grow.";
    RISES = Should "rises-when-clean" [RFC9946 "8.1", DRAFT "7.1", V11 "Search"]
        "The search raises the rate after reports without sequence errors and with low delay."
        By "Twelve such reports in a row leave it in the first row.";
    BACKS_OFF_ON_LOSS = Must "backs-off-on-loss" [RFC9946 "5.1", RFC9097 "8.1", V11 "Search"]
        "Reports with more sequence errors than the threshold lower the rate below where they began."
        By "The rates before and after a run of such reports are compared: as commanded upstream, as sent downstream.";
    BACKS_OFF_ON_DELAY = Must "backs-off-on-delay" [RFC9946 "5.1", RFC9097 "8.1", V11 "Search"]
        "Reports with delay variation above the upper threshold lower the rate below where they began."
        By "The rates before and after a run of such reports are compared: as commanded upstream, as sent downstream.";
    BACKS_OFF_ON_SILENCE = Must "backs-off-without-status" [RFC9097 "8.1"]
        "A server that sends the load lowers its rate for each Status that is overdue."
        By "The rate eight overdue reports into a silence is compared with the rate at its start, up to 25 Mbit/s.";
    STOPS_ON_TIME = Must "stops-on-time" [RFC9946 "9", DRAFT "8", V11 "Stop"]
        "When the test's time is up, the server marks its PDUs with the stop indication."
        By "By its own timestamps, it must do so within 2 s.";
    CLOSES_AFTER_STOP = Must "closes-after-stop" [RFC9946 "9", DRAFT "8", V11 "Stop"]
        "The client's confirmation of the stop ends the connection at once."
        By "The stop is confirmed again and again, and after 1 s and a round trip nothing more may come.";
    ENDS_ANYWAY = Must "ends-without-confirmation" [RFC9946 "9", DRAFT "8"]
        "The server ends the test by its own timer if the stop is never confirmed."
        By "The test goes on with the indication cleared, and the server must be silent 4.5 s after its time.";
    KEEPS_SERVING = Must "keeps-serving" [RFC9946 "6.2.2", DRAFT "5.2.2", V11 "Setup"]
        "A valid Setup Request is still accepted after PDUs that are cut, padded, replayed or out of order."
        WarnsBy "Twenty tries get no answer, over a path that had lost none just before. It only warns, since no sentence demands survival, and a server that detects an attack may fall silent.";
    MULTICAST = Must "ignores-multicast" [RFC9946 "6"]
        "A request to or from a broadcast or multicast address is dropped in silence."
        Hidden "The test would have to be sent to hosts other than the one under test.";
    KEY_TABLE = Must "key-table" [RFC9946 "5.4", DRAFT "4.3"]
        "Keys are held in a table with the names, algorithms and lifetimes of RFC 7210."
        Hidden "It is a matter of the server's configuration.";
    FIXED_RATE_LIMIT = Must "fixed-rate-limit" [RFC9946 "7.2.1", DRAFT "6.2.1"]
        "A request above the server's highest fixed or starting rate is rejected or lowered to it."
        Hidden "The limit is optional, and its value is not on the wire.";
    OPERATORS_FIX_RATES = Must "fixed-rate-for-operators" [RFC9946 "4.1"]
        "A consumer's client cannot start a test at a fixed rate; the network's operator can."
        Hidden "The wire does not show whose key a client holds, and §7.2.1 lets a server grant such tests.";
    LIMITS_TESTS = Must "limits-tests" [RFC9946 "11", DRAFT "10"]
        "The number of tests at once, and their duration, are limited."
        Hidden "The limits are the operator's, and reaching them would deny service to others.";
    LIMITS_VOLUME = Should "limits-volume" [RFC9946 "11", RFC9097 "10"]
        "A provider's server limits how often, or how much, a subscriber tests."
        Hidden "The limits are the operator's, and reaching them would use up the subscriber's allowance.";
    FIREWALL = Must "control-port-open" [RFC9946 "5.5", DRAFT "4.4"]
        "The server's firewall lets requests through to the control port."
        Hidden "A closed firewall looks like an absent server, or a wrong key.";
    LOGS_TIMEOUT = Must "logs-timeout" [RFC9946 "9", DRAFT "8"]
        "The server makes it known when its watchdog ends a test."
        Hidden "It does so in its log or its output.";
}
