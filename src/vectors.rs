//! The files of vectors/, which docs/commands.md describes.

use crate::conformance::{Vector, Verdict};
use crate::document::{At, Document, Mistake};
use crate::{registry, text};
use include_dir::{Dir, include_dir};
use std::collections::BTreeMap;

pub static BUILT_IN: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/vectors");

const VERSION: u32 = 1;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: u32,
    source: String,
    vector: Vec<Entry>,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    kind: String,
    #[serde(default)]
    slow: bool,
    given: BTreeMap<String, Value>,
    expect: BTreeMap<String, Value>,
}

#[derive(serde::Deserialize)]
#[serde(
    untagged,
    expecting = "a number, hexadecimal digits, { text = .. } or { hex = .., repeat = .. }"
)]
enum Value {
    Number(u32),
    Hex(String),
    Text { text: String },
    Repeated { hex: String, repeat: u8 },
}

#[derive(serde::Serialize)]
pub struct Checked {
    pub source: String,
    pub name: String,
    pub verdict: Verdict,
    pub message: Option<String>,
}

pub fn check(document: &Document, slow: bool) -> Result<Vec<Checked>, Mistake> {
    let file: File = document.parse_version(VERSION)?;
    let check = |entry: Entry| {
        let mut kinds = registry::PROTOCOLS.iter().flat_map(|protocol| protocol.vectors);
        let kind = kinds
            .find(|kind| kind.name == entry.kind)
            .ok_or(format!("there is no kind of vector `{}`", text::printable(&entry.kind)))?;
        let (given, expected) = (octets(entry.given)?, octets(entry.expect)?);
        if expected.0.is_empty() {
            return Err(format!("the vector `{}` expects nothing", text::printable(&entry.name)));
        }
        let (verdict, message) = match entry.slow && !slow {
            true => (Verdict::Skip, Some("it takes seconds; add --slow".to_owned())),
            false => match (kind.compute)(&given).and_then(|actual| compare(&expected, &actual)) {
                Ok(()) => (Verdict::Pass, None),
                Err(difference) => (Verdict::Fail, Some(difference)),
            },
        };
        Ok(Checked { source: file.source.clone(), name: entry.name, verdict, message })
    };
    let entries = file.vector.into_iter().enumerate();
    entries.map(|(index, entry)| check(entry).at(&format!("vector.{index}"))).collect()
}

fn compare(expected: &Vector, actual: &Vector) -> Result<(), String> {
    expected.0.iter().try_for_each(|(name, wanted)| match actual.bytes(name)? {
        found if found == wanted => Ok(()),
        found => Err(format!("{name} is {}, not {}", hex::encode(found), hex::encode(wanted))),
    })
}

fn octets(values: BTreeMap<String, Value>) -> Result<Vector, String> {
    let convert = |(name, value): (String, Value)| {
        let unhex = |digits: &str| {
            hex::decode(digits.split_whitespace().collect::<String>())
                .map_err(|_| format!("`{}` is not hexadecimal", text::printable(&name)))
        };
        let bytes = match value {
            Value::Number(number) => number.to_be_bytes().to_vec(),
            Value::Hex(digits) => unhex(&digits)?,
            Value::Text { text } => text.into_bytes(),
            Value::Repeated { hex, repeat } => unhex(&hex)?.repeat(repeat.into()),
        };
        Ok((name, bytes))
    };
    values.into_iter().map(convert).collect::<Result<_, String>>().map(Vector)
}
