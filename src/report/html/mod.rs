//! A report as one HTML page that needs nothing else. The templates escape every text; only the
//! plots, which hold nothing of a peer's, go in as they are.

mod dossier;
mod evidence;
mod plot;
mod series;

pub use dossier::Dossier;

use super::{Expectation, Report, ScenarioRecord, sessions};
use crate::conformance::{Finding, Verdict};
use crate::metrics::Session;
use crate::text;
use askama::Template;
use evidence::Evidence;
use plot::Plot;
use std::collections::BTreeMap;

/// Sessions that a page lists.
const SESSIONS: usize = 40;

struct Blame<'a> {
    finding: &'a Finding,
    anchor: usize,
    evidence: Evidence,
    command: String,
}

struct Requirement<'a> {
    finding: &'a Finding,
    anchor: Option<usize>,
}

struct SessionView {
    title: String,
    figures: String,
    plots: Vec<Plot>,
}

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    report: &'a Report,
    /// A verdict's name, for its colour.
    class: &'static str,
    headline: String,
    parties: String,
    command: String,
    counts: Vec<(Verdict, usize)>,
    blames: Vec<Blame<'a>>,
    /// Each with whether it has failed, and what it has not met.
    scenarios: Vec<(&'a ScenarioRecord, bool, Vec<String>)>,
    specifications: Vec<(&'static str, Vec<Requirement<'a>>)>,
    sessions: Vec<SessionView>,
    unlisted_sessions: usize,
}

/// So that 3.10 comes after 3.9.
pub(super) fn section_order(section: &str) -> (Vec<u32>, String) {
    (
        section.split(['.', ',']).map_while(|part| part.trim().parse().ok()).collect(),
        section.to_owned(),
    )
}

/// `command` gives the command line that repeats the run, or one case of it.
pub fn render(report: &Report, command: &dyn Fn(Option<&str>) -> String) -> askama::Result<String> {
    let mut blamed: Vec<&Finding> =
        report.results.iter().filter(|result| result.verdict <= Verdict::Warn).collect();
    blamed.sort_by_key(|result| (result.known.is_some(), result.verdict));
    let blames: Vec<Blame<'_>> = (blamed.into_iter().enumerate())
        .map(|(anchor, finding)| {
            let evidence = report
                .dossier(&finding.scenario)
                .filter(|_| anchor < dossier::FINDINGS)
                .map(|dossier| Evidence::of(finding, dossier));
            Blame {
                finding,
                anchor,
                evidence: evidence.unwrap_or_default(),
                command: report.reproduction(finding, command),
            }
        })
        .collect();
    let mut specifications: BTreeMap<&'static str, Vec<Requirement<'_>>> = BTreeMap::new();
    for finding in &report.results {
        let anchor = (finding.verdict <= Verdict::Warn)
            .then(|| blames.iter().position(|blame| std::ptr::eq(blame.finding, finding)))
            .flatten();
        specifications.entry(finding.spec).or_default().push(Requirement { finding, anchor });
    }
    specifications
        .values_mut()
        .for_each(|all| all.sort_by_cached_key(|each| section_order(each.finding.section)));
    let mut parties: Vec<&str> =
        report.results.iter().map(|result| result.party.as_str()).collect();
    parties.sort_unstable();
    parties.dedup();
    let unmet = |scenario: &ScenarioRecord| {
        scenario.checks().filter(|each| !each.met).map(Expectation::describe).collect()
    };
    let (class, headline) = report.headline();
    let page = Page {
        report,
        class,
        headline,
        parties: text::list(parties.iter().take(8))
            + if parties.len() > 8 { " and others" } else { "" },
        command: command(None),
        counts: <Verdict as clap::ValueEnum>::value_variants()
            .iter()
            .map(|&verdict| (verdict, report.count(verdict)))
            .collect(),
        scenarios: report
            .scenarios
            .iter()
            .map(|each| (each, each.has_failed(report), unmet(each)))
            .collect(),
        specifications: specifications.into_iter().collect(),
        blames,
        sessions: report.session_views(),
        unlisted_sessions: report.sessions.len().saturating_sub(SESSIONS),
    };
    page.render()
}

