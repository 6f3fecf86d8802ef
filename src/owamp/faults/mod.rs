//! The faults that trip OWAMP's own requirements.

mod client;
mod receiver;
mod sender;
mod server;

use super::policy::Policy;
use crate::conformance::Fault;
use crate::wamp::faults::sending;

pub static TABLES: [&[Fault<Policy>]; 4] =
    [server::FAULTS, receiver::FAULTS, client::FAULTS, sender::FAULTS];

fn fill_with_ones(policy: &mut Policy) {
    sending(&mut policy.base, |filler: &mut super::wire::Filler, _| filler.padding.fill(0xff));
}
