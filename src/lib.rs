//! A conformance harness and deterministic simulator for the IP measurement protocols.
//!
//! The command line is the main interface: see the README. [`embed`] runs the suites on an endpoint
//! of your own. docs/architecture.md describes the layers below, whose imports point only downwards.

#![warn(missing_docs)]

// Front
mod cli;
pub mod embed;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod load;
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
mod document;
mod endpoint;
mod keys;
mod limits;
mod metrics;
mod output;
mod path;
mod rate;
mod text;
mod time;
mod wire;

pub use cli::main;
