//! The sheets of every party, and the results that a report is made from.

use super::{Dialect, Level, Protocol, Requirement, Role, Sheet, Side};
use crate::endpoint::{FrameNumber, Transport};
use crate::limits;
use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

/// In the order in which reports show them.
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Fail,
    Warn,
    Inconclusive,
    Skip,
    Pass,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One implementation: a server is known by its control port, a client by its host alone.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Party {
    pub side: Side,
    pub label: String,
}

impl Party {
    pub fn new(side: Side, control: SocketAddr) -> Self {
        let label = match side {
            Side::Client => control.ip().to_string(),
            Side::Server => control.to_string(),
        };
        Self { side, label }
    }
}

/// The verdict on one requirement for one party.
#[derive(Debug, Clone, PartialEq, serde::Serialize)]
pub struct Finding {
    pub id: String,
    pub spec: &'static str,
    pub section: &'static str,
    pub level: Level,
    pub role: Role,
    pub party: String,
    pub verdict: Verdict,
    pub frames: Vec<FrameNumber>,
    /// How many times the verdict was reached; `message` describes the first.
    pub occurrences: u64,
    pub message: String,
    pub summary: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario: Option<String>,
    /// Why its failure does not fail the run: a baseline's reason, or a scenario's expectation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub known: Option<String>,
}

impl Finding {
    /// Whether it fails the run.
    pub fn fails(&self) -> bool {
        self.verdict == Verdict::Fail && self.known.is_none()
    }
}

#[derive(Default)]
pub struct Ledger {
    sheets: BTreeMap<(&'static str, &'static str, Party), (&'static Dialect, Sheet)>,
}

impl Ledger {
    pub fn file(&mut self, dialect: &'static Dialect, mut party: Party, sheet: Sheet) {
        let known = self.sheets.contains_key(&(dialect.protocol, dialect.name, party.clone()));
        if !known && self.sheets.len() >= limits::REMEMBERED_VALUES {
            party.label = "all further hosts".to_owned();
        }
        let entry = self.sheets.entry((dialect.protocol, dialect.name, party));
        entry.or_insert_with(|| (dialect, Sheet::default())).1.merge(sheet);
    }

    /// Files a copy of a sheet that is still being written on, if it blames anybody.
    pub fn show(&mut self, dialect: &'static Dialect, party: &Party, sheet: &Sheet) {
        if sheet.lines.iter().any(|line| line.verdict() <= Verdict::Warn) {
            self.file(dialect, party.clone(), sheet.clone());
        }
    }

    pub fn glance(&self, other: &mut Self) {
        self.sheets
            .iter()
            .for_each(|((_, _, party), (dialect, sheet))| other.show(dialect, party, sheet));
    }

    /// Takes back the blame for whatever rests on datagrams.
    pub fn doubt_datagrams(&mut self, protocol: &Protocol, why: &str) {
        let is_in_datagrams = |requirement: &Requirement| {
            protocol.transport == Transport::Udp
                || !matches!(requirement.role, Role::Server | Role::Client)
        };
        for (dialect, sheet) in self.sheets.values_mut() {
            if dialect.protocol == protocol.name {
                sheet.cast_doubt(is_in_datagrams, why);
            }
        }
    }

    /// Removes all that was filed about one side, whoever played it. Names the first such party.
    pub fn take_side(&mut self, side: Side) -> (Option<Party>, Sheet) {
        let (mut first, mut merged) = (None, Sheet::default());
        for ((_, _, party), (_, sheet)) in self.sheets.extract_if(.., |key, _| key.2.side == side) {
            first.get_or_insert(party);
            merged.merge(sheet);
        }
        (first, merged)
    }

    /// Leaves out the requirements that a party's dialect does not have.
    pub fn into_findings(self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for ((_, _, party), (dialect, mut sheet)) in self.sheets {
            dialect
                .consequences
                .iter()
                .for_each(|consequence| sheet.discount(consequence, dialect.protocol));
            sheet.lines.sort_by_key(|line| (line.requirement.role, line.requirement.name));
            for mut line in sheet.lines {
                let (requirement, verdict) = (line.requirement, line.verdict());
                let Some(cite) = dialect.cite(requirement) else { continue };
                line.frames.sort_unstable();
                findings.push(Finding {
                    id: requirement.id(dialect.protocol),
                    spec: cite.spec,
                    section: cite.section,
                    level: requirement.level,
                    role: requirement.role,
                    party: party.label.clone(),
                    verdict,
                    frames: line.frames,
                    occurrences: line.occurrences,
                    message: if verdict == Verdict::Pass { "met".to_owned() } else { line.message },
                    summary: requirement.summary,
                    scenario: None,
                    known: None,
                });
            }
        }
        findings
    }
}
