//! The catalogue. The protocol's page has no MUSTs. What it states outright is a MUST here, and what
//! follows only from the name of a field, or from the purpose of a reservation, is a SHOULD.

pub mod client;
pub mod server;

use crate::conformance::{Consequence, Requirement};

static ANSWERS: &[&Requirement] =
    &[&server::ANSWERS_GREETING, &server::ANSWERS_TIME, &server::ANSWERS_REQUEST];

pub static CONSEQUENCES: &[Consequence] = &[
    Consequence {
        causes: &[&server::READS_STREAM, &server::IGNORES_UNUSED, &server::OLD_VERSIONS],
        effects: &[ANSWERS],
    },
    Consequence {
        causes: &[
            &server::SURVIVES_TRUNCATED,
            &server::SURVIVES_OVERSIZED,
            &server::SURVIVES_REPLAYED,
            &server::SURVIVES_OUT_OF_ORDER,
        ],
        effects: &[&[&server::ANSWERS_GREETING, &server::ANSWERS_TIME]],
    },
    Consequence { causes: &[&server::ASKS_TIME], effects: &[&[&server::CANCELS_ON_DISAGREEMENT]] },
    Consequence { causes: &[&server::PEER_PORT], effects: &[&[&server::LISTENS]] },
];
