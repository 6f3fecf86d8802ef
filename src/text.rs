//! Text from outside: reading it as editors save it, and making it safe to show.

use crate::limits;
use std::io::{self, Read};
use std::path::Path;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("{0}")]
    Io(io::Error),
    #[error("it is larger than {} MiB", .0 >> 20)]
    TooLarge(u64),
    #[error("line {0} is not UTF-8; save the file as UTF-8, or as UTF-16 with a byte-order mark")]
    Encoding(usize),
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. Every kind of line end becomes `\n`.
pub fn read_file(path: &Path) -> Result<String, TextError> {
    read_up_to(path, limits::TEXT_FILE_OCTETS)
}

pub fn read_up_to(path: &Path, most_octets: u64) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(most_octets + 1).read_to_end(&mut bytes))
        .map_err(TextError::Io)?;
    if bytes.len() as u64 > most_octets {
        return Err(TextError::TooLarge(most_octets));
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

/// Splits "12.5 ms" into its digits and the rest.
pub fn number_and_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    (&text[..digits], text[digits..].trim_start())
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
    let typed: String = typed.to_lowercase().chars().take(100).collect();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        strsim::sorensen_dice(&typed, &name)
            .max(strsim::normalized_damerau_levenshtein(&typed, &name))
    };
    let scored = known.into_iter().map(|name| (likeness(name.as_ref()), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score > 0.6 => format!("; did you mean {}?", name.as_ref()),
        _ => String::new(),
    }
}

/// The same, or else all the known names.
pub fn suggestion_or_list<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> String {
    let mut names: Vec<&str> = Vec::new();
    known.for_each(|name| names.extend((!names.contains(&name)).then_some(name)));
    match suggestion(typed, &names) {
        hint if hint.is_empty() => format!("; it has {}", list(names)),
        hint => hint,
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
