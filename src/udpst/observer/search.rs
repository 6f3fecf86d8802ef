//! Judges how the server's rate follows the reports (RFC 9946 §5.1, RFC 9097 §8.1). It demands the
//! direction of each reaction, and leaves the size of the steps to the algorithm.

use super::epochs::Period;
use super::flow::Test;
use super::verdicts::{Rule, Verdicts};
use crate::conformance::Seen;
use crate::endpoint::FrameNumber;
use crate::rate::Rate;
use crate::udpst::rates::GIGABIT_ROW;
use crate::udpst::requirements::server;
use crate::udpst::wire::{Activation, NO_DELAY, Status, TESTING};

/// No more than the first row sends, with room for the scatter of its random sizes.
const LOWEST: Rate = Rate(700_000);
const CLEAN_RUN: u32 = 12;
/// The periods from which a fixed downstream rate is learnt.
const SETTLING: u32 = 5;

/// What a report says of the path.
#[derive(Debug, Clone, Copy)]
pub struct Mood {
    is_lossy: bool,
    is_delayed: bool,
    is_clean: bool,
}

impl Mood {
    pub fn of(status: &Status, terms: &Activation) -> Self {
        let (errors, variation) = (status.errors, status.variation);
        let others = u64::from(errors.reordered) + u64::from(errors.duplicates);
        let counted =
            u64::from(errors.lost) + if terms.ignores_reordering == 0 { others } else { 0 };
        // A server may go by the least, the mean or the greatest one-way delay.
        let range = match terms.one_way {
            0 => (status.rtt_variation_ms != NO_DELAY)
                .then_some((status.rtt_variation_ms, status.rtt_variation_ms)),
            _ => (variation.count > 0).then_some((variation.min_ms, variation.max_ms)),
        };
        Self {
            is_lossy: counted > terms.error_threshold.into(),
            is_delayed: range.is_some_and(|(least, _)| least > terms.upper_ms.into()),
            is_clean: errors.lost == 0
                && others == 0
                && range.is_some_and(|(_, most)| most < terms.low_ms.into()),
        }
    }
}

/// Reports in a row that show congestion.
struct Run {
    frames: [FrameNumber; 2],
    reports: u32,
    before: Rate,
    /// The highest before the latest two. A sender that stalls makes `before` look too low.
    peak: Rate,
    latest: [Rate; 2],
}

#[derive(Default)]
pub struct SearchJudge {
    /// The last report that was acted on, and the rate that followed.
    last: Option<(u32, Rate)>,
    lossy: Option<Run>,
    delayed: Option<Run>,
    clean_at_lowest: u32,
    /// Of a fixed downstream rate: the periods so far, and the highest rate of the first few.
    settled: (u32, Rate),
}

impl SearchJudge {
    /// Upstream, a Status holds both the report and the server's reaction.
    pub fn status(&mut self, status: &Status, seen: &Seen, test: &Test, verdicts: &mut Verdicts) {
        let (terms, rate) = (&test.terms, status.rate.ip_rate(test.table.overhead));
        if !terms.is_upstream() || status.action != TESTING {
        } else if terms.is_fixed_rate() {
            let message = || {
                format!(
                    "a Status commands {rate} in a test that was fixed at {}",
                    terms.rate.ip_rate(test.table.overhead)
                )
            };
            if terms.rate != Default::default() {
                verdicts.check(
                    &server::FIXED_RATE,
                    status.rate == terms.rate,
                    &[test.accepted.frame, seen.frame],
                    message,
                );
            }
        } else {
            self.step(
                status.sequence,
                Mood::of(status, terms),
                rate,
                [seen.frame; 2],
                test,
                verdicts,
            );
        }
    }

    /// Downstream, the reaction is the rate of the load that echoes the report.
    pub fn period(&mut self, period: &Period, test: &Test, verdicts: &mut Verdicts) {
        let Some(report) = period.report.filter(|_| !test.terms.is_upstream()) else { return };
        let frames = [report.frame, period.frames[1]];
        if test.terms.is_fixed_rate() {
            return self.judge_fixed(period, test.terms.row, verdicts);
        } else if let Some((early, late)) = period.in_silence {
            let early = self.last.map_or(early, |(_, before)| {
                early.max(before.min(Rate(early.0.saturating_mul(2))))
            });
            if late < early.percent(90) || (Rate::mbit(2)..=Rate::mbit(25)).contains(&early) {
                let message = || {
                    format!(
                        "the rate is {early} after the last Status, and still {late} when eight more are overdue"
                    )
                };
                verdicts.check(
                    &server::BACKS_OFF_ON_SILENCE,
                    late < early.percent(90),
                    &frames,
                    message,
                );
            }
        }
        if period.is_whole {
            self.step(report.sequence, report.mood, period.rate, frames, test, verdicts);
        }
    }

