//! The catalogue: RFC 9946, the protocol's share of RFC 9097, and draft-19. The sender of Load PDUs
//! and their receiver are roles of their own, since either side may play them.

pub mod client;
pub mod receiver;
pub mod sender;
pub mod server;

use crate::conformance::{Consequence, Requirement};

pub static ALL: &[&[&Requirement]] = &[server::ALL, client::ALL, sender::ALL, receiver::ALL];

static BY_THE_CLOCK: &[&Requirement] = &[
    &sender::RESPONSE_DELAY,
    &sender::OBEYS_RATE,
    &sender::RATE_LIMITED,
    &sender::RX_STOPPED,
    &sender::STOPS_WITHOUT_STATUS,
    &server::FIXED_RATE,
    &server::RATE_TABLE,
    &server::RISES,
    &server::BACKS_OFF_ON_LOSS,
    &server::BACKS_OFF_ON_DELAY,
    &server::BACKS_OFF_ON_SILENCE,
    &server::STOPS_ON_TIME,
];

static BY_THE_COUNT: &[&Requirement] = &[
    &receiver::COUNTS_OCTETS,
    &receiver::COUNTS_LOSS,
    &receiver::COUNTS_REORDERING,
    &receiver::COUNTS_DUPLICATES,
    &receiver::DELAY_VARIATION,
    &receiver::CLOCK_DELTA,
    &receiver::RTT,
    &receiver::SUB_INTERVALS,
];

static DISCARDS: &[&Requirement] = &[&receiver::VERIFIES_LOAD, &receiver::VERIFIES_CHECKSUM];

pub static CONSEQUENCES: &[Consequence] = &[
    Consequence {
        causes: &[&sender::TIME, &sender::SEQUENCE, &sender::ECHOES_STATUS],
        effects: &[BY_THE_CLOCK],
    },
    Consequence { causes: &[&receiver::COUNTS_DATAGRAMS], effects: &[BY_THE_COUNT, DISCARDS] },
    Consequence {
        causes: &[
            &receiver::COUNTS_LOSS,
            &receiver::COUNTS_REORDERING,
            &receiver::COUNTS_DUPLICATES,
            &receiver::COUNTS_OCTETS,
        ],
        effects: &[DISCARDS, &[&receiver::SUB_INTERVALS]],
    },
    Consequence { causes: &[&sender::RATE_LIMITED], effects: &[&[&sender::OBEYS_RATE]] },
    Consequence { causes: &[&server::FIXED_RATE], effects: &[&[&server::RATE_TABLE]] },
    Consequence {
        causes: &[
            &sender::VERIFIES_STATUS,
            &sender::VERIFIES_STATUS_TIME,
            &sender::VERIFIES_STATUS_SIZE,
        ],
        effects: &[&[&sender::STOPS_WITHOUT_STATUS, &sender::RX_STOPPED]],
    },
    Consequence { causes: &[&server::VERIFIES_DIGEST], effects: &[&[&server::SILENT_ON_DIGEST]] },
];
