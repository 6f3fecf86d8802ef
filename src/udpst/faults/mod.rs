//! A named way to break each checked requirement.

mod client;
mod receiver;
mod sender;
mod server;

use super::policy::Policy;
use crate::conformance::Fault;
use crate::wire::{Message, Passing};

pub static TABLES: [&[Fault<Policy>]; 4] =
    [server::FAULTS, client::FAULTS, sender::FAULTS, receiver::FAULTS];

/// Changes each message of one type on its way out.
fn sending<M: Message>(policy: &mut Policy, change: impl FnMut(&mut M, &mut Passing) + 'static) {
    policy.tamper.sending(change);
}

/// Changes each message of one type before the endpoint acts on it.
fn receiving<M: Message>(
    policy: &mut Policy,
    mut change: impl FnMut(&mut M, &mut Passing) + 'static,
) {
    policy.tamper.on(move |message: &mut M, passing| {
        if !passing.outgoing {
            change(message, passing);
        }
    });
}
