//! The results of one connection (RFC 9097): the receiver's own, or else those at the capture.

use super::order::Place;
use crate::limits;
use crate::metrics::{
    ArrivalFigures, CapacityFigures, CapacityTest, Delays, Leg, Session, Spread, SubInterval,
};
use crate::time::{Span, WallTime};
use crate::udpst::wire::{NO_DELAY, Status};

pub struct Figures {
    overhead: u64,
    period: Span,
    /// Whether the load began with its first number, so that what is missing before was lost.
    is_whole: bool,
    started: Option<WallTime>,
    reported: Vec<SubInterval>,
    is_cut: bool,
    round_trips: Delays,
    last_status: Option<u32>,
    /// The load by sub-intervals of the capture's clock, with its octets. Kept until one is reported.
    seen: Vec<(SubInterval, u64)>,
}

impl Figures {
    /// `period` is the sub-interval, if the start of the test was seen.
    pub fn new(overhead: usize, period: Option<Span>) -> Self {
        let (is_whole, period) = (
            period.is_some(),
            period.filter(|&period| period >= Span::millis(10)).unwrap_or(Span::secs(1)),
        );
        Self {
            overhead: overhead as u64,
            period,
            is_whole,
            started: None,
            reported: Vec::new(),
            is_cut: false,
            round_trips: Delays::default(),
            last_status: None,
            seen: Vec::new(),
        }
    }

    pub fn load(&mut self, time: WallTime, len: usize, place: Place) {
        let is_first = self.started.is_none();
        let started = *self.started.get_or_insert(time);
        if !self.reported.is_empty() {
            return;
        }
        let number =
            u32::try_from((time - started).as_nanos() / self.period.as_nanos() + 1).unwrap_or(1);
        if self.seen.last().is_none_or(|(last, _)| last.number < number) {
            if self.seen.len() == limits::SUB_INTERVALS {
                return self.is_cut = true;
            }
            self.seen.push((SubInterval { number, ..SubInterval::default() }, 0));
        }
        let Some((row, octets)) = self.seen.last_mut() else { return };
        (row.received, *octets) = (row.received + 1, *octets + len as u64 + self.overhead);
        match place {
            Place::Ahead(_) if is_first && !self.is_whole => {}
            Place::Ahead(skipped) => row.lost += u64::from(skipped),
            Place::Late | Place::Either => {
                (row.reordered, row.lost) = (row.reordered + 1, row.lost.saturating_sub(1))
            }
            Place::Duplicate => row.duplicates += 1,
        }
    }

    pub fn status(&mut self, status: &Status) {
        if self.last_status.is_some_and(|last| status.sequence <= last) {
            return;
        }
        self.last_status = Some(status.sequence);
        if status.rtt_variation_ms != NO_DELAY && status.rtt_min_ms != NO_DELAY {
            self.round_trips.add(
                status.sequence,
                Span::millis(i64::from(status.rtt_min_ms) + i64::from(status.rtt_variation_ms)),
            );
        }
        if status.sub_time_us == 0
            || status.sub_number <= self.reported.last().map_or(0, |last| last.number)
        {
            return;
        } else if self.reported.len() == limits::SUB_INTERVALS {
            return self.is_cut = true;
        }
        let (errors, variation, micros) =
            (status.sub_errors, status.sub_variation, |millis: u32| f64::from(millis) * 1e3);
        let mean = || (micros(variation.sum_ms) / f64::from(variation.count)).round();
        let row = SubInterval {
            number: status.sub_number,
            received: status.sub_datagrams.into(),
            lost: errors.lost.into(),
            reordered: errors.reordered.into(),
            duplicates: errors.duplicates.into(),
            delay_variation_us: (variation.count > 0).then(|| Spread {
                min: micros(variation.min_ms),
                mean: Some(mean()),
                max: micros(variation.max_ms),
            }),
            rtt_variation_us: (status.sub_rtt_min_ms <= status.sub_rtt_max_ms
                && status.sub_rtt_max_ms != NO_DELAY)
                .then(|| Spread {
                    min: micros(status.sub_rtt_min_ms),
                    mean: None,
                    max: micros(status.sub_rtt_max_ms),
                }),
            ..SubInterval::default()
        };
        let octets = status.sub_octets.saturating_add(row.received * self.overhead);
        self.reported.push(row.with_rate(octets, Span::micros(status.sub_time_us.into())));
        self.seen = Vec::new();
    }

    /// All of a session but what its set-up tells.
    pub fn session(mut self) -> Session {
        let is_reported = !self.reported.is_empty();
        // The last is cut short by the end of the test or of the capture.
        self.seen.pop();
        let seen = self.seen.into_iter().map(|(row, octets)| row.with_rate(octets, self.period));
        let figures = CapacityFigures::of(self.reported.into_iter().chain(seen).collect());
        let (duplicates, reordered) =
            (figures.sum(|row| row.duplicates), figures.sum(|row| row.reordered));
        let distinct = figures
            .sum(|row| row.received.saturating_sub(row.duplicates))
            .filter(|&count| count > 0);
        let share =
            |count: Option<u64>| count.zip(distinct).map(|(count, all)| count as f64 / all as f64);
        let arrivals = ArrivalFigures {
            duplicates,
            reordered,
            duplication_fraction: share(duplicates),
            reordered_ratio: share(reordered),
            ..ArrivalFigures::default()
        };
        let notes = [
            (figures.sub_intervals.is_empty(), "it ended before a whole sub-interval had passed"),
            (
                !is_reported && !figures.sub_intervals.is_empty(),
                "no report of a sub-interval could be read, so the figures hold for the point of capture",
            ),
            (self.is_cut, "the figures cover only as many sub-intervals as a report can list"),
        ];
        Session {
            protocol: "udpst",
            source: Some(if is_reported { "status" } else { "packets" }),
            started: self.started.map(|time| time.to_string()),
            sent: figures.sum(SubInterval::sent),
            lost: figures.sum(|row| row.lost),
            path: Leg { arrivals, delays: self.round_trips.figures(), hops: None },
            capacity: Some(CapacityTest {
                test_id: None,
                connection: None,
                connections: None,
                algorithm: None,
                figures,
            }),
            notes: notes.into_iter().filter(|note| note.0).map(|note| note.1.to_owned()).collect(),
            ..Session::default()
        }
    }
}
