//! What the receiver of Load PDUs has to do: the server upstream, and the client downstream.

use crate::conformance::requirements;
use crate::udpst::{DRAFT, RFC9097, RFC9946, V11};

requirements! { Receiver;
    PDU_FORMAT = Must "status-format" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "A Status has its fixed size and PDU id, a testAction of 0 or 2, and flags of 0 or 1."
        By "Each is decoded.";
    RESERVED = Must "reserved-zero" [RFC9946 "6.1", DRAFT "5.1"]
        "Reserved fields of a Status are zero."
        By "Each is read.";
    DIGEST = Must "digest" [RFC9946 "5.3.2", DRAFT "4.2.3"]
        "From mode 2 up, a Status carries its sender's digest. Below that, its key id, time and digest are zero."
        By "The digest is computed again, or the fields are read.";
    AUTH_TIME = Must "auth-time" [RFC9946 "5.3.2", DRAFT "4.2.3"]
        "The authUnixTime of an authenticated Status is its sender's present time."
        By "It fails when it is over 10 s from both the client's clock and the capture's.";
    CHECKSUM = Must "checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A checkSum that is not zero is the Internet checksum of its Status."
        By "It is computed again.";
    FRESH_IV = Must "fresh-iv" [DRAFT "4.2.4"]
        "Each encrypted Status has a new random initVector."
        By "It must not be zero, nor that of another PDU of the connection.";
    SEQUENCE = Must "status-sequence" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "Status PDUs are numbered upwards from 1."
        By "A first number of 0 fails; so do numbers that repeat, fall or leap while the timestamps advance.";
    INTERVAL = Must "status-interval" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "A Status is sent in each trial interval that the server accepted."
        By "Most steps of spduTime must be within a third of it. The client suite changes the interval, which the client must take up.";
    TRIAL_TIME = Must "trial-time" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "tiDeltaTime is the time since the last Status, in microseconds."
        By "It is compared with the step of spduTime.";
    AWAITS_LOAD = Must "awaits-first-load" [RFC9946 "8.2", DRAFT "7.2"]
        "No Status is sent before a Load has come."
        By "The load is held back for six trial intervals.";
    COUNTS_DATAGRAMS = Must "counts-datagrams" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "tiRxDatagrams counts the Load PDUs of the trial interval."
        By "The reports may not count more than was sent, nor fall behind without reporting loss.";
    COUNTS_OCTETS = Must "counts-octets" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "tiRxBytes is the sum of their UDP payloads."
        By "It is computed again from the datagrams that the report counts. Adding the UDP or IP header only warns.";
    COUNTS_LOSS = Must "counts-loss" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "seqErrLoss counts the sequence numbers that were skipped."
        By "Known packets are withheld. One that comes late may or may not be taken off the count.";
    COUNTS_REORDERING = Must "counts-reordering" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "seqErrOoo counts the packets that came after a higher number."
        By "Known packets are sent three places late.";
    COUNTS_DUPLICATES = Must "counts-duplicates" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "seqErrDup counts the packets that repeat a recent number."
        By "Known packets are sent twice.";
    DELAY_VARIATION = Must "delay-variation" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "The delayVar fields give one-way delay above the least so far, in milliseconds."
        By "A known delay is added. The report may not show less, nor more than the time that has passed.";
    CLOCK_DELTA = Must "clock-delta" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "clockDeltaMin is the least difference between a Load's arrival and its lpduTime, in milliseconds."
        By "The timestamps of both sides bound it, whatever the offset of their clocks.";
    RTT = Must "rtt" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "rttMinimum and rttVarSample give the round trip less rttRespDelay, or all ones where there is no sample."
        By "They are bounded by the echoed timestamps, and must show a known added delay.";
    SUB_INTERVALS = Must "sub-intervals" [RFC9946 "8.2", DRAFT "7.2", V11 "Status"]
        "sisSav gives the counts and the length of the last whole sub-interval, numbered from 1."
        By "Its sums must agree with those of the trial intervals, and accumTime with the lengths.";
    VERIFIES_LOAD = Must "verifies-load" [RFC9946 "8.1", V11 "Load"]
        "A datagram with another PDU id, or shorter than the header, is not counted as load."
        By "Some Load PDUs are given another id or are cut, and must be reported as lost.";
    VERIFIES_CHECKSUM = Must "verifies-checksum" [RFC9946 "5.6", DRAFT "4.5"]
        "A Load with a wrong checkSum is discarded."
        WarnsBy "Some are sent, and must be reported as lost. It only warns, since checksum processing may be switched off.";
    RX_STOPPED = Must "rx-stopped" [RFC9946 "8.1", DRAFT "7.1", V11 "Status"]
        "rxStopped is set while no Load comes, and only then."
        By "It must be clear in a report that counts load, and set if reports still come 2 s after the last.";
    STOPS_WITHOUT_LOAD = Must "stops-without-load" [RFC9946 "5.1", RFC9097 "8.1", V11 "Stop"]
        "Status PDUs stop when the load ceases."
        By "RFC 9946 gives 1 s in §5.1 and 3 s in §6.1, so only a report after more than 3.6 s fails.";
}
