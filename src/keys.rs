//! Shared secrets and their names. A secret has no `Display`, and its `Debug` hides it, so it
//! cannot reach a report or a log; errors about a key file never quote the file.

use crate::text::{self, TextError};
use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use zeroize::Zeroizing;

/// The longest KeyID (RFC 4656 §3.1).
const ID_OCTETS: usize = 80;

#[derive(Clone)]
pub struct Key {
    pub id: String,
    secret: Rc<Zeroizing<Vec<u8>>>,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("id", &self.id).finish_non_exhaustive()
    }
}

#[derive(Debug, thiserror::Error, PartialEq)]
pub enum KeyError {
    #[error("a key id is 1 to {ID_OCTETS} octets long")]
    IdLength,
    #[error("the passphrase is empty")]
    Empty,
    #[error("the passphrase holds a line break, which RFC 5357 §3.1 forbids")]
    LineBreak,
    #[error("expected a key id, then the passphrase in hexadecimal, as pfstore writes them")]
    Syntax,
}

#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error("cannot read key file {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, TextError),
    #[error("key file {}, line {}: {}", .0.display(), .1, .2)]
    Line(PathBuf, usize, KeyError),
    #[error("key file {} holds no key", .0.display())]
    Empty(PathBuf),
}

impl Key {
    pub fn new(id: &str, passphrase: Vec<u8>) -> Result<Self, KeyError> {
        let secret = Rc::new(Zeroizing::new(passphrase));
        if !(1..=ID_OCTETS).contains(&id.len()) {
            Err(KeyError::IdLength)
        } else if secret.is_empty() {
            Err(KeyError::Empty)
        } else if secret.iter().any(|octet| b"\r\n".contains(octet)) && as_digest(&secret).is_none()
        {
            Err(KeyError::LineBreak)
        } else {
            Ok(Self { id: id.to_owned(), secret })
        }
    }

    /// The key that simulated endpoints use when given none. It is public, so that anyone can
    /// dissect a simulated capture.
    pub fn simulated() -> Self {
        Self { id: "simulated".to_owned(), secret: Rc::new(b"ippmspec simulator".to_vec().into()) }
    }

    /// The AES key of the protocols that use the MD5 of the passphrase.
    pub fn md5(&self) -> [u8; 16] {
        as_digest(&self.secret).unwrap_or_else(|| crate::crypto::md5(&self.secret))
    }

    pub fn secret(&self) -> &[u8] {
        &self.secret
    }
}

/// aespasswd writes a passphrase's MD5 in the form in which pfstore writes the passphrase. Sixteen
/// octets that are not text are taken for the first; one digest in a million is text.
fn as_digest(secret: &[u8]) -> Option<[u8; 16]> {
    let is_text = str::from_utf8(secret).is_ok_and(|text| !text.chars().any(char::is_control));
    secret.try_into().ok().filter(|_| !is_text)
}

/// Keys in the order given. One id may have several, as when captures come from several labs.
#[derive(Debug, Clone, Default)]
pub struct Keyring(Vec<Key>);

impl Keyring {
    pub fn add(&mut self, key: Key) {
        self.0.push(key);
    }

    /// Adds the keys of a file that pfstore or aespasswd wrote.
    pub fn load(&mut self, path: &Path) -> Result<(), KeyFileError> {
        let text = text::read_file(path).map_err(|e| KeyFileError::Unreadable(path.into(), e))?;
        let keys = parse_pfs(&Zeroizing::new(text))
            .map_err(|(line, error)| KeyFileError::Line(path.into(), line, error))?;
        if keys.is_empty() {
            return Err(KeyFileError::Empty(path.into()));
        }
        self.0.extend(keys);
        Ok(())
    }

    pub fn all(&self) -> &[Key] {
        &self.0
    }

    pub fn named<'a>(&'a self, id: &'a [u8]) -> impl Iterator<Item = &'a Key> {
        self.0.iter().filter(move |key| key.id.as_bytes() == id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<Key> for Keyring {
    fn from(key: Key) -> Self {
        Self(vec![key])
    }
}

fn parse_pfs(text: &str) -> Result<Vec<Key>, (usize, KeyError)> {
    let parse = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [id, digits] => Key::new(id, hex::decode(digits).map_err(|_| KeyError::Syntax)?),
        _ => Err(KeyError::Syntax),
    };
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(number, line)| parse(line).map_err(|error| (number, error)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_pfstore_writes() {
        let keys = parse_pfs("# lab\n\nlabuser\t73656372657421  \nother 4A4b\n").unwrap();
        assert_eq!((keys[0].id.as_str(), keys[0].secret()), ("labuser", &b"secret!"[..]));
        assert_eq!(keys[1].secret(), b"JK");
        assert_eq!(format!("{:?}", keys[1]), r#"Key { id: "other", .. }"#);
    }

    #[test]
    fn aespasswd_and_pfstore_files_give_the_same_md5_key() {
        let keys = parse_pfs(
            "a 88e4ddd2402d92d50e1879d6ecd9ffd4\na 636f727265637420686f7273652062617474657279",
        );
        let keys = keys.unwrap();
        assert_eq!((keys[0].md5(), keys[1].md5()[0]), (keys[1].md5(), 0x88));
    }

    #[test]
    fn bad_lines_are_named_by_number() {
        assert_eq!(parse_pfs("a 41\nb hunter2").unwrap_err(), (2, KeyError::Syntax));
        assert_eq!(parse_pfs("a 410a").unwrap_err(), (1, KeyError::LineBreak));
    }
}
