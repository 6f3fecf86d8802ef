//! What has changed from one report to another.

use super::SCHEMA;
use super::stored::{Stored, Subject};
use super::text::{BOLD, label, paragraph};
use crate::conformance::Verdict;
use crate::text;
use std::collections::BTreeSet;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// It is blamed more than before.
    Regressed,
    /// It was blamed, and passes or is blamed less.
    Improved,
    /// It is tested in only one of the two, or was never blamed.
    Changed,
}

#[derive(serde::Serialize)]
pub struct Change {
    id: String,
    scenario: Option<String>,
    kind: Kind,
    before: Option<Verdict>,
    after: Option<Verdict>,
    /// Of the worse of the two.
    message: String,
}

#[derive(serde::Serialize)]
pub struct Diff {
    schema: u32,
    changes: Vec<Change>,
    unchanged: usize,
    notices: Vec<String>,
}

impl Diff {
    pub fn new(old: &Stored, new: &Stored) -> Self {
        let subjects: BTreeSet<&Subject> = old.lines.keys().chain(new.lines.keys()).collect();
        let change = |subject: &&Subject| {
            let lines = [old, new].map(|report| report.lines.get(subject));
            let [before, after] = lines.map(|line| line.map(|line| line.verdict));
            let [was, is] = [before, after].map(|verdict| verdict.unwrap_or(Verdict::Skip));
            let kind = match (was, is) {
                _ if was == is => return None,
                (_, Verdict::Fail | Verdict::Warn) if is < was => Kind::Regressed,
                (Verdict::Fail | Verdict::Warn, Verdict::Warn | Verdict::Pass) => Kind::Improved,
                _ => Kind::Changed,
            };
            let message =
                lines.into_iter().flatten().min_by_key(|line| line.verdict)?.message.clone();
            Some(Change {
                id: subject.1.clone(),
                scenario: subject.0.clone(),
                kind,
                before,
                after,
                message,
            })
        };
        let mut changes: Vec<Change> = subjects.iter().filter_map(change).collect();
        changes.sort_by_key(|change| change.kind);
        let notice = |report: &Stored| {
            Some(format!("{} is incomplete: {}", report.name, report.incomplete.as_ref()?))
        };
        let (unchanged, notices) =
            (subjects.len() - changes.len(), [old, new].into_iter().filter_map(notice).collect());
        Self { schema: SCHEMA, changes, unchanged, notices }
    }

    /// Whether something fails now that did not. With `strict`, a new warning counts too.
    pub fn has_failed(&self, strict: bool) -> bool {
        self.changes.iter().any(|change| {
            change.kind == Kind::Regressed && (strict || change.after == Some(Verdict::Fail))
        })
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        for Change { id, scenario, kind, before, after, message } in &self.changes {
            let [before, after] =
                [before, after].map(|verdict| verdict.map_or("ABSENT".to_owned(), label));
            let place = scenario.as_ref().map_or(String::new(), |name| format!(" in \"{name}\""));
            let subject = text::printable(&format!("{id}{place}"));
            text += &paragraph(
                &format!("{BOLD}{:<10}{BOLD:#}", format!("{kind:?}")),
                &format!("{subject}: {before} > {after}"),
            );
            if message != "met" {
                text += &paragraph(&" ".repeat(10), &text::printable(message));
            }
        }
        text.extend(
            self.notices.iter().map(|notice| paragraph("Note: ", &text::printable(notice))),
        );
        let [regressed, improved, changed] = [Kind::Regressed, Kind::Improved, Kind::Changed]
            .map(|kind| self.changes.iter().filter(|change| change.kind == kind).count());
        text + &format!(
            "{regressed} regressed, {improved} improved, {changed} otherwise changed, {} unchanged\n",
            self.unchanged
        )
    }
}
