//! Files that users write.

use super::{file_with, pick};
use crate::document::Document;
use crate::keys::Keyring;
use crate::scenario::{BUILT_IN, Scenario};
use include_dir::{Dir, File};

const UNITS: [&str; 10] = ["", "ns", "ms", "s", "h", "%", "bit", "Gbit", "..", "e300"];

/// A built-in scenario, and changes to its lines.
#[derive(Debug, arbitrary::Arbitrary)]
pub struct Rewrite {
    scenario: u8,
    changes: Vec<(u8, Change)>,
}

#[derive(Debug, arbitrary::Arbitrary)]
enum Change {
    Line(String),
    Value(String),
    Number(i64),
    Quantity { number: f64, unit: u8 },
    Borrow { scenario: u8, line: u8 },
    Remove,
}

/// It is read, or refused with a message.
pub fn scenario(Rewrite { scenario, changes }: Rewrite) {
    let files: Vec<&File<'_>> = BUILT_IN.dirs().flat_map(Dir::files).collect();
    let lines_of = |index: u8| -> Vec<String> {
        pick(&files, index).contents_utf8().unwrap_or_default().lines().map(str::to_owned).collect()
    };
    let mut lines = lines_of(scenario);
    for (index, change) in changes {
        let index = usize::from(index) % lines.len();
        let key = lines[index].split('=').next().unwrap_or_default();
        lines[index] = match change {
            Change::Line(line) => line,
            Change::Value(text) => format!("{key}= '{text}'"),
            Change::Number(number) => format!("{key}= {number}"),
            Change::Quantity { number, unit } => format!("{key}= '{number}{}'", pick(&UNITS, unit)),
            Change::Borrow { scenario, line } => {
                format!("{}\n{}", lines[index], pick(&lines_of(scenario), line))
            }
            Change::Remove => String::new(),
        };
    }
    let document = Document { name: "fuzzed.toml".to_owned(), text: lines.join("\n") };
    if let Err(mistake) = Scenario::parse(&document, None) {
        assert!(document.locate(mistake).to_string().contains("fuzzed.toml"));
    }
}

/// Any octets as a key file. One that is accepted has a key.
pub fn keys(octets: &[u8]) {
    let mut keys = Keyring::default();
    let outcome = keys.load(file_with(octets).path()).map_err(|error| error.to_string());
    assert_eq!(outcome.is_err(), keys.is_empty(), "{outcome:?}");
}
