//! What a server has to do, for its client and on the link with the other server.

use crate::bwctl::{PAGE, SINCE_V1, SINCE_V4};
use crate::conformance::requirements;

requirements! { Server;
    GREETING_MODES = Must "greeting-modes" [PAGE "Security Modes"]
        "The modes that a server offers are among open, authenticated and encrypted."
        By "The ServerGreeting is read.";
    FRESH_CHALLENGE = Must "fresh-challenge" [PAGE "Authentication"]
        "A server that offers a keyed mode never uses a challenge twice."
        By "The challenges of all connections are compared.";
    ANSWERS_GREETING = Must "answers-greeting" [PAGE "ServerOK"]
        "A ClientGreeting with one of the offered modes gets a ServerOK."
        By "It fails if the server closes instead, or stays silent for the patience.";
    REJECTS_MODE = Must "rejects-mode" [PAGE "ClientGreeting"]
        "A ClientGreeting with several modes, or with one that was not offered, is not accepted."
        By "Two modes at once are asked for, and one that the server does not offer if there is any.";
    VERIFIES_TOKEN = Must "verifies-token" [PAGE "Authentication"]
        "A client is admitted to a keyed mode only if its token holds the challenge."
        By "One bit of the token is inverted, and with --malformed an earlier token is sent again.";
    ENCRYPTS = Must "encrypts" [PAGE "Encryption"]
        "In encrypted mode, all from the Uptime on is encrypted."
        By "The zero padding after the Uptime must not be seen in clear. Authenticated mode may go either way.";
    ZERO_PADDING = Must "zero-padding" [PAGE "Encryption"]
        "The padding that ends a message is zero, once it is decrypted."
        By "Each is read. In a keyed mode, a breach shows a wrong key, IV or chaining.";
    RESULTS_FORMAT = Must "results-format" [PAGE "StopSession"]
        "Results are filled up to a whole block with zeros, and followed by a block of zeros."
        By "The octets after the announced length are read.";
    STATUS_CODES = Must "status-codes" [PAGE "Request Status"]
        "A status is 0, 1, 2, 4 or 255."
        By "Each is read.";
    CHECKS_PADDING = Should "checks-padding" [PAGE "TimeRequest"]
        "A command whose integrity padding is not zero is not acted on."
        By "A TimeRequest with such padding must get no answer.";
    READS_STREAM = Must "reads-byte-stream" [PAGE "Messages"]
        "A message is understood however TCP divides it."
        By "Each message is sent in two pieces, and the exchange is compared with an ordinary one.";
    IGNORES_UNUSED = Should "ignores-unused" [PAGE "TimeRequest"]
        "The octets that a message leaves unused have no effect."
        By "They are filled in a TimeRequest, and the exchange is compared with an ordinary one.";
    OLD_VERSIONS = Should "serves-old-versions" [SINCE_V1 "Protocol Version"]
        "A server serves clients of earlier versions."
        By "The shorter TestRequest of version 0 must be answered.";
    ANSWERS_TIME = Must "answers-time" [PAGE "TimeResponse"]
        "A TimeRequest gets a TimeResponse, from a client or from the other server."
        By "It fails if the server closes instead, or stays silent for the patience.";
    TIME_AT_ANY_POINT = Must "answers-time-at-any-point" [PAGE "Message Exchange"]
        "A TimeRequest is also answered while a test is booked or has been started."
        By "One is sent after the TestAccept, and one after the StartAck.";
    TIME_FORMAT = Must "time-format" [PAGE "Timestamps"]
        "A timestamp counts from 1900, and the Z bit of its error estimate is zero."
        By "The epoch fails only if the time is right when counted from 1970.";
    ANSWERS_REQUEST = Must "answers-request" [PAGE "TestAccept"]
        "A TestRequest gets a TestAccept that grants or rejects it."
        By "It fails if the server closes instead, or stays silent. A request that is itself invalid may go unanswered.";
    OFFERED_TOOLS = Must "grants-only-offered-tool" [SINCE_V1 "ServerOK"]
        "A test is granted only for exactly one tool, which the server has offered."
        By "A tool that it does not offer is asked for, and with --malformed two at once.";
    NOT_BEFORE_REQUESTED = Should "reserves-from-requested-time" [PAGE "TestRequest"]
        "A reservation does not begin before the Requested Time."
        By "The two are compared, to the millisecond.";
    HONOURS_LATEST = Should "honours-latest-time" [PAGE "TestRequest"]
        "A reservation does not begin after the Latest Time."
        By "A slot that is taken is asked for, with no time to spare.";
    SID = Should "keeps-sid" [PAGE "TestAccept"]
        "Server B gives each test a SID of its own, and keeps it when the reservation moves."
        By "It must not be zero, nor that of an earlier test.";
    TOOL_PORT = Must "tool-port" [PAGE "TestAccept"]
        "Server B names the port of a bandwidth test."
        By "It must not be zero.";
    MOVES = Must "moves-reservation" [PAGE "Message Exchange"]
        "A further TestRequest moves the reservation to the new time."
        WarnsBy "A later time is asked for. It only warns, since that time may be taken.";
    CANCELS = Must "cancels-reservation" [PAGE "Message Exchange"]
        "A TestRequest with a time of 0 cancels the reservation."
        WarnsBy "Another connection then asks for the slot. It only warns, since a third client may have taken it.";
    FREES_ABANDONED = Should "frees-abandoned-reservation" [PAGE "Overview"]
        "The reservation of a client that has gone is freed."
        By "Another connection asks for the slot 3 s after the first has closed.";
    NO_OVERLAP = Should "keeps-bandwidth-tests-apart" [PAGE "Overview"]
        "Two bandwidth tests are not given slots that overlap."
        By "The reservations of all open connections are compared, and two connections ask for one slot.";
    ANSWERS_START = Must "answers-start" [PAGE "StartAck"]
        "A StartSession for a granted test gets a StartAck."
        By "It fails if the server closes instead, or stays silent for the patience.";
    PEER_PORT = Must "peer-port" [PAGE "StartAck"]
        "Server B, and only B, names the port on which it waits for the other server."
        By "The StartAck is read, unless the test has no endpoint.";
    ANSWERS_STOP = Must "answers-stop" [PAGE "Message Exchange"]
        "A client's StopSession is answered with the server's own."
        By "The server is given the test's length, the clocks' errors and the patience.";
    REPORTS = Must "reports-results" [PAGE "Overview"]
        "When a test has been made, the server sends the client its results."
        WarnsBy "Server A must send some, and not close first. It only warns, since a tool may print nothing or crash it.";
    LISTENS = Must "accepts-link" [PAGE "Server Endpoint"]
        "Server B takes the connection of server A on the port that it named."
        WarnsBy "We call as A in two tests. It only warns, since a firewall may be in the way.";
    DIALS = Must "opens-link" [PAGE "Server Endpoint"]
        "Server A connects to server B before the test."
        WarnsBy "We wait as B in two tests. It only warns, since a firewall may be in the way.";
    ASKS_TIME = Must "asks-peer-for-time" [PAGE "Server Endpoint"]
        "Server A asks server B for its time before it makes the test."
        By "A TimeRequest must come before a StopSession that reports success.";
    CANCELS_ON_DISAGREEMENT = Must "cancels-on-disagreement" [PAGE "Server Endpoint"]
        "Server A cancels the test if the two clocks disagree."
        By "We answer as B with a time that is an hour ahead. The test must end before its slot; a failure in its slot is inconclusive.";
    STOPS_LINK = Must "answers-peer-stop" [PAGE "Server Endpoint"]
        "After the test, each server sends the other a StopSession."
        By "Once one has reported success, the other is given as long as for a client's StopSession.";
    SHARES_RESULTS = Must "shares-results" [PAGE "Server Endpoint"]
        "A server's StopSession to the other server has its results."
        WarnsBy "Server A must send us some as B, if it sends us some as the client. It only warns, since the page says that nothing uses them.";
    NO_ENDPOINT = Must "tests-without-endpoint" [SINCE_V4 "Protocol Version"]
        "A test that was granted without an endpoint runs with no other server."
        By "A ping is asked for that is aimed at us, and must end in success.";
    STARTS_ONLY_BOOKED = Should "starts-only-booked-test" [PAGE "Overview"]
        "A StartSession is accepted only for a test that was granted."
        By "One is sent on a connection that has asked for no test.";
    SURVIVES_TRUNCATED = Should "survives-truncated" [PAGE "Overview"]
        "Other clients are still served after one has closed in the middle of a message."
        By "A ClientGreeting and a TestRequest are cut. An ordinary connection must then work. The page does not say so, but a server is there for many clients.";
    SURVIVES_OVERSIZED = Should "survives-oversized" [PAGE "Overview"]
        "Other clients are still served after one has announced more results than can be held."
        By "A StopSession announces 4 GiB. An ordinary connection must then work. The page does not say so, but a server is there for many clients.";
    SURVIVES_REPLAYED = Should "survives-replayed" [PAGE "Overview"]
        "Other clients are still served after one has repeated a message."
        By "A StartSession is sent twice, and a ClientGreeting on a second connection. An ordinary connection must then work. The page does not say so, but a server is there for many clients.";
    SURVIVES_OUT_OF_ORDER = Should "survives-out-of-order" [PAGE "Overview"]
        "Other clients are still served after one has sent commands out of turn."
        By "A StartSession and a StopSession are sent with no test booked. An ordinary connection must then work. The page does not say so, but a server is there for many clients.";
    REVERSES = Must "reverses" [SINCE_V4 "Overview"]
        "In a reverse test, the traffic goes from server B to server A."
        Hidden "It shows only in the tool's own traffic, and in results that have no fixed form.";
    TOOL_CONNECTION = Must "tool-connects-from-a" [PAGE "Overview"]
        "A tool's TCP connection goes from server A to server B, in a reverse test too."
        Hidden "It shows only in the tool's own traffic.";
    S_BIT = Should "synchronised-bit" [PAGE "Timestamp Error Estimates"]
        "The S bit of an error estimate is set if the clock is synchronised."
        Hidden "A clock that is right need not be synchronised.";
    KEEPS_SLOT = Should "runs-in-slot" [PAGE "Overview"]
        "The tool runs at the reserved time, with the parameters that were granted."
        Hidden "It shows only in the tool's own traffic.";
}
