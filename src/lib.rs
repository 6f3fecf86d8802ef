//! A conformance harness and deterministic simulator for the IP measurement protocols.
//!
//! The command line is the interface: see the README. docs/architecture.md describes the layers
//! below, whose imports point only downwards.

// Front
mod cli;
mod registry;
mod report;
mod scenario;
mod suite;
mod vectors;

// Drivers
mod capture;
mod live;
mod sim;

// Protocols
mod bwctl;
mod owamp;
mod stamp;
mod twamp;
mod udpst;

// Family
mod wamp;

// Core
mod conformance;
mod crypto;
mod endpoint;
mod keys;
mod limits;
mod metrics;
mod output;
mod rate;
mod text;
mod time;
mod wire;

pub use cli::main;
