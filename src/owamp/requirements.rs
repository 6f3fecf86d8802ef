//! The requirements that OWAMP adds to the shared ones.

use crate::conformance::{Consequence, Requirement};
use crate::wamp::requirements as shared;

static TIMING: &[&Requirement] = &[
    &sender::DEVIATES,
    &sender::ON_SCHEDULE,
    &sender::SKIPS_LATE,
    &sender::SENDS_OVERDUE,
    &sender::TRACKS_SKIPS,
    &sender::WAITS,
    &server::STARTS_PROMPTLY,
];

pub static CONSEQUENCES: &[Consequence] = &[
    Consequence {
        causes: &[
            &shared::sender::SEQUENCE,
            &shared::sender::TIMESTAMP_FORMAT,
            &shared::sender::TIMESTAMP_REAL,
            &shared::sender::S_BIT,
            &sender::DEVIATES,
        ],
        effects: &[TIMING],
    },
    Consequence {
        causes: &[&sender::DEVIATES],
        effects: &[&[&receiver::LOST_TIME, &receiver::DISCARDS_OFF_SCHEDULE]],
    },
    // One Stop-Sessions ends the sessions of both directions.
    Consequence { causes: &[&sender::WAITS], effects: &[&[&server::WAITS_TO_RECEIVE]] },
    // A fetch may have been given another session.
    Consequence {
        causes: &[&shared::server::SID_UNIQUE],
        effects: &[
            receiver::ALL,
            &[
                &server::DENIES_RUNNING,
                &server::DENIES_FAILED,
                &server::INVALIDATES,
                &server::PARTIAL_FETCH,
                &server::FINISHED,
                &server::FETCH_NEXT,
                &server::REPRODUCES,
                &server::WAITS_TO_RECEIVE,
            ],
        ],
    },
];

pub mod server {
    use crate::conformance::requirements;
    use crate::wamp::{DRAFT06, RFC4656};

