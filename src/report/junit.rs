//! A report as JUnit XML: a suite for each party, and a case for each requirement.

use super::Report;
use crate::conformance::{Finding, Verdict};
use crate::text;
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use std::collections::BTreeMap;

pub fn render(report: &Report) -> anyhow::Result<String> {
    let mut suites: BTreeMap<String, Vec<TestCase>> = BTreeMap::new();
    for result in &report.results {
        let name = result
            .scenario
            .as_ref()
            .map_or(result.party.clone(), |scenario| format!("{scenario}: {}", result.party));
        suites.entry(name).or_default().push(requirement(result));
    }
    let thresholds =
        report.load.iter().map(|load| ("load", load.thresholds.iter().collect::<Vec<_>>()));
    for (name, checks) in report
        .scenarios
        .iter()
        .map(|each| (each.name.as_str(), each.checks().collect()))
        .chain(thresholds)
    {
        let cases = checks.into_iter().map(|expectation| {
            let message =
                format!("expected {}, and it is {}", expectation.expected, expectation.actual);
            let status = if expectation.met {
                TestCaseStatus::success()
            } else if let Some(reason) = &expectation.known {
                known(reason)
            } else {
                problem(NonSuccessKind::Failure, &message)
            };
            TestCase::new(format!("expect.{}", expectation.key), status)
        });
        suites.entry(name.to_owned()).or_default().extend(cases);
    }
    for entry in &report.unexpected_passes {
        let status = problem(NonSuccessKind::Failure, "it passes now; take it out of the baseline");
        suites
            .entry("baseline".to_owned())
            .or_default()
            .push(TestCase::new(entry.to_string(), status));
    }
    if let Some(why) = &report.incomplete {
        suites
            .entry(report.command.to_owned())
            .or_default()
            .push(TestCase::new("complete", problem(NonSuccessKind::Error, why)));
    }
    let mut document = quick_junit::Report::new(format!("ippmspec {}", report.command));
    for (name, cases) in suites {
        let mut suite = TestSuite::new(name);
        suite.add_test_cases(cases);
        document.add_test_suite(suite);
    }
    Ok(document.to_string()?)
}

fn problem(kind: NonSuccessKind, message: &str) -> TestCaseStatus {
    let mut status = TestCaseStatus::non_success(kind);
    status.set_message(message);
    status
}

fn known(reason: &str) -> TestCaseStatus {
    let mut status = TestCaseStatus::skipped();
    status.set_message(format!("known failure: {reason}"));
    status
}

/// JUnit has no warning and no doubt: the first passes with output, and the second is skipped.
fn requirement(result: &Finding) -> TestCase {
    let Finding { spec, section, level, verdict, message, summary, .. } = result;
    let details = format!(
        "{verdict}: {message}\n{spec} §{section}, {level}: {summary}\nframes: {}",
        text::list(&result.frames)
    );
    let mut status = match verdict {
        Verdict::Fail if let Some(reason) = &result.known => known(reason),
        Verdict::Fail => problem(NonSuccessKind::Failure, message),
        Verdict::Skip | Verdict::Inconclusive => TestCaseStatus::skipped(),
        Verdict::Pass | Verdict::Warn => TestCaseStatus::success(),
    };
    match verdict {
        Verdict::Fail => status.set_description(details.as_str()),
        _ => status.set_message(format!("{verdict}: {message}")),
    };
    let mut case = TestCase::new(result.id.as_str(), status);
    case.set_classname(format!("{spec} §{section}"));
    if *verdict == Verdict::Warn {
        case.set_system_out(details);
    }
    case
}
