//! The two directions of a control stream: AES-CBC over everything, and a check that covers all
//! since the last one (RFC 4656 §3.2, §3.4).

use super::{Edition, SessionKeys};
use crate::crypto::{self, Aes, BLOCK, Block, HmacSha1};
use crate::wire::is_zero;

/// What ends a part of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seal {
    None,
    /// One more block: an HMAC, which is zero in open mode, or the draft's zero padding.
    Block,
    /// The part's own last octets are the draft's zero padding.
    Tail(usize),
}

struct Cipher {
    aes: Aes,
    chain: Block,
    hmac: Option<HmacSha1>,
}

impl Cipher {
    fn new(edition: Edition, keys: &SessionKeys, iv: Block) -> Self {
        let hmac = (edition == Edition::Rfc).then(|| HmacSha1::new(&keys.hmac));
        Self { aes: Aes::new(&keys.aes), chain: iv, hmac }
    }
}

/// Takes `plain` into the running check and, if `finish`, gives the block that should follow.
fn check(cipher: &mut Option<Cipher>, plain: &[u8], finish: bool) -> Block {
    let mut tag = [0; BLOCK];
    if let Some(hmac) = cipher.as_mut().and_then(|cipher| cipher.hmac.as_mut()) {
        hmac.update(plain);
        if finish {
            tag.copy_from_slice(&hmac.finish()[..BLOCK]);
        }
    }
    tag
}

#[derive(Default)]
pub struct Outbound {
    cipher: Option<Cipher>,
    bytes: Vec<u8>,
    /// How much of `bytes` is ready to go. Less than a block may follow it.
    ready: usize,
}

impl Outbound {
    pub fn protect(&mut self, edition: Edition, keys: &SessionKeys, iv: Block) {
        self.cipher = Some(Cipher::new(edition, keys, iv));
    }

    /// Appends a part. Unless `intact`, its seal is spoilt.
    pub fn put(&mut self, plain: &[u8], seal: Seal, intact: bool) {
        let tag = check(&mut self.cipher, plain, seal == Seal::Block);
        self.bytes.extend(plain);
        match seal {
            Seal::None => {}
            Seal::Block => self.bytes.extend(tag),
            Seal::Tail(len) => self.bytes.iter_mut().rev().take(len).for_each(|octet| *octet = 0),
        }
        if let Some(last) = self.bytes.last_mut().filter(|_| !intact && seal != Seal::None) {
            *last ^= 1;
        }
        let fresh = &mut self.bytes[self.ready..];
        self.ready += match &mut self.cipher {
            Some(cipher) => {
                cipher.aes.encrypt_cbc(&mut cipher.chain, fresh);
                fresh.len() / BLOCK * BLOCK
            }
            None => fresh.len(),
        };
    }

    pub fn take(&mut self) -> Vec<u8> {
        let rest = self.bytes.split_off(std::mem::take(&mut self.ready));
        std::mem::replace(&mut self.bytes, rest)
    }
}

/// A part of the stream in plaintext.
pub struct Taken {
    pub plain: Vec<u8>,
    /// False if its seal is wrong. Open mode's unused HMAC field never is.
    pub intact: bool,
    /// The block of a [`Seal::Block`].
    pub tag: Option<Block>,
}

pub struct Inbound {
    edition: Edition,
    cipher: Option<Cipher>,
    bytes: Vec<u8>,
    /// Where the unread octets begin, and where the decrypted ones end.
    start: usize,
    decrypted: usize,
}

impl Inbound {
    pub fn new(edition: Edition) -> Self {
        Self { edition, cipher: None, bytes: Vec::new(), start: 0, decrypted: 0 }
    }

    /// From here on, all that is not yet taken is encrypted.
    pub fn protect(&mut self, keys: &SessionKeys, iv: Block) {
        self.cipher = Some(Cipher::new(self.edition, keys, iv));
        self.decrypted = self.start;
        self.push(&[]);
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..self.start);
        self.decrypted -= std::mem::take(&mut self.start);
        self.bytes.extend(bytes);
        let fresh = &mut self.bytes[self.decrypted..];
        self.decrypted += match &mut self.cipher {
            Some(cipher) => {
                cipher.aes.decrypt_cbc(&mut cipher.chain, fresh);
                fresh.len() / BLOCK * BLOCK
            }
            None => fresh.len(),
        };
    }

    /// The plaintext that has come and is not yet taken.
    pub fn peek(&self) -> &[u8] {
        &self.bytes[self.start..self.decrypted]
    }

    /// Octets held, decrypted or not.
    pub fn backlog(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// Takes a part of `len` octets and its seal, once they are all there.
    pub fn take(&mut self, len: usize, seal: Seal) -> Option<Taken> {
        let sealed = self.peek().get(..len + if seal == Seal::Block { BLOCK } else { 0 })?;
        let (plain, tag) = (sealed[..len].to_vec(), Block::try_from(&sealed[len..]).ok());
        self.start += sealed.len();
        let expected = check(&mut self.cipher, &plain, tag.is_some());
        let is_unused = self.cipher.is_none() && self.edition == Edition::Rfc;
        let intact = match seal {
            Seal::Tail(tail) => is_zero(&plain[len.saturating_sub(tail)..]),
            _ => tag.is_none_or(|tag| is_unused || crypto::equal(&tag, &expected)),
        };
        Some(Taken { plain, intact, tag })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn parts_survive_any_segmentation(
            parts in proptest::collection::vec((any::<[u8; 32]>(), 0..=32_usize, any::<bool>()), 1..6),
            segment in 1..100_usize,
            draft: bool,
        ) {
            let edition = if draft { Edition::Draft } else { Edition::Rfc };
            let keys = SessionKeys { aes: [1; 16], hmac: [2; 32] };
            let (mut outbound, mut inbound) = (Outbound::default(), Inbound::new(edition));
            outbound.protect(edition, &keys, [3; 16]);
            inbound.protect(&keys, [3; 16]);
            for (plain, cut, intact) in &parts {
                outbound.put(&plain[..*cut], Seal::None, true);
                outbound.put(&plain[*cut..], Seal::Block, *intact);
            }
            let mut read = Vec::new();
            for chunk in outbound.take().chunks(segment) {
                inbound.push(chunk);
                read.extend(std::iter::from_fn(|| inbound.take(32, Seal::Block)).map(|part| (part.plain, part.intact)));
            }
            prop_assert_eq!(read, parts.iter().map(|(plain, _, intact)| (plain.to_vec(), *intact)).collect::<Vec<_>>());
        }
    }
}
