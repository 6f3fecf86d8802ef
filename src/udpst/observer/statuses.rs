//! Judges what the reports show by themselves: their numbering, timing and sums (RFC 9946 §8.2).

use super::epochs::{LONGEST_SILENCE, NOTICED_SILENCE};
use super::flow::Test;
use super::loads::judge_sequence;
use super::verdicts::Verdicts;
use crate::conformance::Seen;
use crate::endpoint::FrameNumber;
use crate::time::{Span, WallTime};
use crate::udpst::requirements::receiver;
use crate::udpst::wire::{NO_DELAY, STOPPING, Stamp, Status, TESTING, Variation};

/// What both a trial interval and a sub-interval count.
const COUNTS: [&str; 5] = ["datagrams", "octets", "lost", "out of order", "duplicates"];
/// A sub-interval need not begin or end where a trial interval does, and may be reported late.
const TRIALS_OF_SLACK: u64 = 3;

/// The sums since the first Status, while none is missing.
#[derive(Default)]
struct Sums {
    /// The time of the first, and how much longer than agreed its trial interval was.
    began: Option<(WallTime, Span)>,
    trials: [u64; 5],
    largest_trial: [u64; 5],
    subs: [u64; 5],
    sub_time_us: u64,
    sub_number: u32,
}

#[derive(Default)]
pub struct Statuses {
    /// The last to be seen, and the one with the highest number.
    last: Option<(FrameNumber, u32, Stamp)>,
    newest: Option<(FrameNumber, u32, Stamp)>,
    /// The frames and times of the first and the latest Load.
    loads: Option<[(FrameNumber, WallTime); 2]>,
    /// The latest that counted any load, or the first.
    last_busy: Option<Stamp>,
    sums: Sums,
    has_gap: bool,
}

impl Statuses {
    pub fn load(&mut self, seen: &Seen) {
        self.loads.get_or_insert([(seen.frame, seen.time); 2])[1] = (seen.frame, seen.time);
    }

    /// Gives the number of reports that are missing before it; nothing if it is not the newest.
    pub fn judge(
        &mut self,
        status: &Status,
        seen: &Seen,
        test: &Test,
        verdicts: &mut Verdicts,
    ) -> Option<u32> {
        let (this, &Status { action, rx_stopped, minimum_updated, .. }) =
            ((seen.frame, status.sequence, status.time), status);
        let is_sound = matches!(action, TESTING | STOPPING)
            && rx_stopped <= 1
            && minimum_updated <= 1
            && status.time.nanos() < 1_000_000_000;
        verdicts.check(&receiver::PDU_FORMAT, is_sound, &[seen.frame], || {
            format!("a Status has testAction {action}, rxStopped {rx_stopped}, delayMinUpd {minimum_updated} and spduTime_nsec {}", status.time.nanos())
        });
        judge_sequence(
            &receiver::SEQUENCE,
            self.last.replace(this),
            this,
            Some(test.terms.trial()),
            verdicts,
        );
        let before = self.newest;
        if before.is_some_and(|(_, number, _)| status.sequence <= number) {
            return None;
        }
        self.newest = Some(this);
        let missed =
            (status.sequence - before.map_or(0, |(_, number, _)| number)).saturating_sub(1);
        self.has_gap |= missed > 0;
        match before {
            None if status.sequence <= 1 => self.judge_first(status, seen, test, verdicts),
            Some((frame, _, time)) if missed == 0 && action == TESTING => judge_times(
                status,
                status.time.wall() - time.wall(),
                [frame, seen.frame],
                test,
                verdicts,
            ),
            _ => {}
        }
        self.judge_silence(status, seen, missed, test, verdicts);
        if !self.has_gap {
            self.judge_sums(status, seen, test, verdicts);
        }
        Some(missed)
    }

