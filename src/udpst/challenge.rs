//! Finds out whether a client without a key really receives the load.
//!
//! The protocol has no nonce, so anybody can forge the requests and the reports of another host.
//! But the sizes in the first row of the table are random, and a Status gives their sum.

use super::wire::Status;

/// The true reports that meet the challenge, and the most that are looked at.
const TRUE_REPORTS: u8 = 3;
const TRIES: u8 = 16;
/// How many Load PDUs may be lost or unreported between two true reports. A guess is then right
/// about once in a hundred times, and a forger passes about one challenge in two thousand.
const LONGEST_GAP: usize = 12;

#[derive(Default)]
pub struct Challenge {
    /// Of the Load PDUs since those of the last true report.
    sizes: Vec<u16>,
    true_reports: u8,
    tries: u8,
}

impl Challenge {
    pub fn sent(&mut self, octets: u16) {
        self.sizes.push(octets);
    }

    /// Returns whether the challenge has now been met.
    pub fn hear(&mut self, status: &Status) -> bool {
        let count = status.datagrams as usize;
        if count > 0 && self.tries < TRIES {
            self.tries += 1;
            let is_reported =
                |run: &[u16]| run.iter().copied().map(u32::from).sum::<u32>() == status.octets;
            if let Some(gap) = self.sizes.windows(count).take(LONGEST_GAP).position(is_reported) {
                self.sizes.drain(..gap + count);
                self.true_reports += 1;
            }
        }
        self.true_reports >= TRUE_REPORTS
    }
}
