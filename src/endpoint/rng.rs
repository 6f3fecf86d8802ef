//! The randomness that endpoints and paths are given.

use crate::crypto::HmacSha1;
use rand_chacha::rand_core::{Rng as _, SeedableRng};
use rand_chacha::{ChaCha8Rng, ChaCha20Rng};

/// Two named generators, whose output does not change between releases. The secret one is kept
/// apart so that `--seed` never makes the keys of a live run predictable.
pub struct Rng {
    plain: ChaCha8Rng,
    secret: ChaCha20Rng,
}

fn derive_seed(seed: u64, purpose: &str, stream: &str) -> [u8; 32] {
    let digest =
        HmacSha1::new(&seed.to_be_bytes()).digest(format!("{stream} {purpose}").as_bytes());
    std::array::from_fn(|index| digest.get(index).copied().unwrap_or(0))
}

impl Rng {
    /// A function of the seed and the purpose alone, so one purpose's draws do not shift another's.
    pub fn simulated(seed: u64, purpose: &str) -> Self {
        Self {
            plain: ChaCha8Rng::from_seed(derive_seed(seed, purpose, "plain")),
            secret: ChaCha20Rng::from_seed(derive_seed(seed, purpose, "secret")),
        }
    }

    pub fn live(seed: Option<u64>) -> Result<Self, getrandom::Error> {
        let mut entropy = [0; 32];
        getrandom::fill(&mut entropy)?;
        let plain = Self::simulated(seed.map_or_else(getrandom::u64, Ok)?, "live").plain;
        Ok(Self { plain, secret: ChaCha20Rng::from_seed(entropy) })
    }

    /// An independent generator.
    pub fn fork(&mut self) -> Self {
        Self {
            plain: ChaCha8Rng::from_rng(&mut self.plain),
            secret: ChaCha20Rng::from_rng(&mut self.secret),
        }
    }

    /// For keys, challenges, IVs and identifiers.
    pub fn secret<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.secret.fill_bytes(&mut bytes);
        bytes
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.plain.fill_bytes(&mut bytes);
        bytes
    }

    /// Uniform in [0, 1).
    pub fn unit(&mut self) -> f64 {
        (self.plain.next_u64() >> 11) as f64 / (1_u64 << 53) as f64
    }
}
