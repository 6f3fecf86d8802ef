//! A fault for each requirement that can be checked.

mod light;
mod shared;
mod stamp;

pub use light::FAULTS as LIGHT;
pub use shared::FAULTS as SHARED;
pub use stamp::FAULTS as STAMP;

use super::policy::Policy;
use crate::wire::{Message, Passing};

/// Changes each packet of one type on its way out. A Light packet stays as short as it was.
fn sending<M: Message>(
    policy: &mut Policy,
    mut change: impl FnMut(&mut M, &mut Passing) + 'static,
) {
    policy.tamper.any(move |passing| {
        if passing.outgoing && passing.is::<M>() {
            let mut message: M = passing.decode();
            change(&mut message, passing);
            passing.bytes = message.encode(passing.layout)[..passing.bytes.len()].to_vec();
        }
    });
}
