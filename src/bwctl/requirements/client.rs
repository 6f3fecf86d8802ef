//! What a client has to do.

use crate::bwctl::{PAGE, SINCE_V1};
use crate::conformance::requirements;

requirements! { Client;
    ONE_MODE = Must "chooses-one-offered-mode" [PAGE "ClientGreeting"]
        "The client selects exactly one mode, which the server has offered."
        By "The two greetings are compared.";
    FRESH_KEY = Should "fresh-session-key" [PAGE "Authentication"]
        "Each connection has a session key of its own."
        By "The tokens are decrypted, and their keys compared.";
    TOKEN = Must "token" [PAGE "Authentication"]
        "The token is the challenge and the session key, encrypted with the shared key and an IV of zero."
        Hidden "A wrong token cannot be told from a wrong key. Either gives a notice.";
    ZERO_PADDING = Must "zero-padding" [PAGE "Encryption"]
        "The padding that ends a message is zero, once it is decrypted."
        By "Each is read. In a keyed mode, a breach shows a wrong IV or chaining.";
    READS_STREAM = Must "reads-byte-stream" [PAGE "Messages"]
        "A message is understood however TCP divides it."
        By "Each message is sent in two pieces, and the client must get as far as its TestRequest.";
    STOPS_ON_REFUSAL = Must "stops-on-refusal" [PAGE "ServerOK"]
        "A client that the ServerOK turns away sends no command."
        By "The client is refused, and the connection is kept open.";
    COMMANDS = Must "commands" [PAGE "Message Exchange"]
        "The client sends only the four commands, and starts only a test that was granted."
        By "Each command is compared with the state of its connection.";
    REQUEST_FIELDS = Must "request-fields" [PAGE "TestRequest"]
        "A TestRequest has an IPVN of 4 or 6, and a zero Z bit in its error estimate."
        By "Both are read.";
    MBZ = Must "request-mbz-zero" [PAGE "TestRequest"]
        "The MBZ octet of a bandwidth test's request is zero."
        By "It is read.";
    ONE_TOOL = Must "selects-one-tool" [SINCE_V1 "TestRequest"]
        "A TestRequest selects exactly one tool."
        By "The bits are counted.";
    OFFERED_TOOL = Should "selects-offered-tool" [SINCE_V1 "ServerOK"]
        "The tool is one that the server has offered."
        By "It is compared with the ServerOK.";
    KNOWN_FIELDS = Should "keeps-to-version" [PAGE "Protocol Version"]
        "The client sets no field that the server's version lacks."
        By "The server greets as version 1.";
    SAME_SID = Should "passes-sid" [PAGE "TestRequest"]
        "The request to server A has the SID that server B made."
        By "It is looked for among those that B gave this client.";
    SAME_SLOT = Should "starts-in-one-slot" [PAGE "Overview"]
        "The client starts a test only when both servers have reserved the same time."
        By "Server A grants a later time than B. Up to a second apart passes.";
    PEER_PORT = Must "passes-peer-port" [PAGE "StartSession"]
        "Server A, and only A, is told the port that server B named."
        By "Each StartSession is compared with B's StartAck.";
    ANSWERS_STOP = Must "answers-stop" [PAGE "Message Exchange"]
        "A server's StopSession is answered with the client's own."
        By "It fails if the client closes instead.";
}
