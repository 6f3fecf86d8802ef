//! Counts Load PDUs, and makes a Status of each trial interval (RFC 9946 §8.2).

use super::wire::{Errors, Kind, Load, NO_DELAY, PduId, Stamp, Status, Variation};
use crate::time::{Instant, Now, Span, WallTime};

/// The sequence numbers that a duplicate is looked for among.
const LOOKBACK: usize = 32;

/// What came in a trial interval or a sub-interval.
struct Counts {
    since: Instant,
    datagrams: u32,
    octets: u64,
    errors: Errors,
    variation: Variation,
    rtt_variation_ms: Option<(u32, u32)>,
}

impl Counts {
    fn new(since: Instant) -> Self {
        let variation = Variation { min_ms: NO_DELAY, ..Variation::default() };
        Self {
            since,
            datagrams: 0,
            octets: 0,
            errors: Errors::default(),
            variation,
            rtt_variation_ms: None,
        }
    }

    fn add(&mut self, octets: u16, found: Errors, variation_ms: u32) {
        let Self { errors, variation, .. } = self;
        self.datagrams = self.datagrams.saturating_add(1);
        self.octets += u64::from(octets);
        // A datagram that comes late is no longer lost.
        errors.lost = errors.lost.saturating_add(found.lost).saturating_sub(found.reordered);
        errors.reordered = errors.reordered.saturating_add(found.reordered);
        errors.duplicates = errors.duplicates.saturating_add(found.duplicates);
        *variation = Variation {
            min_ms: variation.min_ms.min(variation_ms),
            max_ms: variation.max_ms.max(variation_ms),
            sum_ms: variation.sum_ms.saturating_add(variation_ms),
            count: self.datagrams,
        };
    }

    fn time_us(&self, now: Instant) -> u32 {
        u32::try_from((now - self.since).as_nanos() / 1_000).unwrap_or(u32::MAX)
    }
}

pub struct Receiver {
    trial_time: Span,
    sub_time: Span,
    due: Option<Instant>,
    trial: Counts,
    sub: Counts,
    accumulated_us: u64,
    highest: u32,
    recent: [u32; LOOKBACK],
    remembered: usize,
    least_delay: Option<Span>,
    echoed: Stamp,
    /// Holds what is carried from one Status to the next.
    status: Status,
}

impl Receiver {
    pub fn new(trial_time: Span, sub_time: Span) -> Self {
        let status = Status {
            id: PduId(Kind::Status.id()),
            rtt_min_ms: NO_DELAY,
            rtt_variation_ms: NO_DELAY,
            ..Status::default()
        };
        Self {
            trial_time,
            sub_time,
            due: None,
            trial: Counts::new(Instant(0)),
            sub: Counts::new(Instant(0)),
            accumulated_us: 0,
            highest: 0,
            recent: [0; LOOKBACK],
            remembered: 0,
            least_delay: None,
            echoed: Stamp::ZERO,
            status,
        }
    }

    /// Goes on from what `early` counted before the intervals were agreed.
    pub fn take_over(&mut self, early: Self) {
        if early.due.is_some() {
            let due = Some(early.trial.since + self.trial_time);
            *self = Self { trial_time: self.trial_time, sub_time: self.sub_time, due, ..early };
        }
    }

