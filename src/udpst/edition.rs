//! What differs between the three dialects, apart from the layouts of their PDUs.

use super::wire::{Kind, Setup};
use super::{DRAFT, RFC9097, RFC9946, V11};
use crate::conformance::{Dialect, Mode};
use crate::wire::{Layout, Message};

const fn dialect(
    name: &'static str,
    port: u16,
    specs: &'static [&'static str],
    modes: &'static [Mode],
) -> Dialect {
    Dialect {
        protocol: "udpst",
        name,
        port,
        specs,
        modes,
        consequences: super::requirements::CONSEQUENCES,
    }
}

pub static RFC_DIALECT: Dialect =
    dialect("rfc9946", 24_601, &[RFC9946, RFC9097], &[Mode::Auth1, Mode::Auth2]);
pub static DRAFT_DIALECT: Dialect = dialect(
    "draft-19",
    24_601,
    &[DRAFT, RFC9097],
    &[Mode::Auth1, Mode::Auth2, Mode::Auth3, Mode::Auth0],
);
pub static V11_DIALECT: Dialect = dialect("v11", 25_000, &[V11], &[Mode::Auth1, Mode::Auth0]);

/// The modes, by their authMode.
pub const MODES: [Mode; 4] = [Mode::Auth0, Mode::Auth1, Mode::Auth2, Mode::Auth3];

pub fn mode_number(mode: Mode) -> u8 {
    MODES.iter().position(|&each| each == mode).unwrap_or(0) as u8
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edition {
    Rfc,
    Draft,
    V11,
}

impl Edition {
    pub const ALL: [Self; 3] = [Self::Rfc, Self::Draft, Self::V11];

    pub fn of(dialect: &Dialect) -> Self {
        Self::ALL.into_iter().find(|each| each.dialect().name == dialect.name).unwrap_or(Self::Rfc)
    }

    /// The edition whose Setup has this size and, where two have, this version.
    pub fn of_setup(bytes: &[u8]) -> Option<Self> {
        let edition = Self::of_size(Kind::Setup, bytes.len())?;
        let is_older = Setup::decode(edition.layout(), bytes).version <= Self::V11.version();
        Some(if edition == Self::Rfc && is_older { Self::V11 } else { edition })
    }

    pub fn of_size(kind: Kind, len: usize) -> Option<Self> {
        Self::ALL.into_iter().find(|edition| edition.size(kind) == len)
    }

    pub fn dialect(self) -> &'static Dialect {
        match self {
            Self::Rfc => &RFC_DIALECT,
            Self::Draft => &DRAFT_DIALECT,
            Self::V11 => &V11_DIALECT,
        }
    }

    pub fn layout(self) -> Layout {
        Layout(self as usize + 1)
    }

    pub fn version(self) -> u16 {
        if self == Self::V11 { 11 } else { 20 }
    }

    pub fn has_mode(self, number: u8) -> bool {
        MODES.get(usize::from(number)).is_some_and(|&mode| self.dialect().check_mode(mode).is_ok())
    }

    pub fn trailer_len(self, kind: Kind) -> usize {
        match (self, kind) {
            (Self::Rfc, _) | (Self::V11, Kind::Setup) => 41,
            (Self::Draft, _) => 56,
            (Self::V11, _) => 0,
        }
    }

    pub fn body_len(self, kind: Kind) -> usize {
        kind.spec().len(self.layout())
    }

    pub fn size(self, kind: Kind) -> usize {
        self.body_len(kind) + self.trailer_len(kind)
    }
}
