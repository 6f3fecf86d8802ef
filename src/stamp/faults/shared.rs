//! Faults that either protocol's reflector or sender can have.

use super::sending;
use crate::conformance::{Fault, fault};
use crate::endpoint::Event;
use crate::stamp::policy::Policy;
use crate::stamp::requirements::shared::{reflector, sender};
use crate::stamp::wire::*;
use crate::time::{ErrorEstimate, NtpTime};
use crate::wamp::wire::OPEN;
use crate::wire::{Fate, Field};

/// Hears nothing more once `is_fatal` has picked a packet, which it is shown after the one before.
fn dies(policy: &mut Policy, is_fatal: fn(&[u8], &[u8]) -> bool) {
    let (mut is_dead, mut previous) = (false, Vec::new());
    policy.interposer.events(move |event| {
        if let Event::Offered { datagram, .. } = &event {
            is_dead |= is_fatal(&previous, &datagram.payload);
            previous.clone_from(&datagram.payload);
        }
        (!is_dead).then_some(event)
    });
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "reflector-drops-third",
        &reflector::REFLECTS,
        "Does not answer the packet numbered 2.",
        |p| p.tamper.doom(Fate::Drop, |probe: &Probe| probe.sequence == 2),
    ),
    fault(
        "reflector-38-octets",
        &reflector::SIZE,
        "Its open replies end before the Sender TTL.",
        |p| {
            sending(p, |_: &mut Reply, out| {
                if out.layout == OPEN {
                    out.bytes.truncate(WITHOUT_TTL_OCTETS);
                    out.padding.clear();
                }
            })
        },
    ),
    fault("reflector-dirty-mbz", &reflector::MBZ, "Sets an octet before the Sender TTL.", |p| {
        sending(p, |reply: &mut Reply, _| reply.mbz5.0[0] = 1)
    }),
    fault(
        "reflector-counts-in-twos",
        &reflector::SEQUENCE,
        "Its count skips every other number.",
        |p| sending(p, |reply: &mut Reply, _| reply.sequence = reply.sequence.wrapping_mul(2)),
    ),
    fault("reflector-counts-from-100", &reflector::COUNT_START, "Its count begins at 100.", |p| {
        p.first_number = 100
    }),
    fault(
        "reflector-swapped-sender-sequence",
        &reflector::COPIES_SEQUENCE,
        "Copies the number in host byte order.",
        |p| {
            sending(p, |reply: &mut Reply, _| {
                reply.sender_sequence = reply.sender_sequence.swap_bytes()
            })
        },
    ),
    fault(
        "reflector-no-sender-error",
        &reflector::COPIES_TIMESTAMP,
        "Leaves the Sender Error Estimate zero.",
        |p| sending(p, |reply: &mut Reply, _| reply.sender_error.0 = 0),
    ),
    fault("reflector-ttl-zero", &reflector::SENDER_TTL, "Leaves the Sender TTL zero.", |p| {
        sending(p, |reply: &mut Reply, _| reply.sender_ttl = 0)
    }),
    fault(
        "reflector-unix-epoch",
        &reflector::TIMESTAMP_FORMAT,
        "Counts its seconds from 1970.",
        |p| {
            sending(p, |reply: &mut Reply, _| {
                [reply.timestamp, reply.receive_timestamp] =
                    [reply.timestamp, reply.receive_timestamp]
                        .map(|time| time + -NtpTime::UNIX_OFFSET)
            })
        },
    ),
    fault(
        "reflector-copies-z-bit",
        &reflector::Z_BIT,
        "Copies the sender's Z bit, and stamps in NTP's format.",
        |p| {
            sending(p, |reply: &mut Reply, _| {
                reply.error.0 |= reply.sender_error.0 & ErrorEstimate::Z_BIT
            })
        },
    ),
    fault(
        "reflector-no-timestamp",
        &reflector::TIMESTAMP_REAL,
        "Leaves its Timestamp zero.",
        |p| sending(p, |reply: &mut Reply, _| reply.timestamp = NtpTime::ZERO),
    ),
    fault(
        "reflector-no-receive-timestamp",
        &reflector::RECEIVE_TIMESTAMP,
        "Leaves the Receive Timestamp zero.",
        |p| sending(p, |reply: &mut Reply, _| reply.receive_timestamp = NtpTime::ZERO),
    ),
    fault(
        "reflector-multiplier-zero",
        &reflector::MULTIPLIER,
        "Its Error Estimate is zero.",
        |p| sending(p, |reply: &mut Reply, _| reply.error.0 = 0),
    ),
    fault(
        "reflector-dies-on-runt",
        &reflector::SURVIVES_TRUNCATED,
        "Stops for good at a packet of under 14 octets.",
        |p| dies(p, |_, packet| packet.len() < LIGHT_PROBE_OCTETS),
    ),
    fault(
        "reflector-dies-on-giant",
        &reflector::SURVIVES_OVERSIZED,
        "Stops for good at a packet of over 1,500 octets.",
        |p| dies(p, |_, packet| packet.len() > 1_500),
    ),
    fault(
        "reflector-dies-on-copy",
        &reflector::SURVIVES_REPLAYED,
        "Stops for good at a copy of the packet before.",
        |p| dies(p, |previous, packet| !packet.is_empty() && previous == packet),
    ),
    fault(
        "reflector-dies-on-late-packet",
        &reflector::SURVIVES_OUT_OF_ORDER,
        "Stops for good at a packet numbered one below the one before.",
        |p| {
            dies(p, |previous, packet| {
                previous.len() == packet.len()
                    && u32::read(previous).checked_sub(1) == Some(u32::read(packet))
            })
        },
    ),
    fault("sender-12-octets", &sender::SIZE, "Its open packets end after the timestamp.", |p| {
        sending(p, |_: &mut Probe, out| {
            if out.layout == OPEN {
                out.bytes.truncate(12);
                out.padding.clear();
            }
        })
    }),
    fault("sender-repeats-numbers", &sender::SEQUENCE, "Uses each number twice.", |p| {
        sending(p, |probe: &mut Probe, _| probe.sequence /= 2)
    }),
    fault("sender-unix-epoch", &sender::TIMESTAMP_FORMAT, "Counts its seconds from 1970.", |p| {
        sending(p, |probe: &mut Probe, _| probe.timestamp = probe.timestamp + -NtpTime::UNIX_OFFSET)
    }),
    fault("sender-z-bit", &sender::Z_BIT, "Sets the Z bit, and stamps in NTP's format.", |p| {
        sending(p, |probe: &mut Probe, _| probe.error.0 |= ErrorEstimate::Z_BIT)
    }),
    fault(
        "sender-stopped-clock",
        &sender::TIMESTAMP_REAL,
        "Every packet has the timestamp of the first.",
        |p| {
            let mut first = None;
            sending(p, move |probe: &mut Probe, _| {
                probe.timestamp = *first.get_or_insert(probe.timestamp)
            })
        },
    ),
    fault("sender-multiplier-zero", &sender::MULTIPLIER, "Its Error Estimate is zero.", |p| {
        sending(p, |probe: &mut Probe, _| probe.error.0 = 0)
    }),
];
