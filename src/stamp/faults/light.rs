//! Faults that only TWAMP Light has rules for.

use super::sending;
use crate::conformance::{Fault, fault};
use crate::stamp::policy::Policy;
use crate::stamp::requirements::light::{reflector, sender};
use crate::stamp::wire::{LIGHT_REPLY_OCTETS, Probe, Reply};
use crate::time::Span;

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "reflector-stale-octets",
        &reflector::NO_SSID,
        "Sets the octets after its Error Estimate.",
        |p| sending(p, |reply: &mut Reply, _| reply.ssid = 0xdead),
    ),
    fault("reflector-no-padding", &reflector::EQUAL_SIZE, "Never pads a reply.", |p| {
        sending(p, |_: &mut Reply, out| out.padding.clear())
    }),
    fault("reflector-slow", &reflector::PROMPT, "Holds each packet for 150 ms.", |p| {
        sending(p, |reply: &mut Reply, _| reply.timestamp = reply.timestamp + Span::millis(150));
        p.interposer.actions(|action, _| vec![(Span::millis(150), action)]);
    }),
    fault("reflector-blind-to-ttl", &reflector::READS_TTL, "Its Sender TTL is always 255.", |p| {
        sending(p, |reply: &mut Reply, _| reply.sender_ttl = 255)
    }),
    fault("reflector-ttl-64", &reflector::TTL, "Sends with a TTL of 64.", |p| {
        sending(p, |_: &mut Reply, out| out.ttl = 64)
    }),
    fault(
        "reflector-pads-in-place",
        &reflector::TRUNCATES,
        "Drops the first octets of the sender's padding.",
        |p| {
            let mut rest = Vec::new();
            p.tamper.any(move |passing| match passing.outgoing {
                true => passing.padding = std::mem::take(&mut rest),
                false => {
                    rest = [
                        passing.bytes.get(LIGHT_REPLY_OCTETS..).unwrap_or_default(),
                        &passing.padding,
                    ]
                    .concat()
                }
            })
        },
    ),
    fault(
        "reflector-constant-padding",
        &reflector::PADDING_RANDOM,
        "Pads with one octet, repeated.",
        |p| sending(p, |_: &mut Reply, out| out.padding.fill(0xaa)),
    ),
    fault(
        "sender-constant-padding",
        &sender::PADDING_RANDOM,
        "Pads with one octet, repeated.",
        |p| sending(p, |_: &mut Probe, out| out.padding.fill(0xaa)),
    ),
    fault("sender-ttl-64", &sender::TTL, "Sends with a TTL of 64.", |p| {
        sending(p, |_: &mut Probe, out| out.ttl = 64)
    }),
];
