//! Judges a sender's timestamps against its schedule (RFC 4656 §3.7, §4.1.1 and §5).

use super::session::TestSession;
use super::stream::SLACK;
use crate::conformance::Sheet;
use crate::endpoint::FrameNumber;
use crate::owamp::requirements::{sender::*, server::STARTS_PROMPTLY};
use crate::owamp::wire::{SkipRange, Slot};
use crate::time::{NtpTime, Span};

/// A sender's clock may tick this coarsely, or its timer fire this early.
const EARLY: Span = Span::millis(2);
const LATE: Span = Span::millis(50);
const LATE_START: Span = Span::millis(250);
/// A sender's timer and its timestamps may part by one in this many, as far as NTP slews a clock.
const DRIFT: i64 = 2_000;
/// Gaps that have to agree with the schedule, or to differ from it, before chance is ruled out.
const AGREEING_GAPS: usize = 4;
const DIFFERING_GAPS: usize = 6;

#[derive(Clone, Copy)]
struct Timed {
    frame: FrameNumber,
    sequence: u32,
    due: NtpTime,
    /// By its own timestamp.
    late: Span,
    /// How much of that, either way, drift could explain.
    drift: Span,
}

/// The time between two packets.
struct Interval {
    /// The standard deviation of its scheduled length, from one generator to another.
    spread: Span,
    /// How far its real length is from the scheduled one.
    error: Span,
}

/// The intervals between packets, each taking in as many as it needs for a spread above `least`.
fn intervals(timed: &[Timed], slots: &[Slot], least: Span) -> Vec<Interval> {
    // The variance of the first slots together, in square nanoseconds.
    let mut variances = vec![0.0];
    for slot in slots {
        let mean = slot.parameter.span().as_nanos() as f64;
        let variance = if slot.kind == Slot::EXPONENTIAL { mean * mean } else { 0.0 };
        variances.push(variances[variances.len() - 1] + variance);
    }
    let variance_of = |packet: &Timed| {
        let gaps = packet.sequence as usize + 1;
        (gaps / slots.len()) as f64 * variances[slots.len()] + variances[gaps % slots.len()]
    };
    let (mut intervals, Some(mut from)) = (Vec::new(), timed.first()) else { return Vec::new() };
    for to in timed {
        let spread = Span::nanos((variance_of(to) - variance_of(from)).sqrt() as i64);
        if spread > least {
            let error = (to.late - from.late).abs() - (to.due - from.due) / DRIFT;
            intervals.push(Interval { spread, error });
            from = to;
        }
    }
    intervals
}

/// Whether `holds` for most intervals, and for at least `enough`.
fn mostly(intervals: &[Interval], enough: usize, holds: impl Fn(&Interval) -> bool) -> bool {
    let count = intervals.iter().filter(|each| holds(each)).count();
    count >= enough && count * 2 > intervals.len()
}

/// What the intervals say of the sender's generator.
#[derive(PartialEq)]
enum Generator {
    Other,
    /// Another one, or much delay.
    Doubtful,
    Unsuspected,
}

