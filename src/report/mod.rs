//! The outcome of a command. Serialised, it is the JSON form that docs/json.md describes.

mod capacity;
pub mod csv;
pub mod junit;
mod sessions;
pub mod text;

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

#[derive(Debug, serde::Serialize)]
pub struct ScenarioRecord {
    pub name: String,
    pub seed: u64,
    pub expectations: Vec<Expectation>,
}

#[derive(Debug, serde::Serialize)]
pub struct Expectation {
    pub key: String,
    pub expected: String,
    pub actual: String,
    pub met: bool,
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

    pub fn unmet(&self) -> impl Iterator<Item = &Expectation> {
        self.scenarios
            .iter()
            .flat_map(|scenario| &scenario.expectations)
            .filter(|expectation| !expectation.met)
    }

    pub fn has_failed(&self) -> bool {
        self.count(Verdict::Fail) > 0 || self.unmet().next().is_some()
    }
}
