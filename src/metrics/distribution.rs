//! Percentiles of signed durations.

use crate::limits;
use crate::time::Span;
use hdrhistogram::Histogram;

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
    count: u64,
    sum_ns: i128,
    range: Option<(Span, Span)>,
}

/// Histograms hold only unsigned values, with a relative precision. Counting distances from a
/// pivot allows negative delays, and keeps a large clock offset from using up the precision.
struct Folded {
    pivot: Span,
    below: Histogram<u64>,
    above: Histogram<u64>,
}

impl Folded {
    fn new(pivot: Span) -> Self {
        let empty = || Histogram::new(3).expect("three significant figures are supported");
        Self { pivot, below: empty(), above: empty() }
    }

    fn add(&mut self, sample: Span) {
        let half = if sample < self.pivot { &mut self.below } else { &mut self.above };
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
        match self.below.len() {
            below if rank <= below => self.pivot - distance(&self.below, below + 1 - rank),
            below => self.pivot + distance(&self.above, rank - below),
        }
    }
}

impl Distribution {
    pub fn add(&mut self, sample: Span) {
        self.count += 1;
        self.sum_ns += i128::from(sample.as_nanos());
        let (min, max) = self.range.unwrap_or((sample, sample));
        self.range = Some((min.min(sample), max.max(sample)));
        if self.samples.len() == limits::EXACT_SAMPLES {
            let mut samples = std::mem::take(&mut self.samples);
            let mut folded = Folded::new(*samples.select_nth_unstable(limits::EXACT_SAMPLES / 2).1);
            samples.into_iter().for_each(|sample| folded.add(sample));
            self.folded = Some(Box::new(folded));
        }
        match &mut self.folded {
            Some(folded) => folded.add(sample),
            None => self.samples.push(sample),
        }
    }

    /// A percentile is the smallest sample with that share at or below it, and the median of an
    /// even number is the mean of the middle two (RFC 7679 §5.1, §5.2).
    pub fn summary(&mut self) -> Option<Summary> {
        let (min, max) = self.range?;
        self.samples.sort_unstable();
        let ranked = |rank: u64| match &self.folded {
            Some(folded) => folded.ranked(rank).clamp(min, max).as_micros_f64(),
            None => self.samples[rank as usize - 1].as_micros_f64(),
        };
        let percentile = |percent: u64| ranked((self.count * percent).div_ceil(100));
        Some(Summary {
            min: min.as_micros_f64(),
            median: to_nanosecond((percentile(50) + ranked(self.count / 2 + 1)) / 2.0),
            mean: (self.sum_ns / i128::from(self.count)) as f64 / 1e3,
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
