//! Faults of the receiver of Load PDUs, at either side.

use super::{receiving, sending};
use crate::conformance::{Fault, fault};
use crate::time::Span;
use crate::udpst::link::Flaw;
use crate::udpst::policy::Policy;
use crate::udpst::requirements::receiver::*;
use crate::udpst::seal::Proof;
use crate::udpst::wire::*;

fn reporting(policy: &mut Policy, change: fn(&mut Status)) {
    sending(policy, move |status: &mut Status, _| change(status));
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault("receiver-long-status", &PDU_FORMAT, "Its Status has four octets too many.", |p| {
        sending(p, |_: &mut Status, out| out.padding = vec![0; 4])
    }),
    fault(
        "receiver-dirty-reserved",
        &RESERVED,
        "Leaves stale octets in the reserved fields of its Status.",
        |p| sending(p, |_: &mut Status, out| out.fill_mbz(0xa5)),
    ),
    fault(
        "receiver-wrong-digest",
        &DIGEST,
        "Its Status has a wrong digest, even in a mode that has none.",
        |p| sending(p, |_: &mut Status, out| out.intact = false),
    ),
    fault(
        "receiver-local-time",
        &AUTH_TIME,
        "Stamps its Status an hour ahead, as with local time.",
        |p| {
            p.reseal(Kind::Status, |sealing| {
                sealing.time += if sealing.time == 0 { 0 } else { 3_600 }
            })
        },
    ),
    fault("receiver-wrong-checksum", &CHECKSUM, "Its Status has a wrong checksum.", |p| {
        p.reseal(Kind::Status, |sealing| sealing.checksum = Proof::Wrong)
    }),
    fault("receiver-fixed-iv", &FRESH_IV, "Encrypts every Status with the same IV.", |p| {
        p.reseal(Kind::Status, |sealing| {
            sealing.iv = sealing.iv.map(|_| u8::from(sealing.mode == 3))
        })
    }),
    fault("receiver-counts-from-zero", &SEQUENCE, "Numbers its Status PDUs from 0.", |p| {
        reporting(p, |status| status.sequence = status.sequence.wrapping_sub(1))
    }),
    fault("receiver-own-interval", &INTERVAL, "Reports twice as often as agreed.", |p| {
        p.trial = |agreed| agreed / 2
    }),
    fault("receiver-trial-in-millis", &TRIAL_TIME, "Gives tiDeltaTime in milliseconds.", |p| {
        reporting(p, |status| status.trial_time_us /= 1_000)
    }),
    fault(
        "receiver-reports-at-once",
        &AWAITS_LOAD,
        "Sends Status PDUs before any load has come.",
        |p| p.awaits_load = false,
    ),
    fault("receiver-counts-double", &COUNTS_DATAGRAMS, "Counts each datagram twice.", |p| {
        reporting(p, |status| status.datagrams = status.datagrams.saturating_mul(2))
    }),
    fault(
        "receiver-misses-datagrams",
        &COUNTS_DATAGRAMS,
        "Counts only every fourth datagram.",
        |p| {
            reporting(p, |status| {
                (status.datagrams, status.variation.count) = (status.datagrams.div_ceil(4), 0)
            })
        },
    ),
    fault(
        "receiver-octets-without-header",
        &COUNTS_OCTETS,
        "Leaves the Load header out of its octet counts.",
        |p| {
            receiving(p, |load: &mut Load, _| {
                load.length = load.length.saturating_sub(LOAD_HEADER_OCTETS as u16)
            })
        },
    ),
    fault("receiver-hides-loss", &COUNTS_LOSS, "Never reports loss.", |p| {
        reporting(p, |status| (status.errors.lost, status.sub_errors.lost) = (0, 0))
    }),
    fault(
        "receiver-invents-loss",
        &COUNTS_LOSS,
        "Reports two losses too many in each Status.",
        |p| reporting(p, |status| status.errors.lost = status.errors.lost.saturating_add(2)),
    ),
    fault("receiver-hides-reordering", &COUNTS_REORDERING, "Never reports reordering.", |p| {
        reporting(p, |status| (status.errors.reordered, status.sub_errors.reordered) = (0, 0))
    }),
    fault("receiver-no-lookback", &COUNTS_DUPLICATES, "Takes duplicates for late packets.", |p| {
        reporting(p, |status| {
            (status.errors.reordered, status.errors.duplicates) =
                (status.errors.reordered.saturating_add(status.errors.duplicates), 0)
        });
    }),
    fault("receiver-hides-delay", &DELAY_VARIATION, "Reports no one-way delay variation.", |p| {
        reporting(p, |status| {
            status.variation = Variation { count: status.variation.count, ..Variation::default() }
        })
    }),
    fault(
        "receiver-clock-delta-in-micros",
        &CLOCK_DELTA,
        "Gives clockDeltaMin in microseconds.",
        |p| {
            reporting(p, |status| {
                status.clock_delta_ms = status.clock_delta_ms.saturating_mul(1_000)
            })
        },
    ),
    fault(
        "receiver-rtt-zero-at-first",
        &RTT,
        "Reports a round trip of 0 where it has no sample.",
        |p| reporting(p, |status| status.rtt_min_ms %= NO_DELAY),
    ),
    fault("receiver-hides-rtt", &RTT, "Reports no round-trip variation.", |p| {
        reporting(p, |status| {
            if status.rtt_variation_ms != NO_DELAY {
                status.rtt_variation_ms = 0
            }
        })
    }),
    fault(
        "receiver-sub-interval-in-bits",
        &SUB_INTERVALS,
        "Gives a sub-interval's rxBytes in bits.",
        |p| reporting(p, |status| status.sub_octets = status.sub_octets.saturating_mul(8)),
    ),
    fault("receiver-ignores-id", &VERIFIES_LOAD, "Counts any datagram as load.", |p| {
        p.overlooks = |kind, flaw| (kind, flaw) == (None, Flaw::Id)
    }),
    fault(
        "receiver-ignores-size",
        &VERIFIES_LOAD,
        "Counts a Load that lacks part of its header.",
        |p| p.overlooks = |kind, flaw| (kind, flaw) == (None, Flaw::Size),
    ),
    fault(
        "receiver-ignores-checksum",
        &VERIFIES_CHECKSUM,
        "Does not verify the checksum of a Load.",
        |p| p.overlooks = |kind, flaw| (kind, flaw) == (None, Flaw::Checksum),
    ),
    fault("receiver-rx-always-stopped", &RX_STOPPED, "Always sets rxStopped.", |p| {
        reporting(p, |status| status.rx_stopped = 1)
    }),
    fault(
        "receiver-no-watchdog",
        &STOPS_WITHOUT_LOAD,
        "Reports for a minute without any load.",
        |p| p.load_timeout = Span::secs(60),
    ),
    fault("receiver-counts-in-twos", &SEQUENCE, "Numbers its Status PDUs 2, 4, 6.", |p| {
        sending(p, |status: &mut Status, _| status.sequence = status.sequence.wrapping_mul(2))
    }),
    fault(
        "receiver-impossible-delays",
        &SUB_INTERVALS,
        "The least RTT variation of a sub-interval is above the greatest.",
        |p| {
            sending(p, |status: &mut Status, _| {
                (status.sub_rtt_min_ms, status.sub_rtt_max_ms) = (800, 3)
            })
        },
    ),
];