impl TestSession {
    /// Returns whether the sender follows the same schedule as we do.
    pub(super) fn judge_schedule(&mut self, skips: &[SkipRange], sheet: &mut Sheet) -> bool {
        let (timed, timeout) = (self.timed(), self.timeout());
        let Some((&first, packet)) = timed.first().zip(self.stream.intact().next()) else {
            return false;
        };
        let noise = EARLY + packet.error.span().min(Span::millis(10));
        let generator = self.judge_generator(&timed, noise, sheet);
        if generator == Generator::Other {
            return false;
        }
        let (start, is_server) = (self.latest_start(), self.is_sent_by_server());
        let is_prompt = !is_server
            || generator == Generator::Doubtful
            || start.is_none_or(|start| self.judge_start(first, start, skips, sheet));
        // Packets that were due before the sender began are left out. A server's beginning has just
        // been judged, and a distant client's shows only in its first packet.
        let ready = start.filter(|_| !is_server).unwrap_or(first.due + first.late);
        let mut free: Vec<&Timed> =
            timed.iter().filter(|each| each.due - ready >= SLACK || each.late < SLACK).collect();
        free.sort_unstable_by_key(|each| each.late);
        match free.get(free.len() / 2).filter(|_| free.len() >= 3) {
            Some(&&Timed { frame, late, drift, .. }) => {
                let way = if late < Span::ZERO { "early" } else { "late" };
                let message =
                    format_args!("half of its packets are stamped {} or more {way}", late.abs());
                let is_near = (-noise - drift..=LATE + drift).contains(&late);
                if !sheet.check(&ON_SCHEDULE, is_near, &[frame], message) {
                    return false;
                }
            }
            None if !is_prompt => return false,
            None => {}
        }
        if let Some(Timed { frame, sequence, late, .. }) =
            timed.iter().find(|each| each.late > timeout + SLACK + each.drift)
        {
            let message = format!(
                "packet {sequence} is stamped {late} after its time, with a Timeout of {timeout}"
            );
            sheet.broken(&SKIPS_LATE, &[*frame], message);
        }
        true
    }

    /// The intact packets that the schedule has a time for, once each and by number.
    fn timed(&mut self) -> Vec<Timed> {
        let packets = std::mem::take(&mut self.stream.packets);
        let began = self.earliest_start(&packets).unwrap_or(self.terms.request.start_time);
        let mut timed: Vec<Timed> = (packets.iter().filter(|packet| packet.is_intact))
            .filter_map(|packet| {
                let (frame, sequence) = (packet.seen.frame, packet.sequence);
                let (due, drift) = (self.due(sequence)?, (packet.stamp - began).abs() / DRIFT);
                Some(Timed { frame, sequence, due, late: packet.stamp - due, drift })
            })
            .collect();
        self.stream.packets = packets;
        timed.sort_by_key(|each| each.sequence);
        timed.dedup_by_key(|each| each.sequence);
        timed
    }

    /// Of another generator's intervals, about one in ten is within a tenth of the spread of ours,
    /// and three in four are off by more than a quarter of it.
    fn judge_generator(&self, timed: &[Timed], noise: Span, sheet: &mut Sheet) -> Generator {
        let frames = [timed[0].frame, timed[timed.len() - 1].frame];
        // Intervals that a coarse timer cannot spoil.
        let long = intervals(timed, &self.slots, noise * 8);
        let agree = |all: &[Interval]| mostly(all, AGREEING_GAPS, |it| it.error < it.spread / 10);
        if !mostly(&long, DIFFERING_GAPS, |each| each.error > each.spread / 4) {
            if agree(&long) || agree(&intervals(timed, &self.slots, Span::ZERO)) {
                sheet.met(&DEVIATES, &frames);
            }
            return Generator::Unsuspected;
        }
        let message = "most gaps between its packets are far from the schedule's";
        let Some(early) = timed.iter().find(|each| -each.late > noise * 2 + each.drift) else {
            let message = format!("{message}, but none left early, so it may only have been busy");
            sheet.undecided(&DEVIATES, &frames, message);
            return Generator::Doubtful;
        };
        let message = format!(
            "{message}, and packet {} is stamped {} before its time. Its generator seems to differ",
            early.sequence, -early.late
        );
        sheet.broken(&DEVIATES, &[self.terms.frames[0], early.frame], message);
        Generator::Other
    }

    /// Returns false if the server is known to have begun late.
    fn judge_start(
        &self,
        first: Timed,
        start: NtpTime,
        skips: &[SkipRange],
        sheet: &mut Sheet,
    ) -> bool {
        let frames = [self.acknowledged.map_or(0, |ack| ack.frame), first.frame];
        let delay = first.late.min(first.due + first.late - start) - first.drift;
        // A packet before this one may have left in time, and been lost.
        if delay > LATE_START && first.sequence != SkipRange::first_outside(skips) {
            return true;
        }
        let message = format_args!(
            "its first packet is stamped {delay} after both the Start-Ack and its scheduled time"
        );
        sheet.check(&STARTS_PROMPTLY, delay <= LATE_START, &frames, message)
    }
}
