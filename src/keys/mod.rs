//! Shared secrets and their names. A secret has no `Display`, and its `Debug` hides it, so it
//! cannot reach a report or a log; errors about a key file never quote the file.

mod lines;
mod table;

use crate::text::{self, TextError};
use crate::time::{Span, WallTime};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use zeroize::Zeroizing;

/// The longest KeyID (RFC 4656 §3.1).
const ID_OCTETS: usize = 80;

const SIMULATED_ID: &str = "simulated";

/// When a key may be used. The end is a whole second, all of which counts.
#[derive(Debug, Clone, Copy)]
pub struct Lifetime {
    start: WallTime,
    end: WallTime,
}

impl Lifetime {
    const ALWAYS: Self = Self { start: WallTime(i64::MIN), end: WallTime(i64::MAX) };
    const NEVER: Self = Self { start: WallTime(i64::MAX), end: WallTime(i64::MIN) };

    pub fn holds(self, time: WallTime) -> bool {
        self.start <= time && time < self.end + Span::secs(1)
    }
}

#[derive(Clone)]
pub struct Key {
    pub id: String,
    pub send: Lifetime,
    pub accept: Lifetime,
    secret: Arc<Zeroizing<Vec<u8>>>,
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
    #[error(
        "expected a key id and the passphrase in hexadecimal (pfstore), or a number, a comma and the key (OB-UDPST)"
    )]
    Syntax,
    #[error("the key id before the comma is not a number from 0 to 255")]
    Number,
}

#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error("cannot read key file {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, TextError),
    #[error("key file {}, line {}: {}", .0.display(), .1, .2)]
    Line(PathBuf, usize, KeyError),
    #[error("key file {}: {}", .0.display(), .1)]
    Table(PathBuf, String),
    #[error("key file {} holds no key", .0.display())]
    Empty(PathBuf),
}

impl Key {
    pub fn new(id: &str, passphrase: Vec<u8>) -> Result<Self, KeyError> {
        let key = Self::binary(id, passphrase)?;
        let has_break = key.secret.iter().any(|octet| b"\r\n".contains(octet));
        if has_break && as_digest(&key.secret).is_none() {
            Err(KeyError::LineBreak)
        } else {
            Ok(key)
        }
    }

    /// A key that is no passphrase, and may hold any octets.
    pub fn binary(id: &str, secret: Vec<u8>) -> Result<Self, KeyError> {
        let secret = Arc::new(Zeroizing::new(secret));
        if !(1..=ID_OCTETS).contains(&id.len()) {
            Err(KeyError::IdLength)
        } else if secret.is_empty() {
            Err(KeyError::Empty)
        } else {
            Ok(Self { id: id.to_owned(), send: Lifetime::ALWAYS, accept: Lifetime::ALWAYS, secret })
        }
    }

    /// The key that simulated endpoints use when given none. It is public, so that anyone can
    /// dissect a simulated capture.
    pub fn simulated() -> Self {
        let (id, secret) =
            (SIMULATED_ID.to_owned(), Arc::new(b"ippmspec simulator".to_vec().into()));
        Self { id, send: Lifetime::ALWAYS, accept: Lifetime::ALWAYS, secret }
    }

    /// Its id in a protocol that numbers keys. The simulator's key is number 0.
    pub fn number(&self) -> Option<u8> {
        if self.id == SIMULATED_ID { Some(0) } else { self.id.parse().ok() }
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

    /// Adds the keys of a file in any of the forms that docs/keys.md lists.
    pub fn load(&mut self, path: &Path) -> Result<(), KeyFileError> {
        let text = text::read_file(path).map_err(|e| KeyFileError::Unreadable(path.into(), e))?;
        let text = Zeroizing::new(text);
        let keys = match table::is_table(&text) {
            true => table::parse(&text).map_err(|cause| KeyFileError::Table(path.into(), cause))?,
            false => lines::parse(&text)
                .map_err(|(line, error)| KeyFileError::Line(path.into(), line, error))?,
        };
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

    pub fn numbered(&self, number: u8) -> impl Iterator<Item = &Key> {
        self.0.iter().filter(move |key| key.number() == Some(number))
    }

    pub fn ids(&self) -> String {
        text::list(self.0.iter().take(10).map(|key| &key.id))
    }

    /// The key that a client is to show: the one named, or else the only one, the one whose send
    /// lifetime began last (RFC 7210 §3), or number 0.
    pub fn choose(&self, id: Option<&str>, now: WallTime) -> Result<Option<&Key>, String> {
        let named: Vec<&Key> =
            self.0.iter().filter(|key| id.is_none_or(|id| key.id == id)).collect();
        let usable = || named.iter().copied().filter(|key| key.send.holds(now));
        let newest = usable().map(|key| key.send.start).max();
        match usable().filter(|key| Some(key.send.start) == newest).collect::<Vec<&Key>>()[..] {
            [] if named.is_empty() => Ok(None),
            [] => Err(format!(
                "no key {}is within its send lifetime at {now}",
                id.map_or(String::new(), |id| format!("`{id}` "))
            )),
            [first, ref rest @ ..] if rest.iter().all(|key| key.id == first.id) => Ok(Some(first)),
            ref several => {
                let zero = several.iter().copied().find(|key| key.id == "0");
                zero.map(Some).ok_or_else(|| format!("choose a key with --key-id: {}", self.ids()))
            }
        }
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
