//! What has been found about one party, one line for each requirement.

use super::{Requirement, Verdict};
use crate::endpoint::FrameNumber;
use crate::limits;

/// When a requirement is judged several times, the latest in this list stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Skipped,
    /// One attempt told nothing, which takes nothing from another that passed.
    Undecided,
    Met,
    /// What looks like a breach cannot be pinned on the party. A pass elsewhere must not hide it.
    Doubted,
    Suspect,
    Broken,
}

#[derive(Debug, Clone)]
pub(super) struct Line {
    pub requirement: &'static Requirement,
    outcome: Outcome,
    /// About the first occurrence.
    pub message: String,
    pub frames: Vec<FrameNumber>,
    pub occurrences: u64,
}

impl Line {
    pub fn verdict(&self) -> Verdict {
        match self.outcome {
            Outcome::Skipped => Verdict::Skip,
            Outcome::Undecided | Outcome::Doubted => Verdict::Inconclusive,
            Outcome::Met => Verdict::Pass,
            Outcome::Broken if self.requirement.fails() => Verdict::Fail,
            Outcome::Suspect | Outcome::Broken => Verdict::Warn,
        }
    }
}

/// A message that is only put into words if it will be shown.
pub trait Words {
    fn say(self) -> String;
}

impl Words for &str {
    fn say(self) -> String {
        self.to_owned()
    }
}

impl Words for String {
    fn say(self) -> String {
        self
    }
}

impl Words for std::fmt::Arguments<'_> {
    fn say(self) -> String {
        self.to_string()
    }
}

impl<F: FnOnce() -> String> Words for F {
    fn say(self) -> String {
        self()
    }
}

#[derive(Debug, Clone, Default)]
pub struct Sheet {
    pub(super) lines: Vec<Line>,
    /// Where a requirement's line was last found, by its address. Each packet is checked many times.
    hints: [[u8; 32]; 4],
    has_breach: bool,
}

type Rule = &'static Requirement;

impl Sheet {
    #[inline]
    pub fn met(&mut self, requirement: Rule, frames: &[FrameNumber]) {
        let hint = *self.hint(requirement);
        match self.lines.get_mut(usize::from(hint)) {
            Some(line)
                if line.requirement == requirement
                    && line.outcome == Outcome::Met
                    && line.frames.len() == limits::EVIDENCE_FRAMES =>
            {
                line.occurrences += 1
            }
            _ => self.record(requirement, Outcome::Met, frames, 1, ""),
        }
    }

    #[inline]
    fn hint(&mut self, requirement: Rule) -> &mut u8 {
        let hints = self.hints.as_flattened_mut();
        &mut hints[std::ptr::from_ref(requirement).addr() / size_of::<Requirement>() % hints.len()]
    }

    pub fn broken(&mut self, requirement: Rule, frames: &[FrameNumber], message: impl Words) {
        self.record(requirement, Outcome::Broken, frames, 1, message);
    }

    /// Met if `holds`, and otherwise broken. Returns `holds`.
    #[inline]
    pub fn check(
        &mut self,
        requirement: Rule,
        holds: bool,
        frames: &[FrameNumber],
        message: impl Words,
    ) -> bool {
        match holds {
            true => self.met(requirement, frames),
            false => self.broken(requirement, frames, message),
        }
        holds
    }

    /// Broken if there is a `flaw` to describe, and otherwise met.
    pub fn check_none(
        &mut self,
        requirement: Rule,
        flaw: Option<String>,
        frames: &[FrameNumber],
    ) -> bool {
        self.check(requirement, flaw.is_none(), frames, flaw.unwrap_or_default())
    }

    /// The party's doing, and harmful, but within some reading of the text: a warning.
    pub fn suspect(&mut self, requirement: Rule, frames: &[FrameNumber], message: impl Words) {
        self.record(requirement, Outcome::Suspect, frames, 1, message);
    }

    /// Looks like a breach, but the path, the capture or a clock could have caused it.
    pub fn doubted(&mut self, requirement: Rule, frames: &[FrameNumber], message: impl Words) {
        self.record(requirement, Outcome::Doubted, frames, 1, message);
    }

    /// Tried, without an answer either way.
    pub fn undecided(&mut self, requirement: Rule, frames: &[FrameNumber], message: impl Words) {
        self.record(requirement, Outcome::Undecided, frames, 1, message);
    }

    pub fn skipped(&mut self, requirement: Rule, reason: impl Words) {
        self.record(requirement, Outcome::Skipped, &[], 1, reason);
    }

    #[inline]
    pub fn is_broken(&self, requirement: Rule) -> bool {
        self.has_breach
            && self
                .lines
                .iter()
                .any(|line| line.requirement == requirement && line.outcome == Outcome::Broken)
    }

    /// Whether it has been found met or broken.
    pub fn is_decided(&self, requirement: Rule) -> bool {
        let is_decided =
            |line: &Line| matches!(line.outcome, Outcome::Met | Outcome::Suspect | Outcome::Broken);
        self.lines.iter().any(|line| line.requirement == requirement && is_decided(line))
    }

    pub fn has(&self, requirement: Rule) -> bool {
        self.lines.iter().any(|line| line.requirement == requirement)
    }

    pub(super) fn discount(&mut self, consequence: &super::Consequence, protocol: &str) {
        if let Some(&cause) = consequence.causes.iter().find(|cause| self.is_broken(cause)) {
            let is_effect = |requirement: Rule| {
                requirement != cause
                    && consequence.effects.iter().any(|effects| effects.contains(&requirement))
            };
            self.cast_doubt(
                is_effect,
                &format!(
                    "this may follow from {}, so judge it again once that is mended",
                    cause.id(protocol)
                ),
            );
        }
    }

    /// Takes back the blame for the chosen requirements, and adds why to their messages.
    pub fn cast_doubt(&mut self, chosen: impl Fn(Rule) -> bool, why: &str) {
        for line in self
            .lines
            .iter_mut()
            .filter(|line| line.outcome > Outcome::Doubted && chosen(line.requirement))
        {
            (line.outcome, line.message) = (Outcome::Doubted, format!("{}; {why}", line.message));
        }
    }

    pub fn keep(&mut self, is_wanted: impl Fn(&Requirement) -> bool) {
        self.lines.retain(|line| is_wanted(line.requirement));
    }

    pub fn merge(&mut self, other: Self) {
        for line in other.lines {
            self.record(
                line.requirement,
                line.outcome,
                &line.frames,
                line.occurrences,
                line.message,
            );
        }
    }

    fn record(
        &mut self,
        requirement: Rule,
        outcome: Outcome,
        frames: &[FrameNumber],
        occurrences: u64,
        message: impl Words,
    ) {
        debug_assert!(requirement.is_checked(), "{} has no check", requirement.name);
        self.has_breach |= outcome == Outcome::Broken;
        let index = self.lines.iter().position(|line| line.requirement == requirement);
        let index = match index {
            Some(index) if self.lines[index].outcome > outcome => return,
            Some(index) if self.lines[index].outcome == outcome => index,
            _ => {
                if let Some(index) = index {
                    self.lines.swap_remove(index);
                }
                let (message, frames) = (message.say(), Vec::new());
                self.lines.push(Line { requirement, outcome, message, frames, occurrences: 0 });
                self.lines.len() - 1
            }
        };
        *self.hint(requirement) = index as u8;
        let line = &mut self.lines[index];
        line.occurrences += occurrences;
        for &frame in frames {
            if line.frames.len() < limits::EVIDENCE_FRAMES
                && frame != 0
                && !line.frames.contains(&frame)
            {
                line.frames.push(frame);
            }
        }
    }
}
