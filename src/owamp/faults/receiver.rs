//! Faults of a Session-Receiver.

use crate::conformance::{Fault, fault};
use crate::owamp::policy::Policy;
use crate::owamp::requirements::receiver::*;
use crate::owamp::wire::Record;
use crate::time::{ErrorEstimate, Span};
use crate::wamp::faults::in_nanoseconds;
use crate::wamp::wire::Probe;
use crate::wire::Fate;

/// Changes the records of lost packets, or those of received ones.
fn records(policy: &mut Policy, lost: bool, change: fn(&mut Record)) {
    policy.base.tamper.edit(move |record: &mut Record| {
        if record.is_lost() == lost {
            change(record);
        }
    });
}

const NO_LIMIT: fn(Span) -> Span = |_| Span::secs(3_600);

pub static FAULTS: &[Fault<Policy>] = &[
    fault("receiver-drops-some", &RECORDS_ARRIVALS, "Loses packets 2, 6, 10 and so on.", |p| {
        p.base.tamper.on(|probe: &mut Probe, passing| {
            passing.fate =
                if !passing.outgoing && probe.sequence % 4 == 2 { Fate::Drop } else { Fate::Pass }
        });
    }),
    fault(
        "receiver-drops-duplicates",
        &RECORDS_DUPLICATES,
        "Records only the first copy of a packet.",
        |p| {
            p.receiver.keeps =
                |record, is_duplicate| !is_duplicate && record.send_error.multiplier() != 0;
        },
    ),
    fault(
        "receiver-drops-future-packets",
        &RECORDS_FUTURE,
        "Discards packets with a negative delay.",
        |p| {
            p.receiver.keeps = |record, _| {
                record.received - record.sent > Span::millis(-200)
                    && record.send_error.multiplier() != 0
            };
        },
    ),
    fault("receiver-omits-losses", &RECORDS_LOSSES, "Makes no record of lost packets.", |p| {
        p.receiver.arrange = |records| records.retain(|record| !record.is_lost())
    }),
    fault(
        "receiver-clamps-send-time",
        &RECORD_TRUE,
        "Moves a send timestamp that is in the future back to the arrival.",
        |p| {
            records(p, false, |record| {
                record.sent = if record.received - record.sent < Span::ZERO {
                    record.received
                } else {
                    record.sent
                }
            });
        },
    ),
    fault(
        "receiver-copies-send-time",
        &STAMPS_ARRIVALS,
        "Takes the send timestamp for the receive timestamp.",
        |p| records(p, false, |record| record.received = record.sent),
    ),
    fault(
        "receiver-invents-losses",
        &WITHIN_SESSION,
        "Adds a lost record for packet 4,000,000.",
        |p| {
            p.receiver.arrange = |records| {
                let beyond = |last: &Record| Record::lost(4_000_000, last.sent, last.receive_error);
                records.extend(records.last().map(beyond));
            };
        },
    ),
    fault(
        "receiver-loses-arrivals-too",
        &LOST_OR_RECEIVED,
        "Records every packet as lost, also those that it has received.",
        |p| p.receiver.spares_arrivals = false,
    ),
    fault(
        "receiver-sorts-records",
        &ARRIVAL_ORDER,
        "Gives received packets by number, not by arrival.",
        |p| {
            p.receiver.arrange =
                |records| records.sort_by_key(|record| (record.is_lost(), record.sequence));
        },
    ),
    fault("receiver-losses-first", &LOSS_PLACE, "Gives the lost packets before all others.", |p| {
        p.receiver.arrange = |records| records.sort_by_key(|record| !record.is_lost());
    }),
    fault(
        "receiver-wrong-presumed-time",
        &LOST_TIME,
        "Gives a lost packet a send time that is 20 ms early.",
        |p| {
            records(p, true, |record| record.sent = record.sent + Span::millis(-20));
        },
    ),
    fault("receiver-lost-ttl-zero", &LOST_FORM, "Gives a lost packet a TTL of 0.", |p| {
        records(p, true, |record| record.ttl = 0)
    }),
    fault(
        "receiver-lost-unmarked",
        &LOST_MARK,
        "Gives a lost packet the error estimates of a synchronised clock.",
        |p| {
            records(p, true, |record| {
                record.receive_error.0 |= ErrorEstimate::S_BIT;
                record.send_error = record.receive_error;
            });
        },
    ),
    fault("receiver-ttl-64", &TTL, "Always records a TTL of 64.", |p| {
        records(p, false, |record| record.ttl = 64)
    }),
    fault("receiver-ttl-zero", &TTL, "Records a TTL of 0.", |p| {
        records(p, false, |record| record.ttl = 0)
    }),
    fault("receiver-cannot-read-ttl", &READS_TTL, "Always records a TTL of 255.", |p| {
        records(p, false, |record| record.ttl = 255)
    }),
    fault(
        "receiver-nanosecond-fraction",
        &TIMESTAMP_FORMAT,
        "Puts nanoseconds in the fraction.",
        |p| {
            records(p, false, |record| record.received = in_nanoseconds(record.received));
        },
    ),
    fault(
        "receiver-multiplier-zero",
        &MULTIPLIER,
        "Records a receive error estimate of zero.",
        |p| {
            records(p, false, |record| record.receive_error = ErrorEstimate(0));
        },
    ),
    fault("receiver-z-bit", &Z_BIT, "Sets the Z bit of its receive error estimates.", |p| {
        records(p, false, |record| record.receive_error.0 |= ErrorEstimate::Z_BIT)
    }),
    fault(
        "receiver-skips-integrity-check",
        &DISCARDS_FORGED,
        "Records packets whatever their integrity check says.",
        |p| {
            p.base.tamper.on(|_: &mut Probe, passing| passing.intact = true);
        },
    ),
    fault(
        "receiver-keeps-multiplier-zero",
        &DISCARDS_CORRUPT,
        "Records packets with a Multiplier of zero.",
        |p| p.receiver.keeps = |_, _| true,
    ),
    fault(
        "receiver-keeps-stale-packets",
        &DISCARDS_STALE,
        "Records packets however long they took.",
        |p| p.receiver.age_limit = NO_LIMIT,
    ),
    fault(
        "receiver-ignores-schedule",
        &DISCARDS_OFF_SCHEDULE,
        "Records packets however far off their schedule.",
        |p| {
            p.receiver.schedule_limit = NO_LIMIT;
        },
    ),
    fault(
        "receiver-keeps-recent-records",
        &DISCARDS_RECENT,
        "Discards nothing at an early Stop-Sessions.",
        |p| {
            p.receiver.discards_back = |_| Span::ZERO;
        },
    ),
    fault(
        "receiver-keeps-trailing-losses",
        &TRIMS_AFTER_BREAK,
        "Reports losses after the last packet of a broken session.",
        |p| {
            p.receiver.trims_after_break = false;
        },
    ),
    fault(
        "receiver-keeps-uncounted-losses",
        &TRIMS_UNCOUNTED,
        "Reports losses after the last packet of a sender that lost count.",
        |p| p.receiver.trims_without_count = false,
    ),
];
