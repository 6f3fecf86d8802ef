//! The load rate adjustment algorithms: B of RFC 9097 Appendix A, and C of TR-471.

use super::policy::Heeds;
use super::rates::GIGABIT_ROW;
use super::wire::{Activation, DEFAULT_ROW, NO_DELAY, Status};

pub const ALGORITHM_C: u8 = 1;
/// The single steps after which algorithm C first tries fast mode again, and by which that grows.
const RETRY_STEPS: u32 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feedback {
    Clean,
    /// The delay is between the thresholds, or unknown.
    Hold,
    Impaired,
}

impl Feedback {
    pub fn of(status: &Status, terms: &Activation, heeds: Heeds) -> Self {
        let (errors, variation) = (status.errors, status.variation);
        let others = if terms.ignores_reordering == 0 {
            errors.reordered.saturating_add(errors.duplicates)
        } else {
            0
        };
        let delay_ms = match terms.one_way {
            0 => Some(status.rtt_variation_ms).filter(|&sample| sample != NO_DELAY),
            _ => variation.sum_ms.checked_div(variation.count),
        };
        match if heeds.delay { delay_ms } else { Some(0) } {
            _ if heeds.errors
                && errors.lost.saturating_add(others) > terms.error_threshold.into() =>
            {
                Self::Impaired
            }
            Some(delay_ms) if delay_ms > terms.upper_ms.into() => Self::Impaired,
            Some(delay_ms) if delay_ms < terms.low_ms.into() && heeds.clean => Self::Clean,
            _ => Self::Hold,
        }
    }
}

pub struct Search {
    pub row: u16,
    top: u16,
    is_fixed: bool,
    is_c: bool,
    fast_step: u16,
    congestion_reports: u32,
    /// Impaired reports since the last fast step. From `congestion_reports` on, steps are single.
    impaired: u32,
    doubles_next: bool,
    single_steps: u32,
    retry_after: u32,
}

impl Search {
    /// It never goes above the row `top`.
    pub fn new(terms: &Activation, top: u16) -> Self {
        Self {
            row: if terms.row == DEFAULT_ROW { 0 } else { terms.row.min(top) },
            top,
            is_fixed: terms.is_fixed_rate(),
            is_c: terms.algorithm == ALGORITHM_C,
            fast_step: terms.fast_step.into(),
            congestion_reports: terms.congestion_reports.into(),
            impaired: 0,
            doubles_next: false,
            single_steps: 0,
            retry_after: RETRY_STEPS,
        }
    }

    pub fn adjust(&mut self, feedback: Feedback) {
        let is_below_gigabit = self.row < GIGABIT_ROW;
        match feedback {
            _ if self.is_fixed => {}
            Feedback::Hold => {}
            Feedback::Clean if is_below_gigabit && self.impaired < self.congestion_reports => {
                self.row = self.fast_rise().min(GIGABIT_ROW);
                self.impaired = 0;
            }
            Feedback::Clean => {
                self.row += 1;
                self.count_single_step(RETRY_STEPS);
            }
            Feedback::Impaired => {
                self.impaired = self.impaired.saturating_add(1);
                let is_confirmed = is_below_gigabit && self.impaired == self.congestion_reports;
                if is_confirmed {
                    self.row = self.row.saturating_sub(self.fast_step * 3);
                } else if self.row > 0 {
                    self.row -= 1;
                    self.count_single_step(0);
                }
            }
        }
        self.row = self.row.min(self.top);
    }

    fn fast_rise(&mut self) -> u16 {
        if !self.is_c {
            return self.row + self.fast_step;
        }
        let doubles = self.doubles_next || self.row * 2 > GIGABIT_ROW;
        self.doubles_next = !self.doubles_next;
        self.row.max(1) * if doubles { 2 } else { 1 }
    }

    fn count_single_step(&mut self, growth: u32) {
        self.single_steps += u32::from(self.is_c);
        if self.single_steps >= self.retry_after {
            (self.impaired, self.single_steps) = (0, 0);
            self.retry_after += growth;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Feedback::*;
    use super::*;

    fn rows(algorithm: u8, row: u16, reports: &[Feedback]) -> Vec<u16> {
        let terms = Activation {
            algorithm,
            row,
            modifiers: 1,
            fast_step: 10,
            congestion_reports: 3,
            ..Activation::default()
        };
        let mut search = Search::new(&terms, 1_152);
        reports.iter().map(|&report| (search.adjust(report), search.row).1).collect()
    }

    #[test]
    fn b_steps_fast_until_three_bad_reports_in_a_row() {
        let reports =
            [Clean, Impaired, Clean, Hold, Impaired, Impaired, Impaired, Impaired, Clean, Clean];
        assert_eq!(rows(0, 50, &reports), [60, 59, 69, 69, 68, 67, 37, 36, 37, 38]);
        assert_eq!(rows(0, 995, &[Clean, Clean, Impaired]), [1_000, 1_001, 1_000]);
    }

    #[test]
    fn c_doubles_on_every_second_report_and_tries_fast_mode_again() {
        assert_eq!(rows(1, 0, &[Clean; 7]), [1, 2, 2, 4, 4, 8, 8]);
        assert_eq!(rows(1, 600, &[Clean]), [1_000]);
        let reports = [[Impaired; 3].as_slice(), &[Clean; 6]].concat();
        assert_eq!(rows(1, 100, &reports), [99, 98, 68, 69, 70, 71, 71, 142, 142]);
    }
}
