//! A file of known failures. With one, a run fails only for what is new: a failure that it does not
//! list, or a pass that it lists as a failure.

use super::Report;
use crate::conformance::Verdict;
use crate::document::{At, Document, Mistake};
use crate::{registry, text};
use std::fmt;

const VERSION: u32 = 1;
const EXPECT: &str = "expect.";

#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Known {
    /// A requirement's id, or `expect.` and the key of a scenario's expectation.
    pub id: String,
    pub reason: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub party: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario: Option<String>,
}

impl Known {
    fn covers(&self, id: &str, party: Option<&str>, scenario: Option<&str>) -> bool {
        let is_same = |own: &Option<String>, other: Option<&str>| {
            own.as_deref()
                .is_none_or(|own| other.is_some_and(|other| own.trim().eq_ignore_ascii_case(other)))
        };
        self.id == id && is_same(&self.party, party) && is_same(&self.scenario, scenario)
    }
}

impl fmt::Display for Known {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.id)?;
        self.party.iter().try_for_each(|party| write!(f, " of {party}"))?;
        self.scenario.iter().try_for_each(|scenario| write!(f, " in \"{scenario}\""))
    }
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Baseline {
    version: u32,
    known: Vec<Known>,
}

impl Baseline {
    pub fn parse(document: &Document) -> Result<Self, Mistake> {
        let mut baseline: Self = document.parse_version(VERSION)?;
        let ids: Vec<String> = (registry::PROTOCOLS.iter())
            .flat_map(|protocol| {
                protocol.catalogue().into_iter().map(|each| each.id(protocol.name))
            })
            .collect();
        for (index, Known { id, reason, .. }) in baseline.known.iter_mut().enumerate() {
            *id = id.trim().to_lowercase();
            let key = format!("known.{index}");
            if !id.starts_with(EXPECT) && !ids.contains(id) {
                return Err(format!(
                    "there is no requirement `{id}`{}",
                    text::suggestion(id, &ids)
                ))
                .at("id")
                .at(&key);
            }
            Mistake::unless(!reason.trim().is_empty(), "reason", "a known failure needs a reason")
                .at(&key)?;
        }
        Ok(baseline)
    }

    pub fn apply(&self, report: &mut Report) {
        for entry in &self.known {
            // What was skipped or left undecided says nothing either way.
            let (mut has_passed, mut is_open) = (false, report.partly_tested.contains(&entry.id));
            for result in &mut report.results {
                if entry.covers(&result.id, Some(&result.party), result.scenario.as_deref()) {
                    has_passed |= result.verdict == Verdict::Pass;
                    is_open |= result.verdict < Verdict::Skip;
                    if result.verdict <= Verdict::Warn {
                        result.known = Some(entry.reason.clone());
                    }
                }
            }
            for scenario in &mut report.scenarios {
                let truth = scenario.truth.iter_mut().flat_map(|truth| &mut truth.comparisons);
                for check in scenario.expectations.iter_mut().chain(truth) {
                    if entry.covers(&format!("{EXPECT}{}", check.key), None, Some(&scenario.name)) {
                        (has_passed, is_open) = (has_passed || check.met, is_open || !check.met);
                        check.known = (!check.met).then(|| entry.reason.clone());
                    }
                }
            }
            if has_passed
                && !is_open
                && report.incomplete.is_none()
                && !report.unexpected_passes.contains(entry)
            {
                report.unexpected_passes.push(entry.clone());
            }
        }
    }

    /// The file that makes a judged report pass. What was seen stands in for a new entry's reason.
    pub fn updated(&self, report: &Report) -> Result<String, toml::ser::Error> {
        let mut known = self.known.clone();
        known.retain(|entry| !report.unexpected_passes.contains(entry));
        let failed = report.results.iter().filter(|result| result.fails());
        let failed = failed
            .map(|result| (result.id.clone(), result.message.clone(), result.scenario.clone()));
        let unmet = report.scenarios.iter().flat_map(|scenario| {
            let checks = scenario.checks().filter(|check| check.fails());
            checks.map(|check| {
                (format!("{EXPECT}{}", check.key), check.describe(), Some(scenario.name.clone()))
            })
        });
        for (id, reason, scenario) in failed.chain(unmet) {
            if !known.iter().any(|entry| entry.covers(&id, None, scenario.as_deref())) {
                known.push(Known { id, reason, party: None, scenario });
            }
        }
        toml::to_string(&Self { version: VERSION, known })
    }
}
