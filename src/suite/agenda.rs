//! Which of a suite's cases are run, and what the choice means for the verdicts.

use super::selection::{case_names, requirement_names};
use super::{Outcome, Suite};
use crate::conformance::{Case, Class, Verdict};
use crate::report::Report;

impl Suite {
    /// What the patterns of a selection can match.
    pub fn names(&self) -> Vec<String> {
        let cases = self.cases().into_iter().flat_map(|case| case_names(&case, self.dialect));
        let catalogue = self.protocol.catalogue().into_iter();
        cases.chain(catalogue.flat_map(|each| requirement_names(each, self.dialect))).collect()
    }

    /// Every case in its order, with the reason if it is left out. A case comes with those that it
    /// needs, in one shard.
    pub fn agenda(&self) -> Vec<(Case, Option<&'static str>)> {
        let mut agenda: Vec<_> =
            self.cases().into_iter().map(|case| (case, self.objection(&case))).collect();
        let place_of = |agenda: &[(Case, _)], name: &str| {
            agenda.iter().position(|(case, _)| case.name == name)
        };
        for index in (0..agenda.len()).rev() {
            if let (Case { needs: Some(name), .. }, None) = agenda[index]
                && let Some(needed) = place_of(&agenda, name)
            {
                agenda[needed].1 = agenda[needed].1.filter(|why| *why != NOT_SELECTED);
            }
        }
        let mut places = 0..;
        for index in 0..agenda.len() {
            let (case, None) = agenda[index] else { continue };
            let is_ours = match case.needs.and_then(|name| place_of(&agenda, name)) {
                _ if case.class == Class::Baseline => true,
                Some(needed) if matches!(agenda[needed].1, None | Some(OTHER_SHARD)) => {
                    agenda[needed].1.is_none()
                }
                _ => places.next().is_some_and(|place| self.selection.has_place(place)),
            };
            agenda[index].1 = (!is_ours).then_some(OTHER_SHARD);
        }
        agenda
    }

    fn objection(&self, case: &Case) -> Option<&'static str> {
        let (selection, names) = (&self.selection, case_names(case, self.dialect));
        let covered = || case.covers.iter().map(|each| requirement_names(each, self.dialect));
        let is_excluded = selection.excludes(&names)
            || (!case.covers.is_empty() && covered().all(|names| selection.excludes(&names)));
        let is_selected =
            selection.selects(&names) || covered().any(|names| selection.selects(&names));
        match case.class {
            Class::Baseline => None,
            _ if is_excluded => Some("its case was left out with --exclude"),
            _ if self.only.iter().any(|name| names.contains(name)) => None,
            _ if !self.only.is_empty() && selection.select.is_empty() => {
                Some("its case was not chosen with --case")
            }
            Class::Slow if !self.slow => Some("it takes a slow case; add --slow"),
            Class::Malformed if !self.malformed => {
                Some("it takes a malformed message; add --malformed")
            }
            _ => (!is_selected).then_some(NOT_SELECTED),
        }
    }

    /// The observer judges whatever it sees, so the verdicts that were not asked for are taken
    /// back. Notes which of the others a case that did not run could have changed.
    pub fn narrow(&self, outcome: &Outcome, report: &mut Report) {
        let (agenda, selection) = (self.agenda(), &self.selection);
        // A case that is asked for by name may show anything.
        let names_a_case = !self.only.is_empty()
            || agenda.iter().any(|(case, _)| selection.names(&case_names(case, self.dialect)));
        let is_narrowed = !self.only.is_empty()
            || !selection.select.is_empty()
            || !selection.exclude.is_empty()
            || selection.shard.is_some();
        let catalogue = self.protocol.catalogue().into_iter();
        for requirement in catalogue.filter(|each| self.protocol.plays(self.side, each.role)) {
            let (id, names) =
                (requirement.id(self.protocol.name), requirement_names(requirement, self.dialect));
            if selection.excludes(&names) || !(names_a_case || selection.selects(&names)) {
                for result in report.results.iter_mut().filter(|result| result.id == id) {
                    (result.verdict, result.frames) = (Verdict::Skip, Vec::new());
                    "it was not chosen with --select and --exclude".clone_into(&mut result.message);
                }
            }
            let covers = |case: &Case| case.covers.contains(&requirement);
            let (mut own, has_run) =
                (agenda.iter().filter(|(case, _)| covers(case)).peekable(), |case: &Case| {
                    outcome.has_finished(&case.id(self.protocol.name))
                });
            if (is_narrowed && own.peek().is_none()) || own.any(|(case, _)| !has_run(case)) {
                report.partly_tested.push(id);
            }
        }
    }
}

const NOT_SELECTED: &str = "its case was not chosen with --select";
const OTHER_SHARD: &str = "its case is in another shard";
