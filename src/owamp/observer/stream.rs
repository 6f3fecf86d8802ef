//! The packets of a session as they were seen, and the verdicts on their sender (RFC 4656 §4.1.1).

use super::session::{Stopped, TestSession};
use crate::conformance::{Findings, Packet, Sheet};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::owamp::requirements::sender::*;
use crate::owamp::wire::SkipRange;
use crate::time::{ErrorEstimate, NtpTime, Span, WallTime};
use crate::wamp::observer::{Memory, ProbeAudit, Sight, Terms};
use crate::wamp::wire::Probe;

/// A sender's clock may tick this coarsely, or its timer fire this early.
const EARLY: Span = Span::millis(2);
const LATE: Span = Span::millis(50);
/// Between a sender's decision about a packet and its timestamp.
const SLACK: Span = Span::millis(50);

#[derive(Clone, Copy)]
pub struct Where {
    pub frame: FrameNumber,
    pub time: WallTime,
}

#[derive(Clone, Copy)]
pub struct SeenPacket {
    pub seen: Where,
    pub sequence: u32,
    pub stamp: NtpTime,
    pub error: ErrorEstimate,
    pub ttl: u8,
    pub is_intact: bool,
}

pub struct Stream {
    pub audit: ProbeAudit,
    /// In the order seen, with every copy.
    pub packets: Vec<SeenPacket>,
    /// More came than are held.
    pub is_partial: bool,
    /// Whether its timestamps can be taken at face value, once the sender has been judged.
    pub has_sound_clock: bool,
}

impl Stream {
    pub fn new(audit: ProbeAudit) -> Self {
        Self { audit, packets: Vec::new(), is_partial: false, has_sound_clock: true }
    }

    pub fn add(
        &mut self,
        packet: &Packet<'_>,
        terms: &Terms,
        is_full: bool,
        findings: &mut Findings,
    ) {
        self.audit.judge_ports(packet, terms);
        let (Sight::Opened(opened), _) = self.audit.add(packet, terms, findings) else {
            return self.is_partial |= self.audit.packets.cut > 0;
        };
        self.is_partial |= is_full || self.packets.len() >= limits::SESSION_RECORDS;
        if !self.is_partial {
            let (Probe { sequence, timestamp: stamp, error, .. }, seen) =
                (opened.decode(), Where { frame: packet.seen.frame, time: packet.seen.time });
            self.packets.push(SeenPacket {
                seen,
                sequence,
                stamp,
                error,
                ttl: packet.seen.ttl,
                is_intact: opened.intact,
            });
        }
    }

    pub fn intact(&self) -> impl DoubleEndedIterator<Item = &SeenPacket> + Clone {
        self.packets.iter().filter(|packet| packet.is_intact)
    }

    /// The most that the sender's clock can be behind the capture's: some packet took no time at all.
    fn clock_lead(&self) -> Option<Span> {
        self.intact().map(|packet| packet.stamp - NtpTime::from(packet.seen.time)).max()
    }
}

impl TestSession {
    pub(super) fn judge_sender(&mut self, memory: &mut Memory) {
        let told = self.sender_stop.as_ref().and_then(|stop| stop.description.clone());
        let highest = self.stream.audit.arrivals.next_expected();
        let below_highest = |range: &SkipRange| {
            (u64::from(range.last) + 1).min(highest).saturating_sub(range.first.into())
        };
        // A session that is late may skip its first packets, and only its Stop-Sessions says so.
        let skipped = told.as_ref().map(|told| told.skips.iter().map(below_highest).sum());
        let is_gapless = self.stream.audit.arrivals.distinct() == highest;
        let lacks_skips = self.judge_unsent(told.as_ref().map_or(&[], |told| &told.skips));
        self.stream
            .audit
            .judge_numbering(skipped.filter(|_| !lacks_skips).or(is_gapless.then_some(0)), memory);
        self.stream.has_sound_clock = self.stream.audit.packets.finish(false);
        if !self.stream.audit.is_numbered_well() {
            return;
        }
        let mut sheet = Sheet::default();
        let is_on_schedule = self.stream.has_sound_clock && self.judge_schedule(&mut sheet);
        if let Some(stop) = self.sender_stop.clone() {
            self.judge_description(&stop, is_on_schedule, &mut sheet);
        }
        self.stream.audit.packets.sheet.merge(sheet);
    }

