//! A report for the terminal: what failed first, in 100 columns.

use super::{CaseOutcome, Report, capacity, scenarios, sessions};
use crate::conformance::{Finding, Listing, Verdict};
use crate::text;
use anstyle::{AnsiColor, Style};
use std::collections::BTreeMap;

pub const WIDTH: usize = 100;
pub const BOLD: Style = Style::new().bold();
const INDENT: &str = "    ";

pub fn style_of(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Fail => AnsiColor::Red.on_default().bold(),
        Verdict::Warn => AnsiColor::Yellow.on_default().bold(),
        Verdict::Inconclusive => AnsiColor::Cyan.on_default(),
        Verdict::Skip => Style::new().dimmed(),
        Verdict::Pass => AnsiColor::Green.on_default(),
    }
}

pub fn label(verdict: Verdict) -> String {
    let style = style_of(verdict);
    format!("{style}{}{style:#}", verdict.to_string().to_uppercase())
}

/// Wraps a paragraph, whose first line starts with `lead` and whose others line up under it.
pub fn paragraph(lead: &str, body: &str) -> String {
    let hanging = " ".repeat(textwrap::core::display_width(lead));
    let options = textwrap::Options::new(WIDTH).initial_indent(lead).subsequent_indent(&hanging);
    textwrap::fill(body, options.word_splitter(textwrap::WordSplitter::NoHyphenation)) + "\n"
}

/// `verbose` lists what passed or was skipped, and the sessions of suites and scenarios.
pub fn render(report: &Report, verbose: bool) -> String {
    let mut results: Vec<&Finding> = report.results.iter().collect();
    results.sort_by_key(|result| result.verdict);
    let of =
        |verdict: Verdict| results.iter().copied().filter(move |result| result.verdict == verdict);
    let (known, new): (Vec<&Finding>, Vec<&Finding>) =
        of(Verdict::Fail).chain(of(Verdict::Warn)).partition(|result| result.known.is_some());
    let mut blocks: Vec<String> = new.into_iter().map(finding).collect();
    blocks.extend(report.unexpected_passes.iter().map(|entry| {
        let lead = format!("{} ", label(Verdict::Fail));
        paragraph(
            &lead,
            &text::printable(&format!("{entry} passes now; take it out of the baseline")),
        )
    }));
    blocks.push(scenarios::render(report, verbose));
    blocks.extend(report.load.iter().flat_map(super::load::Load::render));
    if verbose {
        blocks.extend(known.into_iter().map(finding));
    } else if report.command != "run" {
        let line = |result: &Finding| {
            let reason = text::printable(result.known.as_deref().unwrap_or_default());
            paragraph("KNOWN ", &format!("{}: {reason}", result.id))
        };
        blocks.push(known.into_iter().map(line).collect());
    }
    if verbose || matches!(report.command, "dissect" | "measure") {
        blocks.extend(report.sessions.iter().map(sessions::render));
        blocks.extend(report.totals.iter().map(capacity::total));
    }
    if verbose || report.command != "run" {
        blocks.extend(grouped(of(Verdict::Inconclusive)));
    }
    if verbose || report.command == "check" {
        blocks.extend(grouped(of(Verdict::Skip)));
    }
    if verbose {
        blocks.push(
            of(Verdict::Pass)
                .map(|result| {
                    paragraph(
                        &format!("{} ", label(Verdict::Pass)),
                        &format!("{} ({})", result.id, party(result)),
                    )
                })
                .collect(),
        );
    }
    let unfinished = report
        .cases
        .iter()
        .filter(|case| case.outcome == CaseOutcome::Unfinished && case.frames.is_some());
    let unfinished = unfinished.map(|case| {
        format!(
            "{} ({}) did not finish: {}",
            case.id,
            text::list(&case.modes),
            case.message.as_deref().unwrap_or_default()
        )
    });
    blocks.push(
        unfinished
            .chain(report.notices.iter().cloned())
            .map(|notice| paragraph("Note: ", &text::printable(&notice)))
            .collect(),
    );
    blocks.push(summary(report));
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n")
}

