//! What a report holds about each scenario, and its text.

use super::Report;
use super::text::{label, paragraph};
use crate::conformance::Verdict;
use crate::text;
use std::net::SocketAddr;

const INDENT: &str = "     ";
/// Of the failing seeds, in text.
const SEEDS_SHOWN: usize = 10;

#[derive(Debug, Default, serde::Serialize)]
pub struct ScenarioRecord {
    pub name: String,
    pub seed: u64,
    /// Those of its steps, and then those of its `[expect]` table.
    pub expectations: Vec<Expectation>,
    /// Of a simulated run.
    pub truth: Option<TruthRecord>,
    /// The command that repeats this run.
    pub replay: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sweep: Option<Sweep>,
    /// A smaller scenario file that fails in the same way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shrunk: Option<String>,
}

#[derive(Debug, serde::Serialize)]
pub struct Expectation {
    pub key: String,
    pub expected: String,
    pub actual: String,
    pub met: bool,
    /// A baseline's reason why it is not met.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub known: Option<String>,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct TruthRecord {
    pub flows: Vec<FlowRecord>,
    pub comparisons: Vec<Expectation>,
    /// Why there are none.
    pub not_compared: Option<&'static str>,
}

/// What the path did to the test packets from one socket to another.
#[derive(Debug, serde::Serialize)]
pub struct FlowRecord {
    pub sender: SocketAddr,
    pub receiver: SocketAddr,
    pub sent: u64,
    pub lost: u64,
    pub duplicates: u64,
    pub reordered: u64,
    pub corrupted: u64,
    pub min_delay_us: Option<f64>,
    pub max_delay_us: Option<f64>,
}

/// Many seeds were run. The report is that of the first one that failed, or else of the first.
#[derive(Debug, serde::Serialize)]
pub struct Sweep {
    pub first_seed: u64,
    pub seeds: u64,
    pub failed_seeds: Vec<u64>,
    /// The command that repeats the run which is reported.
    pub replay: String,
}

impl Expectation {
    pub fn new(key: String, expected: String, actual: String, met: bool) -> Self {
        Self { key, expected, actual, met, known: None }
    }

    pub fn fails(&self) -> bool {
        !self.met && self.known.is_none()
    }

    pub fn describe(&self) -> String {
        let Self { key, expected, actual, .. } = self;
        let known =
            self.known.as_ref().map_or(String::new(), |reason| format!(" (known: {reason})"));
        match key.split('.').next() {
            Some("step") => format!("{key}: expected {expected}; got {actual}{known}"),
            Some("truth") => {
                format!("{key}: the path gave {expected}, and {actual} was measured{known}")
            }
            _ => format!("{key}: expected {expected}, and it is {actual}{known}"),
        }
    }
}

impl ScenarioRecord {
    pub fn checks(&self) -> impl Iterator<Item = &Expectation> {
        self.expectations.iter().chain(self.truth.iter().flat_map(|truth| &truth.comparisons))
    }

    pub fn has_failed(&self, report: &Report) -> bool {
        let mut own =
            report.results.iter().filter(|each| each.scenario.as_ref() == Some(&self.name));
        self.checks().any(Expectation::fails) || own.any(|result| result.fails())
    }
}

impl Sweep {
    pub fn describe(&self) -> String {
        let (seeds, failed) = (text::count(self.seeds, "seed"), &self.failed_seeds);
        let more = if failed.len() > SEEDS_SHOWN { ", ..." } else { "" };
        match failed.len() {
            0 => format!("none of {seeds} failed"),
            count => format!(
                "{count} of {seeds} failed: {}{more}",
                text::list(failed.iter().take(SEEDS_SHOWN))
            ),
        }
    }
}

/// Wrapped with backslashes, and never within quotes, so that it can be pasted.
fn replay(command: &str) -> String {
    let (mut lines, mut column) = (format!("{INDENT}replay:"), INDENT.len() + 7);
    for word in shlex::split(command).unwrap_or_default() {
        let word = text::printable(&shlex::try_quote(&word).unwrap_or_default());
        if column + word.chars().count() + 3 > super::text::WIDTH {
            (lines, column) = (format!("{lines} \\\n{INDENT}   "), INDENT.len() + 3);
        }
        (lines, column) = (format!("{lines} {word}"), column + 1 + word.chars().count());
    }
    lines + "\n"
}

pub fn render(report: &Report, verbose: bool) -> String {
    let mut scenarios: Vec<(bool, &ScenarioRecord)> =
        report.scenarios.iter().map(|each| (each.has_failed(report), each)).collect();
    scenarios.sort_by_key(|(has_failed, _)| !has_failed);
    let mut block = String::new();
    for (has_failed, scenario) in scenarios {
        let verdict = if has_failed { Verdict::Fail } else { Verdict::Pass };
        block += &paragraph(&format!("{} ", label(verdict)), &text::printable(&scenario.name));
        let shown = scenario
            .checks()
            .filter(|each| verbose || !each.met)
            .map(|each| format!("{}{}", if each.met { "met: " } else { "" }, each.describe()));
        for line in shown.chain(scenario.sweep.iter().map(Sweep::describe)) {
            block += &paragraph(INDENT, &text::printable(&line));
        }
        block.extend(has_failed.then(|| replay(&scenario.replay)));
        if let Some(file) = &scenario.shrunk {
            block += &paragraph(INDENT, "this smaller scenario fails in the same way:");
            block.extend(file.lines().map(|line| {
                format!("{INDENT}    {}", text::printable(line)).trim_end().to_owned() + "\n"
            }));
        }
    }
    if let Some(sweep) = &report.sweep {
        block += &paragraph("Seeds: ", &sweep.describe());
        block.extend((!sweep.failed_seeds.is_empty()).then(|| replay(&sweep.replay)));
    }
    block
}