    fn judge_fixed(&mut self, period: &Period, row: u16, verdicts: &mut Verdicts) {
        let (count, highest) = &mut self.settled;
        if !period.is_whole || period.packets < 10 {
            return;
        } else if row <= GIGABIT_ROW {
            // A host may be too slow for its row, but not too fast.
            let holds = period.rate <= Rate::mbit(row.max(1).into()).percent(130);
            verdicts.vote(&server::RATE_TABLE, holds, &period.frames, || {
                format!("row {row} sends {}", period.rate)
            });
        }
        if *count < SETTLING {
            (*count, *highest) = (*count + 1, period.rate.max(*highest));
        } else {
            let message = || {
                format!(
                    "a test at a fixed rate began at {highest}, and has reached {}",
                    period.rate
                )
            };
            verdicts.vote(
                &server::FIXED_RATE,
                period.rate <= highest.percent(130),
                &period.frames,
                message,
            );
        }
    }

    fn step(
        &mut self,
        sequence: u32,
        mood: Mood,
        rate: Rate,
        frames: [FrameNumber; 2],
        test: &Test,
        verdicts: &mut Verdicts,
    ) {
        let before = self
            .last
            .replace((sequence, rate))
            .filter(|&(last, _)| sequence.wrapping_sub(last) == 1)
            .map(|(_, rate)| rate);
        for (run, is_bad, rule) in [
            (&mut self.lossy, mood.is_lossy, &server::BACKS_OFF_ON_LOSS),
            (&mut self.delayed, mood.is_delayed, &server::BACKS_OFF_ON_DELAY),
        ] {
            if let Some(ended) = run.take_if(|_| !is_bad || before.is_none()) {
                ended.judge(rule, test, verdicts);
            }
            if is_bad {
                run.get_or_insert(Run::new(frames, before.unwrap_or(rate).max(rate)))
                    .add(rate, frames[1]);
            }
        }
        self.clean_at_lowest =
            if mood.is_clean && rate <= LOWEST { self.clean_at_lowest + 1 } else { 0 };
        if self.clean_at_lowest == CLEAN_RUN {
            verdicts.broken(&server::RISES, &frames, || {
                format!("after {CLEAN_RUN} clean reports in a row the rate is still {rate}")
            });
        } else if mood.is_clean
            && before.is_some_and(|before| rate > LOWEST && rate > before.percent(120))
        {
            verdicts.met(&server::RISES, &frames);
        }
    }

    pub fn finish(&mut self, test: &Test, verdicts: &mut Verdicts) {
        self.lossy
            .take()
            .into_iter()
            .for_each(|run| run.judge(&server::BACKS_OFF_ON_LOSS, test, verdicts));
        self.delayed
            .take()
            .into_iter()
            .for_each(|run| run.judge(&server::BACKS_OFF_ON_DELAY, test, verdicts));
    }
}

impl Run {
    fn new(frames: [FrameNumber; 2], before: Rate) -> Self {
        Self { frames, reports: 0, before, peak: before, latest: [before; 2] }
    }

    fn add(&mut self, rate: Rate, frame: FrameNumber) {
        self.peak = self.peak.max(self.latest[0]);
        (self.reports, self.latest, self.frames[1]) =
            (self.reports + 1, [self.latest[1], rate], frame);
    }

    /// A measured rate scatters, so this holds only where single steps would add up to a clear fall.
    fn has_stayed(&self) -> bool {
        self.latest[0].min(self.latest[1]) >= self.peak.percent(90)
            && Rate::mbit(self.reports.into()) >= self.before.percent(40)
    }
    fn judge(&self, rule: Rule, test: &Test, verdicts: &mut Verdicts) {
        let Self { frames, reports, before, latest, .. } = *self;
        if reports < u32::from(test.terms.congestion_reports.max(3)) + 3 || before < Rate::mbit(2) {
            return;
        }
        let (has_fallen, has_stayed) = match test.terms.is_upstream() {
            true => (latest[1] < before, latest[1] >= before),
            false => (latest[0].max(latest[1]) < before.percent(80), self.has_stayed()),
        };
        if has_fallen || has_stayed {
            verdicts.check(rule, has_fallen, &frames, || format!("the rate was {before} at the first of {reports} such reports in a row, and {} after the last", latest[1]));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn has_stayed(mbits: &[u64]) -> bool {
        let mut run = Run::new([1, 2], Rate::mbit(mbits[0]));
        mbits.iter().for_each(|&mbit| run.add(Rate::mbit(mbit), 3));
        run.has_stayed()
    }

    #[test]
    fn a_stall_at_the_start_of_a_backoff_is_not_taken_for_a_steady_rate() {
        assert!(has_stayed(&[24; 12]));
        assert!(!has_stayed(&[24, 24, 33, 32, 31, 30, 29, 28, 27, 26, 25, 24]));
    }
}