    /// When, on its own clock, the sender could have begun at the earliest.
    fn earliest_start(&self) -> Option<NtpTime> {
        Some(NtpTime::from(self.started?.time) + self.stream.clock_lead()?)
    }

    /// Returns whether packets that cannot have been sent are missing from the skip ranges.
    fn judge_unsent(&mut self, skips: &[SkipRange]) -> bool {
        let Some((start, stop)) = self.earliest_start().zip(self.sender_stop.clone()) else {
            return false;
        };
        let (timeout, Some(first)) = (self.timeout(), self.stream.audit.lowest) else {
            return false;
        };
        if stop.description.is_none()
            || !SkipRange::are_in_order(skips)
            || !self.stream.audit.packets.clock.is_near(self.terms.request.start_time)
        {
            return false;
        }
        // Only the packets before the first one seen can have been too late from the start.
        let unlisted = skips.iter().fold(0, |next, range| {
            if range.first <= next { range.last.saturating_add(1) } else { next }
        });
        let overdue = self
            .due(unlisted)
            .filter(|_| unlisted < first.lowest)
            .map(|due| start - due)
            .filter(|&overdue| overdue > timeout + SLACK);
        if let Some(overdue) = overdue {
            let message = format!(
                "packet {unlisted} was {overdue} overdue at the start, with a Timeout of {timeout}, and no skip range holds it"
            );
            self.stream.audit.packets.sheet.broken(
                &TRACKS_SKIPS,
                &[first.frame, stop.seen.frame],
                message,
            );
        }
        overdue.is_some()
    }

    /// Returns whether the sender follows the same schedule as we do.
    fn judge_schedule(&mut self, sheet: &mut Sheet) -> bool {
        let (timeout, start, packets) =
            (self.timeout(), self.earliest_start(), std::mem::take(&mut self.stream.packets));
        // Each packet's frame, how late it is, and whether it was due before the sender could begin.
        let mut timed: Vec<(FrameNumber, u32, Span, bool)> = Vec::new();
        for packet in packets.iter().filter(|packet| packet.is_intact) {
            let timing = self
                .due(packet.sequence)
                .map(|due| (packet.stamp - due, start.is_some_and(|start| due - start < SLACK)));
            timed.extend(
                timing.map(|(late, is_overdue)| {
                    (packet.seen.frame, packet.sequence, late, is_overdue)
                }),
            );
        }
        self.stream.packets = packets;
        let Some(((first, ..), (last, ..))) = timed.first().copied().zip(timed.last().copied())
        else {
            return false;
        };
        let tick = self
            .stream
            .intact()
            .next()
            .map_or(Span::ZERO, |packet| packet.error.span().min(Span::millis(10)));
        let early: Vec<_> = timed.iter().filter(|&&(_, _, late, _)| -late > EARLY + tick).collect();
        let spread = early
            .iter()
            .map(|each| each.2)
            .max()
            .zip(early.iter().map(|each| each.2).min())
            .map_or(Span::ZERO, |(most, least)| most - least);
        if self.timetable.as_ref().is_some_and(|table| table.is_random()) {
            if let [&(frame, sequence, late, _), _, _, ..] = early[..]
                && spread > (EARLY + tick) * 2
            {
                let message = format!(
                    "{} packets are stamped before their times, by varying amounts: packet {sequence} by {}. Its generator seems to differ",
                    early.len(),
                    -late
                );
                sheet.broken(&DEVIATES, &[self.terms.frames[0], frame], message);
                return false;
            } else if timed.iter().filter(|each| each.2.abs() < LATE).count() >= 5
                && early.is_empty()
            {
                sheet.met(&DEVIATES, &[first, last]);
            }
        }
        let mut lateness: Vec<(Span, FrameNumber)> =
            timed.iter().filter(|each| !each.3).map(|each| (each.2, each.0)).collect();
        lateness.sort_unstable();
        if let Some(&(median, frame)) =
            lateness.get(lateness.len() / 2).filter(|_| lateness.len() >= 3)
        {
            let message = format_args!(
                "half of its packets are stamped {} or more {}",
                median.abs(),
                if median < Span::ZERO { "early" } else { "late" }
            );
            if !sheet.check(
                &ON_SCHEDULE,
                (-(EARLY + tick)..=LATE).contains(&median),
                &[frame],
                message,
            ) {
                return false;
            }
        }
        if let Some(&(frame, sequence, late, _)) =
            timed.iter().find(|each| each.2 > timeout + SLACK)
        {
            sheet.broken(&SKIPS_LATE, &[frame], format!("packet {sequence} is stamped {late} after its time, with a Timeout of {timeout}"));
        }
        true
    }

