//! Parts the load by the Status that it echoes. The echo shows what the sender had heard, so that
//! it can be judged from any point of the path.

use super::flow::Test;
use super::search::Mood;
use super::verdicts::{Rule, Verdicts};
use crate::conformance::Seen;
use crate::endpoint::FrameNumber;
use crate::rate::Rate;
use crate::time::{Span, WallTime};
use crate::udpst::rates::SendingRate;
use crate::udpst::requirements::sender;
use crate::udpst::wire::{Load, Stamp, Status, TESTING};
use std::collections::VecDeque;

/// Beyond both readings of the watchdog: 1 s, and 3 s.
pub const LONGEST_SILENCE: Span = Span::millis(3_600);
/// By when rxStopped is set, under either reading.
pub const NOTICED_SILENCE: Span = Span::secs(2);
const REMEMBERED_REPORTS: usize = 256;
/// Overdue reports after which the rate is measured again.
const OVERDUE_REPORTS: i64 = 8;

/// Why the sender has to ignore a Status.
#[derive(Clone, Copy)]
pub enum Invalid {
    Size,
    Digest,
    Time,
}

impl Invalid {
    fn duty(self) -> (Rule, &'static str) {
        match self {
            Self::Size => (&sender::VERIFIES_STATUS_SIZE, "size is wrong"),
            Self::Digest => (&sender::VERIFIES_STATUS, "digest is wrong"),
            Self::Time => (&sender::VERIFIES_STATUS_TIME, "authUnixTime is far outside the window"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Report {
    pub frame: FrameNumber,
    pub sequence: u32,
    pub rate: SendingRate,
    pub mood: Mood,
    time: Stamp,
    seen: WallTime,
    follows_gap: bool,
    invalid: Option<Invalid>,
}

/// Measures the sender's rate by its own numbers and timestamps, so that loss does not lower it.
#[derive(Clone, Copy)]
struct Meter {
    first: (u32, WallTime),
    octets: u64,
    count: u64,
}

impl Meter {
    fn new(load: &Load) -> Self {
        Self { first: (load.sequence, load.time.wall()), octets: 0, count: 0 }
    }

    /// The packets, the time and the rate up to this Load.
    fn until(&self, load: &Load) -> (u32, Span, Rate) {
        let (packets, span) =
            (load.sequence.saturating_sub(self.first.0), load.time.wall() - self.first.1);
        (
            packets,
            span,
            Rate::of((self.octets / self.count.max(1)).saturating_mul(packets.into()), span),
        )
    }
}

/// What was sent under one Status, or before the first.
pub struct Period {
    pub report: Option<Report>,
    pub frames: [FrameNumber; 2],
    /// Whether it was ended by the very next Status, while the test still ran.
    pub is_whole: bool,
    pub packets: u32,
    pub span: Span,
    pub rate: Rate,
    /// Before the next Status was overdue, and well after.
    pub in_silence: Option<(Rate, Rate)>,
}

struct Epoch {
    report: Option<Report>,
    first: (FrameNumber, Load),
    last: (FrameNumber, Load),
    meter: Meter,
    early: Option<Rate>,
    late: Option<Meter>,
    has_sampled_delay: bool,
}

#[derive(Default)]
pub struct Epochs {
    reports: VecDeque<Report>,
    last_valid: Option<WallTime>,
    first_invalid: Option<(Report, Invalid)>,
    echoed: u32,
    /// Whether a Status came late or twice. The text does not say what spduSeqErr is then.
    is_disordered: bool,
    current: Option<Epoch>,
}

impl Epochs {
    /// `missed` is nothing for a Status that is late or a copy, which its sender may echo too.
    pub fn status(
        &mut self,
        status: &Status,
        seen: &Seen,
        missed: Option<u32>,
        invalid: Option<Invalid>,
        test: &Test,
    ) {
        let (frame, &Status { sequence, rate, time, .. }) = (seen.frame, status);
        // Only a record at a socket surely misses nothing.
        let follows_gap = missed > Some(0)
            && seen.vantage.side.is_some()
            && self.reports.front().is_none_or(|last| last.invalid.is_none());
        let report = Report {
            frame,
            sequence,
            rate,
            mood: Mood::of(status, &test.terms),
            time,
            seen: seen.time,
            follows_gap,
            invalid,
        };
        self.is_disordered |= missed.is_none();
        match self.reports.iter_mut().find(|known| missed.is_none() && known.time == time) {
            Some(known) => known.invalid = known.invalid.and(invalid),
            None => {
                self.reports.truncate(REMEMBERED_REPORTS - 1);
                self.reports.push_front(report);
            }
        }
        match invalid {
            Some(why) => self.first_invalid = self.first_invalid.or(Some((report, why))),
            None => self.last_valid = Some(seen.time),
        }
    }

    fn find(&self, echo: Stamp) -> Option<Report> {
        match &self.current {
            Some(epoch) if epoch.first.1.status_time == echo => epoch.report,
            _ => self.reports.iter().find(|report| report.time == echo).copied(),
        }
    }

    /// When the Status with this timestamp was seen.
    pub fn seen_at(&self, echo: Stamp) -> Option<WallTime> {
        self.find(echo).map(|report| report.seen)
    }

    /// What the server had commanded when the latest Load was sent, if that is known.
    pub fn command(&self, test: &Test) -> Option<SendingRate> {
        let epoch = self.current.as_ref().filter(|epoch| epoch.last.1.action == TESTING)?;
        epoch
            .report
            .map(|report| report.rate)
            .or((epoch.first.1.status_time == Stamp::ZERO).then_some(test.terms.rate))
    }

    /// Takes the Load PDUs that are in order, and gives the period that one ends.
    pub fn load(
        &mut self,
        load: &Load,
        len: usize,
        seen: &Seen,
        test: &Test,
        verdicts: &mut Verdicts,
    ) -> Option<Period> {
        let mut ended = None;
        if self.current.as_ref().is_none_or(|epoch| epoch.first.1.status_time != load.status_time) {
            let report = self.find(load.status_time);
            self.judge_echo(report, load, seen, verdicts);
            let this = (seen.frame, load.clone());
            let next = Epoch {
                report,
                first: this.clone(),
                last: this,
                meter: Meter::new(load),
                early: None,
                late: None,
                has_sampled_delay: false,
            };
            ended = self.current.replace(next).map(|epoch| epoch.period(load, seen.frame, report));
        }
        let (epoch, terms) = (self.current.as_mut()?, &test.terms);
        let quiet = load.time.wall() - epoch.meter.first.1;
        let overdue = Span::millis(terms.upper_ms.into()) + terms.trial() * 2;
        if quiet >= overdue && epoch.early.is_none() {
            epoch.early = Some(epoch.meter.until(load).2);
        } else if quiet >= overdue + terms.trial() * OVERDUE_REPORTS && epoch.late.is_none() {
            epoch.late = Some(Meter::new(load));
        }
        for meter in [Some(&mut epoch.meter), epoch.late.as_mut()].into_iter().flatten() {
            (meter.octets, meter.count) =
                (meter.octets + (len + test.table.overhead) as u64, meter.count + 1);
        }
        epoch.last = (seen.frame, load.clone());
        epoch.judge_response_delay(quiet, verdicts);
        if load.rx_stopped != 0 || quiet > NOTICED_SILENCE {
            epoch.judge_silence(
                quiet,
                seen.time - self.last_valid.unwrap_or(test.accepted.time),
                verdicts,
            );
        }
        ended
    }

    fn judge_echo(
        &mut self,
        report: Option<Report>,
        load: &Load,
        seen: &Seen,
        verdicts: &mut Verdicts,
    ) {
        if self.reports.is_empty() || load.status_time == Stamp::ZERO {
            return;
        }
        let message = || {
            format!(
                "a Load echoes the spduTime {}, which no Status had; the latest had {}",
                load.status_time, self.reports[0].time
            )
        };
        verdicts.vote(&sender::ECHOES_STATUS, report.is_some(), &[seen.frame], message);
        let Some(report) = report else { return };
        let (frames, lost) = ([report.frame, seen.frame], u32::from(load.statuses_lost));
        self.echoed += 1;
        if let Some((rule, flaw)) = report.invalid.map(Invalid::duty) {
            verdicts.broken(rule, &frames, || {
                format!("a Load echoes the spduTime of a Status whose {flaw}")
            });
        } else if let Some((ignored, why)) =
            self.first_invalid.filter(|(ignored, _)| ignored.sequence < report.sequence)
        {
            verdicts.met(why.duty().0, &[ignored.frame, seen.frame]);
        }
        let most = report.sequence.saturating_sub(self.echoed);
        if self.is_disordered {
        } else if lost > most && load.statuses_lost == u16::MAX {
            let message = "spduSeqErr is all ones, which may mark a Status that the path reordered or copied; capture at the sender";
            verdicts.sheet(&sender::STATUS_LOSS).doubted(&sender::STATUS_LOSS, &frames, message);
        } else if report.follows_gap || lost > most {
            verdicts.vote(
                &sender::STATUS_LOSS,
                (1..=most).contains(&lost),
                &frames,
                || match lost {
                    0 => format!(
                        "spduSeqErr is 0, though the Status before number {} never came",
                        report.sequence
                    ),
                    _ => format!(
                        "spduSeqErr is {lost}, though all but {most} of the reports were echoed"
                    ),
                },
            );
        }
    }

    pub fn finish(&mut self, test: &Test, verdicts: &mut Verdicts) -> Option<Period> {
        let epoch = self.current.take()?;
        let (frame, last) = epoch.last.clone();
        let valid = self.reports.iter().filter(|report| report.invalid.is_none());
        if valid.count() >= 20 && last.status_time == Stamp::ZERO && last.rx_stopped == 0 {
            let (rule, frames, message) = (
                &sender::ECHOES_STATUS,
                [self.reports[10].frame, frame],
                "the load never echoes a Status",
            );
            match test.accepted.vantage.side == Some(verdicts.sender)
                || test.server.ip().is_loopback()
            {
                true => verdicts.sheet(rule).broken(rule, &frames, message),
                false => verdicts.sheet(rule).doubted(
                    rule,
                    &frames,
                    format!("{message}; they may all have been lost, so capture at the sender"),
                ),
            }
        }
        Some(epoch.period(&last, frame, None))
    }
}

impl Epoch {
    fn period(&self, end: &Load, frame: FrameNumber, next: Option<Report>) -> Period {
        let (packets, span, rate) = self.meter.until(end);
        let number = self
            .report
            .map(|report| report.sequence)
            .or((self.first.1.status_time == Stamp::ZERO).then_some(0));
        let is_whole = end.action == TESTING
            && next
                .zip(number)
                .is_some_and(|(next, number)| next.sequence.wrapping_sub(number) == 1);
        let late = self
            .late
            .map(|meter| meter.until(&self.last.1))
            .filter(|late| late.1 >= Span::millis(100) && self.last.1.action == TESTING);
        Period {
            report: self.report,
            frames: [self.first.0, frame],
            is_whole,
            packets,
            span,
            rate,
            in_silence: self.early.zip(late.map(|late| late.2)),
        }
    }

    /// Once in each epoch, when enough time has passed to show in milliseconds.
    fn judge_response_delay(&mut self, quiet: Span, verdicts: &mut Verdicts) {
        if self.report.is_none()
            || quiet < Span::millis(20)
            || std::mem::replace(&mut self.has_sampled_delay, true)
        {
            return;
        }
        let (from, to) = (self.first.1.response_ms, self.last.1.response_ms);
        let error = (Span::millis(i64::from(to) - i64::from(from)) - quiet).abs();
        let message = || {
            format!("rttRespDelay goes from {from} to {to} ms while lpduTime advances by {quiet}")
        };
        verdicts.vote(
            &sender::RESPONSE_DELAY,
            error <= Span::millis(3) + quiet / 10,
            &[self.first.0, self.last.0],
            message,
        );
    }

    /// `quiet` is by the sender's echo, and `unreported` by the reports that were seen.
    fn judge_silence(&self, quiet: Span, unreported: Span, verdicts: &mut Verdicts) {
        let (frames, load) =
            ([self.report.map_or(self.first.0, |report| report.frame), self.last.0], &self.last.1);
        let known = quiet.max(Span::millis(load.response_ms.into()));
        match load.rx_stopped {
            0 if unreported > NOTICED_SILENCE => {
                verdicts.vote(&sender::RX_STOPPED, false, &frames, || {
                    format!("rxStopped is clear {quiet} after the last Status")
                })
            }
            0 => {}
            _ if self.report.is_none() => {}
            _ => verdicts.vote(&sender::RX_STOPPED, known >= Span::millis(100), &frames, || {
                format!("rxStopped is set {known} after a Status came")
            }),
        }
        if quiet.min(unreported) > LONGEST_SILENCE {
            verdicts.broken(&sender::STOPS_WITHOUT_STATUS, &frames, || {
                format!("load is still sent {quiet} after the last Status")
            });
        }
    }
}