    /// Starts the first trial interval, unless it has begun.
    pub fn begin(&mut self, now: Instant) {
        if self.due.is_none() {
            (self.due, self.trial.since, self.sub.since) = (Some(now + self.trial_time), now, now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn count(&mut self, now: Instant, load: &Load, arrived: WallTime) {
        self.begin(now);
        let errors = self.place(load.sequence);
        let delay = arrived - load.time.wall();
        if self.least_delay.is_none_or(|least| delay < least) {
            self.least_delay = Some(delay);
            let delta_ms = delay.as_millis().clamp(i32::MIN.into(), i32::MAX.into()) as i32;
            self.status.minimum_updated |= u8::from(delta_ms != self.status.clock_delta_ms);
            self.status.clock_delta_ms = delta_ms;
        }
        let variation_ms = millis(delay - self.least_delay.unwrap_or(delay));
        self.trial.add(load.length, errors, variation_ms);
        self.sub.add(load.length, errors, variation_ms);
        if load.status_time > self.echoed {
            self.echoed = load.status_time;
            self.sample_rtt(millis(
                arrived - load.status_time.wall() - Span::millis(load.response_ms.into()),
            ));
        }
    }

    fn place(&mut self, sequence: u32) -> Errors {
        let mut errors = Errors::default();
        if sequence > self.highest {
            (errors.lost, self.highest) = (sequence - self.highest - 1, sequence);
        } else if self.recent.contains(&sequence) {
            return Errors { duplicates: 1, ..errors };
        } else {
            errors.reordered = 1;
        }
        self.recent[self.remembered % LOOKBACK] = sequence;
        self.remembered += 1;
        errors
    }

    fn sample_rtt(&mut self, rtt_ms: u32) {
        if rtt_ms < self.status.rtt_min_ms {
            (self.status.rtt_min_ms, self.status.minimum_updated) = (rtt_ms, 1);
        }
        let sample = rtt_ms - self.status.rtt_min_ms;
        let (least, most) = self.sub.rtt_variation_ms.unwrap_or((sample, sample));
        self.sub.rtt_variation_ms = Some((least.min(sample), most.max(sample)));
        self.status.rtt_variation_ms = sample;
    }

    /// Ends the trial interval, and the sub-interval if this is the nearest end to its own.
    pub fn report(&mut self, now: Now) -> Status {
        let next = self
            .due
            .map(|due| due + self.trial_time)
            .filter(|&next| next - now.instant > self.trial_time / 2);
        self.due =
            Some(next.unwrap_or(now.instant + self.trial_time).min(now.instant + self.trial_time));
        if now.instant - self.sub.since >= self.sub_time - self.trial_time / 2 {
            self.save_sub_interval(now.instant);
        }
        let trial = std::mem::replace(&mut self.trial, Counts::new(now.instant));
        self.status.sequence = self.status.sequence.wrapping_add(1);
        let status = Status {
            errors: trial.errors,
            variation: trial.variation,
            trial_time_us: trial.time_us(now.instant),
            datagrams: trial.datagrams,
            octets: u32::try_from(trial.octets).unwrap_or(u32::MAX),
            time: now.wall.into(),
            ..self.status.clone()
        };
        (self.status.rtt_variation_ms, self.status.minimum_updated) = (NO_DELAY, 0);
        status
    }

    fn save_sub_interval(&mut self, now: Instant) {
        let sub = std::mem::replace(&mut self.sub, Counts::new(now));
        let (sub_rtt_min_ms, sub_rtt_max_ms) = sub.rtt_variation_ms.unwrap_or((NO_DELAY, 0));
        self.accumulated_us += u64::from(sub.time_us(now));
        self.status = Status {
            sub_number: self.status.sub_number + 1,
            sub_datagrams: sub.datagrams,
            sub_octets: sub.octets,
            sub_time_us: sub.time_us(now),
            sub_errors: sub.errors,
            sub_variation: sub.variation,
            sub_rtt_min_ms,
            sub_rtt_max_ms,
            sub_accumulated_ms: (self.accumulated_us / 1_000) as u32,
            ..self.status.clone()
        };
    }
}

fn millis(span: Span) -> u32 {
    span.as_millis().clamp(0, (NO_DELAY - 1).into()) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_in_rfc_9946_has_four_late_datagrams_and_no_loss() {
        let mut receiver = Receiver::new(Span::millis(50), Span::secs(1));
        for sequence in (1..=95).chain([100, 96, 97, 101, 98, 99, 102, 103, 99, 105]) {
            receiver.count(
                Instant(0),
                &Load { sequence, length: 100, ..Load::default() },
                WallTime(0),
            );
        }
        let status = receiver.report(Now::default());
        assert_eq!(
            (status.errors, status.datagrams, status.octets),
            (Errors { lost: 1, reordered: 4, duplicates: 1 }, 105, 10_500)
        );
    }
}
