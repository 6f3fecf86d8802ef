//! Faults of the sender of Load PDUs, at either side.

use super::sending;
use crate::conformance::{Fault, Side, fault};
use crate::time::Span;
use crate::udpst::link::Flaw;
use crate::udpst::policy::Policy;
use crate::udpst::requirements::sender::*;
use crate::udpst::wire::{Kind, LOAD_HEADER_OCTETS, Load, Stamp};

pub static FAULTS: &[Fault<Policy>] = &[
    fault("sender-odd-flag", &FORMAT, "Its second Load has an rxStopped of 2.", |p| {
        sending(p, |load: &mut Load, _| {
            if load.sequence == 2 {
                load.rx_stopped = 2
            }
        })
    }),
    fault("sender-length-without-header", &LENGTH, "Leaves the header out of udpPayload.", |p| {
        sending(p, |load: &mut Load, _| {
            load.length = load.length.saturating_sub(LOAD_HEADER_OCTETS as u16)
        })
    }),
    fault("sender-counts-from-zero", &SEQUENCE, "Numbers its Load PDUs from 0.", |p| {
        sending(p, |load: &mut Load, _| load.sequence = load.sequence.wrapping_sub(1))
    }),
    fault("sender-host-byte-order", &SEQUENCE, "Its sequence numbers are little-endian.", |p| {
        sending(p, |load: &mut Load, _| load.sequence = load.sequence.swap_bytes())
    }),
    fault("sender-microseconds", &TIME, "Puts microseconds in lpduTime_nsec.", |p| {
        sending(p, |load: &mut Load, _| {
            load.time = Stamp(load.time.0 >> 32 << 32 | u64::from(load.time.nanos() / 1_000))
        })
    }),
    fault("sender-wrong-checksum", &CHECKSUM, "Every tenth Load has a wrong checksum.", |p| {
        sending(p, |load: &mut Load, out| out.intact = load.sequence % 10 != 9)
    }),
    fault(
        "sender-rounds-echo",
        &ECHOES_STATUS,
        "Echoes spduTime with its last digits changed.",
        |p| {
            sending(p, |load: &mut Load, _| {
                if load.status_time != Stamp::ZERO {
                    load.status_time.0 ^= 1
                }
            })
        },
    ),
    fault("sender-no-response-delay", &RESPONSE_DELAY, "Leaves rttRespDelay zero.", |p| {
        sending(p, |load: &mut Load, _| load.response_ms = 0)
    }),
    fault("sender-hides-status-loss", &STATUS_LOSS, "Leaves spduSeqErr zero.", |p| {
        sending(p, |load: &mut Load, _| load.statuses_lost = 0)
    }),
    fault(
        "sender-oversize",
        &PACKET_SIZE,
        "Its third Load has a UDP payload of 1,600 octets.",
        |p| {
            sending(p, |load: &mut Load, out| {
                if load.sequence == 3 {
                    load.length = 1_600;
                    out.padding.resize(1_600 - LOAD_HEADER_OCTETS, 0);
                }
            });
        },
    ),
    fault(
        "sender-half-rate",
        &OBEYS_RATE,
        "As a client, sends half as often as commanded.",
        |p: &mut Policy| {
            p.rate = |rate| {
                (rate.interval1_us, rate.interval2_us) =
                    (rate.interval1_us.saturating_mul(2), rate.interval2_us.saturating_mul(2))
            }
        },
    )
    .only(Side::Client),
    fault(
        "sender-double-rate",
        &RATE_LIMITED,
        "As a client, sends twice as often as commanded.",
        |p: &mut Policy| {
            p.rate = |rate| {
                (rate.interval1_us, rate.interval2_us) =
                    (rate.interval1_us / 2, rate.interval2_us / 2)
            }
        },
    )
    .only(Side::Client),
    fault(
        "sender-full-packets",
        &RATE_LIMITED,
        "As a client, sends its smallest packets at full size.",
        |p: &mut Policy| {
            p.rate = |rate| {
                if rate.addon == 97 {
                    rate.addon = 1_222
                }
            }
        },
    )
    .only(Side::Client),
    fault("sender-zero-payload", &RANDOM_PAYLOAD, "Its payload is always zero.", |p| {
        sending(p, |_: &mut Load, out| out.padding.fill(0))
    }),
    fault("sender-wrong-dscp", &DSCP, "Sends with DSCP 8 whatever was agreed.", |p| {
        sending(p, |_: &mut Load, out| out.tos = 8 << 2)
    }),
    fault("sender-ect", &NOT_ECT, "Marks its load as ECN-capable.", |p| {
        sending(p, |_: &mut Load, out| out.tos |= 2)
    }),
    fault(
        "sender-ignores-digest",
        &VERIFIES_STATUS,
        "Does not verify the digest of a Status.",
        |p| p.overlooks = |kind, flaw| (kind, flaw) == (Some(Kind::Status), Flaw::Digest),
    ),
    fault("sender-ignores-time", &VERIFIES_STATUS_TIME, "Accepts a Status of any age.", |p| {
        p.overlooks = |kind, flaw| (kind, flaw) == (Some(Kind::Status), Flaw::Time)
    }),
    fault("sender-ignores-size", &VERIFIES_STATUS_SIZE, "Accepts a Status of any size.", |p| {
        p.overlooks = |kind, flaw| (kind, flaw) == (Some(Kind::Status), Flaw::Size)
    }),
    fault("sender-rx-always-stopped", &RX_STOPPED, "Always sets rxStopped.", |p| {
        sending(p, |load: &mut Load, _| load.rx_stopped = 1)
    }),
    fault(
        "sender-no-watchdog",
        &STOPS_WITHOUT_STATUS,
        "Sends for a minute without any Status.",
        |p| p.status_timeout = Span::secs(60),
    ),
];
