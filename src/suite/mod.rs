//! Runs a protocol's cases against one side of a peer, on whichever stage, and gathers the verdicts.

mod agenda;
mod exec;
mod live;
mod selection;
mod simulated;
#[cfg(test)]
mod tests;

pub use exec::Process;
pub use live::LiveStage;
pub use selection::Selection;
pub use simulated::{SimOptions, Subject, simulate};

use crate::conformance::{
    Case, CaseResult, Class, Dialect, Direction, Halt, Ledger, Mode, PATIENCE, Party, Protocol,
    Repeat, Sheet, Side, Trial,
};
use crate::endpoint::{Crew, Endpoint, FrameNumber, Io, Rng, Script};
use crate::keys::Keyring;
use crate::rate::Rate;
use crate::report::{CaseOutcome, CaseRecord};
use crate::time::Span;
use crate::{limits, text};
use anyhow::{Result, bail};
use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

/// The load that a suite stays under unless the user asks for more.
pub const MAX_RATE: Rate = Rate::mbit(20);
/// After this many cases in a row that cannot reach the peer, the rest are not tried.
const SHUT_IN_A_ROW: usize = 3;

/// Where cases are played.
pub trait Stage {
    /// The server's control address.
    fn server(&self) -> SocketAddr;

    fn rng(&mut self) -> Rng;

    /// Runs our end of a case until it is done. A client under test is to use one of `modes`,
    /// and to test in `direction`.
    fn play(
        &mut self,
        tester: Box<dyn Endpoint>,
        modes: &[Mode],
        direction: Option<Direction>,
    ) -> Result<Played>;

    fn last_frame(&self) -> FrameNumber;
}

pub enum Played {
    Done,
    Interrupted,
    /// The client never came, for this reason.
    Absent(String),
}

#[derive(Clone)]
pub struct Suite {
    pub protocol: &'static Protocol,
    pub dialect: &'static Dialect,
    /// The side under test.
    pub side: Side,
    /// Each is one pass of the cases that repeat. A server is asked for a pass's only mode; a
    /// client is offered all of its modes.
    pub passes: Vec<Vec<Mode>>,
    pub keys: Keyring,
    pub max_count: u32,
    pub receiver_port: Option<u16>,
    pub max_rate: Rate,
    pub patience: Span,
    /// For a client's first connection, and for each later one.
    pub waits: (Span, Span),
    pub slow: bool,
    pub malformed: bool,
    /// The names or ids of the cases to run besides the baseline; all if empty.
    pub only: Vec<String>,
    pub selection: Selection,
    /// Cases that run against a server at once.
    pub jobs: usize,
}

/// What the cases found, before the observer's verdicts are added.
#[derive(Default)]
pub struct Outcome {
    pub cases: Vec<CaseRecord>,
    /// Why the suite could not be run whole.
    pub incomplete: Option<String>,
    pub shares_no_mode: bool,
    sheet: Rc<RefCell<Sheet>>,
    working: Vec<Vec<Mode>>,
    shut_in_a_row: usize,
    is_over: bool,
}

/// Told of each case as it starts and, with its record, as it ends.
pub type Progress<'a> = &'a mut dyn FnMut(&str, Option<&CaseRecord>);

impl Suite {
    /// With every case, in every mode of the dialect.
    pub fn new(
        protocol: &'static Protocol,
        dialect: &'static Dialect,
        side: Side,
        keys: Keyring,
    ) -> Self {
        Self {
            protocol,
            dialect,
            side,
            passes: dialect.modes.iter().map(|&mode| vec![mode]).collect(),
            keys,
            max_count: limits::PBKDF2_COUNT,
            receiver_port: None,
            max_rate: MAX_RATE,
            patience: PATIENCE,
            waits: (PATIENCE, PATIENCE),
            slow: true,
            malformed: true,
            only: Vec::new(),
            selection: Selection::default(),
            jobs: 1,
        }
    }

    pub fn cases(&self) -> Vec<Case> {
        let has_subject = |case: &Case| {
            case.covers.is_empty()
                || case.covers.iter().any(|covered| self.dialect.cite(covered).is_some())
        };
        (self.protocol.cases)()
            .into_iter()
            .filter(|case| case.side == self.side && has_subject(case))
            .collect()
    }

