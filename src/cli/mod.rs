//! The command line.

mod address;
mod capacity;
mod catalogue;
mod check;
mod console;
mod credentials;
mod dissect;
mod measure;
mod options;
mod run;
mod serve;
mod sources;
mod vectors;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Conformance harness and deterministic simulator for the IP measurement protocols.
///
/// Exit status: 0 if no requirement failed, 1 if a requirement or expectation failed, and 2 if the
/// job could not be done.
#[derive(Parser)]
#[command(name = "ippmspec", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the conformance suite against a server, a client, or the simulator
    Check(check::Arguments),
    /// Replay scenarios in the simulator
    Run(run::Arguments),
    /// Decode, decrypt, measure and judge captures
    Dissect(dissect::Arguments),
    /// Make one measurement against a server
    Measure(Box<measure::Arguments>),
    /// Be the reference server
    Serve(serve::Arguments),
    /// Check the test vectors
    Vectors(vectors::Arguments),
    /// List the requirements, cases or faults
    List(catalogue::ListArguments),
    /// Describe a requirement, case or fault
    Explain(catalogue::ExplainArguments),
}

/// How a job ended that could be done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    Passed,
    Failed,
}

/// Runs the `ippmspec` command with the process's arguments.
pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Check(arguments) => check::run(arguments),
        Command::Run(arguments) => run::run(arguments),
        Command::Dissect(arguments) => dissect::run(arguments),
        Command::Measure(arguments) => measure::run(*arguments),
        Command::Serve(arguments) => serve::run(arguments),
        Command::Vectors(arguments) => vectors::run(arguments),
        Command::List(arguments) => catalogue::list(arguments),
        Command::Explain(arguments) => catalogue::explain(arguments),
    };
    match outcome {
        Ok(Status::Passed) => ExitCode::SUCCESS,
        Ok(Status::Failed) => ExitCode::from(1),
        Err(error) => {
            console::note(&format!("ippmspec: {}", crate::text::printable(&format!("{error:#}"))));
            ExitCode::from(2)
        }
    }
}
