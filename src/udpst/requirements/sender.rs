//! What the sender of Load PDUs has to do: the client upstream, and the server downstream.

use crate::conformance::requirements;
use crate::udpst::{DRAFT, RFC9097, RFC9946, V11};

requirements! { Sender;
    FORMAT = Must "load-format" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "A Load has a whole header with its PDU id, a testAction of 0 or 2, and an rxStopped of 0 or 1."
        By "Each is decoded.";
    LENGTH = Must "load-length" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "udpPayload is the size of the datagram's UDP payload."
        By "The two are compared, after datagrams that segmentation offload had joined are parted.";
    SEQUENCE = Must "load-sequence" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "Load PDUs are numbered upwards from 1."
        By "A first number of 0 fails; so do numbers that repeat, fall or leap while the timestamps advance.";
    TIME = Must "load-time" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "lpduTime is the time of sending, in seconds and nanoseconds."
        By "It must advance, and its second part must look like nanoseconds. The clock need not be right.";
    CHECKSUM = Must "load-checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A checkSum that is not zero is the Internet checksum of the Load's header."
        By "It is computed again.";
    ECHOES_STATUS = Must "echoes-status-time" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "A Load repeats the spduTime of the latest Status."
        By "Each new value is looked for among the reports that were seen.";
    RESPONSE_DELAY = Must "response-delay" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "rttRespDelay is the time, in milliseconds, since that Status came."
        By "It must grow as lpduTime does while the same Status is echoed.";
    STATUS_LOSS = Must "counts-status-loss" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "spduSeqErr counts the Status PDUs that were lost."
        By "It must not be zero after a gap, nor exceed the reports that were never echoed. A running total passes too. It is not judged once a Status has come late or twice.";
    PACKET_SIZE = Must "packet-size" [RFC9946 "6.1", DRAFT "5.1", V11 "Setup"]
        "IP packets have at most 1,250 octets, or 1,500 if that was agreed; only above 1 Gbit/s may they be jumbo."
        By "Each size is compared with the limit for the highest rate that the test can have reached.";
    OBEYS_RATE = Must "obeys-rate" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "A client sends with the sizes, bursts and intervals that the server commands."
        WarnsBy "The numbers sent under each command are summed, and sizes compared. It only warns, since a busy host may send late.";
    RATE_LIMITED = Must "rate-limited" [RFC9946 "11", DRAFT "10", V11 "Load"]
        "A client sends no faster than the server commands."
        By "Over the test, by its own sequence numbers and timestamps, it must not send a quarter more packets or octets than commanded.";
    RANDOM_PAYLOAD = Must "random-payload" [RFC9946 "7.1", DRAFT "6.1", V11 "Load"]
        "If the test was accepted with a random payload, the octets after the header are random."
        By "They must not all be alike.";
    DSCP = Must "dscp" [RFC9946 "7.1", DRAFT "6.1", V11 "Load"]
        "Load is sent with the DSCP that the server accepted."
        By "It fails only where no router can have changed it.";
    NOT_ECT = Must "not-ect" [RFC9946 "7.1"]
        "Load is sent with the ECN field zero."
        By "It fails only where no router can have changed it.";
    VERIFIES_STATUS = Must "verifies-status" [RFC9946 "5.3.2", DRAFT "4.2.3"]
        "A Status with a wrong digest is ignored."
        By "Some are sent, and their spduTime must never be echoed.";
    VERIFIES_STATUS_TIME = Must "verifies-status-time" [RFC9946 "5.3.2", DRAFT "4.2.3"]
        "An authenticated Status whose authUnixTime is over 5 s from the sender's clock is ignored."
        By "Some are stamped a minute early, and their spduTime must never be echoed.";
    VERIFIES_STATUS_SIZE = Must "verifies-status-size" [RFC9946 "8.2"]
        "A Status of the wrong size is ignored."
        By "Some are sent too short, and some too long, and their spduTime must never be echoed.";
    RX_STOPPED = Must "rx-stopped" [RFC9946 "8.1", DRAFT "7.1", V11 "Load"]
        "rxStopped is set while no Status comes, and only then."
        By "It must be clear just after a Status, and set if the sender still sends 2 s after the last.";
    STOPS_WITHOUT_STATUS = Must "stops-without-status" [RFC9946 "5.1", RFC9097 "8.1", V11 "Stop"]
        "The load stops when Status PDUs cease."
        By "RFC 9946 gives 1 s in §5.1 and 3 s in §6.1, so only load after more than 3.6 s fails.";
    DONT_FRAGMENT = Should "dont-fragment" [RFC9946 "5"]
        "IPv4 test packets have the DF bit set, unless fragmentation is being measured."
        Hidden "A socket does not show the bit, nor the wire what is being measured.";
    UDP_CHECKSUM = Must "udp-checksum" [RFC9946 "5.6"]
        "Every datagram has a UDP checksum."
        Hidden "A socket does not show it, and a capture at the sender shows it before the interface has filled it in.";
    USES_CHECKSUM = Must "uses-load-checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A Load has a checkSum wherever the integrity of UDP data is in doubt."
        Hidden "Only the operator knows whether it is.";
}
