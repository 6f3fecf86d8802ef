//! Test vectors: named octet strings, and the computations that lead from some to others.

use std::collections::BTreeMap;

/// A vector's inputs, or its outputs. A number is its four octets in network order.
#[derive(Debug, Default)]
pub struct Vector(pub BTreeMap<String, Vec<u8>>);

/// A computation that files in vectors/ can name.
pub struct VectorKind {
    pub name: &'static str,
    pub compute: fn(&Vector) -> Result<Vector, String>,
}

impl Vector {
    pub fn of<const N: usize>(values: [(&str, &[u8]); N]) -> Self {
        Self(values.into_iter().map(|(name, value)| (name.to_owned(), value.to_vec())).collect())
    }

    pub fn bytes(&self, name: &str) -> Result<&[u8], String> {
        self.0.get(name).map(Vec::as_slice).ok_or_else(|| format!("`{name}` is not given"))
    }

    pub fn array<const N: usize>(&self, name: &str) -> Result<[u8; N], String> {
        self.bytes(name)?.try_into().map_err(|_| format!("`{name}` must have {N} octets"))
    }

    pub fn number(&self, name: &str, most: u32) -> Result<u32, String> {
        Some(u32::from_be_bytes(self.array(name)?))
            .filter(|&number| number <= most)
            .ok_or_else(|| format!("`{name}` is over {most}"))
    }
}
