//! The primitives that the protocols are built from, in the shapes that they need.

use aes::Aes128;
use aes::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit};
use hmac::{Hmac, Mac};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

pub const BLOCK: usize = 16;
pub type Block = [u8; BLOCK];

/// An AES-128 key with its schedule worked out.
#[derive(Clone)]
pub struct Aes(Aes128);

impl Aes {
    pub fn new(key: &Block) -> Self {
        Self(Aes128::new(key.into()))
    }

    /// Encrypts the whole blocks of `data` in CBC mode, and leaves in `iv` what chains the next.
    /// With a zero `iv` and one block, this is ECB.
    pub fn encrypt_cbc(&self, iv: &mut Block, data: &mut [u8]) {
        let (blocks, _) = Array::slice_as_chunks_mut(data);
        cbc::Encryptor::inner_iv_init(&self.0, (&*iv).into()).encrypt_blocks(blocks);
        if let Some(last) = blocks.last() {
            *iv = (*last).into();
        }
    }

    /// Encrypts each whole block of `data` by itself.
    pub fn encrypt_ecb(&self, data: &mut [u8]) {
        aes::cipher::BlockCipherEncrypt::encrypt_blocks(
            &self.0,
            Array::slice_as_chunks_mut(data).0,
        );
    }

    /// The inverse of [`Self::encrypt_cbc`].
    pub fn decrypt_cbc(&self, iv: &mut Block, data: &mut [u8]) {
        let (blocks, _) = Array::slice_as_chunks_mut(data);
        let next: Option<Block> = blocks.last().map(|last| (*last).into());
        cbc::Decryptor::inner_iv_init(&self.0, (&*iv).into()).decrypt_blocks(blocks);
        *iv = next.unwrap_or(*iv);
    }
}

/// A running HMAC-SHA-1.
#[derive(Clone)]
pub struct HmacSha1 {
    keyed: Hmac<Sha1>,
    running: Hmac<Sha1>,
}

impl HmacSha1 {
    pub fn new(key: &[u8]) -> Self {
        let keyed = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
        Self { running: Hmac::clone(&keyed), keyed }
    }

    pub fn update(&mut self, data: &[u8]) {
        self.running.update(data);
    }

    /// The digest of everything since the last call.
    pub fn finish(&mut self) -> [u8; 20] {
        std::mem::replace(&mut self.running, self.keyed.clone()).finalize().into_bytes().into()
    }

    /// The digest of `data` alone.
    pub fn digest(&self, data: &[u8]) -> [u8; 20] {
        self.keyed.clone().chain_update(data).finalize().into_bytes().into()
    }
}

pub fn hmac_sha256(key: &[u8], data: &[u8]) -> [u8; 32] {
    let keyed = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    keyed.chain_update(data).finalize().into_bytes().into()
}

/// The counter-mode KDF of NIST SP 800-108 §4.1, with HMAC-SHA-256 and 32-bit integers.
pub fn counter_kdf(key: &[u8], label: &[u8], context: &[u8], len: usize) -> Zeroizing<Vec<u8>> {
    let bits = (len as u32 * 8).to_be_bytes();
    let block = |counter: u32| {
        hmac_sha256(key, &[&counter.to_be_bytes(), label, &[0], context, &bits].concat())
    };
    Zeroizing::new((1..).flat_map(block).take(len).collect())
}

/// The Internet checksum (RFC 1071). It is zero over data that holds its own checksum.
pub fn internet_checksum(data: &[u8]) -> u16 {
    let sum = etherparse::checksum::Sum16BitWords::new().add_slice(data);
    u16::from_be(sum.ones_complement())
}

pub fn pbkdf2_sha1(passphrase: &[u8], salt: &[u8], count: u32, len: usize) -> Zeroizing<Vec<u8>> {
    let mut key = Zeroizing::new(vec![0; len]);
    pbkdf2::pbkdf2_hmac::<Sha1>(passphrase, salt, count, &mut key);
    key
}

/// The first block of PBKDF2 with HMAC-SHA-1 (RFC 2898 §5.2), worked out a few rounds at a time.
pub struct Derivation {
    prf: HmacSha1,
    latest: Zeroizing<[u8; 20]>,
    sum: Zeroizing<Block>,
    rounds_left: u32,
}

impl Derivation {
    pub fn new(passphrase: &[u8], salt: &[u8], count: u32) -> Self {
        let prf = HmacSha1::new(passphrase);
        let latest = Zeroizing::new(prf.digest(&[salt, &1_u32.to_be_bytes()].concat()));
        let sum = Zeroizing::new(std::array::from_fn(|index| latest[index]));
        Self { prf, latest, sum, rounds_left: count.saturating_sub(1) }
    }

    /// Gives the key once no round is left.
    pub fn advance(&mut self, rounds: u32) -> Option<&Block> {
        for _ in 0..rounds.min(self.rounds_left) {
            *self.latest = self.prf.digest(&*self.latest);
            self.sum.iter_mut().zip(*self.latest).for_each(|(sum, octet)| *sum ^= octet);
            self.rounds_left -= 1;
        }
        (self.rounds_left == 0).then_some(&self.sum)
    }
}

pub fn md5(data: &[u8]) -> Block {
    <md5::Md5 as md5::Digest>::digest(data).into()
}

/// Compares in a time that does not depend on where the two differ.
pub fn equal(left: &[u8], right: &[u8]) -> bool {
    left.ct_eq(right).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_derivation_in_slices_gives_the_same_key(secret: Vec<u8>, salt: [u8; 16], count in 0..300_u32, slice in 1..100_u32) {
            let mut derivation = Derivation::new(&secret, &salt, count);
            let key = std::iter::repeat_with(|| derivation.advance(slice).copied()).flatten().next().unwrap();
            assert_eq!(key[..], pbkdf2_sha1(&secret, &salt, count, BLOCK)[..]);
        }
    }
}
