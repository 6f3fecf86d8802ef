//! A simulated host's calendar clock. Its timers keep true time.

use crate::time::{ErrorEstimate, Instant, Now, Span, WallTime};

/// Unless a scenario says otherwise, a clock claims to be synchronised to just over a nanosecond.
pub const CLOCK_ERROR: ErrorEstimate = ErrorEstimate(0x8005);

#[derive(Debug, Clone)]
pub struct Clock {
    /// What it showed when the world began.
    pub start: WallTime,
    /// How much too fast it runs, in parts per billion.
    pub drift_ppb: i64,
    pub steps: Vec<(Instant, Span)>,
    pub error: ErrorEstimate,
}

impl From<WallTime> for Clock {
    fn from(start: WallTime) -> Self {
        Self { start, drift_ppb: 0, steps: Vec::new(), error: CLOCK_ERROR }
    }
}

impl Clock {
    pub fn read(&self, instant: Instant) -> Now {
        let gained = match self.drift_ppb {
            0 => 0,
            drift => (i128::from(instant.0) * i128::from(drift) / 1_000_000_000) as i64,
        };
        let steps = self.steps.iter().filter(|&&(at, _)| at <= instant);
        let unstepped = self.start + (instant - Instant(0)) + Span::nanos(gained);
        Now { instant, wall: steps.fold(unstepped, |wall, &(_, by)| wall + by), error: self.error }
    }
}
