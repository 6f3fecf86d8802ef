//! Several reports side by side.

use super::html::section_order;
use super::stored::{Line, Stored, Subject};
use super::text::{BOLD, paragraph, style_of};
use crate::conformance::Verdict;
use crate::text;
use std::collections::{BTreeMap, BTreeSet};

pub struct Column<'a> {
    name: &'a str,
    counts: BTreeMap<Verdict, usize>,
    incomplete: Option<&'a str>,
}

pub struct Row<'a> {
    line: &'a Line,
    cells: Vec<Option<&'a Line>>,
}

impl Row<'_> {
    fn is_blamed(&self) -> bool {
        self.cells.iter().flatten().any(|line| line.verdict <= Verdict::Warn)
    }
}

#[derive(askama::Template)]
#[template(path = "matrix.html")]
pub struct Matrix<'a> {
    columns: Vec<Column<'a>>,
    specifications: BTreeMap<&'a str, Vec<Row<'a>>>,
}

impl<'a> Matrix<'a> {
    pub fn new(reports: &'a [Stored]) -> Self {
        let column = |report: &'a Stored| {
            let mut counts = BTreeMap::new();
            report.lines.values().for_each(|line| *counts.entry(line.verdict).or_default() += 1);
            Column { name: &report.name, counts, incomplete: report.incomplete.as_deref() }
        };
        let subjects: BTreeSet<&Subject> =
            reports.iter().flat_map(|report| report.lines.keys()).collect();
        let mut specifications: BTreeMap<&str, Vec<Row<'_>>> = BTreeMap::new();
        for subject in subjects {
            let cells: Vec<Option<&Line>> =
                reports.iter().map(|report| report.lines.get(subject)).collect();
            if let Some(&line) = cells.iter().flatten().next() {
                specifications.entry(&line.spec).or_default().push(Row { line, cells });
            }
        }
        specifications
            .values_mut()
            .for_each(|rows| rows.sort_by_cached_key(|row| section_order(&row.line.section)));
        Self { columns: reports.iter().map(column).collect(), specifications }
    }

    /// Only what some implementation has broken.
    pub fn text(&self) -> String {
        let mut lines = String::new();
        for (number, Column { name, counts, .. }) in (1..).zip(&self.columns) {
            let counts =
                text::list(counts.iter().map(|(verdict, count)| format!("{count} {verdict}")));
            lines += &paragraph(
                &format!("{number:>2}: "),
                &format!("{}: {counts}", text::printable(name)),
            );
        }
        let heads: String = (1..=self.columns.len()).map(|number| format!("{number:<5}")).collect();
        lines += &format!("\n{BOLD}{}{BOLD:#}\n", heads.trim_end());
        for row in self.specifications.values().flatten().filter(|row| row.is_blamed()) {
            let cell = |cell: &Option<&Line>| match cell
                .map(|line| (line.verdict, style_of(line.verdict)))
            {
                None => "-    ".to_owned(),
                Some((Verdict::Inconclusive, style)) => format!("{style}?{style:#}    "),
                Some((verdict, style)) => format!("{style}{verdict}{style:#} "),
            };
            lines += &paragraph(
                &row.cells.iter().map(cell).collect::<String>(),
                &text::printable(&row.line.id),
            );
        }
        lines
    }
}