    fn judge_first(&self, status: &Status, seen: &Seen, test: &Test, verdicts: &mut Verdicts) {
        let frames = [test.accepted.frame, seen.frame];
        match self.loads {
            None if status.datagrams == 0 => {
                verdicts.broken(&receiver::AWAITS_LOAD, &frames, || {
                    "the first Status counts no datagram, and came before any Load".to_owned()
                })
            }
            Some([(_, time), _])
                if status.datagrams > 0 && time - test.accepted.time > test.terms.trial() * 2 =>
            {
                verdicts.met(&receiver::AWAITS_LOAD, &frames)
            }
            _ => {}
        }
        if (status.rtt_min_ms, status.rtt_variation_ms) != (NO_DELAY, NO_DELAY) {
            let message = || {
                format!(
                    "the first Status has rttMinimum {} and rttVarSample {}, before any Status could be echoed",
                    status.rtt_min_ms, status.rtt_variation_ms
                )
            };
            verdicts.broken(&receiver::RTT, &[seen.frame], message);
        }
    }

    fn judge_silence(
        &mut self,
        status: &Status,
        seen: &Seen,
        missed: u32,
        test: &Test,
        verdicts: &mut Verdicts,
    ) {
        let previous = *self.last_busy.get_or_insert(status.time);
        // A report that is missing may have counted load.
        if status.datagrams > 0 || missed > 0 {
            self.last_busy = Some(status.time);
        }
        let (load_frame, load_time) =
            self.loads.map_or((test.accepted.frame, test.accepted.time), |[_, last]| last);
        let (frames, idle) = ([load_frame, seen.frame], status.time.wall() - previous.wall());
        let quiet = idle.min(seen.time - load_time);
        match (status.rx_stopped, status.datagrams) {
            (1.., 0) => verdicts.vote(&receiver::RX_STOPPED, true, &frames, String::new),
            (1.., count) => verdicts.vote(&receiver::RX_STOPPED, false, &frames, || {
                format!("rxStopped is set in a Status that counts {count} datagrams")
            }),
            (0, 0) if quiet > NOTICED_SILENCE => {
                verdicts.vote(&receiver::RX_STOPPED, false, &frames, || {
                    format!("rxStopped is clear {quiet} after the last Load")
                })
            }
            _ => {}
        }
        if status.datagrams == 0 && quiet > LONGEST_SILENCE {
            verdicts.broken(&receiver::STOPS_WITHOUT_LOAD, &frames, || {
                format!("a Status is still sent {quiet} after the last Load")
            });
        }
    }

