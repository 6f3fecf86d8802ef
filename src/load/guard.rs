//! Ends a capacity test whose server sends more than the ceiling. A server is told the ceiling, but
//! need not keep to it (RFC 9946 §6.1).

use crate::rate::Rate;
use crate::time::{Span, WallTime};

/// Long enough to even out bursts, and short enough that a search does not get far.
const WINDOW: Span = Span::millis(250);
/// For a sender that catches up.
const TOLERANCE_PERCENT: u32 = 120;

pub struct Guard {
    ceiling: Rate,
    since: WallTime,
    ip_octets: u64,
}

impl Guard {
    pub fn new(ceiling: Rate) -> Self {
        Self { ceiling, since: WallTime(0), ip_octets: 0 }
    }

    /// Returns whether the ceiling has been passed.
    pub fn add(&mut self, arrived: WallTime, ip_octets: usize) -> bool {
        if (arrived - self.since).abs() >= WINDOW {
            (self.since, self.ip_octets) = (arrived, 0);
        }
        self.ip_octets += ip_octets as u64;
        Rate::of(self.ip_octets, WINDOW) > self.ceiling.percent(TOLERANCE_PERCENT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_trips_above_the_ceiling_and_not_at_it() {
        let trips = |gap_us: i64| {
            let mut guard = Guard::new(Rate::mbit(10));
            (0..10_000).any(|index| guard.add(WallTime(0) + Span::micros(gap_us) * index, 1_250))
        };
        assert_eq!([1_000, 900, 700].map(trips), [false, false, true]);
    }
}
