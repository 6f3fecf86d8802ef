//! UDPSTP's suites. The cases of the data phase serve both, since either side sends or receives.

mod call;
mod client;
mod control;
mod data;
mod exercise;
mod search;

use crate::conformance::Case;

pub fn all() -> Vec<Case> {
    [data::baselines(), control::cases(), client::cases(), data::cases(), search::cases()].concat()
}
