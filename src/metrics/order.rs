//! Duplication (RFC 5560) and reordering (RFC 4737) of a numbered stream.

use super::Numbered;
use crate::limits;
use std::collections::VecDeque;

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize)]
pub struct ArrivalFigures {
    /// Copies after the first.
    pub duplicates: Option<u64>,
    /// Such copies for each packet that arrived (RFC 5560 §5.1).
    pub duplication_fraction: Option<f64>,
    /// The share of arrived packets that came more than once (RFC 5560 §5.2).
    pub replicated_rate: Option<f64>,
    /// Packets that came after one with a higher number (RFC 4737 §3.3).
    pub reordered: Option<u64>,
    /// Their share of those that arrived (RFC 4737 §4.1).
    pub reordered_ratio: Option<f64>,
    /// The most places by which one was late (RFC 4737 §4.2).
    pub max_reordering_extent: Option<u64>,
}

pub struct Arrivals {
    /// Whether each recent packet has come twice.
    seen: Numbered<bool>,
    distinct: u64,
    duplicates: u64,
    replicated: u64,
    next_expected: u64,
    /// The number and place of each packet that skipped ahead; both only rise.
    leaps: VecDeque<(u32, u64)>,
    reordered: u64,
    max_extent: Option<u64>,
}

impl Default for Arrivals {
    fn default() -> Self {
        Self {
            seen: Numbered::new(limits::PACKET_WINDOW),
            distinct: 0,
            duplicates: 0,
            replicated: 0,
            next_expected: 0,
            leaps: VecDeque::new(),
            reordered: 0,
            max_extent: None,
        }
    }
}

impl Arrivals {
    /// Returns whether this is the packet's first copy. Only that one counts for order.
    #[inline]
    pub fn add(&mut self, sequence: u32) -> bool {
        let is_next =
            u64::from(sequence) == self.next_expected && self.seen.append(sequence, false);
        if is_next {
            (self.next_expected, self.distinct) = (self.next_expected + 1, self.distinct + 1);
        }
        is_next || self.add_anywhere(sequence)
    }

    fn add_anywhere(&mut self, sequence: u32) -> bool {
        if let Some(twice) = self.seen.get_mut(&sequence) {
            self.duplicates += 1;
            self.replicated += u64::from(!std::mem::replace(twice, true));
            return false;
        }
        self.seen.insert(sequence, false);
        if u64::from(sequence) < self.next_expected {
            self.reordered += 1;
            let earliest_larger = self.leaps.partition_point(|&(leap, _)| leap < sequence);
            let extent = self.leaps.get(earliest_larger).map(|&(_, place)| self.distinct - place);
            self.max_extent = self.max_extent.max(extent);
        } else {
            if u64::from(sequence) > self.next_expected {
                if self.leaps.len() == limits::PACKET_WINDOW {
                    self.leaps.pop_front();
                }
                self.leaps.push_back((sequence, self.distinct));
            }
            self.next_expected = u64::from(sequence) + 1;
        }
        self.distinct += 1;
        true
    }

    /// Whether a recent packet has come.
    pub fn has(&self, sequence: u32) -> bool {
        self.seen.get(&sequence).is_some()
    }

    pub fn distinct(&self) -> u64 {
        self.distinct
    }

    /// One more than the highest number so far.
    pub fn next_expected(&self) -> u64 {
        self.next_expected
    }

    pub fn figures(&self) -> ArrivalFigures {
        let share = |count: u64| (self.distinct > 0).then(|| count as f64 / self.distinct as f64);
        ArrivalFigures {
            duplicates: Some(self.duplicates),
            duplication_fraction: share(self.duplicates),
            replicated_rate: share(self.replicated),
            reordered: Some(self.reordered),
            reordered_ratio: share(self.reordered),
            max_reordering_extent: self.max_extent,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn figures(order: &[u32]) -> ArrivalFigures {
        let mut arrivals = Arrivals::default();
        for &sequence in order {
            arrivals.add(sequence);
        }
        arrivals.figures()
    }

    /// The three orders of RFC 4737 §7.1 to §7.3.
    #[test]
    fn reordering_matches_the_worked_examples() {
        for (order, reordered, extent) in [
            (&[1, 2, 3, 5, 6, 7, 8, 4, 9, 10][..], 1, 4),
            (&[1, 2, 3, 4, 7, 5, 6, 8, 9, 10], 2, 2),
            (&[1, 2, 3, 7, 8, 9, 10, 4, 5, 6, 11], 3, 6),
        ] {
            let figures = figures(order);
            assert_eq!(
                (figures.reordered, figures.max_reordering_extent),
                (Some(reordered), Some(extent))
            );
        }
    }

    #[test]
    fn copies_are_duplicates_and_not_reordering() {
        let figures = figures(&[1, 1, 1, 2, 3, 3, 4, 3]);
        assert_eq!((figures.duplicates, figures.reordered), (Some(4), Some(0)));
        assert_eq!((figures.duplication_fraction, figures.replicated_rate), (Some(1.0), Some(0.5)));
    }
}