    fn judge_description(&mut self, stop: &Stopped, is_on_schedule: bool, sheet: &mut Sheet) {
        let (Some(told), frame, timeout) = (&stop.description, stop.seen.frame, self.timeout())
        else {
            return;
        };
        if stop.is_normal {
            sheet.check(
                &KNOWS_COUNT,
                told.next.is_some(),
                &[frame],
                "its count of packets sent is all ones, which means unknown",
            );
        }
        let (Some(next), packets) = (told.next, self.terms.request.packets) else { return };
        let beyond = self.stream.intact().find(|packet| packet.sequence >= next).copied();
        let flaw = match beyond {
            Some(packet) => Some(format!(
                "Stop-Sessions gives the Next Seqno {next}, and packet {} was sent",
                packet.sequence
            )),
            None => (next > packets).then(|| {
                format!(
                    "Stop-Sessions gives the Next Seqno {next} for a session of {packets} packets"
                )
            }),
        };
        sheet.check_none(&NEXT, flaw, &[beyond.map_or(0, |packet| packet.seen.frame), frame]);
        let last = self.stream.intact().next_back().copied();
        if let Some(last) =
            last.filter(|last| stop.is_normal && next == packets && last.sequence == packets - 1)
        {
            // On the sender's clock, so that neither the last packet's delay nor its lateness counts.
            let waited = self
                .stream
                .clock_lead()
                .zip(self.due(last.sequence))
                .map(|(lead, due)| NtpTime::from(stop.seen.time) + lead - due);
            if let Some(waited) =
                waited.filter(|&waited| is_on_schedule && (stop.is_first || waited >= timeout))
            {
                let message = format_args!(
                    "it stopped {waited} after its last packet was due, with a Timeout of {timeout}"
                );
                sheet.check(
                    &WAITS,
                    waited + Span::millis(100) >= timeout / 2,
                    &[last.seen.frame, frame],
                    message,
                );
            }
        }
        let shown = || {
            format!(
                "the skip ranges are {}",
                crate::text::list(
                    told.skips
                        .iter()
                        .take(8)
                        .map(|range| format!("{}-{}", range.first, range.last))
                )
            )
        };
        if told.skips.is_empty()
            || !sheet.check(&SKIP_ORDER, SkipRange::are_in_order(&told.skips), &[frame], shown)
        {
            return;
        }
        let sent = self
            .stream
            .intact()
            .find(|packet| SkipRange::hold(&told.skips, packet.sequence))
            .copied();
        let flaw =
            sent.map(|packet| format!("packet {} was sent, and {}", packet.sequence, shown()));
        if sheet.check_none(
            &TRACKS_SKIPS,
            flaw,
            &[sent.map_or(0, |packet| packet.seen.frame), frame],
        ) && is_on_schedule
        {
            sheet.met(&SKIPS_LATE, &[frame]);
            self.judge_overdue(&told.skips[0], frame, sheet);
        }
    }

    fn judge_overdue(&mut self, skipped: &SkipRange, frame: FrameNumber, sheet: &mut Sheet) {
        let after = self.stream.intact().find(|packet| packet.sequence > skipped.last).copied();
        let Some((after, due)) = after.zip(self.due(skipped.last)) else { return };
        let (overdue, timeout) = (after.stamp - due, self.timeout());
        let message = format_args!(
            "it skipped packet {}, which was at most {overdue} overdue, with a Timeout of {timeout}",
            skipped.last
        );
        sheet.check(
            &SENDS_OVERDUE,
            overdue + SLACK * 2 >= timeout,
            &[after.seen.frame, frame],
            message,
        );
    }
}
