//! Delay, and its variation in both forms of RFC 5481.

use super::distribution::to_nanosecond;
use super::{Distribution, Summary};
use crate::time::Span;

/// How far apart two consecutive packets may arrive and still be paired.
const NEIGHBOURS: usize = 64;

#[derive(Debug, Clone, Default, serde::Serialize)]
pub struct DelayFigures {
    pub delay_us: Option<Summary>,
    /// IPDV: each packet's delay less that of the packet sent before it (RFC 3393).
    pub ipdv_us: Option<Summary>,
    /// PDV: each packet's delay less the smallest (RFC 5481 §4.2).
    pub pdv_us: Option<Summary>,
}

#[derive(Default)]
pub struct Delays {
    delay: Distribution,
    ipdv: Distribution,
    recent: Vec<Option<(u32, Span)>>,
}

impl Delays {
    /// Takes the first copy of each packet, in any order.
    #[inline]
    pub fn add(&mut self, sequence: u32, delay: Span) {
        self.delay.add(delay);
        if self.recent.is_empty() {
            self.recent = vec![None; NEIGHBOURS];
        }
        let delay_of = |wanted: u32| {
            self.recent[wanted as usize % NEIGHBOURS]
                .filter(|&(held, _)| held == wanted)
                .map(|held| held.1)
        };
        if let Some(before) = delay_of(sequence.wrapping_sub(1)) {
            self.ipdv.add(delay - before);
        }
        if let Some(after) = delay_of(sequence.wrapping_add(1)) {
            self.ipdv.add(after - delay);
        }
        self.recent[sequence as usize % NEIGHBOURS] = Some((sequence, delay));
    }

    pub fn figures(&mut self) -> DelayFigures {
        let delay_us = self.delay.summary();
        let pdv_us = delay_us.map(|delay| {
            let Summary { min, median, mean, p90, p95, p99, max, exact } = delay;
            let [min, median, mean, p90, p95, p99, max] =
                [min, median, mean, p90, p95, p99, max].map(|value| to_nanosecond(value - min));
            Summary { min, median, mean, p90, p95, p99, max, exact }
        });
        DelayFigures { delay_us, ipdv_us: self.ipdv.summary(), pdv_us }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variation_pairs_by_sequence_and_skips_losses() {
        let mut delays = Delays::default();
        for (sequence, millis) in [(0, 20), (2, 10), (1, 25), (4, 90)] {
            delays.add(sequence, Span::millis(millis));
        }
        let figures = delays.figures();
        let (ipdv, pdv) = (figures.ipdv_us.unwrap(), figures.pdv_us.unwrap());
        assert_eq!((ipdv.min, ipdv.max), (-15_000.0, 5_000.0));
        assert_eq!((pdv.min, pdv.median, pdv.max), (0.0, 12_500.0, 80_000.0));
    }
}