    pub fn run(&self, stage: &mut dyn Stage, progress: Progress<'_>) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        let (baselines, others): (Vec<_>, Vec<_>) =
            self.agenda().into_iter().partition(|(case, _)| case.class == Class::Baseline);
        let baselines: Vec<Case> = baselines.into_iter().map(|(case, _)| case).collect();
        self.run_baselines(&baselines, stage, &mut outcome, progress)?;
        let (jobs, mut batch) = (if self.side == Side::Server { self.jobs } else { 1 }, Vec::new());
        let mut flush = |batch: &mut Vec<(Case, Vec<Mode>)>, outcome: &mut Outcome| {
            for result in self.play(&std::mem::take(batch), stage, outcome, progress)? {
                match result {
                    Err(Halt::Shut(why)) => outcome.note_shut(self.side, &why),
                    _ => outcome.shut_in_a_row = 0,
                }
            }
            anyhow::Ok(())
        };
        for (case, objection) in others {
            let passes = match objection {
                _ if outcome.working.is_empty() => {
                    Err(Halt::Undecided("no ordinary measurement worked".to_owned()))
                }
                Some(why) => Err(Halt::Skip(why.to_owned())),
                None => self.passes_of(&case, &outcome.working).map_err(Halt::Skip),
            };
            // A crash would be put down to every case that ran beside a malformed one.
            let is_alone = case.class == Class::Malformed;
            if case.needs.is_some() || is_alone {
                flush(&mut batch, &mut outcome)?;
            }
            if let Err(halt) = &passes {
                outcome.record(self, &case, &[], Err(halt.clone()), None);
            }
            for modes in passes.unwrap_or_default() {
                batch.push((case, modes));
                if batch.len() >= jobs || is_alone {
                    flush(&mut batch, &mut outcome)?;
                }
            }
        }
        flush(&mut batch, &mut outcome)?;
        Ok(outcome)
    }

    fn run_baselines(
        &self,
        baselines: &[Case],
        stage: &mut dyn Stage,
        outcome: &mut Outcome,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut skipped = None;
        // Keyed modes first, so that a wrong passphrase is the first thing that the user hears of.
        let mut passes = self.passes.clone();
        passes.sort_by_key(|modes| !modes.iter().any(|mode| mode.needs_key()));
        for modes in passes {
            let mut result = Ok(());
            for case in baselines {
                let played = self.play(&[(*case, modes.clone())], stage, outcome, progress)?;
                result = played.into_iter().fold(result, Result::and);
            }
            match result {
                Ok(()) => outcome.working.push(modes),
                Err(Halt::Skip(why)) => skipped = Some(why),
                Err(Halt::Shut(why)) if outcome.working.is_empty() => bail!("{why}"),
                Err(Halt::Shut(why) | Halt::Undecided(why) | Halt::Refused(why)) => {
                    outcome.incomplete.get_or_insert(format!(
                        "an ordinary measurement in {} mode did not work: {why}",
                        text::list(&modes)
                    ));
                }
            }
        }
        outcome.working.sort();
        if let Some(why) =
            skipped.filter(|_| outcome.working.is_empty() && outcome.incomplete.is_none())
        {
            let hint = if self.keys.is_empty() {
                "; for the keyed modes, give a key with --keys"
            } else {
                ""
            };
            (outcome.incomplete, outcome.shares_no_mode) = (Some(format!("{why}{hint}")), true);
        }
        Ok(())
    }

    /// The passes in which a case runs, or why it does not.
    fn passes_of(&self, case: &Case, working: &[Vec<Mode>]) -> Result<Vec<Vec<Mode>>, String> {
        let (fits, most): (fn(Mode) -> bool, usize) = match case.repeat {
            Repeat::Once => (|_| true, 1),
            Repeat::OnceKeyed => (Mode::needs_key, 1),
            Repeat::EachMode => (|_| true, usize::MAX),
            Repeat::EachProtectedTest => (Mode::protects_test, usize::MAX),
        };
        let narrowed = working
            .iter()
            .map(|modes| modes.iter().copied().filter(|&mode| fits(mode)).collect::<Vec<Mode>>());
        let passes: Vec<Vec<Mode>> =
            narrowed.filter(|modes| !modes.is_empty()).take(most).collect();
        match passes.is_empty() {
            true if self.keys.is_empty() => {
                Err("it takes a keyed mode, and no key was given".to_owned())
            }
            true => {
                Err("it takes a keyed mode that was not tested, or that the peer does not have"
                    .to_owned())
            }
            false => Ok(passes),
        }
    }

    /// Every wait of a case has a limit, but a peer that gives a little before each could string
    /// them together. This is far more than an honest one takes.
    fn time_limit(&self, case: &Case) -> Span {
        let timers =
            if case.class == Class::Slow { limits::SLOW_CASE_TIME } else { limits::CASE_TIME };
        self.waits.0 + self.patience * limits::CASE_WAITS + timers
    }

