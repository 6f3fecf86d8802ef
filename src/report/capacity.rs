//! A capacity test's figures as text, in the tabular form of RFC 9097 §9.

use super::sessions::line;
use super::text::BOLD;
use crate::metrics::{CapacityFigures, CapacityTest, Spread, SubInterval, Total};

/// Longer tables are cut in the middle; the JSON has every row.
const ROWS: usize = 120;

pub fn test(test: &CapacityTest) -> String {
    let place = test.connection.zip(test.connections).filter(|&(_, count)| count > 1);
    let place = place
        .map(|(index, count)| line("connection", &format!("{} of {count}", u16::from(index) + 1)));
    let search = test.algorithm.map(|name| match name {
        "fixed" => line("rate", "fixed"),
        name => line("search", &format!("algorithm {name}")),
    });
    place.unwrap_or_default() + &search.unwrap_or_default() + &figures(&test.figures)
}

/// Nothing for a test of one connection, whose session says it all.
pub fn total(total: &Total) -> String {
    let Total { protocol, test_id, connections, .. } = total;
    match connections {
        0 | 1 => String::new(),
        _ => {
            format!(
                "{BOLD}{} test{BOLD:#} {test_id}, the sum of {connections} connections\n",
                protocol.to_uppercase()
            ) + &figures(&total.figures)
        }
    }
}

fn figures(figures: &CapacityFigures) -> String {
    let rows = &figures.sub_intervals;
    let Some(best) = rows.iter().find(|row| Some(row.number) == figures.max_sub_interval) else {
        return String::new();
    };
    let mut table = columns(
        [
            "sub-interval",
            "Mbit/s (IP)",
            "lost",
            "reordered",
            "duplicates",
            "one-way var. ms",
            "RTT var. ms",
        ]
        .map(str::to_owned),
    );
    for (index, sub_interval) in rows.iter().enumerate() {
        if index < ROWS / 2 || index + ROWS / 2 >= rows.len() {
            table += &row(sub_interval);
        } else if index == ROWS / 2 {
            table += "    ...\n";
        }
    }
    let maximum = format!(
        "{BOLD}{:.2} Mbit/s{BOLD:#} at the IP layer, in sub-interval {} ({:.3} s, loss ratio {:.4})",
        best.ip_mbps,
        best.number,
        best.duration_us / 1e6,
        best.loss_ratio.unwrap_or(0.0)
    );
    table
        + &line("maximum", &maximum)
        + &line("mean", &format!("{:.2} Mbit/s", figures.mean_ip_mbps.unwrap_or(0.0)))
}

fn row(row: &SubInterval) -> String {
    let spread = |spread: Option<Spread>| match spread {
        Some(Spread { min, mean: Some(mean), max }) => {
            format!("{:.0}/{:.0}/{:.0}", min / 1e3, mean / 1e3, max / 1e3)
        }
        Some(Spread { min, mean: None, max }) => format!("{:.0} to {:.0}", min / 1e3, max / 1e3),
        None => "-".to_owned(),
    };
    columns([
        row.number.to_string(),
        format!("{:.2}", row.ip_mbps),
        row.lost.to_string(),
        row.reordered.to_string(),
        row.duplicates.to_string(),
        spread(row.delay_variation_us),
        spread(row.rtt_variation_us),
    ])
}

fn columns([number, rate, lost, reordered, duplicates, one_way, rtt]: [String; 7]) -> String {
    format!(
        "    {number:>12} {rate:>12} {lost:>9} {reordered:>10} {duplicates:>11} {one_way:>16} {rtt:>12}\n"
    )
}