    requirements! { Server;
        WELL_KNOWN_PORT = Should "well-known-port" [RFC4656 "2", DRAFT06 "4"]
        "The server listens on the well-known port."
        Hidden "The port is the operator's choice.";

        NONZERO_CONF = Must "takes-nonzero-conf-as-one" [RFC4656 "3.5", DRAFT06 "5.3"]
        "Any Conf-Sender or Conf-Receiver other than zero means 1."
        By "Sets Conf-Receiver to 2, and compares with an ordinary request.";

        OWN_PORT = Should "disregards-own-port" [RFC4656 "3.5", DRAFT06 "5.3"]
        "The port that a request gives for the server's own end is disregarded."
        By "Asks for Receiver Port 1, and compares with an ordinary request.";

        REJECTS_TYPE_P = Should "rejects-unknown-type-p" [RFC4656 "3.5", DRAFT06 "5.3"]
        "A request to send with a Type-P that the server does not recognise is refused."
        By "Warns if it accepts one whose first two bits have no meaning.";

        IGNORES_TYPE_P = Should "receives-any-type-p" [RFC4656 "3.5", DRAFT06 "5.3"]
        "A request to receive is decided without regard to its Type-P."
        By "Declares a PHB ID, and compares with an ordinary request.";

        CHECKS_EARLY = Must "checks-integrity-early" [RFC4656 "3.2"]
            "An HMAC is checked as early as it can be, so a request's first one before its slots are read."
            WarnsBy "Spoils that HMAC and withholds the slots. Warns if, three times, the connection is \
                closed only once they follow. The text does not say how early is possible, so it only warns.";
        REFUSES_EXCESS = Must "refuses-excessive-bandwidth" [RFC4656 "6.5"]
        "By default, a session's bandwidth is limited to a conservatively low figure."
        WarnsBy "Requests, and never starts, a stream of 11 Gbit/s. The operator may have lifted the limit, so it only warns.";

        RECLAIMS = Should "reclaims-open-results" [RFC4656 "6.5"]
        "The memory of an open session's results is reclaimed once its control connection has closed."
        Hidden "Results that can still be fetched may yet give way when the memory is needed.";

        STARTS_PROMPTLY = Should "starts-streams-promptly" [RFC4656 "3.7", DRAFT06 "5.5"]
        "The server's streams begin right after its Start-Ack, or at their Start Time if that is later."
        By "Warns if the first packet is stamped over 250 ms after both the Start-Ack and its scheduled time.";

        WAITS_TO_RECEIVE = Should "waits-for-completion" [RFC4656 "3.8", DRAFT06 "5.6"]
        "A server that receives waits for Timeout after the last packet's time before it stops the session."
        By "Warns if it stops first, within half of Timeout after that time. Its clock is known from the fetched records.";

        ANSWERS_STOP = Must "answers-stop" [RFC4656 "3.4", DRAFT06 "5.2"]
        "Sessions end when each side has sent Stop-Sessions, so the client's is answered with the server's own."
        By "Fails if the server closes first, or stays silent for the patience.";

        STOP_ACCOUNTS = Must "stop-accounts-for-sessions" [RFC4656 "3.8", DRAFT06 "5.6"]
        "Stop-Sessions describes exactly the running sessions in which the server sends."
        By "Compares its SIDs with the sessions that were accepted and started.";

        ONLY_ANSWERS = Must "sends-only-answers" [RFC4656 "3.4", DRAFT06 "5.2"]
        "The server sends nothing but answers and, once for each Start-Sessions, Stop-Sessions."
        By "Fails any other message.";

        ZERO_FILL = Must "fills-blocks-with-zeros" [RFC4656 "3.8", DRAFT06 "5.7"]
        "Session descriptions, skip ranges and records are filled up to a whole block with zeros."
        By "Reads Stop-Sessions and fetched data.";

        ANSWERS_FETCH = Must "answers-fetch" [RFC4656 "3.9", DRAFT06 "5.7"]
        "Fetch-Session is acknowledged and, if it is accepted, all of the data follows at once."
        By "Fails if the server closes first, or stays silent for the patience.";

        DENIES_RUNNING = Must "denies-complete-fetch-while-running" [RFC4656 "3.9", DRAFT06 "5.7"]
        "A complete session cannot be fetched while it is in progress."
        By "Fetches on a second connection before either side has stopped.";

        DENIES_FAILED = Must "denies-complete-fetch-after-failure" [RFC4656 "3.9", DRAFT06 "5.7"]
        "A complete session cannot be fetched unless it ended normally."
        By "Fetches after a Stop-Sessions that reports failure, also with a reserved Accept (§3.3), \
                and after a broken connection. Either side's Accept counts.";

        INVALIDATES = Must "invalidates-on-low-next-seqno" [RFC4656 "3.8", DRAFT06 "5.6"]
        "A session is invalid if its sender says that it stopped before a packet that was received."
        By "Sends ten packets, says that it sent five, and fetches.";

        PARTIAL_FETCH = Should "serves-partial-fetch" [RFC4656 "3.9", DRAFT06 "5.7"]
        "A fetch of part of a running session gives the packets received so far."
        By "Warns if such a fetch is refused, or gives no record of packets that were later found received.";

        REFUSAL_ZEROS = Must "fetch-refusal-is-zeros" [RFC4656 "3.9"]
        "In a Fetch-Ack that refuses, all other fields are zero."
        By "Reads every refusal.";

        FINISHED = Must "fetch-finished-flag" [RFC4656 "3.9"]
        "Finished tells whether the session has ended; until it has, Next Seqno and Number of Skip Ranges are zero."
        By "Compares the Fetch-Ack with the Stop-Sessions that were seen. Finished for a running session only warns.";

        FETCH_NEXT = Must "fetch-repeats-stop" [RFC4656 "3.9"]
        "Next Seqno and the skip ranges of fetched data are the sender's."
        By "Compares them with the sender's Stop-Sessions. After an early stop, a Next Seqno that ends at the discarded packets passes too.";

        FETCH_SKIP_ORDER = Should "fetch-skip-ranges-in-order" [RFC4656 "3.9"]
        "The skip ranges of fetched data rise, do not overlap, and lie within the session."
        By "Reads them, unless the sender's own were seen to be wrong.";

        REPRODUCES = Must "fetch-reproduces-request" [RFC4656 "3.9", DRAFT06 "5.7"]
        "Fetched data starts with the session's request, with the ports that were really used."
        By "Compares it field by field. Times may be rounded to the microsecond, and the SID may be the \
            session's or the request's. Only a capture at the receiver fails a Sender Port that a NAT could explain.";

        FETCH_RANGE = Must "fetch-keeps-to-range" [RFC4656 "3.9", DRAFT06 "5.7"]
        "Only records from Begin Seq to End Seq are given."
        By "Fetches the middle of a session.";

        HAS_AES = Must "includes-aes" [RFC4656 "6.4", DRAFT06 "8"]
        "Even a server with only open mode has AES, for its schedules."
        Hidden "It shows only through the schedule, which has a requirement of its own.";
    }
}

