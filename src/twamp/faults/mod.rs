//! The faults that trip TWAMP's own requirements.

mod client;
mod reflector;
mod server;

use super::policy::Policy;
use crate::conformance::Fault;

pub static TABLES: [&[Fault<Policy>]; 3] = [server::FAULTS, reflector::FAULTS, client::FAULTS];
