//! A Server's check of one client's token (RFC 4656 §3.1). Deriving a key can take a good part of a
//! second, so it is done in slices, between which other clients' packets are served.

use super::wire::{Greeting, SetUpResponse};
use super::{Edition, SessionKeys};
use crate::crypto::{Aes, Derivation};
use crate::keys::{Key, Keyring};
use zeroize::Zeroizing;

/// Of PBKDF2 in one slice: some tens of microseconds.
const ROUNDS: u32 = 128;

pub struct Login {
    pub response: SetUpResponse,
    greeting: Greeting,
    edition: Edition,
    /// The keys that have its id and are still to be tried, the next one last.
    untried: Vec<Key>,
    is_known: bool,
    derivation: Option<Derivation>,
}

pub enum Progress {
    Working,
    Admitted(SessionKeys),
    Refused,
}

impl Login {
    pub fn new(
        edition: Edition,
        keys: &Keyring,
        greeting: Greeting,
        response: SetUpResponse,
    ) -> Self {
        let mut untried: Vec<Key> = keys.named(response.key_id.name()).cloned().collect();
        untried.reverse();
        let is_known = !untried.is_empty();
        // An unknown id takes as long as a wrong passphrase, so that timing does not tell which exist.
        untried.extend((!is_known).then(Key::simulated));
        Self { response, greeting, edition, untried, is_known, derivation: None }
    }

    pub fn advance(&mut self, checks_challenge: bool) -> Progress {
        let (Some(key), greeting) = (self.untried.last(), &self.greeting) else {
            return Progress::Refused;
        };
        let begin = || Derivation::new(key.secret(), &greeting.salt, greeting.count);
        let derived = match self.edition {
            Edition::Draft => Aes::new(&Zeroizing::new(key.md5())),
            Edition::Rfc => match self.derivation.get_or_insert_with(begin).advance(ROUNDS) {
                Some(derived) => Aes::new(derived),
                None => return Progress::Working,
            },
        };
        let (keys, is_proven) =
            SessionKeys::open_token(self.edition, &derived, greeting, &self.response.token);
        self.untried.pop();
        self.derivation = None;
        match self.is_known && (is_proven || !checks_challenge) {
            true => Progress::Admitted(keys),
            false => Progress::Working,
        }
    }
}