pub mod receiver {
    use crate::conformance::requirements;
    use crate::wamp::{DRAFT06, RFC4656};

    requirements! { Receiver;
        RECORDS_ARRIVALS = Must "records-arrivals" [RFC4656 "4.2", DRAFT06 "7.4"]
        "Every packet that arrives in time is recorded as received."
        By "A packet may be lost on the way. Fails only if the same packets of four streams are recorded as lost.";

        RECORDS_DUPLICATES = Must "records-duplicates" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A duplicate is recorded like any other packet."
        By "Sends some packets twice or three times. Fails if the same copies are missing in four streams.";

        RECORDS_FUTURE = Must "records-future-timestamps" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A packet whose timestamp is in the future, by less than Timeout, is recorded normally."
        By "Sends one that is stamped ahead. Fails if it is missing in four streams.";

        RECORDS_LOSSES = Must "records-losses" [RFC4656 "3.9", DRAFT06 "5.7"]
        "Every packet that was sent and did not arrive has a record that says so."
        By "Fails a sequence number that has no record, unless it was skipped or is too recent.";

        RECORD_TRUE = Must "record-matches-packet" [RFC4656 "4.2", DRAFT06 "7.4"]
        "The record of a received packet holds that packet's number, timestamp and Error Estimate."
        By "Compares each record with the packet that was seen. Times may be rounded to the microsecond.";

        STAMPS_ARRIVALS = Must "stamps-arrivals" [RFC4656 "4.2", DRAFT06 "7.4"]
        "The receive timestamp is the time of the packet's arrival, by the receiver's own clock."
        By "Sends one packet that is stamped ahead. Fails if it is recorded with the same delay as the others.";

        WITHIN_SESSION = Must "records-within-session" [RFC4656 "3.9", DRAFT06 "5.7"]
        "There are records only of the packets that the session has."
        By "Fails a sequence number at or above the Number of Packets, unless such a packet was seen.";

        LOST_OR_RECEIVED = Should "no-loss-for-arrivals" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A packet that has come in time is not recorded as lost as well."
        By "Warns of a lost record whose packet is also recorded as received, well within Timeout of its scheduled time.";

        ARRIVAL_ORDER = Must "records-in-arrival-order" [RFC4656 "3.9", DRAFT06 "5.7"]
        "Records of received packets are in the order of their arrival."
        By "Fails two records whose receive timestamps, and whose packets in the capture, are the other way round.";

        LOSS_PLACE = Should "loss-recorded-no-earlier-than-known" [RFC4656 "4.2", DRAFT06 "7.4"]
        "The record of a lost packet stands where the loss was learnt, or later."
        By "Warns of one that stands before a packet which arrived well within the lost one's Timeout.";

        LOST_TIME = Must "lost-record-send-time" [RFC4656 "3.9", DRAFT06 "7.4"]
        "The record of a lost packet has the send time that the schedule gives."
        By "Works the schedule out from the SID, and allows 1 ms.";

        LOST_FORM = Must "lost-record-form" [RFC4656 "3.9"]
        "The record of a lost packet has a TTL of 255, and a send error estimate with Multiplier 1 and S 0."
        By "Reads each such record. The Scale of 64 that the text asks for does not fit its field, so any passes.";

        LOST_MARK = Must "lost-record-error-estimate" [DRAFT06 "5.7"]
        "The record of a lost packet has an error estimate with Multiplier 1 and S 0."
        By "Reads each such record. The text does not say which of the two estimates, so either passes.";

        TTL = Must "recorded-ttl" [RFC4656 "4.2"]
        "The recorded TTL is the packet's, or 255 if that cannot be read."
        By "Fails 0, more than the packet had, and one value other than 255 for packets whose TTLs were far apart.";

        READS_TTL = Should "reads-ttl" [RFC4656 "4.2"]
        "The TTL is read from the packet's IP header."
        By "Warns of 255 for a packet that had less.";

        TIMESTAMP_FORMAT = Must "timestamp-format" [RFC4656 "4.1.2", DRAFT06 "6.1"]
        "Receive timestamps count seconds from 1900, with a binary fraction."
        By "Compares them with the capture's clock under the usual mistakes: a decimal fraction, the \
            Unix epoch, an epoch one day off, reversed octets.";

        MULTIPLIER = Must "error-multiplier-nonzero" [RFC4656 "4.1.2", DRAFT06 "6.1"]
        "The Multiplier of a receive error estimate is not zero."
        By "Reads every record.";

        Z_BIT = Must "error-z-bit-zero" [RFC4656 "4.1.2", DRAFT06 "6.1"]
        "The second bit of a receive error estimate is zero."
        By "Reads every record.";

        DISCARDS_FORGED = Must "checks-test-integrity" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A packet that fails its integrity check is discarded."
        By "Sends such packets among good ones.";

        DISCARDS_CORRUPT = Should "discards-multiplier-zero" [RFC4656 "4.1.2", DRAFT06 "6.1"]
        "A packet with a Multiplier of zero is taken to be corrupt, and discarded."
        By "Warns of a received record that has one.";

        DISCARDS_STALE = Must "discards-stale-packets" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A packet whose timestamp is more than Timeout in the past or the future is discarded."
        By "Fails a record whose own two timestamps are further apart.";

        DISCARDS_OFF_SCHEDULE = Must "discards-off-schedule-packets" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A packet whose timestamp is more than Timeout from its scheduled time is discarded."
        By "Fails a record whose send timestamp is further from the schedule.";

        DISCARDS_RECENT = Must "discards-recent-at-stop" [RFC4656 "3.8", DRAFT06 "5.6"]
        "At Stop-Sessions, the records of packets that were due within the last Timeout are discarded."
        By "Stops early, with a long Timeout. Allows 2 s for the command to arrive.";

        TRIMS_AFTER_BREAK = Must "discards-trailing-losses-after-break" [RFC4656 "3.8", DRAFT06 "5.6"]
        "When the control connection breaks, no loss is reported after the last packet that was received."
        By "Stops sending, closes the connection, and fetches a range on another. A server may refuse that, and is then not tested.";

        TRIMS_UNCOUNTED = Must "discards-trailing-losses-without-count" [DRAFT06 "5.6"]
        "When the sender does not know how many packets it sent, no loss is reported after the last packet that was received."
        By "Stops sending, gives a count of all ones, and fetches a range. A server may refuse that, and is then not tested.";
    }
}

