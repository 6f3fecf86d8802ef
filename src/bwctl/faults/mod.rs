//! A fault for each requirement that can be checked.

mod client;
mod server;

use super::cases::PIECE_OCTETS;
use super::policy::Policy;
use crate::conformance::Fault;
use crate::endpoint::Event;
use crate::wire::{Message, Passing, Tamper};

pub static TABLES: [&[Fault<Policy>]; 2] = [server::FAULTS, client::FAULTS];

/// Changes each message of one type on its way out.
fn sending<M: Message>(
    tamper: &mut Tamper,
    mut change: impl FnMut(&mut M, &mut Passing) + 'static,
) {
    tamper.on(move |message: &mut M, passing| {
        if passing.outgoing {
            change(message, passing);
        }
    });
}

/// Takes a short read for the end of the connection.
fn wants_whole_messages(policy: &mut Policy) {
    policy.interposer.events(|event| match event {
        Event::Data { conn, bytes, frame } if bytes.len() == PIECE_OCTETS => {
            Some(Event::Closed { conn, frame })
        }
        _ => Some(event),
    });
}
