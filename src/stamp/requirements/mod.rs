//! The catalogue: what both protocols demand, and what only one does.

pub mod light;
pub mod shared;
pub mod stamp;

use crate::conformance::{Consequence, Requirement};

pub static LIGHT: &[&[&Requirement]] =
    &[shared::reflector::ALL, shared::sender::ALL, light::reflector::ALL, light::sender::ALL];
pub static STAMP: &[&[&Requirement]] =
    &[shared::reflector::ALL, shared::sender::ALL, stamp::reflector::ALL, stamp::sender::ALL];

static BY_THE_NUMBERS: &[&Requirement] = &[&stamp::reflector::FOLLOW_UP];

pub static CONSEQUENCES: &[Consequence] = &[
    Consequence {
        causes: &[&shared::reflector::SIZE],
        effects: &[&[&light::reflector::EQUAL_SIZE, &stamp::reflector::SYMMETRIC]],
    },
    Consequence {
        causes: &[
            &shared::reflector::SEQUENCE,
            &shared::reflector::TIMESTAMP_FORMAT,
            &shared::reflector::TIMESTAMP_REAL,
            &shared::reflector::REFLECTS,
            &shared::reflector::COPIES_TIMESTAMP,
        ],
        effects: &[BY_THE_NUMBERS],
    },
    Consequence { causes: &[&shared::sender::SIZE], effects: &[&[&stamp::sender::BASE_SIZE]] },
];
