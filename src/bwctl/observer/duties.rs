//! The verdicts on the two ends of one connection, and the answers that each still owes.

use crate::conformance::{Requirement, Seen, Sheet, Side};
use crate::time::{Span, WallTime};
use std::collections::VecDeque;

pub type Rule = &'static Requirement;

pub struct Duty {
    /// None if what was asked was itself invalid.
    pub rule: Option<Rule>,
    pub what: &'static str,
    pub since: Seen,
    /// Beyond the patience.
    pub allowance: Span,
}

/// All in the order of [`Side::BOTH`].
#[derive(Default)]
pub struct Duties {
    pub sheets: [Sheet; 2],
    /// Answers that come in turn, which only a server gives.
    answers: VecDeque<Duty>,
    stops: [Option<Duty>; 2],
}

impl Duties {
    pub fn sheet(&mut self, side: Side) -> &mut Sheet {
        &mut self.sheets[side as usize]
    }

    pub fn ask(&mut self, rule: Option<Rule>, what: &'static str, since: Seen) {
        self.answers.push_back(Duty { rule, what, since, allowance: Span::ZERO });
    }

    pub fn is_asked(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Gives the frame that had asked.
    pub fn answered(&mut self, seen: Seen) -> Seen {
        let Some(Duty { rule, since, .. }) = self.answers.pop_front() else { return seen };
        rule.into_iter()
            .for_each(|rule| self.sheet(Side::Server).met(rule, &[since.frame, seen.frame]));
        since
    }

    /// `from` has sent a StopSession. Tells whether that answers the other's; if not, the other owes one by `rule`.
    pub fn stopped(&mut self, from: Side, seen: Seen, rule: Option<Rule>, allowance: Span) -> bool {
        let Some(Duty { rule, since, .. }) = self.stops[from as usize].take() else {
            self.stops[from.other() as usize] =
                Some(Duty { rule, what: "a StopSession", since: seen, allowance });
            return false;
        };
        rule.into_iter().for_each(|rule| self.sheet(from).met(rule, &[since.frame, seen.frame]));
        true
    }

    pub fn excuse(&mut self) {
        (self.answers, self.stops) = Default::default();
    }

    /// Judges what is still owed, when one side closes or the capture ends. Tells whether there was anything.
    pub fn settle(
        &mut self,
        time: WallTime,
        closing: Option<(Side, Seen)>,
        has_part: impl Fn(Side) -> bool,
    ) -> bool {
        let [server_stop, client_stop] = std::mem::take(&mut self.stops);
        let owed = [
            (Side::Server, std::mem::take(&mut self.answers).pop_front().or(server_stop)),
            (Side::Client, client_stop),
        ];
        let is_owed = owed[0].1.is_some();
        for (side, duty) in owed {
            let Some(Duty { rule: Some(rule), what, since, allowance }) = duty else { continue };
            let (came, waited) =
                (if has_part(side) { "only a part" } else { "nothing" }, time - since.time);
            let sheet = self.sheet(side);
            match closing {
                Some((by, seen)) if by == side => {
                    sheet.broken(
                        rule,
                        &[since.frame, seen.frame],
                        format!("expected {what}; it sent {came} and closed the connection"),
                    );
                }
                _ if waited >= since.vantage.patience + allowance => sheet.broken(
                    rule,
                    &[since.frame],
                    format!("expected {what}; {came} came in {waited}"),
                ),
                _ => sheet.undecided(
                    rule,
                    &[since.frame],
                    format!("expected {what}, but it was waited for only {waited}"),
                ),
            }
        }
        is_owed
    }
}