pub mod client {
    use crate::conformance::requirements;
    use crate::wamp::{DRAFT06, RFC4656};

    requirements! { Client;
        CONF = Must "conf-fields" [RFC4656 "3.5", DRAFT06 "5.3"]
        "Conf-Sender and Conf-Receiver are each 0 or 1, and not both 0."
        By "Reads every request.";

        SCHEDULE = Must "schedule-slots" [RFC4656 "3.5", DRAFT06 "5.3"]
        "A request has at least one slot, and each is of type 0 or 1."
        By "Reads every request.";

        SID = Must "generates-sid" [RFC4656 "3.5", DRAFT06 "5.3"]
        "A request that the server only send carries the receiver's SID."
        By "Fails a SID of zero.";

        SID_FORM = Should "sid-form" [RFC4656 "3.5", DRAFT06 "5.3"]
        "A SID is made of four octets of address, a timestamp and four random octets."
        By "Warns if octets 4 to 11 are near neither the capture's clock nor the request's Start Time.";

        ANSWERS_STOP = Must "answers-stop" [RFC4656 "3.4", DRAFT06 "5.2"]
        "Sessions end when each side has sent Stop-Sessions, so the server's is answered with the client's own."
        By "Fails a client that sends another command instead. One that is silent may be waiting for another server.";

        STARTS_PROMPTLY = Should "starts-streams-promptly" [RFC4656 "3.7", DRAFT06 "5.5"]
        "The client's streams begin right after the Start-Ack, or at their Start Time if that is later."
        Hidden "From the server, a late start cannot be told from a Start-Ack that had to be retransmitted.";

        CLOSES_ON_BAD_STOP = Should "closes-on-wrong-stop" [RFC4656 "3.8", DRAFT06 "5.6"]
        "A Stop-Sessions that does not account for exactly the running sessions ends the connection."
        By "Describes one session too many. Warns if the client fetches, or keeps the connection for the patience.";

        ZERO_FILL = Must "fills-blocks-with-zeros" [RFC4656 "3.8"]
        "Session descriptions are filled up to a whole block with zeros."
        By "Reads Stop-Sessions.";

        FETCH_HANDLING = Must "fetch-handling" [RFC4656 "3.9"]
        "The other fields of a Fetch-Ack that refuses are ignored, and data with disordered skip ranges is invalid."
        Hidden "What a client makes of fetched data does not cross the wire.";

        RECEIVES = Must "receiver-rules" [RFC4656 "4.2", DRAFT06 "7.4"]
        "A client that receives keeps to the receiver's rules, and goes on receiving until the server's Stop-Sessions."
        Hidden "Its records cannot be fetched. Compare its own report against `serve owamp` with a sender's fault.";
    }
}