    fn judge_sums(&mut self, status: &Status, seen: &Seen, test: &Test, verdicts: &mut Verdicts) {
        let (sums, errors, sub_errors) = (&mut self.sums, status.errors, status.sub_errors);
        let trial =
            [status.datagrams, status.octets, errors.lost, errors.reordered, errors.duplicates]
                .map(u64::from);
        for (index, count) in trial.into_iter().enumerate() {
            (sums.trials[index], sums.largest_trial[index]) =
                (sums.trials[index].saturating_add(count), sums.largest_trial[index].max(count));
        }
        let (rule, frames, period) =
            (&receiver::SUB_INTERVALS, [seen.frame], test.terms.sub_interval());
        let overlong = Span::micros(status.trial_time_us.into()) - test.terms.trial();
        let (began, lead) = *sums
            .began
            .get_or_insert((status.time.wall(), overlong.clamp(Span::ZERO, LONGEST_SILENCE)));
        let number = std::mem::replace(&mut sums.sub_number, status.sub_number);
        // Several sub-intervals may end between two reports.
        let elapsed = status.time.wall() - began;
        let had_time = elapsed + period / 2 >= period * status.sub_number.into();
        self.has_gap = status.sub_number > number.saturating_add(1) && number > 0 && had_time
            || period < test.terms.trial() * 2;
        if status.sub_number == number || self.has_gap {
            let due = period * (i64::from(number) + 2) + Span::secs(1);
            if !self.has_gap && status.action == TESTING && elapsed > due {
                verdicts.broken(rule, &frames, || {
                    format!(
                        "Status {} still has subIntSeqNo {number}, with sub-intervals of {period}",
                        status.sequence
                    )
                });
            }
            return;
        }
        let sub = [
            status.sub_datagrams.into(),
            status.sub_octets,
            sub_errors.lost.into(),
            sub_errors.reordered.into(),
            sub_errors.duplicates.into(),
        ];
        sums.subs = std::array::from_fn(|index| sums.subs[index].saturating_add(sub[index]));
        sums.sub_time_us += u64::from(status.sub_time_us);
        // A late packet is taken off the loss only in the interval that it comes in.
        let slack = |index: usize| {
            sums.largest_trial[index] * TRIALS_OF_SLACK
                + if index == 2 { sums.trials[3] } else { 0 }
        };
        let flaw = if status.sub_number != number.wrapping_add(1) {
            Some(format!("subIntSeqNo goes from {number} to {}", status.sub_number))
        } else if let Some(index) = (0..COUNTS.len())
            .find(|&index| sums.subs[index].abs_diff(sums.trials[index]) > slack(index))
        {
            Some(format!(
                "the sub-intervals so far count {} {}, and the trial intervals {}",
                sums.subs[index], COUNTS[index], sums.trials[index]
            ))
        } else if u64::from(status.sub_accumulated_ms).abs_diff(sums.sub_time_us / 1_000)
            > u64::from(status.sub_number) + 1
        {
            Some(format!(
                "accumTime is {} ms, and the deltaTimes add up to {} ms",
                status.sub_accumulated_ms,
                sums.sub_time_us / 1_000
            ))
        } else {
            impossible_delays(status)
        };
        verdicts.check_none(rule, flaw, &frames);
        let length = Span::micros(status.sub_time_us.into());
        if status.action == TESTING {
            let summed = Span::micros(sums.sub_time_us as i64);
            let slack = test.terms.trial() * TRIALS_OF_SLACK as i64 + elapsed / 20;
            let holds = (length - period).abs() <= period / 3 + test.terms.trial()
                && (elapsed - slack..=elapsed + lead + slack).contains(&summed);
            verdicts.vote(rule, holds, &frames, || {
                format!("deltaTime is {length} where {period} was agreed, and adds up to {summed} after {elapsed}")
            });
        }
    }
}

fn impossible_delays(status: &Status) -> Option<String> {
    let (least, most) = (status.sub_rtt_min_ms, status.sub_rtt_max_ms);
    let Variation { min_ms, max_ms, sum_ms, count } = status.sub_variation;
    let times_count = |each: u32| u64::from(each) * u64::from(count);
    // The sum may be of finer values than the extremes, or have overflowed.
    let possible = times_count(min_ms.saturating_sub(1))..=times_count(max_ms.saturating_add(1));
    if *possible.end() <= u32::MAX.into() && !possible.contains(&sum_ms.into()) {
        Some(format!(
            "sisSav has {count} delay variations from {min_ms} to {max_ms} ms, with a sum of {sum_ms} ms"
        ))
    } else {
        (least != NO_DELAY && least > most)
            .then(|| format!("sisSav has RTT variations from {least} to {most} ms"))
    }
}

/// `step` is the time since the Status before, by the receiver's own clock.
fn judge_times(
    status: &Status,
    step: Span,
    frames: [FrameNumber; 2],
    test: &Test,
    verdicts: &mut Verdicts,
) {
    let (agreed, stated) = (test.terms.trial(), Span::micros(status.trial_time_us.into()));
    let message = || format!("two Status PDUs are {step} apart, and trialInt is {agreed}");
    verdicts.vote(
        &receiver::INTERVAL,
        (step - agreed).abs() <= agreed / 3 + Span::millis(2),
        &frames,
        message,
    );
    let message =
        || format!("tiDeltaTime is {stated} between two Status PDUs that are {step} apart");
    verdicts.vote(
        &receiver::TRIAL_TIME,
        (stated - step).abs() <= step / 10 + Span::millis(2),
        &frames,
        message,
    );
}
