//! Text from outside: reading it as editors save it, and making it safe to show.

use crate::limits;
use std::io::{self, Read};
use std::path::Path;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("{0}")]
    Io(io::Error),
    #[error("it is larger than {} MiB", limits::TEXT_FILE_OCTETS >> 20)]
    TooLarge,
    #[error("line {0} is not UTF-8; save the file as UTF-8, or as UTF-16 with a byte-order mark")]
    Encoding(usize),
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. Every kind of line end becomes `\n`.
pub fn read_file(path: &Path) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limits::TEXT_FILE_OCTETS + 1).read_to_end(&mut bytes))
        .map_err(TextError::Io)?;
    if bytes.len() as u64 > limits::TEXT_FILE_OCTETS {
        return Err(TextError::TooLarge);
    }
    decode(&bytes)
}

fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(TextError::Encoding(line_of(&text, offset))),
        None => Ok(text),
    }
}

/// The line, counted from 1, that holds an offset.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&octet| octet == b'\n').count()
}

/// A TOML string or number as text, so that a value's own parser can say what is wrong with it.
pub struct Scalar(pub String);

impl<'de> serde::Deserialize<'de> for Scalar {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        }))
    }
}

/// Lets a type that has `FromStr` be read from a TOML string or number.
macro_rules! deserialize_by_parsing {
    ($type:ty) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::text::Scalar::deserialize(deserializer)?
                    .0
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use deserialize_by_parsing;

/// Parses a TOML document. An error is one line, which starts with the line number.
pub fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, String> {
    toml::from_str(text).map_err(|error| {
        let place = error
            .span()
            .map_or(String::new(), |span| format!("line {}: ", line_of(text, span.start)));
        format!("{place}{}", printable(&error.message().trim().replace('\n', "; ")))
    })
}

/// Escapes whatever a terminal would obey instead of showing.
pub fn printable(text: &str) -> String {
    let escape = |c: char| match c {
        '\'' | '"' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(escape).collect()
}

/// "1 packet", "2 packets".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// "a, b, c".
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// A hint to append to an error about an unknown name; empty if no known name is close.
pub fn suggestion<T: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = T>) -> String {
    let scored = known.into_iter().map(|name| (strsim::sorensen_dice(typed, name.as_ref()), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score > 0.6 => format!("; did you mean {}?", name.as_ref()),
        _ => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_make_no_difference() {
        let utf16: Vec<u8> = "\u{feff}µ\r\nb".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [&utf16[..], "\u{feff}µ\r\nb".as_bytes(), "µ\rb".as_bytes()] {
            assert_eq!(decode(bytes).unwrap(), "µ\nb");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(matches!(decode(b"a\n10\xb5s"), Err(TextError::Encoding(2))));
    }

    #[test]
    fn escape_sequences_are_shown_not_obeyed() {
        assert_eq!(printable("é'\x1b[2J\n"), "é'\\u{1b}[2J\\n");
    }
}
