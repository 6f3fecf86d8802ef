//! Judges the delays in a Status (RFC 9946 §8.2). What was seen up to the point of capture bounds
//! each from below, and the time that has passed bounds it from above.

use super::verdicts::Verdicts;
use crate::conformance::Seen;
use crate::endpoint::FrameNumber;
use crate::time::{Span, WallTime};
use crate::udpst::requirements::receiver::{CLOCK_DELTA, DELAY_VARIATION, RTT};
use crate::udpst::wire::{Load, NO_DELAY, Stamp, Status, Variation};

/// For rounding to milliseconds, and for the time between a clock's reading and the wire.
const TOLERANCE: Span = Span::millis(5);
/// Less than this is lost in the tolerance, and so tests nothing.
const NOTICEABLE: Span = Span::millis(25);

/// The times of one Load.
pub struct Timing {
    pub seen: WallTime,
    sent: WallTime,
    echo: Stamp,
    response_ms: u16,
    /// The part of the round trip that lies beyond the capture, towards the sender.
    round_trip: Option<Span>,
}

impl Timing {
    pub fn of(load: &Load, seen: WallTime, echo_seen: Option<WallTime>) -> Self {
        let round_trip = echo_seen.map(|time| seen - time - Span::millis(load.response_ms.into()));
        Self {
            seen,
            sent: load.time.wall(),
            echo: load.status_time,
            response_ms: load.response_ms,
            round_trip,
        }
    }
}

#[derive(Default)]
pub struct DelayJudge {
    least_delay: Option<Span>,
    least_round_trip: Option<Span>,
    echo: Stamp,
}

fn millis(count: u32) -> Span {
    Span::millis(count.into())
}

impl DelayJudge {
    pub fn round_trip_ms(&self, status: &Status) -> i64 {
        match (status.rtt_min_ms, status.rtt_variation_ms) {
            (NO_DELAY, _) | (_, NO_DELAY) => 1_000,
            (least, more) => i64::from(least) + i64::from(more),
        }
    }

    /// What needs no datagram to compare with.
    pub fn judge_alone(status: &Status, seen: &Seen, verdicts: &mut Verdicts) {
        let Variation { min_ms, max_ms, sum_ms, count } = status.variation;
        let is_possible = count <= status.datagrams
            && (u64::from(min_ms) * u64::from(count)..=u64::from(max_ms) * u64::from(count))
                .contains(&sum_ms.into());
        if count > 0 && !is_possible && u64::from(max_ms) * u64::from(count) <= u32::MAX.into() {
            let message = || {
                format!(
                    "delayVar has min {min_ms}, max {max_ms}, sum {sum_ms} and count {count} for {} datagrams, which cannot all be true",
                    status.datagrams
                )
            };
            verdicts.broken(&DELAY_VARIATION, &[seen.frame], message);
        }
    }

    /// `loads` are those of the trial interval, each with whether it came in order. A receiver may
    /// or may not time the others.
    pub fn judge<'a>(
        &mut self,
        status: &Status,
        seen: &Seen,
        loads: impl Iterator<Item = (&'a Timing, bool)>,
        frames: &[FrameNumber],
        verdicts: &mut Verdicts,
    ) {
        let (mut most, mut ends, mut sampled) = (Span::ZERO, None::<(&Timing, &Timing)>, None);
        let mut most_of_all = Span::ZERO;
        for (load, is_in_order) in loads {
            let delay = load.seen - load.sent;
            most_of_all = most_of_all.max(delay - self.least_delay.unwrap_or(delay));
            if !is_in_order {
                continue;
            }
            let least = self.least_delay.map_or(delay, |least| least.min(delay));
            (self.least_delay, most) = (Some(least), most.max(delay - least));
            ends = Some((ends.map_or(load, |ends| ends.0), load));
            if load.echo > self.echo {
                (self.echo, sampled) = (load.echo, Some(load));
                self.least_round_trip =
                    self.least_round_trip.into_iter().chain(load.round_trip).min();
            }
        }
        let Some(((first, last), least)) = ends.zip(self.least_delay) else { return };
        let (reported, passed) = (millis(status.variation.max_ms), seen.time - first.seen);
        if most >= NOTICEABLE || reported > most_of_all + passed + TOLERANCE {
            let holds = (most - most / 5 - TOLERANCE..=most_of_all + passed + TOLERANCE)
                .contains(&reported);
            verdicts.vote(&DELAY_VARIATION, holds, frames, || format!("delayVarMax is {reported}, and the load that it covers was up to {most} late at the capture"));
        }
        let (low, high) =
            (least + (status.time.wall() - seen.time), status.time.wall() - last.sent);
        if high.abs() < Span::millis(i32::MAX.into()) {
            let delta = Span::millis(status.clock_delta_ms.into());
            let message = || {
                format!("clockDeltaMin is {delta}, and the timestamps put it from {low} to {high}")
            };
            verdicts.vote(
                &CLOCK_DELTA,
                (low - TOLERANCE..=high + TOLERANCE).contains(&delta),
                frames,
                message,
            );
        }
        self.judge_round_trip(status, sampled, frames, verdicts);
    }

    fn judge_round_trip(
        &self,
        status: &Status,
        sampled: Option<&Timing>,
        frames: &[FrameNumber],
        verdicts: &mut Verdicts,
    ) {
        let Some((load, seen)) = sampled.and_then(|load| Some((load, load.round_trip?))) else {
            if sampled.is_none() && status.rtt_variation_ms != NO_DELAY {
                verdicts.vote(&RTT, false, frames, || {
                    format!(
                        "rttVarSample is {}, though no new spduTime was echoed",
                        status.rtt_variation_ms
                    )
                });
            }
            return;
        };
        let (whole, most) = (
            millis(status.rtt_min_ms) + millis(status.rtt_variation_ms),
            status.time.wall() - load.echo.wall() - millis(load.response_ms.into()),
        );
        let least_minimum = self.least_round_trip.unwrap_or(seen) - TOLERANCE;
        let holds = (seen - seen / 5 - TOLERANCE..=most + TOLERANCE).contains(&whole)
            && millis(status.rtt_min_ms) >= least_minimum - least_minimum / 5;
        // Most samples are too small to tell a right report from an idle one.
        if !holds || seen >= NOTICEABLE {
            verdicts.vote(&RTT, holds, frames, || match status.rtt_variation_ms {
                NO_DELAY => "rttVarSample says that there is no sample, though a new spduTime was echoed".to_owned(),
                sample => format!("rttMinimum {} and rttVarSample {sample} make {whole}, and the round trip was from {seen} to {most}", status.rtt_min_ms),
            });
        }
    }
}