impl Report {
    fn dossier(&self, scenario: &Option<String>) -> Option<&Dossier> {
        self.dossiers.iter().find(|dossier| dossier.scenario == *scenario)
    }

    fn headline(&self) -> (&'static str, String) {
        let failed = self.results.iter().filter(|result| result.fails()).count();
        let unmet =
            self.expectations().filter(|each| each.fails()).count() + self.unexpected_passes.len();
        match (failed, unmet, self.count(Verdict::Fail)) {
            (1.., ..) => ("fail", format!("Fail: {} broken", text::count(failed, "requirement"))),
            (_, 1.., _) => ("fail", format!("Fail: {} not met", text::count(unmet, "expectation"))),
            _ if self.incomplete.is_some() => ("inconclusive", "Incomplete".to_owned()),
            _ if self.load.is_some() => ("pass", "No threshold was missed".to_owned()),
            (.., known @ 1..) => {
                ("warn", format!("Nothing new: {}", text::count(known, "known failure")))
            }
            _ if self.count(Verdict::Warn) > 0 => (
                "warn",
                format!("Pass, with {}", text::count(self.count(Verdict::Warn), "warning")),
            ),
            _ if self.count(Verdict::Pass) == 0 && !self.results.is_empty() => {
                ("inconclusive", "Inconclusive".to_owned())
            }
            _ => ("pass", "Pass: no requirement was broken".to_owned()),
        }
    }

    fn reproduction(&self, finding: &Finding, command: &dyn Fn(Option<&str>) -> String) -> String {
        if let Some(scenario) =
            self.scenarios.iter().find(|each| Some(&each.name) == finding.scenario.as_ref())
        {
            return scenario.replay.clone();
        }
        let holds = |frames: Option<[u64; 2]>| {
            frames
                .zip(finding.frames.first())
                .is_some_and(|([first, last], frame)| (first..=last).contains(frame))
        };
        let mut cases = self.cases.iter().filter(|case| holds(case.frames));
        // Cases that ran side by side share their frames.
        command(
            cases
                .next()
                .filter(|_| cases.next().is_none() && self.sweep.is_none())
                .map(|case| case.id.as_str()),
        )
    }

    /// Those with plots come first.
    fn session_views(&self) -> Vec<SessionView> {
        let series =
            |session: &Session| self.dossier(&session.scenario)?.series.get(&session.frame);
        let mut listed: Vec<(usize, &Session)> = (1..).zip(&self.sessions).collect();
        listed.sort_by_key(|(_, session)| series(session).is_none() && session.capacity.is_none());
        let view = |(place, (number, session)): (usize, (usize, &Session))| {
            let plots = match &session.capacity {
                _ if place >= dossier::PLOTS => Vec::new(),
                Some(test) => plot::of_capacity(&test.figures),
                None => series(session).map(plot::of_series).unwrap_or_default(),
            };
            let scenario =
                session.scenario.as_ref().map_or(String::new(), |name| format!(" of “{name}”"));
            SessionView {
                title: format!("Session {number}{scenario}"),
                figures: plain(&sessions::render(session)),
                plots,
            }
        };
        let totals =
            self.totals.iter().filter(|total| total.connections > 1).take(dossier::PLOTS).map(
                |total| SessionView {
                    title: "All connections together".to_owned(),
                    figures: plain(&super::capacity::total(total)),
                    plots: plot::of_capacity(&total.figures),
                },
            );
        let searches = self.load.iter().flat_map(|load| &load.searches).map(|search| SessionView {
            title: search.figure(),
            figures: format!("{}\n{}", search.explanation(), search.table()),
            plots: plot::of_search(search),
        });
        searches
            .chain(totals)
            .chain(listed.into_iter().take(SESSIONS).enumerate().map(view))
            .collect()
    }
}

fn plain(styled: &str) -> String {
    anstream::adapter::strip_str(styled).to_string()
}
