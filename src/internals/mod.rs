//! What benches/ and fuzz/ run, since they cannot reach the other modules. None of it is stable.

pub mod fuzz;
pub mod workloads;
