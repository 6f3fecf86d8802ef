//! The types that a message's fields can have. Integers are in network byte order.

use crate::time::{ErrorEstimate, NtpSpan, NtpTime};
use std::fmt;
use std::str::FromStr;

pub trait Field {
    const WIDTH: usize;
    const MBZ: bool = false;

    /// Reads up to `WIDTH` octets; missing ones are zero.
    fn read(bytes: &[u8]) -> Self;

    /// Appends `WIDTH` octets.
    fn write(&self, out: &mut Vec<u8>);

    /// The value for people, given how many octets of it were on the wire.
    fn show(&self, width: usize) -> String;
}

impl<const N: usize> Field for [u8; N] {
    const WIDTH: usize = N;

    #[inline]
    fn read(bytes: &[u8]) -> Self {
        bytes
            .try_into()
            .unwrap_or_else(|_| std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)))
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn show(&self, width: usize) -> String {
        let value = &self[..width.min(N)];
        if super::is_zero(value) { format!("zero ({width} octets)") } else { hex::encode(value) }
    }
}

/// Octets that the sender must set to zero and the receiver must ignore.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Mbz<const N: usize>(pub [u8; N]);

impl<const N: usize> Field for Mbz<N> {
    const WIDTH: usize = N;
    const MBZ: bool = true;

    #[inline]
    fn read(bytes: &[u8]) -> Self {
        Self(Field::read(bytes))
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn show(&self, width: usize) -> String {
        self.0.show(width)
    }
}

macro_rules! integer_fields {
    ($($integer:ty),*) => {$(
        impl Field for $integer {
            const WIDTH: usize = size_of::<Self>();

            #[inline]
            fn read(bytes: &[u8]) -> Self {
                Self::from_be_bytes(Field::read(bytes))
            }

            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }

            fn show(&self, _: usize) -> String {
                self.to_string()
            }
        }
    )*};
}
integer_fields!(u8, u16, u32, u64, i32);

/// Makes a field of a newtype that can be displayed.
macro_rules! newtype_fields {
    ($($name:ident($inner:ty)),*) => {$(
        impl $crate::wire::Field for $name {
            const WIDTH: usize = <$inner as $crate::wire::Field>::WIDTH;

            #[inline]
            fn read(bytes: &[u8]) -> Self {
                Self(<$inner as $crate::wire::Field>::read(bytes))
            }

            fn write(&self, out: &mut Vec<u8>) {
                $crate::wire::Field::write(&self.0, out);
            }

            fn show(&self, _: usize) -> String {
                self.to_string()
            }
        }
    )*};
}
pub(crate) use newtype_fields;
newtype_fields!(NtpTime(u64), NtpSpan(u64), ErrorEstimate(u16));

/// A Differentiated Services code point, 0 to 63.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Dscp(u8);

impl Dscp {
    pub const DEFAULT: Self = Self(0);
    pub const EF: Self = Self(46);

    /// The upper six bits of a TOS or Traffic Class octet.
    pub const fn from_tos(tos: u8) -> Self {
        Self(tos >> 2)
    }

    pub const fn tos(self) -> u8 {
        self.0 << 2
    }

    pub const fn value(self) -> u8 {
        self.0
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Dscp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_lowercase();
        let value = match name.as_bytes() {
            b"be" | b"default" => Some(0),
            b"ef" => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') << 3),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some((class - b'0') << 3 | (drop - b'0') << 1)
            }
            _ => name.parse().ok().filter(|&value| value < 64),
        };
        value.map(Self).ok_or_else(|| {
            format!("`{text}` is not a DSCP; use 0 to 63, or a name such as ef or af41")
        })
    }
}

crate::document::deserialize_by_parsing!(Dscp, "0 to 63, or a name such as ef or af41");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dscp_names_have_their_registered_values() {
        for (name, value) in [("EF", 46), ("af41", 34), ("af13", 14), ("cs6", 48), ("63", 63)] {
            assert_eq!(name.parse(), Ok(Dscp(value)));
        }
        assert!("64".parse::<Dscp>().is_err() && "af51".parse::<Dscp>().is_err());
    }
}
