//! The outcome of a command. Serialised, it is the JSON form that docs/json.md describes.

pub mod baseline;
mod capacity;

pub mod diff;
pub mod html;
pub mod junit;
pub mod load;
pub mod matrix;
pub mod records;
mod scenarios;
mod sessions;
pub mod stored;
pub mod text;

pub use scenarios::{Expectation, FlowRecord, ScenarioRecord, Sweep, TruthRecord};

use crate::conformance::{Finding, Listing, Mode, Verdict};
use crate::endpoint::FrameNumber;
use crate::metrics::{Session, Total};

/// The version of the JSON form. Fields are added without changing it.
pub const SCHEMA: u32 = 1;

#[derive(Debug, serde::Serialize)]
pub struct Report {
    schema: u32,
    version: &'static str,
    pub command: &'static str,
    /// Why the job could not be done whole.
    pub incomplete: Option<String>,
    pub results: Vec<Finding>,
    pub sessions: Vec<Session>,
    /// For each capacity test, the sum of its connections.
    pub totals: Vec<Total>,
    pub cases: Vec<CaseRecord>,
    pub scenarios: Vec<ScenarioRecord>,
    pub notices: Vec<String>,
    /// The entries of a baseline that no longer fail.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unexpected_passes: Vec<baseline::Known>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<load::Load>,
    /// Of `check --sim --seeds`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sweep: Option<Sweep>,
    /// The requirements that a case which was left out might have failed.
    #[serde(skip)]
    pub partly_tested: Vec<String>,
    /// The evidence for an HTML page: one for each capture.
    #[serde(skip)]
    pub dossiers: Vec<html::Dossier>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<Vec<Listing>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CaseOutcome {
    Done,
    Skipped,
    Unfinished,
}

#[derive(Debug, serde::Serialize)]
pub struct CaseRecord {
    pub id: String,
    pub modes: Vec<Mode>,
    pub outcome: CaseOutcome,
    pub message: Option<String>,
    /// Its first and last frame.
    pub frames: Option<[FrameNumber; 2]>,
}

impl Report {
    pub fn new(command: &'static str) -> Self {
        Self {
            schema: SCHEMA,
            version: env!("CARGO_PKG_VERSION"),
            command,
            incomplete: None,
            results: Vec::new(),
            sessions: Vec::new(),
            totals: Vec::new(),
            cases: Vec::new(),
            scenarios: Vec::new(),
            notices: Vec::new(),
            unexpected_passes: Vec::new(),
            load: None,
            sweep: None,
            partly_tested: Vec::new(),
            dossiers: Vec::new(),
            messages: None,
        }
    }

    /// Makes every warning a failure.
    pub fn make_strict(&mut self) {
        for result in self.results.iter_mut().filter(|result| result.verdict == Verdict::Warn) {
            result.verdict = Verdict::Fail;
        }
    }

    pub fn count(&self, verdict: Verdict) -> usize {
        self.results.iter().filter(|result| result.verdict == verdict).count()
    }

    /// Adds what a scenario's run found.
    pub fn absorb(&mut self, mut other: Self) {
        self.results.append(&mut other.results);
        self.sessions.append(&mut other.sessions);
        self.scenarios.append(&mut other.scenarios);
        self.notices.append(&mut other.notices);
        self.dossiers.append(&mut other.dossiers);
        self.incomplete = self.incomplete.take().or(other.incomplete);
    }

    pub fn expectations(&self) -> impl Iterator<Item = &Expectation> {
        self.scenarios
            .iter()
            .flat_map(ScenarioRecord::checks)
            .chain(self.load.iter().flat_map(|load| &load.thresholds))
    }

    /// The ids of the requirements, and the keys of the expectations, that fail the run.
    pub fn failures(&self) -> impl Iterator<Item = &str> {
        let failed = self.results.iter().filter(|result| result.fails());
        let unmet = self.expectations().filter(|expectation| expectation.fails());
        failed.map(|result| result.id.as_str()).chain(unmet.map(|each| each.key.as_str()))
    }

    pub fn has_failed(&self) -> bool {
        self.failures().next().is_some() || !self.unexpected_passes.is_empty()
    }
}
