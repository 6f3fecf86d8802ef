//! Percentiles of signed durations.

use crate::limits;
use crate::time::Span;
use hdrhistogram::Histogram;

/// Samples are folded so many at a time, during which the histograms stay in the cache.
const UNFOLDED_SAMPLES: usize = 8_192;

/// In microseconds.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize)]
pub struct Summary {
    pub min: f64,
    pub median: f64,
    pub mean: f64,
    pub p90: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
    /// False once there were too many samples to keep. Percentiles are then within 0.1% of their
    /// distance from the early median; `min`, `mean` and `max` stay exact.
    pub exact: bool,
}

#[derive(Default)]
pub struct Distribution {
    samples: Vec<Span>,
    folded: Option<Box<Folded>>,
}

/// What stays exact of folded samples.
#[derive(Clone, Copy)]
struct Totals {
    count: u64,
    sum_ns: i128,
    min: Span,
    max: Span,
}

impl Totals {
    const EMPTY: Self =
        Self { count: 0, sum_ns: 0, min: Span::nanos(i64::MAX), max: Span::nanos(i64::MIN) };

    fn with(self, samples: &[Span]) -> Self {
        samples.iter().fold(self, |Self { count, sum_ns, min, max }, &sample| Self {
            count: count + 1,
            sum_ns: sum_ns + i128::from(sample.as_nanos()),
            min: min.min(sample),
            max: max.max(sample),
        })
    }
}

/// Histograms hold only unsigned values, with a relative precision. Counting distances from a
/// pivot allows negative delays, and keeps a large clock offset from using up the precision.
struct Folded {
    totals: Totals,
    pivot: Span,
    /// Below the pivot, and from it up. An index picks one, since a branch would be a coin toss.
    halves: [Histogram<u64>; 2],
}

impl Folded {
    fn new(pivot: Span) -> Self {
        let empty = || Histogram::new(3).expect("three significant figures are supported");
        Self { totals: Totals::EMPTY, pivot, halves: [empty(), empty()] }
    }

    fn add(&mut self, sample: Span) {
        let half = &mut self.halves[usize::from(sample >= self.pivot)];
        let distance = (sample - self.pivot).as_nanos().unsigned_abs();
        if half.record(distance).is_err() {
            half.saturating_record(distance);
        }
    }

    /// The `rank`th smallest sample, from 1.
    fn ranked(&self, rank: u64) -> Span {
        let distance = |half: &Histogram<u64>, rank: u64| {
            let nanos = half.value_at_quantile((rank as f64 - 0.5) / half.len() as f64);
            Span::nanos(i64::try_from(nanos).unwrap_or(i64::MAX))
        };
        let [lower, upper] = &self.halves;
        match lower.len() {
            below if rank <= below => self.pivot - distance(lower, below + 1 - rank),
            below => self.pivot + distance(upper, rank - below),
        }
    }
}

impl Distribution {
    #[inline]
    pub fn add(&mut self, sample: Span) {
        let room = if self.folded.is_some() { UNFOLDED_SAMPLES } else { limits::EXACT_SAMPLES };
        if self.samples.len() >= room {
            self.fold();
        }
        self.samples.push(sample);
    }

    fn fold(&mut self) {
        let Self { samples, folded } = self;
        let middle = samples.len() / 2;
        let folded = folded
            .get_or_insert_with(|| Box::new(Folded::new(*samples.select_nth_unstable(middle).1)));
        folded.totals = folded.totals.with(samples);
        samples.drain(..).for_each(|sample| folded.add(sample));
        samples.shrink_to(UNFOLDED_SAMPLES);
    }

    /// A percentile is the smallest sample with that share at or below it, and the median of an
    /// even number is the mean of the middle two (RFC 7679 §5.1, §5.2).
    pub fn summary(&mut self) -> Option<Summary> {
        if self.folded.is_some() {
            self.fold();
        }
        let totals = self.folded.as_ref().map_or(Totals::EMPTY, |folded| folded.totals);
        let Totals { count: count @ 1.., sum_ns, min, max } = totals.with(&self.samples) else {
            return None;
        };
        self.samples.sort_unstable();
        let ranked = |rank: u64| match &self.folded {
            Some(folded) => folded.ranked(rank).clamp(min, max).as_micros_f64(),
            None => self.samples[rank as usize - 1].as_micros_f64(),
        };
        let percentile = |percent: u64| ranked((count * percent).div_ceil(100));
        Some(Summary {
            min: min.as_micros_f64(),
            median: to_nanosecond((percentile(50) + ranked(count / 2 + 1)) / 2.0),
            mean: (sum_ns / i128::from(count)) as f64 / 1e3,
            p90: percentile(90),
            p95: percentile(95),
            p99: percentile(99),
            max: max.as_micros_f64(),
            exact: self.folded.is_none(),
        })
    }
}

/// Rounds microseconds, so that reports show no floating-point residue.
pub(super) fn to_nanosecond(micros: f64) -> f64 {
    (micros * 1e3).round() / 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summarise(micros: impl IntoIterator<Item = i64>) -> Option<Summary> {
        let mut distribution = Distribution::default();
        micros.into_iter().for_each(|value| distribution.add(Span::micros(value)));
        distribution.summary()
    }

    #[test]
    fn small_samples_are_exact() {
        let even = summarise((1..=100).rev()).unwrap();
        assert_eq!(
            (even.min, even.median, even.p95, even.p99, even.max),
            (1.0, 50.5, 95.0, 99.0, 100.0)
        );
        let odd = summarise([5, -3, 4]).unwrap();
        assert_eq!((odd.min, odd.median, odd.mean, odd.exact), (-3.0, 4.0, 2.0, true));
        assert_eq!(summarise([]), None);
    }

    #[test]
    fn large_samples_keep_their_precision_under_a_clock_offset() {
        let hour = -3_600_000_000;
        let summary = summarise((0..300_000).map(|index| hour + index % 1000)).unwrap();
        assert!(!summary.exact);
        assert_eq!((summary.min, summary.max), (hour as f64, hour as f64 + 999.0));
        for (got, want) in [(summary.median, 499.5), (summary.p90, 899.0), (summary.p99, 989.0)] {
            assert!((got - hour as f64 - want).abs() < 0.5, "{got} for {want}");
        }
    }
}
