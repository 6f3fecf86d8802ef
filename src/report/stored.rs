//! A JSON report, read back.

use super::SCHEMA;
use crate::conformance::Verdict;
use crate::{limits, text};
use anyhow::{Context, Result, bail};
use std::collections::BTreeMap;
use std::path::Path;

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct Line {
    pub id: String,
    #[serde(default)]
    pub spec: String,
    #[serde(default)]
    pub section: String,
    #[serde(default)]
    pub summary: String,
    pub verdict: Verdict,
    #[serde(default)]
    pub message: String,
    pub scenario: Option<String>,
}

#[derive(serde::Deserialize)]
struct Scenario {
    name: String,
    expectations: Vec<Expectation>,
}

#[derive(serde::Deserialize)]
struct Expectation {
    key: String,
    expected: String,
    actual: String,
    met: bool,
}

#[derive(serde::Deserialize)]
struct File {
    results: Vec<Line>,
    #[serde(default)]
    scenarios: Vec<Scenario>,
    incomplete: Option<String>,
}

/// A scenario's name, if any, and the id of a requirement or expectation.
pub type Subject = (Option<String>, String);

pub struct Stored {
    pub name: String,
    /// The worst that any party got, since two runs need not have the same addresses.
    pub lines: BTreeMap<Subject, Line>,
    pub incomplete: Option<String>,
}

impl Stored {
    pub fn read(path: &Path) -> Result<Self> {
        let context = || format!("cannot read {}", path.display());
        let text = text::read_up_to(path, limits::REPORT_FILE_OCTETS).with_context(context)?;
        Self::parse(path.display().to_string(), &text).with_context(context)
    }

    fn parse(name: String, text: &str) -> Result<Self> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            schema: u32,
        }
        const NO_REPORT: &str = "it is not a report that `--format json` has written";
        let Versioned { schema } = serde_json::from_str(text).context(NO_REPORT)?;
        if schema != SCHEMA {
            bail!("it has schema {schema}, and this release reads schema {SCHEMA}");
        }
        let File { mut results, scenarios, incomplete } =
            serde_json::from_str(text).context(NO_REPORT)?;
        for Scenario { name, expectations } in scenarios {
            results.extend(expectations.into_iter().map(|each| Line {
                id: format!("expect.{}", each.key),
                spec: "Scenarios".to_owned(),
                section: String::new(),
                summary: format!("Expects {}.", each.expected),
                verdict: if each.met { Verdict::Pass } else { Verdict::Fail },
                message: format!("expected {}, and it is {}", each.expected, each.actual),
                scenario: Some(name.clone()),
            }));
        }
        // The worst comes last, and stays. A pass says more than a skip.
        results
            .sort_by_key(|line| (line.verdict != Verdict::Skip, std::cmp::Reverse(line.verdict)));
        let lines =
            results.into_iter().map(|line| ((line.scenario.clone(), line.id.clone()), line));
        Ok(Self { name, lines: lines.collect(), incomplete })
    }
}
