//! A fault for each requirement that can be checked.

mod client;
mod server;

use super::cases::PIECE_OCTETS;
use super::policy::Policy;
use crate::conformance::Fault;
use crate::endpoint::Event;

pub static TABLES: [&[Fault<Policy>]; 2] = [server::FAULTS, client::FAULTS];

/// Takes a short read for the end of the connection.
fn wants_whole_messages(policy: &mut Policy) {
    policy.interposer.events(|event| match event {
        Event::Data { conn, bytes, frame } if bytes.len() == PIECE_OCTETS => {
            Some(Event::Closed { conn, frame })
        }
        _ => Some(event),
    });
}
