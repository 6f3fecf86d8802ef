//! What `load` has found, and its text.

use super::Expectation;
use super::text::{BOLD, label, paragraph};
use crate::conformance::Verdict;
use crate::metrics::Summary;
use crate::text;
use crate::time::Span;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Quantity {
    /// The highest packet rate within the loss limit
    #[value(alias = "rate")]
    PacketRate,
    /// UDPSTP: the capacity over several connections
    Capacity,
    /// The sessions, or UDPSTP tests, that run at once
    Sessions,
    /// The set-ups a second
    #[value(alias = "setups", alias = "setup-rate")]
    SetUpRate,
}

impl Quantity {
    pub fn unit(self) -> &'static str {
        match self {
            Self::PacketRate => "packets a second",
            Self::Capacity => "Mbit/s",
            Self::Sessions => "sessions at once",
            Self::SetUpRate => "set-ups a second",
        }
    }
}

/// What kept a search from going higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Limit {
    /// Or the path to it.
    Peer,
    Harness,
    Ceiling,
    Time,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Step {
    /// For a capacity, the number of connections.
    pub offered: u64,
    pub achieved: f64,
    pub held: bool,
    pub sent: u64,
    pub lost: u64,
    pub delay_us: Option<Summary>,
    pub own_drops: u64,
    /// The most by which we were behind our own schedule.
    pub slip_us: f64,
    /// This host, and not the server, may be what limited it.
    #[serde(rename = "harness_limited")]
    pub is_ours: bool,
    pub reason: Option<String>,
}

#[derive(Debug, serde::Serialize)]
pub struct Search {
    pub quantity: Quantity,
    /// At the IP layer.
    pub packet_octets: Option<usize>,
    pub value: f64,
    pub unit: &'static str,
    #[serde(rename = "lower_bound")]
    pub is_lower_bound: bool,
    pub limited_by: Limit,
    pub reason: Option<String>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Load {
    pub searches: Vec<Search>,
    pub thresholds: Vec<Expectation>,
}

impl Search {
    pub fn new(
        quantity: Quantity,
        value: f64,
        limited_by: Limit,
        reason: Option<String>,
        steps: Vec<Step>,
    ) -> Self {
        let (unit, is_lower_bound) = (quantity.unit(), limited_by != Limit::Peer);
        Self {
            quantity,
            packet_octets: None,
            value,
            unit,
            is_lower_bound,
            limited_by,
            reason,
            steps,
        }
    }

    pub fn figure(&self) -> String {
        let (bound, value) = (
            if self.is_lower_bound { "at least " } else { "" },
            (self.value * 100.0).round() / 100.0,
        );
        let size = self.packet_octets.map_or(String::new(), |octets| {
            format!(" of {octets} octets ({:.1} Mbit/s)", self.value * octets as f64 * 8e-6)
        });
        format!("{bound}{value} {}{size}", self.unit)
    }

    pub fn explanation(&self) -> String {
        let reason =
            self.reason.as_ref().map_or(String::new(), |why| format!(": {}", text::printable(why)));
        match self.limited_by {
            Limit::Peer => format!("Limited by the server or the path{reason}"),
            Limit::Harness => format!("We were the bottleneck{reason}"),
            Limit::Ceiling => "It held the ceiling; raise that to go on".to_owned(),
            Limit::Time => "The time limit came first".to_owned(),
        }
    }

    pub fn table(&self) -> String {
        let row = |cells: [String; 8]| {
            let [offered, achieved, lost, median, p90, p99, slip, outcome] = cells;
            format!(
                "    {offered:>11} {achieved:>10} {lost:>9} {median:>12} {p90:>12} {p99:>12} {slip:>11}  {outcome}\n"
            )
        };
        let first = if self.quantity == Quantity::Capacity { "connections" } else { "offered" };
        let mut table =
            row([first, "achieved", "lost", "median delay", "90%", "99%", "our slip", ""]
                .map(str::to_owned))
            .trim_end()
            .to_owned()
                + "\n";
        for step in &self.steps {
            let delay = |pick: fn(Summary) -> f64| {
                step.delay_us
                    .map_or("-".to_owned(), |all| Span::from_micros_f64(pick(all)).to_string())
            };
            let outcome = if step.held {
                "held"
            } else if step.is_ours {
                "our limit"
            } else {
                "not held"
            };
            table += &row([
                step.offered.to_string(),
                format!("{:.0}", step.achieved),
                step.lost.to_string(),
                delay(|all| all.median),
                delay(|all| all.p90),
                delay(|all| all.p99),
                Span::from_micros_f64(step.slip_us).to_string(),
                outcome.to_owned(),
            ]);
        }
        table
    }
}

impl Load {
    pub fn render(&self) -> Vec<String> {
        let threshold = |each: &Expectation| {
            paragraph(
                &format!("{} ", label(if each.met { Verdict::Pass } else { Verdict::Fail })),
                &each.describe(),
            )
        };
        let search = |each: &Search| {
            format!(
                "{BOLD}{}{BOLD:#}\n{}{}",
                each.figure(),
                paragraph("    ", &each.explanation()),
                each.table()
            )
        };
        std::iter::once(self.thresholds.iter().map(threshold).collect())
            .chain(self.searches.iter().map(search))
            .collect()
    }
}
