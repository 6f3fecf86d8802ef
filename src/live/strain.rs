//! Where this host, and not the peer or the path, has fallen short in a run.
//!
//! Times are those of the clock and not of the processor, so that they include what other programs
//! or a hypervisor have taken.

use crate::time::{Instant, Span};

/// The least time over which the share of work is taken.
const WINDOW: Span = Span::millis(500);

#[derive(Default)]
pub struct Strain {
    /// Datagrams that our own sockets had no room for, as far as those have been closed.
    pub drops: u64,
    /// Why a socket could not be had.
    pub shortage: Option<String>,
    /// The most by which housekeeping was late.
    pub stall: Span,
    /// The highest share of a window that went into turns.
    pub busiest: f64,
    window_began: Instant,
    worked: Span,
}

impl Strain {
    pub(super) fn since(now: Instant) -> Self {
        Self { window_began: now, ..Self::default() }
    }

    pub(super) fn note_turn(&mut self, began: Instant, ended: Instant) {
        self.worked = self.worked + (ended - began);
        let window = ended - self.window_began;
        if window >= WINDOW {
            let share = self.worked.as_nanos() as f64 / window.as_nanos() as f64;
            self.busiest = self.busiest.max(share);
            (self.window_began, self.worked) = (ended, Span::ZERO);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_stretch_is_not_averaged_away() {
        let at = |millis| Instant(0) + Span::millis(millis);
        let mut strain = Strain::since(at(0));
        for (began, ended) in [(400, 500), (510, 700), (715, 1_000), (9_000, 9_001)] {
            strain.note_turn(at(began), at(ended));
        }
        assert_eq!(strain.busiest, 0.95);
    }
}
