//! UDPSTP's suites. The cases of the data phase serve both, since either side sends or receives.

mod call;
mod client;
mod control;
mod data;
mod exercise;
mod rough_control;
mod rough_data;
mod search;
mod witness;

use crate::conformance::Case;

pub fn all() -> Vec<Case> {
    [
        data::baselines(),
        control::cases(),
        client::cases(),
        data::cases(),
        search::cases(),
        rough_control::cases(),
        rough_data::cases(),
    ]
    .concat()
}
