//! The verdicts on the two ends of one connection. A requirement's role says whose it is.

use crate::conformance::{Requirement, Role, Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::limits;

pub type Rule = &'static Requirement;

/// Fewer deviations than this are put down to a busy host or the path.
const QUORUM: u64 = 3;

/// Samples of a rule that any one of them may break by accident.
struct Poll {
    rule: Rule,
    good: u64,
    bad: u64,
    /// Of the bad samples, or of the first good one.
    frames: Vec<FrameNumber>,
    message: String,
    doubt: Option<&'static str>,
}

pub struct Verdicts {
    pub sheets: [Sheet; 2],
    /// The side that sends the load.
    pub sender: Side,
    polls: Vec<Poll>,
}

impl Verdicts {
    pub fn new() -> Self {
        Self { sheets: Default::default(), sender: Side::Server, polls: Vec::new() }
    }

    pub fn sheet(&mut self, rule: Rule) -> &mut Sheet {
        let side = match rule.role {
            Role::Client => Side::Client,
            Role::Sender => self.sender,
            Role::Receiver => self.sender.other(),
            _ => Side::Server,
        };
        &mut self.sheets[side as usize]
    }

    pub fn check(
        &mut self,
        rule: Rule,
        holds: bool,
        frames: &[FrameNumber],
        message: impl FnOnce() -> String,
    ) -> bool {
        self.sheet(rule).check(rule, holds, frames, message)
    }

    pub fn check_none(&mut self, rule: Rule, flaw: Option<String>, frames: &[FrameNumber]) -> bool {
        self.sheet(rule).check_none(rule, flaw, frames)
    }

    pub fn met(&mut self, rule: Rule, frames: &[FrameNumber]) {
        self.sheet(rule).met(rule, frames);
    }

    pub fn broken(&mut self, rule: Rule, frames: &[FrameNumber], message: impl FnOnce() -> String) {
        self.sheet(rule).broken(rule, frames, message);
    }

    pub fn vote(
        &mut self,
        rule: Rule,
        holds: bool,
        frames: &[FrameNumber],
        message: impl FnOnce() -> String,
    ) {
        let index = self.polls.iter().position(|poll| poll.rule == rule).unwrap_or_else(|| {
            self.polls.push(Poll {
                rule,
                good: 0,
                bad: 0,
                frames: frames.to_vec(),
                message: String::new(),
                doubt: None,
            });
            self.polls.len() - 1
        });
        let poll = &mut self.polls[index];
        if holds {
            poll.good += 1;
            return;
        } else if poll.bad == 0 {
            (poll.frames, poll.message) = (Vec::new(), message());
        }
        poll.bad += 1;
        poll.frames.extend(
            frames
                .iter()
                .take(limits::EVIDENCE_FRAMES - poll.frames.len().min(limits::EVIDENCE_FRAMES)),
        );
    }

    /// However these polls end, they will blame nobody.
    pub fn doubt(&mut self, rules: &[Rule], why: &'static str) {
        self.polls
            .iter_mut()
            .filter(|poll| rules.contains(&poll.rule))
            .for_each(|poll| poll.doubt = Some(why));
    }

    /// Counts the votes. Gives the sheets in the order of [`Side::BOTH`].
    pub fn settle(mut self) -> [Sheet; 2] {
        for Poll { rule, good, bad, frames, message, doubt } in std::mem::take(&mut self.polls) {
            let (sheet, message) =
                (self.sheet(rule), format!("{message} ({bad} of {} samples)", good + bad));
            match doubt {
                _ if good >= bad * 4 => sheet.met(rule, if bad == 0 { &frames } else { &[] }),
                None if bad >= QUORUM && bad > good => sheet.broken(rule, &frames, message),
                Some(why) if bad >= QUORUM && bad > good => sheet.doubted(rule, &frames, format!("{message}; {why}")),
                _ => sheet.undecided(rule, &frames, format!("{message}; that is too few to rule out the path or a busy host, so try a longer test")),
            }
        }
        self.sheets
    }
}
