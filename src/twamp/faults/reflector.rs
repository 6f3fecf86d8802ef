//! Faults of a Session-Reflector.

use crate::conformance::{Fault, Mode, fault};
use crate::endpoint::Action;
use crate::time::{ErrorEstimate, NtpTime, Span};
use crate::twamp::policy::Policy;
use crate::twamp::requirements::reflector::*;
use crate::twamp::wire::Reply;
use crate::wamp::faults::{frozen, in_nanoseconds, never_set, redirect, send_from_other_port};
use crate::wamp::wire::{OPEN, Probe};
use crate::wire::{Fate, Passing};
use std::cell::RefCell;
use std::rc::Rc;

/// Changes the reflector's two timestamps alike.
fn clock(policy: &mut Policy, wrong: fn(NtpTime) -> NtpTime) {
    policy.base.tamper.edit(move |reply: &mut Reply| {
        (reply.timestamp, reply.receive_timestamp) =
            (wrong(reply.timestamp), wrong(reply.receive_timestamp));
    });
}

/// Changes each reply in the light of the padding and TOS of its probe.
pub(super) fn echoing(policy: &mut Policy, change: fn(&[u8], u8, &mut Passing)) {
    let probe = Rc::new(RefCell::new((Vec::new(), 0)));
    let latest = Rc::clone(&probe);
    policy.base.tamper.on(move |_: &mut Probe, passing| {
        drop(latest.replace((passing.padding.clone(), passing.tos)))
    });
    policy
        .base
        .tamper
        .on(move |_: &mut Reply, passing| change(&probe.borrow().0, probe.borrow().1, passing));
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "reflector-ignores-some",
        &REFLECTS,
        "Leaves packets 2, 6, 10 and so on unanswered.",
        |p| {
            p.base.tamper.doom(Fate::Drop, |probe: &Probe| probe.sequence % 4 == 2);
        },
    ),
    fault("reflector-needs-padding", &REFLECTS, "Ignores packets without padding.", |p| {
        p.base.tamper.on(|_: &mut Probe, passing| {
            passing.fate = if passing.padding.is_empty() { Fate::Drop } else { Fate::Pass }
        });
    }),
    fault("reflector-slow", &PROMPT, "Holds each packet for 150 ms.", |p| {
        const HOLD: Span = Span::millis(150);
        p.base.tamper.edit(|reply: &mut Reply| reply.timestamp = reply.timestamp + HOLD);
        p.base.interposer.actions(|action, _| {
            vec![(if matches!(action, Action::SendTo { .. }) { HOLD } else { Span::ZERO }, action)]
        });
    }),
    fault(
        "reflector-other-source-port",
        &PORTS,
        "Replies from another port than it accepted.",
        |p| send_from_other_port(&mut p.base),
    ),
    fault(
        "reflector-copies-dscp",
        &DSCP,
        "Replies with the DSCP that the packet arrived with.",
        |p| {
            echoing(p, |_, tos, reply| reply.tos = tos);
        },
    ),
    fault(
        "reflector-dscp-unshifted",
        &DSCP,
        "Puts the DSCP in the TOS octet without shifting it.",
        |p| {
            redirect(&mut p.base, |reply| reply.tos >>= 2);
        },
    ),
    fault("reflector-stops-at-once", &WITHIN_TIMEOUT, "Stops reflecting at Stop-Sessions.", |p| {
        p.linger = |_| Span::ZERO
    }),
    fault(
        "reflector-outlasts-timeout",
        &AFTER_TIMEOUT,
        "Reflects for a minute after Stop-Sessions.",
        |p| p.linger = |_| Span::secs(60),
    ),
    fault("reflector-short-refwait", &REFWAIT_DEFAULT, "Gives up on a session after 60 s.", |p| {
        p.refwait = |_| Some(Span::secs(60))
    }),
    fault("reflector-38-octets", &SIZE, "Ends open replies before the Sender TTL.", |p| {
        p.base.tamper.any(|passing| {
            if passing.is::<Reply>() && passing.layout == OPEN {
                passing.bytes.truncate(38);
                passing.padding.clear();
            }
        });
    }),
    fault(
        "reflector-keeps-all-padding",
        &EQUAL_SIZE,
        "Returns all of the padding, so that replies are longer.",
        |p| {
            echoing(p, |padding, _, reply| reply.padding = padding.to_vec());
        },
    ),
    fault(
        "reflector-drops-first-padding",
        &TRUNCATES,
        "Drops the first octets of the padding, not the last.",
        |p| {
            echoing(p, |padding, _, reply| {
                reply.padding =
                    padding[padding.len().saturating_sub(reply.padding.len())..].to_vec()
            });
        },
    ),
    fault("reflector-constant-padding", &PADDING_RANDOM, "Pads with 0xff.", |p| {
        echoing(p, |_, _, reply| reply.padding.fill(0xff))
    }),
    fault(
        "reflector-copies-numbering",
        &SEQUENCE,
        "Numbers each reply as its packet was numbered.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| reply.sequence = reply.sender_sequence);
        },
    ),
    fault("reflector-counts-from-one", &SEQUENCE, "Numbers its replies from 1.", |p| {
        p.base.tamper.edit(|reply: &mut Reply| reply.sequence = reply.sequence.wrapping_add(1));
    }),
    fault(
        "reflector-sequence-host-order",
        &SEQUENCE,
        "Sends its Sequence Number in little-endian order.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| reply.sequence = reply.sequence.swap_bytes());
        },
    ),
    fault(
        "reflector-echoes-own-number",
        &COPIES_SEQUENCE,
        "Gives its own number as the sender's.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| reply.sender_sequence = reply.sequence);
        },
    ),
    fault(
        "reflector-swaps-timestamps",
        &COPIES_TIMESTAMP,
        "Swaps its Timestamp with the sender's.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| {
                std::mem::swap(&mut reply.timestamp, &mut reply.sender_timestamp)
            });
        },
    ),
    fault(
        "reflector-loses-error-estimate",
        &COPIES_TIMESTAMP,
        "Does not copy the Sender Error Estimate.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| reply.sender_error = ErrorEstimate(0));
        },
    ),
    fault(
        "reflector-constant-sender-ttl",
        &SENDER_TTL,
        "Always reports a Sender TTL of 64.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| reply.sender_ttl = 64);
        },
    ),
    fault("reflector-cannot-read-ttl", &READS_TTL, "Always reports a Sender TTL of 255.", |p| {
        p.base.tamper.edit(|reply: &mut Reply| reply.sender_ttl = 255);
    }),
    fault("reflector-ttl-64", &TTL, "Replies with a TTL of 64.", |p| {
        redirect(&mut p.base, |reply| reply.ttl = 64)
    }),
    fault(
        "reflector-nanosecond-fraction",
        &TIMESTAMP_FORMAT,
        "Puts nanoseconds in the fraction.",
        |p| clock(p, in_nanoseconds),
    ),
    fault("reflector-unix-epoch", &TIMESTAMP_FORMAT, "Counts seconds from 1970.", |p| {
        clock(p, |stamp| stamp + -NtpTime::UNIX_OFFSET)
    }),
    fault("reflector-epoch-day-off", &TIMESTAMP_FORMAT, "Has an epoch that is one day off.", |p| {
        clock(p, |stamp| stamp + Span::secs(-86_400))
    }),
    fault(
        "reflector-frozen-timestamp",
        &TIMESTAMP_REAL,
        "Stamps every reply with the first one's time.",
        |p| {
            let mut first = frozen();
            p.base.tamper.edit(move |reply: &mut Reply| reply.timestamp = first(reply.timestamp));
        },
    ),
    fault(
        "reflector-zero-receive-timestamp",
        &RECEIVE_TIMESTAMP,
        "Leaves the Receive Timestamp zero.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| reply.receive_timestamp = NtpTime::ZERO);
        },
    ),
    fault(
        "reflector-stale-receive-timestamp",
        &RECEIVE_TIMESTAMP,
        "Gives a Receive Timestamp that is 500 ms early.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| {
                reply.receive_timestamp = reply.receive_timestamp + Span::millis(-500)
            });
        },
    ),
    fault("reflector-multiplier-zero", &MULTIPLIER, "Sends an Error Estimate of zero.", |p| {
        p.base.tamper.edit(|reply: &mut Reply| reply.error = ErrorEstimate(0));
    }),
    fault(
        "reflector-copies-z-bit",
        &Z_BIT,
        "Copies the sender's Z bit while it stamps in NTP format.",
        |p| {
            p.base.tamper.edit(|reply: &mut Reply| {
                reply.error.0 |= reply.sender_error.0 & ErrorEstimate::Z_BIT
            });
        },
    ),
    fault(
        "reflector-false-s-bit",
        &S_BIT,
        "Claims to be synchronised with a clock that was never set.",
        |p| {
            clock(p, never_set);
            p.base.tamper.edit(|reply: &mut Reply| reply.error.0 |= ErrorEstimate::S_BIT);
        },
    ),
    fault("reflector-dirty-mbz", &MBZ, "Leaves stale octets in an MBZ field of replies.", |p| {
        p.base.tamper.edit(|reply: &mut Reply| reply.mbz2.0[1] = 0xcc);
    }),
    fault(
        "reflector-rejects-dirty-mbz",
        &IGNORES_MBZ,
        "Ignores packets that have the Z bit set.",
        |p| {
            p.base.tamper.doom(Fate::Drop, |probe: &Probe| probe.error.z_bit());
        },
    ),
    fault("reflector-bad-integrity", &INTEGRITY, "Spoils the HMAC of protected replies.", |p| {
        p.base.tamper.on(|_: &mut Reply, passing| passing.intact = false);
    }),
    fault(
        "reflector-skips-integrity-check",
        &CHECKS_INTEGRITY,
        "Reflects packets whatever their HMAC.",
        |p| {
            p.base.tamper.on(|_: &mut Probe, passing| passing.intact = true);
        },
    ),
    fault(
        "reflector-protects-mixed-mode",
        &MIXED,
        "Authenticates its replies in mixed mode.",
        |p| {
            p.base.test_mode = |mode| if mode == Mode::Mixed { Mode::Authenticated } else { mode };
        },
    ),
];