fn party(result: &Finding) -> String {
    result.scenario.as_ref().map_or(result.party.clone(), |scenario| {
        format!("{} in \"{}\"", result.party, text::printable(scenario))
    })
}

fn frames(result: &Finding) -> String {
    let times = if result.occurrences > 1 {
        format!(" ({} times)", result.occurrences)
    } else {
        String::new()
    };
    format!("{}{times}", text::list(&result.frames))
}

fn finding(result: &Finding) -> String {
    let Finding { id, spec, section, level, .. } = result;
    let mut block =
        format!("{} {BOLD}{id}{BOLD:#}  {spec} §{section}, {level}\n", label(result.verdict));
    block += &paragraph("    rule:   ", result.summary);
    block += &paragraph("    party:  ", &party(result));
    block += &paragraph("    seen:   ", &text::printable(&result.message));
    if let Some(reason) = &result.known {
        block += &paragraph("    known:  ", &text::printable(reason));
    }
    block + &paragraph("    frames: ", &frames(result))
}

/// A finding in a capture that is still being made.
pub fn early(result: &Finding) -> String {
    let place = result.frames.last().map_or(String::new(), |frame| format!("frame {frame}: "));
    paragraph(
        &format!("{} ", label(result.verdict)),
        &format!("{place}{} ({}): {}", result.id, result.party, text::printable(&result.message)),
    )
}

/// One block for each message, since one cause often leaves many requirements open.
fn grouped<'a>(results: impl Iterator<Item = &'a Finding>) -> Vec<String> {
    let mut groups: BTreeMap<(String, &str), Vec<&Finding>> = BTreeMap::new();
    results.for_each(|result| {
        groups.entry((party(result), &result.message)).or_default().push(result)
    });
    let block = |((party, message), group): ((String, &str), Vec<&Finding>)| {
        let place = if group[0].frames.is_empty() {
            String::new()
        } else {
            format!(" (frames {})", text::list(&group[0].frames))
        };
        let lead = format!("{} ", label(group[0].verdict));
        paragraph(&lead, &text::list(group.iter().map(|result| &result.id)))
            + &paragraph(INDENT, &text::printable(&format!("{party}: {message}{place}")))
    };
    groups.into_iter().map(block).collect()
}

fn summary(report: &Report) -> String {
    let words = [
        (Verdict::Fail, "failed"),
        (Verdict::Warn, "warned"),
        (Verdict::Inconclusive, "inconclusive"),
        (Verdict::Skip, "skipped"),
        (Verdict::Pass, "passed"),
    ];
    let counts = words.map(|(verdict, word)| {
        let (count, style) = (report.count(verdict), style_of(verdict));
        let known =
            report.results.iter().filter(|each| each.verdict == verdict && each.known.is_some());
        match (count, known.count()) {
            (0, _) => format!("0 {word}"),
            (_, 0) => format!("{style}{count} {word}{style:#}"),
            (_, known) => format!("{count} {word} ({known} known)"),
        }
    });
    let mut lines = if report.load.is_none() {
        format!("Requirements: {}\n", text::list(counts))
    } else {
        String::new()
    };
    if !report.scenarios.is_empty() {
        let all = report.expectations().count();
        let unmet = report.expectations().filter(|expectation| !expectation.met).count();
        lines += &format!(
            "Expectations: {unmet} failed, {} met, in {}\n",
            all - unmet,
            text::count(report.scenarios.len(), "scenario")
        );
    }
    lines
        + &report
            .incomplete
            .as_ref()
            .map_or(String::new(), |why| paragraph("Incomplete: ", &text::printable(why)))
}

pub fn listing(listing: &Listing) -> String {
    let Listing { frame, source, destination, message, fields, .. } = listing;
    let fields: String = fields
        .iter()
        .map(|(name, value)| paragraph(&format!("{INDENT}{name:<26}"), &text::printable(value)))
        .collect();
    format!("{BOLD}Frame {frame}: {message}{BOLD:#}, {source} > {destination}\n{fields}\n")
}