pub mod sender {
    use crate::conformance::requirements;
    use crate::wamp::{DRAFT06, RFC4656};

    requirements! { Sender;
        DEVIATES = Must "exponential-schedule" [RFC4656 "5", DRAFT06 "7"]
        "Exponential slots give exactly the times that the specified generator makes of the SID."
        By "Compares the gaps between timestamps with the schedule's. Fails if most are off by over a quarter \
            of their mean and some packet is early, which delay cannot cause.";

        ON_SCHEDULE = Should "keeps-schedule" [RFC4656 "4.1.1", DRAFT06 "6.1"]
        "Packets leave as near as possible to their scheduled times."
        By "Warns if, by their own timestamps, most packets are over 2 ms early or over 50 ms late. Allows \
            500 ppm of drift, and leaves out the packets that were due before it could begin.";

        SKIPS_LATE = Must "skips-late-packets" [RFC4656 "4.1.1"]
        "A packet that is more than Timeout overdue is not sent."
        By "Starts a session late, and compares each timestamp with the schedule.";

        SENDS_OVERDUE = Should "sends-overdue-packets" [RFC4656 "4.1.1"]
        "A packet that is overdue by less than Timeout is sent at once."
        By "Warns of a skipped packet that was still well within Timeout when a later one was sent.";

        TRACKS_SKIPS = Must "reports-skip-ranges" [RFC4656 "4.1.1"]
        "Skip ranges hold the packets that were not sent, and no others."
        By "Fails a packet that was seen and is in one, and one that was too late to send and is in none.";

        SKIP_ORDER = Must "skip-ranges-in-order" [RFC4656 "3.8"]
        "Skip ranges rise, and do not overlap."
        By "Reads Stop-Sessions.";

        NEXT = Must "next-seqno" [RFC4656 "3.8", DRAFT06 "5.6"]
        "Sending stops before Stop-Sessions, whose Next Seqno is above every packet sent and at most the Number of Packets."
        By "Compares it with the request and the packets that were seen.";

        KNOWS_COUNT = Should "knows-packets-sent" [DRAFT06 "5.6"]
        "The count of packets sent is not given as unknown in normal operation."
        By "Warns of a count of all ones in a Stop-Sessions that reports no failure.";

        WAITS = Should "waits-for-completion" [RFC4656 "3.8", DRAFT06 "5.6"]
        "Having sent every packet, its side waits for Timeout before it stops the session."
        By "Warns if the first Stop-Sessions comes from the sender's side less than half of Timeout after the last packet. Passes only near the full Timeout.";

        NO_BURSTS = Should "schedules-no-bursts" [RFC4656 "4.1.1"]
        "Sessions are not scheduled on purpose so that overdue packets go out in a burst."
        Hidden "A late start may be the path's or the peer's doing, and intent cannot be seen.";
    }
}