    /// Runs some cases side by side, each in its modes.
    fn play(
        &self,
        batch: &[(Case, Vec<Mode>)],
        stage: &mut dyn Stage,
        outcome: &mut Outcome,
        progress: Progress<'_>,
    ) -> Result<Vec<CaseResult>> {
        let label = |(case, modes): &(Case, Vec<Mode>)| {
            format!("{} ({})", case.id(self.protocol.name), text::list(modes))
        };
        let undecided = |why: &str| Err(Halt::Undecided(why.to_owned()));
        let Some((first, first_modes)) = batch.first().filter(|_| !outcome.is_over) else {
            let result = undecided("the run ended before its case");
            batch
                .iter()
                .for_each(|(case, modes)| outcome.record(self, case, modes, result.clone(), None));
            return Ok(vec![result; batch.len()]);
        };
        progress(&label(&batch[0]), None);
        let start = |(case, modes): &(Case, Vec<Mode>)| {
            Script::new(|io| {
                let body = (case.run)(Trial {
                    io: io.clone(),
                    rng: stage.rng(),
                    dialect: self.dialect,
                    server: stage.server(),
                    modes: modes.clone(),
                    keys: self.keys.clone(),
                    max_count: self.max_count,
                    receiver_port: self.receiver_port,
                    max_rate: self.max_rate,
                    patience: self.patience,
                    wait: if outcome.cases.is_empty() { self.waits.0 } else { self.waits.1 },
                    verdicts: Rc::clone(&outcome.sheet),
                });
                futures_lite::future::or(body, overrun(io, self.time_limit(case)))
            })
        };
        let (mut scripts, slots): (Vec<Script>, Vec<_>) = batch.iter().map(start).unzip();
        let tester: Box<dyn Endpoint> = match scripts.len() {
            1 => Box::new(scripts.remove(0)),
            _ => Box::new(Crew::of(
                scripts.into_iter().map(|script| (Span::ZERO, Box::new(script) as _)).collect(),
            )),
        };
        let before = stage.last_frame();
        let otherwise = match stage.play(tester, first_modes, first.direction)? {
            Played::Done => undecided("the case could not go on"),
            Played::Absent(why) => Err(Halt::Shut(why)),
            Played::Interrupted => {
                (outcome.is_over, outcome.incomplete) =
                    (true, Some("the run was interrupted".to_owned()));
                undecided("the run was interrupted")
            }
        };
        let frames = Some([before + 1, stage.last_frame()]).filter(|[first, last]| first <= last);
        let mut results = Vec::new();
        for (entry @ (case, modes), slot) in batch.iter().zip(slots) {
            let result = slot.take().unwrap_or(otherwise.clone());
            outcome.record(self, case, modes, result.clone(), frames);
            // An error that ends the run is told once, by the caller.
            if !(matches!(result, Err(Halt::Shut(_))) && outcome.working.is_empty()) {
                progress(&label(entry), outcome.cases.last());
            }
            results.push(result);
        }
        Ok(results)
    }

    /// Joins the cases' verdicts with the observer's in `ledger`, and gives every requirement that
    /// can be checked a line. The lines go to `joined`; those about our own side are dropped.
    pub fn conclude(
        &self,
        outcome: &Outcome,
        server: SocketAddr,
        ledger: &mut Ledger,
        joined: &mut Ledger,
    ) {
        let (party, mut sheet) = ledger.take_side(self.side);
        sheet.merge(outcome.sheet.take());
        let unexercised = match outcome.working.iter().flatten().any(|mode| mode.needs_key()) {
            false if self.keys.is_empty() => {
                "nothing exercised it in open mode, and no key was given"
            }
            _ => "nothing that the peer did in this run exercised it",
        };
        for requirement in self.protocol.catalogue() {
            if requirement.is_checked()
                && self.protocol.plays(self.side, requirement.role)
                && !sheet.has(requirement)
            {
                match outcome.working.is_empty() {
                    true => sheet.undecided(requirement, &[], "no ordinary measurement worked"),
                    false => sheet.skipped(requirement, unexercised),
                }
            }
        }
        joined.file(self.dialect, party.unwrap_or(Party::new(self.side, server)), sheet);
    }
}

async fn overrun(io: Io, limit: Span) -> CaseResult {
    io.sleep(limit).await;
    Err(Halt::Shut(format!("the peer kept the case going for {limit}")))
}

impl Outcome {
    fn has_finished(&self, id: &str) -> bool {
        self.cases.iter().any(|case| case.id == id && case.outcome == CaseOutcome::Done)
    }

    fn record(
        &mut self,
        suite: &Suite,
        case: &Case,
        modes: &[Mode],
        result: CaseResult,
        frames: Option<[FrameNumber; 2]>,
    ) {
        let (outcome, message) = match result {
            Ok(()) => (CaseOutcome::Done, None),
            Err(Halt::Skip(why)) => (CaseOutcome::Skipped, Some(why)),
            Err(Halt::Undecided(why) | Halt::Refused(why) | Halt::Shut(why)) => {
                (CaseOutcome::Unfinished, Some(why))
            }
        };
        for requirement in case.covers {
            match (outcome, message.as_deref()) {
                (CaseOutcome::Skipped, Some(why)) => {
                    self.sheet.borrow_mut().skipped(requirement, why)
                }
                (_, Some(why)) => self.sheet.borrow_mut().undecided(requirement, &[], why),
                (_, None) => {}
            }
        }
        self.cases.push(CaseRecord {
            id: case.id(suite.protocol.name),
            modes: modes.to_vec(),
            outcome,
            message,
            frames,
        });
    }

    /// A server gets a few chances to come back. A client that stays away has been waited for.
    fn note_shut(&mut self, side: Side, why: &str) {
        self.shut_in_a_row += 1;
        if !self.is_over && (side == Side::Client || self.shut_in_a_row >= SHUT_IN_A_ROW) {
            self.is_over = true;
            self.incomplete.get_or_insert(format!("the remaining cases were not run: {why}"));
        }
    }
}
