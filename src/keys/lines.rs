//! The key files of other programs, which have one key on each line.

use super::{Key, KeyError};

/// The id given to a key that a file holds without one.
const NAMELESS: &str = "default";

/// An error comes with its line number.
pub fn parse(text: &str) -> Result<Vec<Key>, (usize, KeyError)> {
    (1..)
        .zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()))
        .filter(|(_, line)| !line.is_empty())
        .map(|(number, line)| parse_line(line).map_err(|error| (number, error)))
        .collect()
}

fn parse_line(line: &str) -> Result<Key, KeyError> {
    let is_separator = |c: char| c == ',' || c.is_whitespace();
    let words: Vec<&str> = line.split(is_separator).filter(|word| !word.is_empty()).collect();
    let octets = words.last().and_then(|digits| hex::decode(digits).ok());
    match (&words[..], octets) {
        // pfstore and aespasswd.
        ([id, _], Some(octets)) if !line.contains(',') => Key::new(id, octets),
        // OB-UDPST.
        ([id, text], _) => match id.parse::<u8>() {
            Ok(number) => Key::new(&number.to_string(), text.as_bytes().to_vec()),
            Err(_) if line.contains(',') => Err(KeyError::Number),
            Err(_) => Err(KeyError::Syntax),
        },
        // stamp-suite.
        ([_], Some(octets)) if octets.len() >= 16 => Key::binary(NAMELESS, octets),
        _ => Err(KeyError::Syntax),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_pfstore_writes() {
        let keys = parse("# lab\n\nlabuser\t73656372657421  \nother 4A4b\n").unwrap();
        assert_eq!((keys[0].id.as_str(), keys[0].secret()), ("labuser", &b"secret!"[..]));
        assert_eq!(keys[1].secret(), b"JK");
        assert_eq!(format!("{:?}", keys[1]), r#"Key { id: "other", .. }"#);
    }

    #[test]
    fn reads_the_file_of_ob_udpst_whose_keys_are_text_even_if_they_look_like_hex() {
        let keys = parse("0,first\t# legacy\n 07 , abcd\n9 other\n").unwrap();
        let found: Vec<_> = keys.iter().map(|key| (key.number(), key.secret())).collect();
        assert_eq!(found, [(Some(0), &b"first"[..]), (Some(7), b"abcd"), (Some(9), b"other")]);
    }

    #[test]
    fn aespasswd_and_pfstore_files_give_the_same_md5_key() {
        let keys = parse(
            "a 88e4ddd2402d92d50e1879d6ecd9ffd4\na 636f727265637420686f7273652062617474657279",
        );
        let keys = keys.unwrap();
        assert_eq!((keys[0].md5(), keys[1].md5()[0]), (keys[1].md5(), 0x88));
    }

    #[test]
    fn bad_lines_are_named_by_number() {
        assert_eq!(parse("a 41\nb hunter2").unwrap_err(), (2, KeyError::Syntax));
        assert_eq!(parse("a 410a").unwrap_err(), (1, KeyError::LineBreak));
        assert_eq!(parse("\n256,key").unwrap_err(), (2, KeyError::Number));
    }
}
