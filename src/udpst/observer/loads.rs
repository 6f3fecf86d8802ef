//! Judges each Load by itself, and by the one before it (RFC 9946 §8.1).

use super::flow::Test;
use super::order::Place;
use super::verdicts::{Rule, Verdicts};
use crate::conformance::{Findings, Listing, Packet, Seen};
use crate::endpoint::FrameNumber;
use crate::metrics::PacketRecord;
use crate::time::{Span, WallTime};
use crate::udpst::link::load_checksum;
use crate::udpst::requirements::{receiver, sender};
use crate::udpst::seal::Proof;
use crate::udpst::wire::*;
use crate::wire::{Dscp, Layout, Message};

/// A rule that has held is recorded as met this often, and from then on only its breaches are.
const WITNESSES: u64 = 3;
/// No gap in a stream is this long; a number in the wrong byte order makes one.
const LEAP: u32 = 1 << 23;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// The datagrams of a packet that segmentation offload may have joined: the captured octets of
/// each, and its length.
pub fn parts<'a>(packet: &Packet<'a>) -> impl Iterator<Item = (&'a [u8], usize)> + use<'a> {
    let (payload, len) = (packet.payload, packet.len);
    let stated =
        payload.get(8..10).map_or(0, |field| usize::from(u16::from_be_bytes([field[0], field[1]])));
    let is_joined = packet.seen.vantage.side.is_none()
        && stated >= LOAD_HEADER_OCTETS
        && len >= stated + LOAD_HEADER_OCTETS
        && payload.get(stated..).and_then(id_of).is_none_or(|id| id == LOAD_ID);
    let step = if is_joined { stated } else { len.max(1) };
    (0..len.max(1)).step_by(step).map(move |start| {
        let (rest, len) = (payload.get(start..).unwrap_or_default(), step.min(len - start));
        (&rest[..rest.len().min(len)], len)
    })
}

pub fn decode(octets: &[u8]) -> Option<Load> {
    octets.get(..LOAD_HEADER_OCTETS).map(|header| Load::decode(Layout::FULL, header))
}

/// Lists a Load of the session that began in frame `session`, and records it as the capture saw it.
pub fn list(
    packet: &Packet<'_>,
    load: &Load,
    (session, place): (FrameNumber, Place),
    findings: &mut Findings,
) {
    findings.list(|| {
        Listing::of(packet, "Load").with(Load::SPEC, Layout::FULL, &load.encode(Layout::FULL))
    });
    findings.record(|| PacketRecord {
        protocol: "udpst",
        session,
        frame: Some(packet.seen.frame),
        sequence: load.sequence,
        sent: load.time.wall(),
        received: Some(packet.seen.time),
        delay: Some(packet.seen.time - load.time.wall()),
        is_duplicate: matches!(place, Place::Duplicate),
        ttl: Some(packet.seen.ttl),
        ..PacketRecord::default()
    });
}

/// Judges the numbering of Load or Status PDUs, as far as the path cannot have spoilt it.
/// PDUs that are sent at an `interval` cannot have been lost unless there was time to send them.
pub fn judge_sequence(
    rule: Rule,
    before: Option<(FrameNumber, u32, Stamp)>,
    (frame, number, time): (FrameNumber, u32, Stamp),
    interval: Option<Span>,
    verdicts: &mut Verdicts,
) {
    match before {
        None if number == 0 => {
            verdicts.broken(rule, &[frame], || "the first PDU has the sequence number 0".to_owned())
        }
        Some((earlier_frame, earlier, earlier_time)) if time > earlier_time => {
            let step = number.wrapping_sub(earlier);
            let hint =
                if number.swap_bytes().wrapping_sub(earlier.swap_bytes()) < 1_000 && step != 0 {
                    "; it looks like the wrong byte order"
                } else {
                    ""
                };
            let had_time = interval.is_none_or(|interval| {
                step == 1
                    || (time.wall() - earlier_time.wall()) * 4 > interval * (i64::from(step) * 3)
            });
            verdicts.vote(rule, (1..LEAP).contains(&step) && had_time, &[earlier_frame, frame], || format!("the sequence number goes from {earlier} to {number} as the timestamp advances{hint}"));
        }
        _ => {}
    }
}

#[derive(Default)]
pub struct Loads {
    count: u64,
    first: Option<(FrameNumber, WallTime, Stamp)>,
    last: Option<(FrameNumber, u32, Stamp)>,
    last_seen: WallTime,
    most_nanos: u32,
    has_advanced: bool,
}

impl Loads {
    fn check(
        &self,
        rule: Rule,
        holds: bool,
        seen: &Seen,
        verdicts: &mut Verdicts,
        message: impl FnOnce() -> String,
    ) -> bool {
        (holds && self.count >= WITNESSES) || verdicts.check(rule, holds, &[seen.frame], message)
    }

    /// For an invalid Load, gives the rule by which its receiver has to discard it.
    pub fn read(
        &self,
        octets: &[u8],
        len: usize,
        seen: &Seen,
        verdicts: &mut Verdicts,
    ) -> Result<Load, Rule> {
        let Some(load) = decode(octets).filter(|load| load.id.0 == LOAD_ID) else {
            verdicts.broken(&sender::FORMAT, &[seen.frame], || {
                format!(
                    "a datagram of {len} octets that starts with {:#06x} is no Load",
                    id_of(octets).unwrap_or(0)
                )
            });
            return Err(&receiver::VERIFIES_LOAD);
        };
        let is_wrong = || load_checksum(&octets[..LOAD_HEADER_OCTETS]) == Proof::Wrong;
        match load.checksum == 0
            || self.check(&sender::CHECKSUM, !is_wrong(), seen, verdicts, || {
                "the checkSum is not that of the header".to_owned()
            }) {
            true => Ok(load),
            false => Err(&receiver::VERIFIES_CHECKSUM),
        }
    }

    pub fn judge(
        &mut self,
        load: &Load,
        (octets, len): (&[u8], usize),
        packet: &Packet<'_>,
        test: &Test,
        verdicts: &mut Verdicts,
    ) {
        let (seen, &Load { action, rx_stopped, length, time, .. }) = (&packet.seen, load);
        self.check(
            &sender::FORMAT,
            matches!(action, TESTING | STOPPING) && rx_stopped <= 1,
            seen,
            verdicts,
            || format!("a Load has testAction {action} and rxStopped {rx_stopped}"),
        );
        self.check(&sender::LENGTH, usize::from(length) == len, seen, verdicts, || {
            let hint = if usize::from(length) + LOAD_HEADER_OCTETS == len {
                "; it leaves out the header"
            } else {
                ""
            };
            format!("udpPayload is {length} in a datagram of {len} octets{hint}")
        });
        if time.nanos() >= NANOS_PER_SECOND {
            verdicts.broken(&sender::TIME, &[seen.frame], || {
                format!(
                    "lpduTime_nsec is {}, which is over a second; it may be an NTP fraction",
                    time.nanos()
                )
            });
        }
        let this = (seen.frame, load.sequence, time);
        judge_sequence(&sender::SEQUENCE, self.last.replace(this), this, None, verdicts);
        let (.., first_time) = *self.first.get_or_insert((seen.frame, seen.time, time));
        (self.last_seen, self.most_nanos) = (seen.time, self.most_nanos.max(time.nanos()));
        self.has_advanced |= time != first_time;
        if test.terms.modifiers & RANDOM_PAYLOAD != 0
            && let Some(sample) = octets.get(LOAD_HEADER_OCTETS..LOAD_HEADER_OCTETS + 16)
        {
            let is_varied = sample.iter().any(|&octet| octet != sample[0]);
            verdicts.vote(&sender::RANDOM_PAYLOAD, is_varied, &[seen.frame], || {
                format!("the payload repeats the octet {:#04x}", sample[0])
            });
        }
        self.judge_marks(packet, test, verdicts);
        self.count += 1;
    }

    fn judge_marks(&self, packet: &Packet<'_>, test: &Test, verdicts: &mut Verdicts) {
        let (seen, origin) = (&packet.seen, verdicts.sender);
        let (agreed, found, ecn) =
            (Dscp::from_tos(test.terms.tos), Dscp::from_tos(seen.tos), seen.tos & ECN_BITS);
        if self.count >= WITNESSES && agreed == found && ecn == 0 {
            return;
        }
        let mut judge = |rule: Rule, holds: bool, is_reset: bool, message: &dyn Fn() -> String| {
            let (sheet, frames) = (verdicts.sheet(rule), [test.accepted.frame, seen.frame]);
            if holds || packet.is_as_sent(origin) || (seen.is_first_hop(origin) && !is_reset) {
                sheet.check(rule, holds, &frames, message);
            } else {
                sheet.doubted(rule, &frames, || {
                    format!("{}; the path may have changed it, so capture at the sender", message())
                });
            }
        };
        judge(&sender::DSCP, agreed == found, found == Dscp::DEFAULT, &|| {
            format!("the load has DSCP {found}, and {agreed} was agreed")
        });
        judge(&sender::NOT_ECT, ecn == 0, false, &|| format!("the load has the ECN field {ecn}"));
    }

    pub fn finish(&self, verdicts: &mut Verdicts) {
        let Some(((first, began, _), (last, ..))) = self.first.zip(self.last) else { return };
        if self.count >= 10 && self.last_seen - began >= Span::millis(500) {
            let flaw = match self.most_nanos {
                _ if !self.has_advanced => Some("lpduTime never changes".to_owned()),
                most @ ..1_000_000 => Some(format!(
                    "lpduTime_nsec never exceeds {most}; it looks like a larger unit than nanoseconds"
                )),
                _ => None,
            };
            verdicts.check_none(&sender::TIME, flaw, &[first, last]);
        }
    }
}
