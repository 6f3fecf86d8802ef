//! Faults of any Session-Sender.

use super::{frozen, in_nanoseconds, never_set, send_from_other_port, sending};
use crate::conformance::{Fault, fault};
use crate::time::{ErrorEstimate, NtpTime, Span};
use crate::wamp::Policy;
use crate::wamp::requirements::sender::*;
use crate::wamp::wire::Probe;

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "sender-other-source-port",
        &PORTS,
        "Sends from another port than it negotiated.",
        send_from_other_port,
    ),
    fault("sender-extra-padding", &SIZE, "Pads eight octets more than it negotiated.", |p| {
        sending(p, |_: &mut Probe, passing| passing.padding.extend([0; 8]));
    }),
    fault("sender-no-dscp", &DSCP, "Sends with DSCP 0 whatever was negotiated.", |p| {
        sending(p, |_: &mut Probe, passing| passing.tos = 0);
    }),
    fault(
        "sender-dscp-unshifted",
        &DSCP,
        "Puts the DSCP in the TOS octet without shifting it.",
        |p| {
            sending(p, |_: &mut Probe, passing| passing.tos >>= 2);
        },
    ),
    fault("sender-ttl-64", &TTL, "Sends with a TTL of 64.", |p| {
        sending(p, |_: &mut Probe, passing| passing.ttl = 64)
    }),
    fault(
        "sender-sequence-host-order",
        &SEQUENCE,
        "Sends the Sequence Number in little-endian order.",
        |p| {
            sending(p, |probe: &mut Probe, _| probe.sequence = probe.sequence.swap_bytes());
        },
    ),
    fault("sender-sequence-stuck", &SEQUENCE, "Numbers every packet 0.", |p| {
        sending(p, |probe: &mut Probe, _| probe.sequence = 0)
    }),
    fault(
        "sender-nanosecond-fraction",
        &TIMESTAMP_FORMAT,
        "Puts nanoseconds in the fraction.",
        |p| {
            sending(p, |probe: &mut Probe, _| probe.timestamp = in_nanoseconds(probe.timestamp));
        },
    ),
    fault("sender-unix-epoch", &TIMESTAMP_FORMAT, "Counts seconds from 1970.", |p| {
        sending(p, |probe: &mut Probe, _| {
            probe.timestamp = probe.timestamp + -NtpTime::UNIX_OFFSET
        });
    }),
    fault("sender-epoch-day-off", &TIMESTAMP_FORMAT, "Has an epoch that is one day off.", |p| {
        sending(p, |probe: &mut Probe, _| probe.timestamp = probe.timestamp + Span::secs(86_400));
    }),
    fault(
        "sender-frozen-timestamp",
        &TIMESTAMP_REAL,
        "Stamps every packet with the first one's time.",
        |p| {
            let mut first = frozen();
            sending(p, move |probe: &mut Probe, _| probe.timestamp = first(probe.timestamp));
        },
    ),
    fault("sender-multiplier-zero", &MULTIPLIER, "Sends an Error Estimate of zero.", |p| {
        sending(p, |probe: &mut Probe, _| probe.error = ErrorEstimate(0));
    }),
    fault(
        "sender-error-host-order",
        &MULTIPLIER,
        "Sends the Error Estimate 0x0001 in little-endian order.",
        |p| {
            sending(p, |probe: &mut Probe, _| probe.error = ErrorEstimate(0x0100));
        },
    ),
    fault("sender-z-bit", &Z_BIT, "Sets the Z bit.", |p| {
        sending(p, |probe: &mut Probe, _| probe.error.0 |= ErrorEstimate::Z_BIT)
    }),
    fault(
        "sender-false-s-bit",
        &S_BIT,
        "Claims to be synchronised with a clock that was never set.",
        |p| {
            sending(p, |probe: &mut Probe, _| {
                probe.timestamp = never_set(probe.timestamp);
                probe.error.0 |= ErrorEstimate::S_BIT;
            });
        },
    ),
    fault(
        "sender-dirty-mbz",
        &MBZ,
        "Leaves stale octets in an MBZ field of protected packets.",
        |p| {
            sending(p, |probe: &mut Probe, _| probe.mbz.0[3] = 0xcc);
        },
    ),
    fault(
        "sender-bad-integrity",
        &INTEGRITY,
        "Spoils the integrity check of protected packets.",
        |p| {
            sending(p, |_: &mut Probe, passing| passing.intact = false);
        },
    ),
    fault("sender-constant-padding", &PADDING_RANDOM, "Pads with 0xff.", |p| {
        sending(p, |_: &mut Probe, passing| passing.padding.fill(0xff));
    }),
];
