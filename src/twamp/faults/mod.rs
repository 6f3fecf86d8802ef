//! The faults that trip TWAMP's own requirements.

mod client;
mod extensions;
mod reflector;
mod server;

use super::policy::Policy;
use crate::conformance::Fault;

pub static TABLES: [&[Fault<Policy>]; 4] =
    [extensions::FAULTS, server::FAULTS, reflector::FAULTS, client::FAULTS];

/// A fault of plain TWAMP would break the extensions too, so an endpoint that has one leaves them out.
pub fn allows_extensions(fault: Option<&str>) -> bool {
    fault.is_none_or(|name| extensions::FAULTS.iter().any(|each| each.info.name == name))
}
