//! How far a script has come, and the hook through which it sees and changes messages.

use super::director::Director;
use super::{Awaited, Pick, Script, Step};
use crate::endpoint::Endpoint;
use crate::report::Expectation;
use crate::time::{Instant, Now, Span};
use crate::wire::{Fate, Passing, Tamper};
use std::cell::RefCell;
use std::rc::Rc;

pub(super) struct Progress {
    pub steps: Vec<Step>,
    /// The step that is due, and since when. A server's first step is due once a client has come.
    pub cursor: usize,
    pub since: Option<Instant>,
    pub now: Now,
    /// The messages that each step has had. An endpoint may make one before the waits in front of
    /// its step are over; the director then holds it back.
    counts: Vec<u32>,
    /// The step of the last message that the endpoint has made in its current turn.
    pub sending: Option<usize>,
    pub truncate: Option<u16>,
    pub frame: Option<u64>,
    outcomes: Vec<Expectation>,
}

/// One run of a script.
#[derive(Clone)]
pub struct Performance {
    progress: Rc<RefCell<Progress>>,
    starts_at_once: bool,
}

impl Performance {
    pub fn new(script: &Script) -> Self {
        let progress = Progress {
            steps: script.steps.clone(),
            cursor: 0,
            since: None,
            now: Now::default(),
            counts: vec![0; script.steps.len()],
            sending: None,
            truncate: None,
            frame: None,
            outcomes: Vec::new(),
        };
        let starts_at_once = script.side == crate::conformance::Side::Client;
        Self { progress: Rc::new(RefCell::new(progress)), starts_at_once }
    }

    /// For the endpoint that is then given to [`Self::direct`].
    pub fn tamper(&self) -> Tamper {
        let (mut tamper, progress) = (Tamper::default(), Rc::clone(&self.progress));
        tamper.any(move |passing| match passing.outgoing {
            true => progress.borrow_mut().send(passing),
            false => progress.borrow_mut().receive(passing),
        });
        tamper
    }

    pub fn direct(performance: Option<&Self>, endpoint: Box<dyn Endpoint>) -> Box<dyn Endpoint> {
        match performance {
            Some(Self { progress, starts_at_once }) => {
                Box::new(Director::new(endpoint, Rc::clone(progress), *starts_at_once))
            }
            None => endpoint,
        }
    }

    /// Whether a step is due that ends at a known time.
    pub fn is_waiting(&self) -> bool {
        self.progress.borrow().deadline().is_some()
    }

    /// An entry for each step that was reached.
    pub fn finish(self) -> Vec<Expectation> {
        let mut progress = self.progress.borrow_mut();
        progress.fail("the run ended without it".to_owned());
        std::mem::take(&mut progress.outcomes)
    }
}

impl Progress {
    pub fn due(&self) -> Option<&Step> {
        self.steps.get(self.cursor).filter(|_| self.since.is_some())
    }

    pub fn elapsed(&self) -> Span {
        self.since.map_or(Span::ZERO, |since| self.now.instant - since)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match *self.due()? {
            Step::Wait(span) | Step::Silence(span) => Some(self.since? + span),
            // What comes at the last moment is in time.
            Step::Expect(_, [_, latest]) => Some(self.since? + latest + Span::nanos(1)),
            Step::Send(..) | Step::Raw(..) | Step::Close => None,
        }
    }

    /// The first step from the one that is due on which is not the director's.
    pub fn after_interludes(&self, from: usize) -> usize {
        from + self.steps.iter().skip(from).take_while(|step| step.is_interlude()).count()
    }

    pub fn pass(&mut self, actual: String) {
        self.conclude(actual, true);
        (self.cursor, self.since) = (self.cursor + 1, Some(self.now.instant));
        if self.is_made(self.cursor) {
            self.pass("done".to_owned());
        }
    }

    /// Ends the script. The endpoint goes on by itself.
    pub fn fail(&mut self, actual: String) {
        self.conclude(actual, false);
        self.cursor = self.steps.len();
    }

    fn conclude(&mut self, actual: String, met: bool) {
        if let Some(step) = self.steps.get(self.cursor) {
            self.outcomes.push(Expectation::new(
                format!("step.{}", self.cursor + 1),
                step.describe(),
                actual,
                met,
            ));
        }
    }

    /// " after 12 ms, in frame 9".
    pub fn when(&self) -> String {
        let frame = self.frame.map_or(String::new(), |frame| format!(", in frame {frame}"));
        format!(" after {}{frame}", self.elapsed())
    }

    /// Passes the expectation that is due, unless this is too early for it.
    pub fn arrive(&mut self, what: &str) {
        let actual = format!("{what}{}", self.when());
        match self.due() {
            Some(Step::Expect(_, [earliest, _])) if self.elapsed() < *earliest => self.fail(actual),
            _ => self.pass(actual),
        }
    }

    fn is_made(&self, index: usize) -> bool {
        matches!(self.steps.get(index), Some(Step::Send(pick, _)) if self.counts[index] >= pick.times)
    }

    fn picks(&self, pick: &Pick, passing: &Passing) -> bool {
        pick.spec.name == passing.spec.name && pick.when.mismatch(passing, self.now.wall).is_none()
    }

    fn send(&mut self, passing: &mut Passing) {
        let mut index = self.after_interludes(self.cursor);
        while self.is_made(index) {
            index = self.after_interludes(index + 1);
        }
        let Some(Step::Send(pick, edit)) = self.steps.get(index) else { return };
        if !self.picks(pick, passing) {
            return;
        }
        edit.plain.iter().for_each(|plain| passing.bytes.clone_from(plain));
        if let Err(label) = pick.fields.set(passing, self.now.wall) {
            self.cursor = index;
            return self.fail(format!("one without {label}, in this mode and dialect"));
        }
        passing.intact &= !edit.spoils_seal;
        passing.fate = if edit.is_skipped { Fate::Drop } else { passing.fate };
        (self.sending, self.truncate) = (Some(index), edit.truncate.or(self.truncate));
        self.counts[index] += 1;
        if self.is_made(self.cursor) {
            self.pass("done".to_owned());
        }
    }

    fn receive(&mut self, passing: &Passing) {
        let Some(Step::Expect(Awaited::Message(pick), _)) = self.due() else { return };
        if !self.picks(pick, passing) {
            return;
        }
        let (name, times) = (pick.spec.name, pick.times);
        let flaw = (!passing.intact).then(|| "a failed integrity check".to_owned());
        match flaw.or_else(|| pick.fields.mismatch(passing, self.now.wall)) {
            Some(flaw) => self.fail(format!("{name} with {flaw},{}", self.when())),
            None => {
                self.counts[self.cursor] += 1;
                if self.counts[self.cursor] >= times {
                    self.arrive(name);
                }
            }
        }
    }

    /// What came in place of the messages that the step which is due expects.
    pub fn shortfall(&self) -> String {
        match self.counts.get(self.cursor) {
            Some(count @ 1..) => format!("only {count} of them"),
            _ => "nothing of the kind".to_owned(),
        }
    }
}
